"""The items and ranks that one request really has, and what it should give each item."""

from itertools import chain

import msgspec
import numpy as np

from stream_ranker.engine.messages.items import Columns
from stream_ranker.engine.messages.request import Request
from stream_ranker.engine.state.records import Candidates
from stream_ranker.expohedron.arrays import Indices, Vector
from stream_ranker.messages.errors import InvalidMessage, Reason, quoted
from stream_ranker.messages.policy import Policy

from .goal import Rules, rules_of

Pins = list[tuple[int, str]]


class Aim(msgspec.Struct, gc=False):
    """All that is known of an answer before any ledger is read.

    `order` lists the `items` by relevance, as the columns of `terms` do. The answer holds `count`
    of them, and the pins.
    """

    items: Columns
    rules: Rules
    order: Indices
    terms: Vector
    count: int
    pins: Pins | None
    slots: Indices | None = None  # the rows of the items' providers, once their ledger knows
    numbering: object = None  # stands for the rows as they were then

    def answer(self, places: Indices) -> tuple[str, ...]:
        """The ids at these places of `items`, with the pins among them."""
        ids = self.items.ids
        page = [ids[place] for place in places.tolist()]
        for rank, item_id in self.pins or ():
            page.insert(rank - 1, item_id)
        return tuple(page)

    def possible_ids(self) -> list[str]:
        pinned = (item_id for _, item_id in self.pins or ())
        return list(chain(self.items.ids, pinned)) if self.pins else self.items.ids


def aim_for(
    request: Request, stored: Candidates | None, policy: Policy, with_providers: bool
) -> Aim | None:
    """None if there is nothing to rank. Raises `InvalidMessage`."""
    rules = rules_of(policy, stored.policy if stored else None, request.policy)
    if request.candidates is not None:
        items, source = request.candidates, None
    elif stored is not None:
        items, source = stored.columns(), stored
    else:
        return None
    if request.left_out:
        items = items.without(request.left_out)

    pins, total = request.pins, len(items.ids) + len(request.pins or ())
    exposure, count = rules.exposure(total), max(rules.policy.page_size(total), request.length)
    count = min(count, total)
    if pins:
        pins = _placed(pins, total, rules.policy.depth, request.length)
        exposure = np.delete(exposure, [rank - 1 for rank, _ in pins])
        count -= len(pins)
    # With providers, the floor is all that is needed of the front.
    tilted = with_providers and items.providers and rules.min_ndcg is not None
    with_point = not (request.holdout or tilted)
    order, terms = rules.terms(*rules.weigh(items, source), exposure, with_point=with_point)
    return Aim(items, rules, order, terms, count, pins)


def _placed(pins: Pins, total: int, depth: object, length: int) -> Pins:
    """The pins, moved up where there are too few items to reach their ranks."""
    rank, item_id = pins[-1]
    if isinstance(depth, int) and rank > (longest := max(depth, length)):
        raise InvalidMessage(
            Reason.INVALID_FIELD,
            f"pinned puts {quoted(item_id)} at rank {rank}, but the answer ends at rank {longest}: "
            "raise length or the depth",
        )
    first = total - len(pins) + 1
    return [(min(rank, first + index), item_id) for index, (rank, item_id) in enumerate(pins)]
