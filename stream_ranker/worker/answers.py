"""What the worker says itself, where an impression has no id or the engine has no answer."""

from stream_ranker.engine import InvalidMessage, Limits, Ranking

from .input.routing import Origin


def default_id(origin: Origin) -> str:
    return f"{origin.topic}-{origin.partition}-{origin.offset}"


def invalid_answer(
    query_id: str, impression_id: str, origin: Origin, refusal: InvalidMessage, limits: Limits
) -> Ranking:
    """The reply to a refused impression, with as much of its ids as can be read."""
    impression_id = impression_id or default_id(origin)
    return Ranking(impression_id, query_id, "invalid", (), None, None, str(refusal))
