"""Records that would crash or hang fastavro's compiled reader, and other damage."""

import json

import pytest

from stream_ranker.messages.errors import Undecodable
from stream_ranker.messages.formats.avro import AvroSchema
from tests.formats.writers import array, record

HUGE = b"\x80" * 8 + b"\x20"  # 2**60


def read(schema, data, empties=True):
    return AvroSchema(json.dumps(schema), {}).read(data, empties)


def test_blocks_may_state_their_size():
    assert read(array("long"), bytes([3, 4, 2, 4, 2, 6, 0])) == [1, 2, 3]


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("null", None),
        ({"type": "null"}, None),
        (record("E"), {}),
        (record("E", a="null", b=record("F")), {"a": None, "b": {}}),
        ({"type": "fixed", "name": "F", "size": 0}, b""),
    ],
)
def test_a_huge_count_of_what_takes_no_bytes_costs_nothing(entry, value):
    schema = record("R", many=array(entry), after="string")
    assert read(schema, HUGE + b"\0\2q") == {"many": [value], "after": "q"}
    assert read(schema, b"\0\2q") == {"many": [], "after": "q"}


@pytest.mark.parametrize(
    "schema",
    [array("long"), array("boolean"), "string", "bytes", {"type": "map", "values": "null"}],
)
def test_a_huge_count_or_length_ends_with_the_bytes(schema):
    with pytest.raises(Undecodable):
        read(schema, HUGE + b"\2a\0")


def test_a_recursive_record_is_read_unless_it_is_too_deep():
    schema = record("Node", next=["null", "Node"], tags=array("int"))
    assert read(schema, b"\2\0\2\4\0\0", False) == {
        "next": {"next": None, "tags": [2]},
        "tags": None,
    }
    with pytest.raises(Undecodable, match="nested too deeply"):
        read(schema, b"\2" * 1_000_000 + b"\0")


def test_a_record_must_end_where_its_bytes_do():
    schema = record("R", a="string", b=["null", "double"])
    whole = b"\4ab\2" + bytes(8)
    assert read(schema, whole) == {"a": "ab", "b": 0.0}
    for damaged in (*(whole[:end] for end in range(len(whole))), whole + b"\0", b"\4ab\4"):
        with pytest.raises(Undecodable):
            read(schema, damaged)


def test_values_beyond_pythons_dates_and_decimals():
    assert read({"type": "long", "logicalType": "timestamp-millis"}, HUGE) == 2**60
    with pytest.raises(Undecodable, match="at most 512 bytes"):
        read({"type": "bytes", "logicalType": "decimal", "precision": 9}, b"\xd0\x0f" + b"1" * 1000)
