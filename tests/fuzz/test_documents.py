"""Random documents made of the names and values that mean something to the reader."""

import json
import os
import random

import pytest

from stream_ranker.messages import Impression, InvalidMessage, Limits, Reader

COUNT = int(os.environ.get("STREAM_RANKER_TEST_DOCUMENTS", 1_500))
FIELDS = [
    *Impression.__struct_fields__,
    "candidates",
    "items",
    "Items",
    "queryId",
    "exlude",
    "user",
]
ENVELOPES = ["schema", "payload", "specversion", "data", "data_base64", "attribute", "op", "after"]
PARTS = ["id", "id", "score", "score", "relevance", "merit", "provider", "groups", "ID", "item_id"]
PARTS += ["_score", "sku", "ctr", "title", "__deleted", "key", "value", "scale", "map", "array"]
PARTS += ["string", "a.B", "depth", "exposure", "alpha", "fairness", "profile", "", "\ud800"]
LEAVES = [None, True, False, 0, 1, 2, -1, 0.5, 10**30, 1e400, "", "a", "b", "2", "null", "d", "u"]
LEAVES += ["merge", "MODE_DELETE", "Wg==", "\ud800", "\x1b[2J", '{"a": 1}', "[1]", "x" * 50]


def value(draw, depth):
    kind = draw.random()
    if kind < 0.45 or not depth:
        return draw.choice(LEAVES)
    if kind < 0.6:
        return [value(draw, depth - 1) for _ in range(draw.randint(0, 2))]
    fields = {draw.choice(PARTS): value(draw, depth - 1) for _ in range(draw.randint(0, 3))}
    return fields if kind < 0.8 else [{"id": "a", "score": 1} | fields]


def document(draw):
    fields = {draw.choice(FIELDS): value(draw, 2) for _ in range(draw.randint(0, 3))}
    if draw.random() < 0.2:
        return {name: draw.choice([fields, *LEAVES[15:17]]) for name in draw.sample(ENVELOPES, 2)}
    return fields


def outcome(read, data):
    try:
        message, notices = read(data, b"q")
    except InvalidMessage as error:
        assert str(error).isprintable()
        return None
    assert all(notice.text.isprintable() for notice in notices)
    return repr(message).replace("DecodedItem", "Item"), notices


@pytest.mark.parametrize("fields", [{}, {"id": "sku", "score": "ctr", "candidates": "items"}])
def test_the_shortcut_and_the_full_reading_agree_and_refuse_only_by_name(monkeypatch, fields):
    draw, limits = random.Random(COUNT), Limits(max_id_bytes=40)
    quick, full = Reader(limits, fields), Reader(limits, fields)
    for decoder in (full._impressions, full._updates):
        decoder.passes, decoder.learn = [], lambda _: None
    monkeypatch.setattr("stream_ranker.messages.typed._LONGEST_WAIT", 50)
    for _ in range(COUNT):
        data = json.dumps(document(draw)).encode()
        assert outcome(quick.impression, data) == outcome(full.impression, data), data
        assert outcome(quick.update, data) == outcome(full.update, data), data


@pytest.mark.parametrize("field", ["length", "items", "exclude", "policy", "queryId"])
def test_no_depth_of_nesting_escapes(field):
    reader = Reader()
    for depth in range(900, 1000, 3):
        nested = '{"a":' * depth + "1" + "}" * depth
        data = f'{{"{field}": {nested}, "{field.upper()}": {nested}}}'.encode()
        found = outcome(reader.impression, data)
        assert found is None or found[1]
