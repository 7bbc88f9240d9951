"""The worker's loop: fetch, handle, and commit what was handled while it handles more."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import suppress

from confluent_kafka import KafkaException

from stream_ranker import log
from stream_ranker.engine import (
    Engine,
    InvalidMessage,
    PlanCache,
    Policy,
    Standing,
    Steering,
    read_standing,
)
from stream_ranker.kafka import properties
from stream_ranker.kafka.admin import Admin
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.partitioner import home
from stream_ranker.kafka.topics import Layout
from stream_ranker.metrics import FairnessWatch, Metrics, Snapshot

from .commit.draft import Draft
from .commit.pipeline import Pipeline
from .commit.producer import Aborted, Transactions
from .formats import Formats
from .input.intake import Intake
from .input.update_feed import UpdateFeed
from .observe.health import JOINING, Health
from .observe.monitor import Monitor
from .process.batch import Batch
from .process.replies import Replies
from .process.scheduler import Scheduler
from .state.assignment import Assignment
from .state.forgetting import Forgetting
from .state.membership import Membership
from .state.partition import Partition, Phase
from .state.restore import Restorer

_IDLE_POLL, _PENDING_POLL, _AWAITED_POLL = 0.05, 0.01, 0.002
_COMMIT_WAIT = 0.05


class Loop:
    """At most one draft is being committed and one is being filled, on top of it.

    Both belong to one assignment: a partition is given up only once both are committed or
    undone. If a commit fails, both are undone, and the partitions are restored from Kafka.
    Replies leave at once, so they alone can be of work that is undone.
    """

    def __init__(
        self,
        clients: Clients,
        admin: Admin,
        read_layout: Callable[[], Layout],
        policy: Policy,
        formats: Formats,
        metrics: Metrics,
        health: Health,
    ) -> None:
        self._config = config = clients.config
        self._read_layout = read_layout
        self._policy, self._formats, self._limits = policy, formats, formats.decoder.limits
        self._metrics, self._health = metrics, health
        self._cache, self._steering = PlanCache(config.plan_cache_bytes), Steering()
        self._watch = FairnessWatch(metrics, self._standing)

        layout = read_layout()
        self._output = Transactions(clients, layout, health, config.instance_id)
        self._replies = Replies(clients, metrics)
        self._restorer = Restorer(
            clients, admin, layout.partitions, formats.decoder, metrics, health
        )
        self._assignment = Assignment(self._restorer, self._new_engine, metrics)
        self._consumer = clients.member()
        incremental = properties.member(config)["group.protocol"] == "consumer"
        self._membership = Membership(self._consumer, config.inputs, incremental)
        self._updates = UpdateFeed(clients.reader(properties.small_fetches(config)))
        self._intake = Intake(self._consumer, self._updates, self._membership, admin, metrics)
        self._monitor = Monitor(clients, admin, layout, self._assignment, health)

        self._pipeline = Pipeline(
            self._output, config, self._assignment, health, self._membership.proof, self._publish
        )
        self._membership.before_release = self._pipeline.finish
        self._scheduler = Scheduler(
            config, self._intake, self._assignment, self._pipeline, self._new_batch
        )
        self._forgetting = Forgetting(config, self._assignment, health)
        self._aborts_in_a_row = 0

    def run(self) -> None:
        """Until told to stop. Raises WorkerError."""
        self._metrics.snapshot = self._snapshot
        self._restorer.start()
        self._monitor.start()
        while not self._health.stopping:
            self._health.beat()
            try:
                self._fetch()
                self._forgetting.sweep(self._pipeline.draft)
                self._scheduler.work()
                self._pipeline.advance(self._scheduler.more_to_do)
            except Aborted as cause:
                self._recover(cause)
            self._watch.sweep(time.monotonic())
            self._metrics.providers.sweep(time.monotonic())
        try:
            self._pipeline.finish()
            self._pipeline.collect()
        except Aborted:
            self._output.abort()  # or readers would wait for the transaction's timeout

    def close(self) -> None:
        """Leave the group. With no broker this can block, so call it from a thread."""
        self._membership.before_release = lambda still_owner: None
        self._output.close()
        self._monitor.stop()
        self._restorer.stop()
        if self._config.hand_over:
            with suppress(KafkaException):
                self._membership.leave()
        self._replies.close()
        self._consumer.close()
        self._updates.close()
        for thread in (self._restorer, self._monitor):
            if thread.is_alive():
                thread.join()

    def _fetch(self) -> None:
        assignment, membership = self._assignment, self._membership
        assignment.collect_restored()
        self._intake.fetch(assignment.active(), self._patience())
        self._replies.poll()
        self._pipeline.collect()
        if membership.rebalanced:
            self._follow_group()
        membership.check_co_partitioned()
        restoring = f"restoring {assignment.restoring} partitions" if assignment.restoring else None
        self._health.waiting_for = restoring if membership.joined else JOINING

    def _patience(self) -> float:
        """How long a fetch may wait for records."""
        pipeline = self._pipeline
        if self._scheduler.more_to_do:
            return 0
        if pipeline.committing and not self._config.reply_topics:
            # Nobody would see an answer sooner, and one large turn costs less than many small.
            pipeline.collect(_COMMIT_WAIT)
            return 0
        if pipeline.draft.awaited:
            return _AWAITED_POLL
        settled = all(p.phase is Phase.SERVING for p in self._assignment.owned.values())
        return _IDLE_POLL if settled and not pipeline.committing else _PENDING_POLL

    def _follow_group(self) -> None:
        released, held = self._membership.take_changes()
        self._assignment.release(released)
        self._assignment.acquire(held)
        self._watch.refresh()

    def _publish(self, draft: Draft) -> None:
        """Only what is committed is counted."""
        self._aborts_in_a_row = 0
        self._health.stall.note_commit()
        for checkpoint in draft.checkpoints.values():
            self._watch.note(checkpoint.activity)
            self._metrics.count_activity(checkpoint.activity)
        self._metrics.commit_seconds.observe(draft.commit_seconds)
        self._metrics.count(draft.tally, draft.committed_at)

    def _recover(self, cause: Aborted) -> None:
        """Undo, then restore like after a rebalance: right even if the commit did go through."""
        self._pipeline.undo()
        self._metrics.transactions.labels("aborted").inc()
        if log.due("abort", cause.args[0].code(), every=5):
            log.warning(
                "transaction aborted; its records will be read again", cause=cause.args[0].str()
            )
        self._health.stall.note_abort(cause.args[0].str())
        self._output.abort()
        active = self._assignment.active()
        for partition in active:
            self._intake.pause(partition.inbox.lanes)
        self._assignment.release({partition.number for partition in active})

        self._aborts_in_a_row += 1
        if self._aborts_in_a_row > 1:
            time.sleep(min(0.05 * self._aborts_in_a_row, 1.0))
            # A topic's max.message.bytes may have been lowered under us.
            if (layout := self._read_layout()).max_bytes != self._output.layout.max_bytes:
                self._output.connect(
                    dataclasses.replace(self._output.layout, max_bytes=layout.max_bytes)
                )
                self._assignment.forget_all()
                self._pipeline.undo()  # so that the draft knows the new limits
        self._follow_group()

    def _new_batch(self, active: list[Partition]) -> Batch:
        return Batch(self._pipeline.draft, self._config, self._formats, active, self._replies)

    def _new_engine(self) -> Engine:
        room = self._output.room[self._config.state_topic]
        return Engine(
            self._policy,
            limits=dataclasses.replace(self._limits, max_state_bytes=room),
            cache=self._cache,
            steering=self._steering,
            plan_timer=self._metrics.plan_seconds.time,
            provider_fairness=self._config.provider_fairness,
        )

    def _standing(self, query_id: str) -> Standing | None:
        partition = self._assignment.owned.get(home(query_id, self._output.layout.partitions))
        try:
            return read_standing(partition.engine.store, query_id) if partition else None
        except InvalidMessage:
            return None

    def _snapshot(self) -> Snapshot:
        """Runs on the scraper's thread."""
        owned = self._assignment.owned.values()
        return Snapshot(
            ready=self._health.why_not_ready() is None,
            stalled=self._health.stall.why is not None,
            queries=sum(len(partition.engine.store) for partition in owned),
            assigned=len(owned),
            restoring=self._assignment.restoring,
            plan_cache_bytes=self._cache.bytes,
            state_bytes=sum(partition.engine.store.size for partition in owned),
            lag={place: lag for partition in owned for place, lag in partition.lag().items()},
            watched=self._watch.watched,
        )
