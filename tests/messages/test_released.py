"""Messages that a release accepted still get its answer.

Each line of the fixture was given to both releases, with the query "q" stored as it is here.
`status` and `ids` are from the later one that accepted it: for an update, of the next impression.
"""

import json
from pathlib import Path

import pytest

from stream_ranker.engine import (
    Engine,
    Impression,
    RelevanceUpdate,
    decode_impression,
    decode_update,
)

LINES = (Path(__file__).parent / "fixtures/released.jsonl").read_text("utf-8").splitlines()


@pytest.mark.parametrize("case", list(map(json.loads, LINES)), ids=range(1, len(LINES) + 1))
def test_a_released_message_keeps_its_answer(case):
    value, key = (case[n] and case[n].encode(errors="surrogateescape") for n in ("value", "key"))
    engine = Engine()
    engine.update(RelevanceUpdate("q", {"a": 0.9, "b": 0.5, "c": 0.1}))
    if case["topic"] == "relevance":
        engine.update(decode_update(value, key))
        answer = engine.rank(Impression("q", "i"))
    else:
        answer = engine.rank(decode_impression(value, key))
    assert (answer.status, sorted(answer.ranking)) == (case["status"], case["ids"])
