"""From an aim and a query to a page, which enters the query's ledger and the providers'."""

from collections.abc import Callable

from stream_ranker.messages.limits import Limits

from .providers.ledger import ProviderLedger
from .serving import sizes
from .serving.aim import Aim
from .serving.queries import Queries
from .serving.query import PlanTimer, Query


class Pages:
    """Once `prepare` has passed an aim, serving it cannot be refused.

    `read_providers` is None where providers do not count.
    """

    def __init__(
        self,
        queries: Queries,
        limits: Limits,
        timer: PlanTimer,
        read_providers: Callable[[], ProviderLedger] | None,
    ) -> None:
        self._queries, self._limits, self._timer = queries, limits, timer
        self._read_providers = read_providers
        self._providers: ProviderLedger | None = None

    def prepare(self, aim: Aim) -> None:
        """Raises `InvalidMessage` if the provider ledger is needed and damaged."""
        if self._read_providers and aim.items.providers:
            self._providers = self._providers or self._read_providers()
            if self._providers.is_full:
                self.save()
                self._providers.retire()

    def of_request(self, query_id: str, query: Query, aim: Aim) -> tuple[str, ...]:
        """The page for a request that has its own items, ranks or policy."""
        page = self._choose(query, aim)
        self._queries.use(query_id, query)
        self._queries.bound(query_id, query, spared=len(aim.items.ids))
        return page

    def of_stored(self, query_id: str, query: Query, aim: Aim) -> tuple[str, ...]:
        """The next page of the stored relevance."""
        queries, salt = self._queries, self._queries.times_forgotten()
        # What providers are owed moves the point at every impression, so that no goal lasts.
        lasts = not (self._providers and aim.items.providers)
        queries.use(query_id, query)
        if query.aim is None or (lasts and query.word is None and query.word_is_due):
            with self._timer():
                if query.aim is None:
                    query.adopt(aim, salt)
                    query.widest = sizes.roughly_widest(query_id, aim, self._limits)
                if lasts and query.word_is_due:
                    query.start_word(aim)
            queries.keep(query_id, query)
        if query.word:
            return query.word.next_page()
        page = self._choose(query, aim)
        if lasts:
            query.count_repayment(aim, salt)
        return page

    def save(self) -> None:
        """Bring the store up to date with both kinds of ledger."""
        self._queries.save_all()
        if self._providers and (booked := self._providers.save()):
            self._queries.activity.providers.append(booked)

    def drop_providers(self) -> None:
        """Have their ledger read from the store again. Call `save` first."""
        self._providers = None

    def _choose(self, query: Query, aim: Aim) -> tuple[str, ...]:
        salt, providers = self._queries.times_forgotten(), self._providers
        if not (providers and aim.items.providers):
            return aim.answer(query.serve(aim, aim.terms, salt))
        terms = providers.tilted(aim)
        answer = query.serve(aim, terms, salt)
        providers.book(aim, terms, answer)
        return aim.answer(answer)
