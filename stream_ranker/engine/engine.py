"""Events in, rankings out. No I/O, no clock and no Kafka."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import get_args

import msgspec

from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS, Limits
from stream_ranker.messages.notices import Concern, Notice
from stream_ranker.messages.policy import (
    DEFAULT_POLICY,
    NO_RULES,
    Policy,
    ProviderFairness,
    Rulebook,
)
from stream_ranker.messages.types import Impression, Ranking, RelevanceUpdate

from . import pages, sizes
from .batch import Answers, Batch
from .fairness import Fairness
from .goal import plan_of
from .market import Steering
from .queries import Activity, PlanCache, Queries, Query, UpdateResult
from .request import Request, Requests, is_plain, update_in
from .scores import are_usual, far_score_notice
from .sizes import AMPLE, WORST_ESCAPE
from .state.records import FORMAT, StoredRelevance
from .state.revision import revise
from .state.store import Journal, StateRecord, Store

PlanTimer = Callable[[], AbstractContextManager[object]]


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """A sealed batch: the records to write, what was done, and the way to undo it.

    `market` is for the other workers' `Steering`, once the records are written.
    """

    changes: list[StateRecord]
    activity: Activity
    journals: list[Journal] = field(repr=False)
    market: list[StateRecord] = field(default_factory=list, repr=False)


class Engine:
    """Ranks impressions fairly. The same events always give the same rankings.

    Its store is the record. Its `Steering` also remembers items and floors, which is only a guide:
    a rollback keeps that, and a restart loses it.

    A message that is refused with `InvalidMessage` changes nothing. After any other exception,
    call `rollback`. To persist state, write `changes()` somewhere, then `commit()` or
    `rollback()`. Not thread-safe.
    """

    def __init__(
        self,
        policy: Policy = DEFAULT_POLICY,
        *,
        limits: Limits = DEFAULT_LIMITS,
        store: Store | None = None,
        cache: PlanCache | None = None,
        plan_timer: PlanTimer = nullcontext,
        provider_fairness: ProviderFairness = "off",
        steering: Steering | None = None,
        rules: Rulebook = NO_RULES,
        details: bool = False,
        strict: bool = False,
    ) -> None:
        if provider_fairness not in get_args(ProviderFairness):
            choices, wrong = ", ".join(get_args(ProviderFairness)), quoted(provider_fairness)
            raise ValueError(f"provider_fairness must be one of {choices}, not {wrong}")
        self.store = Store() if store is None else store
        self._policy, self._limits, self._timer = policy, limits, plan_timer
        self._details, self._strict = details, strict
        self._fairness = Fairness(provider_fairness, self.store, limits, steering or Steering())
        self._batch = Batch(self._fairness, details)
        self.queries = Queries(self.store, limits, cache or PlanCache(), self._batch.serve)
        self._notices: dict[Concern, Notice] = {}
        self._follow(rules)

    def __contains__(self, query_id: str) -> bool:
        """Whether the query has stored relevance."""
        return self.queries.is_stored(query_id)

    @property
    def rules(self) -> Rulebook:
        """They may be replaced at any time, which keeps every ledger."""
        return self._rules

    @rules.setter
    def rules(self, rules: Rulebook) -> None:
        if rules != self._rules:
            self._save()
            self._drop_queries()
            self._follow(rules)

    @property
    def state_format(self) -> int:
        """The newest format that it writes. At 2, it writes every ledger whole."""
        return FORMAT if self.queries.may_write_pieces else 2

    @state_format.setter
    def state_format(self, number: int) -> None:
        self.queries.may_write_pieces = number > 2

    @property
    def has_changes(self) -> bool:
        """Whether anything may have changed since the last commit or seal."""
        return bool(self.queries.unsaved) or any(t.is_written for t in self.store.all_tables)

    @property
    def unwritten_bytes(self) -> int:
        """About the bytes that `changes` would give."""
        written = sum(table.written_bytes for table in self.store.all_tables)
        return written + self.queries.unsaved_bytes + self._fairness.unwritten_bytes

    @property
    def memory_bytes(self) -> int:
        """About what it holds, beside its `PlanCache` and its `Steering`."""
        return self.store.size + self._fairness.memory_bytes

    def update(self, update: RelevanceUpdate) -> UpdateResult:
        """Apply a relevance update. Planning waits for the query's next impression."""
        query_id = self._limits.checked_id(update.query_id, "query_id")
        current, revised = self._revise(query_id, update)
        if revised and revised is not current and not are_usual(revised.columns()):
            notice = far_score_notice(revised.columns())
            if notice:
                self._refuse_if_strict([notice])
                self._notices[notice.reason] = notice
        result = self._apply(query_id, update, current, revised)
        self.queries.tidy()
        return result

    def take_notices(self) -> list[Notice]:
        """The latest warning of each kind that updates have had since the last call."""
        notices, self._notices = list(self._notices.values()), {}
        return notices

    def rank(self, impression: Impression, room: int | None = None) -> Ranking:
        """Answer an impression. With `room`, refuse it if the answer could take more bytes."""
        self.admit(impression, AMPLE if room is None else room)
        return self._only_answer()

    def rank_all(
        self, impressions: Sequence[Impression], rooms: Sequence[int] | None = None
    ) -> Answers:
        """Answer impressions in order, as `rank` would one by one, but much faster."""
        for position, impression in enumerate(list(impressions)):  # an iterator could fail midway
            self.admit(impression, AMPLE if rooms is None else rooms[position])
        return self.answers()

    def expire(self, impression: Impression, room: int | None = None) -> Ranking:
        """Answer an impression whose caller has given up. An update inside it still applies."""
        self.admit_late(impression, AMPLE if room is None else room)
        return self._only_answer()

    def admit(self, impression: Impression, room: int = AMPLE) -> None:
        """Take in one impression of a batch, which `answers` ends.

        Until then, neither `rank` nor use another engine that has the same `Steering`. It is
        quickest to decode each impression just before this, and to keep none.
        """
        queries, query_id = self.queries, impression.query_id
        rankings, impression_id = self._batch.answers.rankings, impression.impression_id
        if not rankings:
            self._fairness.between_batches(queries.activity)
        query = queries.live.get(query_id) if type(query_id) is str else None
        try:
            # A plain impression of a query that is being served needs no other check.
            if not (
                query
                and query.request
                and type(impression_id) is str
                and query.widest + WORST_ESCAPE * len(impression_id) < room
                and is_plain(impression)
            ):
                rankings.append(self._admit(impression, query, room))
                return
            assert type(query_id) is str
            sequence = query.progress.sequence
            ranking = Ranking(impression_id, query_id, "ranked", (), sequence, query.version)
            needs_kernel = query.batched_at is not None or self._details or query.request.notices
            if query.word and not needs_kernel:
                queries.unsaved[query_id] = query
                ranking.ranking = query.word.next_page()
            else:
                self._fairness.prepare(query.request)
                self._serve_stored(query, ranking)
            rankings.append(ranking)
        except InvalidMessage as refusal:
            rankings.append(refusal.with_traceback(None))

    def admit_late(self, impression: Impression, room: int = AMPLE) -> None:
        """As `admit`, for an impression that is to `expire`."""
        rankings = self._batch.answers.rankings
        if not rankings:
            self._fairness.between_batches(self.queries.activity)
        try:
            query_id, impression_id = self._ids_of(impression)
            update = update_in(impression)
            sizes.check_ranking_fits(query_id, impression_id, None, room)
            if update:
                self._apply(query_id, update, *self._revise(query_id, update))
            self.queries.touch(query_id)
            rankings.append(Ranking(impression_id, query_id, "expired", (), None, None))
        except InvalidMessage as refusal:
            rankings.append(refusal.with_traceback(None))

    def answers(self) -> Answers:
        """Of all that were admitted since the last call, in order."""
        self._batch.serve()
        self.queries.tidy()
        answers, self._batch.answers = self._batch.answers, Answers()
        return answers

    def warm(self, query_ids: Iterable[str]) -> None:
        """Plan these stored queries now, and not at their next impression."""
        queries = self.queries
        for query_id in () if self._rules.paused else query_ids:
            with suppress(InvalidMessage):  # that is for its impressions to report
                stored = queries.relevance(query_id)
                request = self._requests.read(Impression(), stored)
                if request is None or request.notices or query_id in queries.live:
                    continue
                query = queries.live[query_id] = queries.open(query_id, stored)
                self._plan(query_id, query, request)
        self.queries.tidy()

    def forget_query(self, query_id: str) -> bool:
        """Erase a query, and write its debts off. False if there was none."""
        return self.queries.delete(query_id)

    def forget_provider(self, provider: str, queries: int | None = None) -> bool:
        """Erase a provider's row, and its name from stored items. False if there was neither.

        Its sums stay in the totals. With `queries`, only so many are rewritten: call it until it
        returns False. Raises `InvalidMessage` if the provider ledger is damaged.
        """
        self._save_books()
        had_row = self._fairness.erase(provider)
        return self.queries.disown(provider, queries) or had_row

    def join(self, part: int) -> None:
        """Say that it serves this partition: its debts count in the steering from now on."""
        self._save_books()
        self._fairness.serve_part(part)

    def leave(self) -> None:
        """Its debts now count only as far as the steering has heard of them."""
        self._save_books()
        self._fairness.serve_part(None)

    def market_records(self) -> list[StateRecord]:
        """All that `Checkpoint.market` has said so far, as of the last `changes` or `seal`."""
        return self._fairness.records(only_written=False)

    def changes(self) -> list[StateRecord]:
        """The records changed since the last commit. None is a deletion."""
        self._save()
        return [record for table in self.store.all_tables for record in table.changes()]

    def commit(self) -> Activity:
        """Make the changes final."""
        self._save()
        return self._close([], []).activity

    def seal(self) -> Checkpoint:
        """End a batch whose changes are still to be written, so that the next can begin."""
        changes = self.changes()
        return self._close(changes, self._fairness.records(only_written=True))

    def rollback(self, *unwritten: Checkpoint) -> None:
        """Return to the last commit or seal, and undo these checkpoints, given oldest first."""
        self._batch.clear()
        self._batch.answers = Answers()
        self.queries.discard_unsaved()
        for checkpoint in reversed([*unwritten, self._close([], [])]):
            for table, journal in zip(self.store.all_tables, checkpoint.journals, strict=True):
                for query_id in journal if table in self.store.tables else ():
                    self.queries.discard(query_id)
                table.restore(journal)
        self._fairness.reload()

    def drop_plans(self) -> None:
        """Give up all that is cached of the store, as is needed after `store.load`."""
        self._save()
        self._drop_queries()
        self._fairness.reload()

    def _follow(self, rules: Rulebook) -> None:
        fairness = self._fairness
        requests = Requests(self._policy, rules, self._limits, fairness.kind, self._details)
        fairness.follow(requests.policy, rules.minimum_shares)
        self._rules, self._requests = rules, requests
        self._batch.paused = rules.paused

    def _admit(self, impression: Impression, query: Query | None, room: int) -> Ranking:
        """Check all that can fail, and only then change anything. The batch fills in the page."""
        queries = self.queries
        query_id, impression_id = self._ids_of(impression)
        update = update_in(impression)
        if update:
            current, stored = self._revise(query_id, update)
        else:
            current = stored = query.relevance if query else queries.relevance(query_id)
        request = self._requests.read(impression, stored)
        sizes.check_ranking_fits(query_id, impression_id, request, room)
        holdout = impression.holdout or self._rules.paused
        if request and request.notices:
            self._refuse_if_strict(request.notices)
        if request and not holdout:
            if impression.candidates is not None:
                query = query or queries.open(query_id, stored)
                if (excess := sizes.of_rows(request.items) - query.record_room) > 0:
                    raise sizes.too_large(excess, self._limits)
            self._fairness.prepare(request)
            if update and stored and current and stored.ids == current.ids:
                queries.open(query_id, current)  # its ledger may be damaged
        if update:
            self._apply(query_id, update, current, stored)
            query = None

        if request is None:
            return Ranking(impression_id, query_id, "unknown_query", (), None, None)
        version = stored.version if stored and impression.candidates is None else None
        if holdout:
            queries.touch(query_id)
            ranking = Ranking(impression_id, query_id, "holdout", (), None, version)
            self._batch.add(request, ranking, None)
            return ranking
        query = query or queries.open(query_id, stored)
        ranking = Ranking(impression_id, query_id, "ranked", (), query.progress.sequence, version)
        if request.as_stored:
            if query.request is None:
                self._plan(query_id, query, request)
            self._serve_stored(query, ranking)
        else:  # it has its own items, places or policy
            query.flush()
            self._batch.add(request, ranking, query)
            queries.use_with(query_id, query, request.items)
        return ranking

    def _serve_stored(self, query: Query, ranking: Ranking) -> None:
        """The next page of the stored relevance: by its word if that is due, else by the rule."""
        request, plan, progress = query.request, query.plan, query.progress
        batch, query_id = self._batch, ranking.query_id
        assert request and plan
        self.queries.use(query_id, query)
        if query.lasts and not query.word and pages.may_be_repaid(progress, request):
            self.queries.catch_up(query)
            if pages.end_repaying(progress, plan.rows, self.queries.seed(query_id)):
                with self._timer():
                    query.word = pages.start_word(request, plan.rows, progress)
                self.queries.grown.append(query_id)
        if not query.word:
            progress.position += query.lasts
            batch.add(request, ranking, query)
        elif self._details or request.notices or query.batched_at is not None:
            query.word.flush()
            batch.add(request, ranking, query, query.word.next_ranking())
        else:
            ranking.ranking = query.word.next_page()

    def _plan(self, query_id: str, query: Query, request: Request) -> None:
        """Get ready to serve the stored relevance, going on from where its ledger left off."""
        fairness, progress = self._fairness, query.progress
        counts = fairness.counts(request)
        with self._timer():
            query.plan = plan = plan_of(request, fairness.kind if counts else "off")
            # Debts to providers and groups move the point, and a mix knows no cap or page floor.
            is_steered = counts or fairness.has_minimums
            is_restricted = plan.is_capped or request.terms.page_floor > 0
            query.lasts = pages.may_have_word(request) and not (is_steered or is_restricted)
            if not query.lasts:
                progress.goal_checksum = None
            elif progress.goal_checksum != plan.checksum:
                pages.begin(progress, plan.checksum, self.queries.seed(query_id))
            if query.lasts and pages.is_in_word(progress):
                query.word = pages.start_word(request, plan.rows, progress)
        query.request, query.widest = request, sizes.widest(query_id, request)
        self.queries.grown.append(query_id)

    def _refuse_if_strict(self, notices: Sequence[Notice]) -> None:
        if self._strict:
            raise InvalidMessage(Reason.INVALID_FIELD, notices[0].text)

    def _ids_of(self, impression: Impression) -> tuple[str, str]:
        given = impression.impression_id
        query_id = self._limits.checked_id(impression.query_id, "query_id")
        return query_id, "" if given is None else str(given)

    def _revise(
        self, query_id: str, update: RelevanceUpdate
    ) -> tuple[StoredRelevance | None, StoredRelevance | None]:
        # A plain deletion reads nothing, so that it also clears a damaged record.
        plain_deletion = update.mode == "delete" and update.version is None
        current = None if plain_deletion else self.queries.relevance(query_id)
        requests = self._requests
        revised = revise(
            current, update, requests.policy, self._limits, with_providers=requests.by_provider
        )
        # Groups are kept for the day that a rule asks for them, but not at the cost of the update.
        spare = revised and revised.groups and not self._rules.minimum_shares
        if revised and spare and not self.queries.fits(query_id, revised):
            revised = msgspec.structs.replace(revised, groups=None)
        return current, revised

    def _apply(
        self,
        query_id: str,
        update: RelevanceUpdate,
        current: StoredRelevance | None,
        revised: StoredRelevance | None,
    ) -> UpdateResult:
        queries = self.queries
        result: UpdateResult
        if revised is None:
            deleted = update.mode == "delete" and queries.delete(query_id)
            result = "deleted" if deleted else "unchanged"
        elif revised == current:
            result = "stale" if revised is current else "unchanged"
            queries.touch(query_id)
        else:
            result = "applied"
            queries.replace(query_id, current, revised)
        queries.activity.updates[result] += 1
        return result

    def _save(self) -> None:
        self._save_books()
        self.queries.save_all()

    def _save_books(self) -> None:
        self._batch.serve()
        self._fairness.save(self.queries.activity)

    def _only_answer(self) -> Ranking:
        [answer] = self.answers().rankings
        if isinstance(answer, InvalidMessage):
            raise answer
        return answer

    def _drop_queries(self) -> None:
        for query_id in list(self.queries.live):
            self.queries.drop(query_id)

    def _close(self, changes: list[StateRecord], market: list[StateRecord]) -> Checkpoint:
        activity, self.queries.activity = self.queries.activity, Activity()
        journals = [table.commit() for table in self.store.all_tables]
        return Checkpoint(changes, activity, journals, market)
