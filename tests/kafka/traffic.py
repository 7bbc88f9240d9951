"""Seeded traffic for scenarios: impressions, changing scores, and items that come and go."""

import contextlib
import random
import threading
import zlib


class Traffic:
    """Every update carries a rising version, by which the checker places it among the rankings."""

    def __init__(self, stack, queries=40, items=8, seed=0, updates=0.02, headers=None):
        self.stack = stack
        self.random = random.Random(seed)
        self.queries = [f"query {number}" for number in range(queries)]
        self.pool = [f"item-{number}" for number in range(items + 4)]
        self.items = items
        self.updates = updates
        self.headers = headers  # of every impression
        self.version = 0
        self.sent = 0

    def update(self, query, merge=False):
        self.version += 1
        chosen = self.random.sample(self.pool, 3 if merge else self.items)
        scores = {item: round(self.random.uniform(0.05, 1), 3) for item in chosen}
        message = {"query_id": query, "version": self.version, "items": scores}
        if merge:
            message |= {"mode": "merge", "remove": [scores.popitem()[0]]}
        return query, message

    def impression(self, query):
        self.sent += 1
        return query, {"query_id": query, "impression_id": f"i-{self.sent}"}

    def load(self, producer=None):
        """Give every query its relevance."""
        self.stack.produce(self.stack.relevance, map(self.update, self.queries), producer)
        return self

    def send(self, count, producer=None):
        """Send `count` impressions, and the share of updates that goes with them."""
        queries = self.random.choices(self.queries, k=count)
        changed = [query for query in queries if self.random.random() < self.updates]
        updates = [self.update(query, merge=self.random.random() < 0.5) for query in changed]
        self.stack.produce(self.stack.relevance, updates)
        impressions = map(self.impression, queries)
        self.stack.produce(self.stack.impressions, impressions, producer, headers=self.headers)

    @contextlib.contextmanager
    def flowing(self, rate=400, limit=200_000, producer=None):
        """Send about `rate` impressions a second for the length of the block, up to `limit`."""
        done = threading.Event()
        errors = []

        def pump():
            try:
                while self.sent < limit and not done.wait(0.05):
                    self.send(min(max(rate // 20, 1), limit - self.sent), producer)
            except BaseException as error:
                errors.append(error)

        thread = threading.Thread(target=pump, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            done.set()
            thread.join()
        if errors:
            raise errors[0]


class SearchTraffic(Traffic):
    """Requests with every field, for pages of `depth`, and items that have providers.

    Beside the stored queries there is a `tail` of queries that bring their candidates. The query
    "churn" brings new ones all the time, so that its ledger is trimmed.
    """

    def __init__(self, *arguments, depth, tail=200, providers=12, profiles=(), **options):
        super().__init__(*arguments, **options)
        self.depth, self.tail, self.providers = depth, tail, providers
        self.profiles = profiles  # none may have a smaller page, or a pin could lie past its end

    def update(self, query, merge=False):
        query, message = super().update(query, merge)
        if not merge or self._one_in(2):  # a merge of bare scores keeps the providers
            message["items"] = {k: self._item(k, score) for k, score in message["items"].items()}
        return query, message

    def impression(self, query):
        draw, pool, count = self.random, self.pool, self.random.randint(1, self.items)
        if brings := self._one_in(3):
            query = f"tail {int(self.tail ** draw.random())}"
        elif brings := self._one_in(8):
            query, pool, count = "churn", [f"new-{k}" for k in draw.sample(range(3000), 30)], 30
        query, message = super().impression(query)
        if brings or self._one_in(8):
            chosen = draw.sample(pool, count)
            message["candidates"] = [self._item(k, round(draw.random(), 2)) for k in chosen]
        elif self._one_in(2):
            return query, message
        message |= self._shape(pool)
        if self.profiles and self._one_in(3):
            message.setdefault("policy", {})["profile"] = self.random.choice(self.profiles)
        return query, message

    def _shape(self, pool):
        draw, fields, ranks = self.random, {}, self.depth
        named = draw.sample([*pool, "ad", "stranger"], 5)
        if self._one_in(3):
            fields["exclude"] = named[:3]
        if self._one_in(4):
            fields["policy"] = {"depth": (ranks := draw.randint(2, self.depth + 2))}
        if self._one_in(4):
            fields["length"] = draw.randint(1, 3 * self.depth)
        if self._one_in(4):
            places = draw.sample(range(1, max(ranks, fields.get("length", 0)) + 1), 2)
            fields["pinned"] = dict(zip(named[draw.randint(3, 4) :], places, strict=False))
        if self._one_in(10):
            fields["holdout"] = True
        if self._one_in(10):
            fields["deadline_ms"] = draw.choice([0, 3_600_000])
        return fields

    def _item(self, item, score):
        """Most keep their provider, some change it, and some name none."""
        number = zlib.crc32(item.encode()) + self._one_in(20)
        named = {} if self._one_in(15) else {"provider": f"seller {number % self.providers}"}
        return {"id": item, "score": score} | named | ({} if number % 7 else {"groups": ["new"]})

    def _one_in(self, count):
        return self.random.random() * count < 1
