"""Compiling ahead of the first impression."""

from stream_ranker import expohedron
from stream_ranker.messages.types import Impression, Item, RelevanceUpdate

from .engine import Engine

_PAGES = 8  # enough for a repayment to ask whether it is settled


def warm_up() -> None:
    """Compile, or load from the cache, every kernel that an engine calls."""
    expohedron.warm_up()
    engine = Engine()
    for score in (0.5, 0.7):  # the first starts a word, and the second repays
        items = [Item("a", 0.9), Item("b", 0.8), Item("c", score), Item("masked", "-inf")]
        engine.update(RelevanceUpdate("warm-up", items))
        engine.rank_all([Impression("warm-up")] * _PAGES)
        engine.commit()
    engine.rank(Impression("warm-up", candidates=items))
    engine.drop_plans()
    engine.update(RelevanceUpdate("warm-up", mode="delete"))
