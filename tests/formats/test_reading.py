"""Records that confluent-kafka's serializers wrote must mean what the same JSON means."""

import base64
import contextlib
import json
import math
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import SchemaReference

from stream_ranker.messages import decode_impression, decode_update
from stream_ranker.messages.formats import protobuf
from tests.formats.registry import UNKNOWN, Reading, as_guid, own
from tests.formats.writers import (
    array,
    avro_writer,
    compile_proto,
    message_class,
    proto_writer,
    published_proto,
    published_writer,
    record,
)

ITEMS = [
    {"id": "a", "relevance": 0.5, "provider": "p", "groups": ["new"]},
    {"id": "b", "score": 0.0, "merit": 0.0},
]
UPDATE = {"query_id": "q", "items": ITEMS, "mode": "merge", "remove": ["c"], "version": 0}
UPDATE |= {"policy": {"alpha": 0.0, "depth": 4, "exposure": "rbp:0.8", "profile": "app"}}
UPDATE["policy"] |= {"max_per_provider": 2, "min_page_ndcg": 0.5}
IMPRESSION = {"query_id": "q", "impression_id": "i", "candidates": ITEMS, "exclude": ["x"]}
IMPRESSION |= {"pinned": {"ad": 1}, "length": 9, "holdout": False, "deadline_ms": 50}
PROTO3 = 'syntax = "proto3";'


def update(**fields):
    return decode_update(json.dumps({"query_id": "q"} | fields).encode())


def impression(**fields):
    return decode_impression(json.dumps({"query_id": "q"} | fields).encode())


both_formats = pytest.mark.parametrize("form", ["avro", "protobuf"])


@both_formats
def test_the_published_schemas_carry_every_field(registry, read, form):
    assert read.update(published_writer(registry, form, "relevance")(UPDATE)) == update(**UPDATE)
    write = published_writer(registry, form, "impression")
    removal = {"query_id": "q", "mode": "merge", "remove": ["a"]}
    for fields in (IMPRESSION, UPDATE, removal, {"query_id": "q"}):
        assert read.impression(write(fields)) == impression(**fields)


@both_formats
def test_the_schema_may_be_named_in_a_header(registry, read, form):
    registry.has_guids = True
    framed = published_writer(registry, form, "relevance")(UPDATE)
    value, headers = framed[5:], [("__value_schema_id", as_guid(framed[:5]))]
    assert read.update(as_guid(framed[:5]) + value) == update(**UPDATE)
    assert read.update(value, headers=headers) == update(**UPDATE)
    assert read.update(json.dumps(UPDATE).encode(), headers=headers) == update(**UPDATE)
    assert read.update(None, b"q", headers).mode == "delete"


@both_formats
@pytest.mark.parametrize("field", ["relevance", "merit"])
@pytest.mark.parametrize("number", [math.nan, math.inf])
def test_a_number_that_json_lacks_is_not_taken_for_null(registry, read, form, field, number):
    items = [{"id": "a", "relevance": 1.0, field: number}]
    value = published_writer(registry, form, "relevance")({"query_id": "q", "items": items})
    assert read.refusal(value).startswith("invalid_score: item 'a'")


@both_formats
def test_damaged_bytes_are_undecodable(registry, read, form):
    value = published_writer(registry, form, "relevance")(UPDATE)
    for damaged in (value[:5], value[:-3], value[:5] + b"\xff" * 20):
        assert read.refusal(damaged).startswith("undecodable: the value cannot be decoded with sch")


@both_formats
def test_the_size_limit_is_on_the_record_as_sent(registry, read, form):
    write = published_writer(registry, form, "relevance")
    items = [{"id": str(number), "relevance": 0.123456789} for number in range(400)]
    assert len(json.dumps(items[:200])) > 4000
    assert len(read.update(write({"query_id": "q", "items": items[:200]})).items) == 200
    assert "max_message_bytes (4000)" in read.refusal(write({"query_id": "q", "items": items}))


def test_avro_with_types_of_its_own(registry, read):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 3}
    schema = record(
        "Scored",
        trace="bytes",
        query_id={"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"},
        items={"type": "map", "values": [decimal, "null"]},
        mode={"type": "enum", "name": "Mode", "symbols": ["REPLACE", "MERGE"]},
        remove=array(["bytes", "long"]),
        version={"type": "long", "logicalType": "timestamp-millis"},
    )
    values = {
        "trace": b"\xff\0",
        "query_id": UUID(int=7).bytes,
        "items": {"a": Decimal("0.125"), "b": Decimal("-12.3")},
        "mode": "MERGE",
        "remove": ["é".encode(), 7],
        "version": datetime.fromtimestamp(5, UTC),
    }
    write = avro_writer(registry, schema)
    assert read.update(write(values)) == update(
        query_id=str(UUID(int=7)),
        items={"a": 0.125, "b": -12.3},
        mode="merge",
        remove=["é", 7],
        version=5000,
    )
    assert "remove must be a list of ids" in read.refusal(write(values | {"remove": [b"\xff"]}))


def test_avro_references_are_followed_however_they_meet(registry, read):
    of_id, of_item = own(), own()
    registry.register({"type": "fixed", "name": "shop.Id", "size": 1}, subject=of_id)
    to_id = [SchemaReference("shop.Id", of_id, 1)]
    registry.register(record("shop.Item", id="Id", score="float"), "AVRO", to_id, of_item)
    schema = record("shop.Update", query_id="shop.Id", items=array("shop.Item"))
    references = [SchemaReference("shop.Item", of_item, 1), *to_id]
    value = registry.register(schema, references=references) + b"q\2a\0\0\0\x3f\0"
    assert read.update(value) == update(items=[{"id": "a", "score": 0.5}])


def test_a_null_avro_value_is_a_tombstone(registry, read):
    tag = registry.register(["null", record("R", query_id="string")])
    assert read.update(tag + b"\0", b"q").mode == "delete"


def test_a_list_that_cannot_be_null_never_lets_an_impression_empty_its_query(registry, read):
    schema = record("R", query_id="string", items=array(record("I", id="string")))
    event = record("Event", specversion="string", data=["null", schema])
    for value in (
        avro_writer(registry, schema)({"query_id": "q", "items": []}),
        avro_writer(registry, ["null", schema])({"query_id": "q", "items": []}),
        avro_writer(registry, event)(
            {"specversion": "1.0", "data": {"query_id": "q", "items": []}}
        ),
        published_writer(registry, "protobuf", "relevance")({"query_id": "q"}),
    ):
        assert read.impression(value) == impression()
        assert read.update(value).items == []
    nullable = published_writer(registry, "avro", "impression")({"query_id": "q", "items": []})
    assert read.impression(nullable).items == []


def test_protobuf_zeros_that_were_not_sent(registry, read):
    source = f"""{PROTO3} enum Mode {{ MODE_UNSPECIFIED = 0; MODE_MERGE = 1; }}
        message Item {{ int64 id = 1; double relevance = 2; float score = 3; double merit = 4; }}
        message Policy {{ double min_ndcg = 1; double alpha = 2; int32 depth = 3; }}
        message U {{ string query_id = 1; repeated Item items = 2; int64 version = 3;
                     Mode mode = 4; Policy policy = 5; }}"""
    write = proto_writer(registry, message_class(source, "U"))
    sent = {"items": [{"id": 0, "relevance": 0}, {"id": 1, "score": 0.5}], "policy": {"depth": 3}}
    assert read.update(write(sent), b"q").items == update(**sent).items
    merits = [{"id": 1, "relevance": 1, "merit": 2}, {"id": 2, "relevance": 0.5, "merit": 0}]
    found = read.update(write({"items": merits, "mode": 1, "policy": {"depth": 3}}), b"q")
    assert found == update(items=merits, mode="merge", policy={"depth": 3})
    assert (read.update(write(sent), b"q").version, read.update(write(sent), b"q").mode) == (
        None,
    ) * 2


def test_other_spellings_are_understood_or_warned_of_as_in_json(registry, read):
    item = record("Hit", itemId="long", seller_id="long", relevanceScore="double")
    source = f"""{PROTO3} message U {{ string queryId = 1; repeated Hit Items = 2;
        int64 verison = 3;
        message Hit {{ int64 itemId = 1; int64 seller_id = 2; double relevanceScore = 3; }} }}"""
    schema = record("U", queryId="string", Items=array(item), verison=["null", "long"])
    sent = {"queryId": "q", "Items": [{"itemId": 0, "seller_id": 5, "relevanceScore": 0.0}]}
    for write in (
        avro_writer(registry, schema),
        proto_writer(registry, message_class(source, "U")),
    ):
        assert read.update(write(sent)) == update(items=[{"id": 0, "score": 0}])
        assert read.update(write(sent | {"verison": 3})).version is None
        assert "did you mean version?" in read.notices[0].text


def test_protobuf_with_imports_nesting_and_types_of_its_own(registry, read):
    imported = {
        "scores": f"""{PROTO3} package shop; import "confluent/type/decimal.proto";
            import "google/protobuf/wrappers.proto";
            message Scores {{ confluent.type.Decimal score = 1;
                              google.protobuf.DoubleValue merit = 2; }}""",
        "confluent/type/decimal": f"""{PROTO3} package confluent.type;
            message Decimal {{ bytes value = 1; uint32 precision = 2; int32 scale = 3; }}""",
    }
    source = f"""{PROTO3} package shop; import "scores.proto";
        import "google/protobuf/struct.proto";
        message Other {{}}
        message Outer {{ map<string, string> tags = 1; message First {{}}
            message Update {{ bytes query_id = 1; map<int32, Scores> items = 2;
                              google.protobuf.Struct policy = 3; Update parent = 4; }} }}"""
    write = proto_writer(registry, message_class(source, "shop.Outer.Update", **imported))
    sent = r"""query_id: "q" items { key: 7 value { score { value: "\x7d" scale: 3 } merit {} } }
        policy { fields { key: "alpha" value { number_value: 0.5 } } } parent { parent {} }"""
    expected = update(items={"7": {"score": 0.125, "merit": 0.0}}, policy={"alpha": 0.5})
    assert read.update(value := write(sent)) == expected
    assert "message indexes" in read.refusal(value[:5] + b"\2\x10" + value[8:])


@pytest.mark.parametrize("compiled", ["without its oneofs", "raw bytes", "refused"])
def test_protobuf_is_read_however_a_registry_compiles_it(registry, read, compiled):
    """Karapace leaves out the oneofs of optional fields, and Apicurio 3.1 sends no Base64."""
    file = protobuf.parse(protobuf.serialized(source := published_proto("relevance"), "r.proto"))
    file.message_type[0].ClearField("oneof_decl")
    text = base64.b64encode(file.SerializeToString()).decode()
    if compiled == "raw bytes":
        text = file.SerializeToString().decode("latin-1")
    answer = 500 if compiled == "refused" else (200, {"schema": text, "schemaType": "PROTOBUF"})
    registry.fault = lambda _, path: answer if "format=" in path else None
    value = published_writer(registry, "protobuf", "relevance")(UPDATE)
    assert read.update(registry.register(source, "PROTOBUF") + value[5:]) == update(**UPDATE)


def test_source_that_our_parser_lacks_is_asked_for_compiled(registry, read):
    source = 'edition = "2023"; message M { string query_id = 1; }'
    text = base64.b64encode(compile_proto(source)[-1].SerializeToString()).decode()
    registry.fault = lambda _, path: (
        200,
        {"schema": text if "format=" in path else source, "schemaType": "PROTOBUF"},
    )
    assert read.impression(UNKNOWN + b"\0\x0a\1q") == impression()


def test_a_schema_may_only_pass_on_another(registry, read):
    registry.register(published_proto("relevance"), "PROTOBUF", subject=(subject := own()))
    reference = SchemaReference(f"{subject}.proto", subject, 1)
    tag = registry.register(f'{PROTO3} import public "{subject}.proto";', "PROTOBUF", [reference])
    value = published_writer(registry, "protobuf", "relevance")(UPDATE)
    assert read.update(tag + value[5:]) == update(**UPDATE)


def test_a_foreign_field_of_any_type_changes_nothing(registry, read):
    source = f"""{PROTO3} message I {{ string query_id = 1; string impression_id = 2;
        map<bool, string> flags = 3; map<sint64, bytes> blobs = 4; double took = 5; }}"""
    foreign = {"flags": {True: "x"}, "blobs": {-1: b"\xff"}, "took": math.nan}
    write = proto_writer(registry, message_class(source, "I"))
    value = write({"query_id": "q", "impression_id": "r"} | foreign)
    assert read.reader.ids(value, b"key") == ("key", "")  # it never asks the registry
    assert read.impression(value) == read.impression(value) == impression(impression_id="r")
    assert read.reader.ids(value, b"key") == ("q", "r")


def test_a_zero_under_the_users_own_name(registry):
    source = f"""{PROTO3} message U {{ repeated Hit hits = 1;
        message Hit {{ int64 sku = 1; float ctr = 2; double score = 3; }} }}"""
    value = proto_writer(registry, message_class(source, "U"))({"hits": [{"score": 9}]})
    fields = {"items": "hits", "id": "sku", "score": "ctr"}
    with contextlib.closing(Reading(registry, fields)) as read:
        assert read.update(value, b"q") == update(items=[{"id": 0, "score": 0}])


def test_a_proto2_string_that_is_not_utf8_is_refused(registry, read):
    tag = registry.register("message M { optional string query_id = 1; }", "PROTOBUF")
    assert read.update(tag + b"\0\x0a\1q").query_id == "q"
    assert read.refusal(tag + b"\0\x0a\1\xff").startswith("invalid_field")


def test_keys_may_be_encoded(registry, read, no_lag):
    number = message_class(f"{PROTO3} message Key {{ int64 id = 1; }}", "Key")
    wide = record("Key", shop="string", query_id="string")
    keys = {
        "q": avro_writer(registry, {"type": "string"}, "a", "key")("q"),
        "7": avro_writer(registry, {"type": "long"}, "b", "key")(7),
        "r": avro_writer(registry, wide, "c", "key")({"shop": "s", "query_id": "r"}),
        "0": proto_writer(registry, number, "d", "key")({"id": 0}),
        "j": registry.register('{"$schema": "http://json-schema.org/draft-07/schema#"}', "JSON")
        + b'"j"',
    }
    for query_id, key in keys.items():
        assert read.impression(b"{}", key).query_id == query_id
        assert read.update(None, key).query_id == query_id
    assert read.refusal(None, UNKNOWN + b"q").startswith("unknown_schema: the key's schema")


def test_json_and_unneeded_keys_never_ask_the_registry(registry, read):
    plain = json.dumps(UPDATE).encode()
    for value in (plain, b"\0\0\0\0\x63" + plain, b"\0\0\0\0\x63\xef\xbb\xbf" + plain + b"\n"):
        assert read.update(value, (7).to_bytes(8)) == update(**UPDATE)
    assert registry.requests == []


def test_a_schema_that_is_unknown_or_unusable_is_named(registry, read, no_lag):
    assert read.refusal(UNKNOWN + b"\2q") == (
        f"unknown_schema: the value's schema is unknown: the schema registry at {registry.url} "
        "has no schema with the id 999999, or gives no permission to read it"
    )
    for value in (b"\0" * 9, b"\0\xff\xff\xff\xff\0"):
        assert read.refusal(value).startswith("unknown_schema")
    registry.fail((200, {"schema": json.dumps(record("R", a="Missing"))}))
    assert "schema 999999: its schema cannot be used" in read.refusal(UNKNOWN + b"\0")


@pytest.mark.parametrize("answer", [None, 404, (404, {"message": "Karapace's has no code"})])
def test_a_guid_is_unknown_to_a_registry_that_has_none(registry, read, no_lag, answer):
    registry.fail(answer)
    assert read.refusal(b"\1" * 20).startswith("unknown_schema")
