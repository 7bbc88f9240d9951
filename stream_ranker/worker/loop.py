"""The worker's loop: fetch, handle, and commit what was handled while it handles more."""

import dataclasses
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from confluent_kafka import KafkaException

from stream_ranker import log
from stream_ranker.engine import Engine, PlanCache, Policy, Steering
from stream_ranker.kafka import properties
from stream_ranker.kafka.admin import Admin
from stream_ranker.kafka.clients import Clients
from stream_ranker.kafka.layout import Layout
from stream_ranker.messages import Reader, Writer
from stream_ranker.metrics import FairnessWatch, Metrics, Snapshot

from .commit.draft import Draft
from .commit.pipeline import Pipeline
from .commit.producer import Aborted, Transactions
from .input.ends import Gaps
from .input.intake import Intake
from .input.lane import Fault
from .observe.health import JOINING, Health
from .observe.monitor import Monitor
from .process.deadlines import Deadlines
from .process.output import Output
from .process.replies import Replies
from .process.scheduler import Scheduler
from .state.assignment import Assignment
from .state.control import ControlFeed
from .state.forgetting import Forgetting
from .state.market import MarketFeed
from .state.membership import Membership
from .state.partition import Phase
from .state.peers import Peers
from .state.restore import Restorer

_IDLE_POLL, _PENDING_POLL, _AWAITED_POLL = 0.05, 0.01, 0.002
_COMMIT_WAIT, _TENDING_SECONDS = 0.05, 0.01
_READ_AHEAD_SECONDS = 100.0  # before it joins the group, and reads the rest as an owner


@dataclass(frozen=True)
class Shared:
    """What outlives a loop, which is replaced with all its clients after a stall."""

    clients: Clients
    policy: Policy
    reader: Reader
    writer: Writer
    metrics: Metrics
    health: Health
    control: ControlFeed
    market: MarketFeed


class Loop:
    """At most one draft is being committed and one is being filled, on top of it.

    Both belong to one assignment: a partition is given up only once both are committed or
    undone. If a commit fails, both are undone, and the partitions are restored from Kafka.
    Replies leave at once, so they alone can be of work that is undone.
    """

    def __init__(
        self, shared: Shared, admin: Admin, layout: Layout, read_layout: Callable[[], Layout]
    ) -> None:
        clients, metrics, health = shared.clients, shared.metrics, shared.health
        self._shared, self._metrics, self._health = shared, metrics, health
        self._config = config = clients.config
        self._read_layout = read_layout
        self._cache, self._steering = PlanCache(config.plan_cache_bytes), Steering()
        self._idle_bytes = self._steering.memory_bytes  # fixed tables, which hold no state
        self._aborts_in_a_row, self._tended_at = 0, 0.0

        self._restorer = Restorer(clients, admin, layout.partitions, shared.reader, metrics, health)
        self._assignment = assignment = Assignment(self._restorer, self._new_engine, metrics)
        self._forgetting = Forgetting(config, assignment, health)
        self._watch = FairnessWatch(metrics, lambda q: assignment.standing(q, layout.partitions))
        self._peers = Peers(clients, layout.partitions)
        self._monitor = Monitor(clients, admin, layout, assignment, health, self._peers)

        self._transactions = Transactions(clients, layout, health, config.instance_id)
        self._transactions.on_throttle = metrics.throttled_seconds.inc
        self._consumers = clients.member(), clients.reader(properties.small_fetches(config))
        self._membership = group = Membership(self._consumers[0], config)
        self._intake = Intake(*self._consumers, Gaps(admin, metrics), lambda: group.rebalanced)
        self._pipeline = Pipeline(
            self._transactions, config, assignment, health, group.proof, self._publish
        )
        group.before_release = self._pipeline.finish

        self._replies, self._deadlines = Replies(clients, metrics), Deadlines(config.deadline_ms)
        self._output = Output(config, shared.reader, shared.writer, self._replies)
        self._scheduler = Scheduler(
            admin, assignment, self._pipeline, shared.reader, self._deadlines, self._output
        )

    def run(self) -> None:
        """Until told to stop. Raises WorkerError."""
        self._metrics.snapshot = self._snapshot
        self._restorer.start()
        self._read_ahead()
        self._membership.join()
        self._monitor.start()
        while not (self._health.stopping and self._peers.may_leave(self._assignment)):
            self._health.beat(restart_grace=True)
            try:
                self._turn()
            except Aborted as cause:
                self._recover(cause)
            except Fault:
                self._undo()
                self._follow_group()
        try:
            self._pipeline.finish()
            self._pipeline.collect()
        except Aborted:
            self._transactions.abort()  # or readers would wait for the transaction's timeout
        except Fault:
            pass  # the partitions' next owner finds the guilty record

    def close(self) -> None:
        """Leave the group. With no broker this can block, so call it from a thread."""
        self._membership.before_release = lambda still_owner: None
        self._transactions.close()
        self._monitor.stop()
        self._restorer.stop()
        if self._config.hand_over:
            with suppress(KafkaException):
                self._membership.leave()
        for client in (self._replies, *self._consumers):
            client.close()
        for thread in (self._restorer, self._monitor):
            if thread.is_alive():
                thread.join()

    def _read_ahead(self) -> None:
        assignment, health, market = self._assignment, self._health, self._shared.market
        assignment.read_ahead(self._peers.first_share())
        until = time.monotonic() + _READ_AHEAD_SECONDS
        while assignment.reading_ahead or market.catching_up:
            if health.stopping or time.monotonic() > until:
                break
            health.waiting_for = "reading the state that it will be given"
            health.beat()
            time.sleep(_PENDING_POLL)
            assignment.collect_restored()
            market.digest(self._steering, self._transactions.layout.partitions)
        health.waiting_for = JOINING

    def _turn(self) -> None:
        """Nothing that can wait stands between the fetch and the replies."""
        assignment, pipeline = self._assignment, self._pipeline
        self._intake.fetch(assignment.lanes, self._patience())
        pipeline.collect()
        if self._membership.rebalanced:
            self._follow_group()
        rules = self._shared.control.in_force
        assignment.configure(rules.book, self._peers.state_format)
        self._output.begin(pipeline.draft, rules.headers)
        self._forgetting.sweep(pipeline.draft)
        try:
            self._scheduler.work()
        except Fault:
            pipeline.await_commit()
            raise
        pipeline.advance(self._scheduler.more_to_do)

        if self._peers.expects_rebalance:
            self._membership.listen()
        if time.monotonic() - self._tended_at > _TENDING_SECONDS:
            self._tend()
        assignment.collect_restored()
        self._health.waiting_for = assignment.why_unready() if self._membership.joined else JOINING
        self._shared.market.exchange(self._steering, assignment.engines, self._output.partitions)
        assignment.warm(idle=not self._scheduler.more_to_do and pipeline.has_room())

    def _tend(self) -> None:
        """What need not be done after every request."""
        pipeline, peers = self._pipeline, self._peers
        self._tended_at = now = time.monotonic()
        self._replies.poll()
        pipeline.note, pipeline.note_is_urgent = peers.note(self._assignment), peers.urgent
        self._membership.check_co_partitioned()
        self._watch.sweep(now)
        self._metrics.providers.sweep(now)

    def _patience(self) -> float:
        """How long a fetch may wait for records."""
        pipeline = self._pipeline
        if self._scheduler.more_to_do:
            return 0
        if pipeline.committing and not self._replies.in_use:
            # Nobody would see an answer sooner, and one large turn costs less than many small.
            pipeline.collect(_COMMIT_WAIT)
            return 0
        if pipeline.draft.awaited or self._assignment.cold or not pipeline.has_room():
            return _AWAITED_POLL
        settled = all(p.phase is Phase.SERVING for p in self._assignment.owned.values())
        return _IDLE_POLL if settled and not pipeline.committing else _PENDING_POLL

    def _follow_group(self) -> None:
        released, held = self._membership.take_changes()
        if released:
            self._transactions.is_newcomer = False
        self._assignment.release(released)
        self._assignment.acquire(held)
        self._watch.refresh()

    def _publish(self, draft: Draft) -> None:
        """Only what is committed is counted, or told to the other workers."""
        self._aborts_in_a_row = 0
        self._health.stall.note_commit()
        for partition, checkpoint in draft.checkpoints.items():
            self._shared.market.publish(partition.number, checkpoint.market)
            self._shared.control.note(checkpoint.activity)
            self._watch.note(checkpoint.activity)
            self._metrics.count_activity(checkpoint.activity)
        for erasure in draft.erasures:
            (self._watch if erasure.kind == "query" else self._metrics.providers).forget(erasure.id)
        self._metrics.commit_seconds.observe(draft.commit_seconds)
        self._metrics.count(draft.tally, draft.committed_at)
        offsets = {"{}-{}".format(*lane.place): at for lane, at in draft.offsets.items()}
        log.debug("committed", offsets=offsets, bytes=draft.size, seconds=draft.commit_seconds)

    def _undo(self) -> None:
        """Go back to what is committed, by restoring as after a rebalance."""
        self._health.waiting_for = "undoing a transaction"  # with no partition, it would seem idle
        self._pipeline.undo()
        self._intake.pause(self._assignment.lanes)
        self._assignment.release(set(self._assignment.active))

    def _recover(self, cause: Aborted) -> None:
        """It is right even if the commit did go through."""
        self._undo()
        self._metrics.transactions.labels("aborted").inc()
        if log.due("abort", cause.args[0].code(), every=5):
            log.warning(
                "transaction aborted; its records will be read again", cause=cause.args[0].str()
            )
        self._health.stall.note_abort(cause.args[0].str())
        self._transactions.abort()

        self._aborts_in_a_row += 1
        if self._aborts_in_a_row > 1:
            time.sleep(min(0.05 * self._aborts_in_a_row, 1.0))
            # A topic's max.message.bytes may have been lowered under us.
            known, max_bytes = self._transactions.layout, self._read_layout().max_bytes
            if max_bytes != known.max_bytes:
                self._transactions.connect(dataclasses.replace(known, max_bytes=max_bytes))
                self._assignment.discard_all()
                self._pipeline.undo()  # so that the draft knows the new limits
        self._follow_group()

    def _new_engine(self) -> Engine:
        config = self._config
        room = self._transactions.room[config.state_topic]
        return Engine(
            self._shared.policy,
            limits=dataclasses.replace(self._shared.reader.limits, max_state_bytes=room),
            cache=self._cache,
            steering=self._steering,
            plan_timer=self._metrics.plan_seconds.time,
            provider_fairness=config.provider_fairness,
            rules=self._shared.control.in_force.book,
            details=config.record_details,
            strict=config.strict_fields,
        )

    def _snapshot(self) -> Snapshot:
        """Runs on the scraper's thread."""
        owned = self._assignment.owned.values()
        tables = self._steering.memory_bytes + self._metrics.providers.memory_bytes
        return Snapshot(
            ready=self._health.why_not_ready() is None,
            stalled=self._health.stall.why is not None,
            overloaded=self._deadlines.shedding,
            queries=sum(len(partition.engine.store) for partition in owned),
            assigned=len(owned),
            restoring=self._assignment.restoring,
            plan_cache_bytes=self._cache.bytes,
            state_bytes=self._assignment.memory_bytes + tables - self._idle_bytes,
            state_format=self._peers.state_format,
            lag={place: lag for partition in owned for place, lag in partition.lag().items()},
            watched=self._watch.watched,
        )
