"""Events in, rankings out. No I/O, no clock and no Kafka."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import get_args

from stream_ranker.messages.details import Details
from stream_ranker.messages.errors import InvalidMessage, quoted
from stream_ranker.messages.limits import DEFAULT_LIMITS, Limits
from stream_ranker.messages.notices import Notice
from stream_ranker.messages.policy import DEFAULT_POLICY, Policy, ProviderFairness
from stream_ranker.messages.types import Impression, Ranking, RelevanceUpdate

from .messages.request import PLAIN, is_plain, read_request, update_in
from .pages import Pages
from .providers.ledger import ProviderLedger
from .providers.steering import Steering
from .serving import sizes
from .serving.aim import Aim, aim_for
from .serving.cache import PlanCache
from .serving.queries import Activity, Queries, UpdateResult
from .serving.query import PlanTimer
from .serving.sizes import WORST_ESCAPE
from .state.records import Candidates
from .state.revision import revise
from .state.store import Journal, StateRecord, Store


@dataclass(slots=True)
class Answers:
    """What a batch of impressions got. The notices and details go by position in the batch."""

    rankings: list[Ranking | InvalidMessage] = field(default_factory=list)
    notices: dict[int, list[Notice]] = field(default_factory=dict)
    details: dict[int, Details] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """A sealed batch: the records to write, what was done, and the way to undo it."""

    changes: list[StateRecord]
    activity: Activity
    journals: list[Journal] = field(repr=False)


class Engine:
    """Ranks impressions fairly. The same events always give the same rankings.

    A message that raises `InvalidMessage` changes nothing. To persist state, write
    `changes()` somewhere, then `commit()` or `rollback()`. Not thread-safe.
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
    ) -> None:
        if provider_fairness not in (choices := get_args(ProviderFairness)):
            wrong = quoted(provider_fairness)
            raise ValueError(f"provider_fairness must be one of {', '.join(choices)}, not {wrong}")
        self.store = Store() if store is None else store
        self._policy, self._limits = policy, limits
        self._queries = Queries(self.store, limits, cache or PlanCache())
        self._live, self._unsaved = self._queries.live, self._queries.unsaved
        self._with_providers = provider_fairness != "off"
        providers = partial(
            ProviderLedger, self.store.providers, provider_fairness, policy, limits, steering
        )
        self._pages = Pages(
            self._queries, limits, plan_timer, providers if self._with_providers else None
        )

    def __contains__(self, query_id: str) -> bool:
        """Whether the query has stored relevance."""
        return query_id in self.store.items.records

    @property
    def has_changes(self) -> bool:
        """Whether anything may have changed since the last commit or seal."""
        return bool(self._unsaved) or any(table.is_written for table in self.store.all_tables)

    def update(self, update: RelevanceUpdate) -> UpdateResult:
        """Apply a relevance update. Planning waits for the query's next impression."""
        query_id = self._limits.checked_id(update.query_id, "query_id")
        return self._apply(query_id, update, *self._revise(query_id, update))

    def rank(self, impression: Impression, room: int | None = None) -> Ranking:
        """Answer an impression. With `room`, refuse it if the answer could take more bytes."""
        query_id, impression_id = impression.query_id, impression.impression_id
        # A plain impression of a query that is being served needs no other check.
        if not (
            type(query_id) is str
            and (query := self._live.get(query_id))
            and (aim := query.aim)
            and type(impression_id) is str
            and (room is None or query.widest + WORST_ESCAPE * len(impression_id) < room)
            and is_plain(impression)
        ):
            return self._answer(impression, room)
        sequence = query.progress.sequence
        if word := query.word:
            self._unsaved[query_id] = query
            page = word.next_page()
        else:
            self._pages.prepare(aim)
            page = self._pages.of_stored(query_id, query, aim)
        return Ranking(impression_id, query_id, "ranked", page, sequence, query.version)

    def rank_all(
        self, impressions: Sequence[Impression], rooms: Sequence[int] | None = None
    ) -> Answers:
        """Answer these impressions in order. One that is refused changes nothing."""
        answers = Answers()
        for at, impression in enumerate(impressions):
            try:
                answers.rankings.append(self.rank(impression, rooms[at] if rooms else None))
            except InvalidMessage as refusal:
                answers.rankings.append(refusal)
        return answers

    def expire(self, impression: Impression, room: int | None = None) -> Ranking:
        """Answer an impression whose caller has given up. An update inside it still applies."""
        query_id, impression_id = self._ids_of(impression)
        update = update_in(impression)
        if room is not None:
            sizes.check_ranking_fits(query_id, impression_id, None, self._limits, room)
        if update:
            self._apply(query_id, update, *self._revise(query_id, update))
        self._queries.touch(query_id)
        return Ranking(impression_id, query_id, "expired", (), None, None)

    def changes(self) -> list[StateRecord]:
        """The records changed since the last commit. None is a deletion."""
        self._pages.save()
        return [record for table in self.store.all_tables for record in table.changes()]

    def commit(self) -> Activity:
        """Make the changes final."""
        self._pages.save()
        return self._close([]).activity

    def seal(self) -> Checkpoint:
        """End a batch whose changes are still to be written, so that the next can begin."""
        return self._close(self.changes())

    def rollback(self, *unwritten: Checkpoint) -> None:
        """Return to the last commit or seal, and undo these checkpoints, given oldest first."""
        self._pages.save()
        self._pages.drop_providers()
        for checkpoint in reversed([*unwritten, self._close([])]):
            for table, journal in zip(self.store.all_tables, checkpoint.journals, strict=True):
                for query_id in journal:
                    self._queries.drop(query_id)
                table.restore(journal)

    def drop_plans(self) -> None:
        """Give up all that is cached of the store, as is needed after `store.load`."""
        self._pages.save()
        for query_id in list(self._live):
            self._queries.drop(query_id)
        self._pages.drop_providers()

    def _answer(self, impression: Impression, room: int | None) -> Ranking:
        """Check all that can fail, and only then change anything."""
        queries, limits = self._queries, self._limits
        query_id, impression_id = self._ids_of(impression)
        update, request = (
            update_in(impression),
            read_request(impression, limits, self._with_providers),
        )
        if update:
            current, stored = self._revise(query_id, update)
        else:
            current = stored = queries.candidates(query_id)

        live = self._live.get(query_id)
        if request is PLAIN and live and live.aim and stored and (not update or stored == current):
            aim: Aim | None = live.aim
        else:
            aim = aim_for(request, stored, self._policy, self._with_providers)
        if room is not None:
            sizes.check_ranking_fits(query_id, impression_id, aim, limits, room)
        if aim and not request.holdout:
            others = aim.items.ids if request.candidates else []
            sizes.check_storable(query_id, b"", len(stored.ids) if stored else 0, others, limits)
            self._pages.prepare(aim)
            if update and stored and current and stored.ids == current.ids:
                queries.open(query_id, current)  # its ledger may be damaged
        if update:
            self._apply(query_id, update, current, stored)

        if aim is None:
            return Ranking(impression_id, query_id, "unknown_query", (), None, None)
        version = stored.version if stored and request.candidates is None else None
        if request.holdout:
            queries.touch(query_id)
            page = aim.answer(aim.order[: aim.count])
            return Ranking(impression_id, query_id, "holdout", page, None, version)
        query = queries.open(query_id, stored)
        sequence = query.progress.sequence
        if request is PLAIN:
            page = self._pages.of_stored(query_id, query, query.aim or aim)
        else:
            page = self._pages.of_request(query_id, query, aim)
        return Ranking(impression_id, query_id, "ranked", page, sequence, version)

    def _ids_of(self, impression: Impression) -> tuple[str, str]:
        given = impression.impression_id
        query_id = self._limits.checked_id(impression.query_id, "query_id")
        return query_id, "" if given is None else str(given)

    def _revise(
        self, query_id: str, update: RelevanceUpdate
    ) -> tuple[Candidates | None, Candidates | None]:
        # A plain deletion reads nothing, so that it also clears a damaged record.
        plain_deletion = update.mode == "delete" and update.version is None
        current = None if plain_deletion else self._queries.candidates(query_id)
        return current, revise(
            current, update, self._policy, self._limits, with_providers=self._with_providers
        )

    def _apply(
        self,
        query_id: str,
        update: RelevanceUpdate,
        current: Candidates | None,
        revised: Candidates | None,
    ) -> UpdateResult:
        queries = self._queries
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

    def _close(self, changes: list[StateRecord]) -> Checkpoint:
        activity, self._queries.activity = self._queries.activity, Activity()
        return Checkpoint(changes, activity, [table.commit() for table in self.store.all_tables])
