"""The .avsc and .proto files, against the JSON Schemas and against their own tools."""

import json

import avro.schema
import pytest
from avro.compatibility import ReaderWriterCompatibilityChecker, SchemaCompatibilityType

from stream_ranker.messages.formats import published
from tests.formats.writers import SCHEMAS, compile_proto, published_avro, published_proto

pytestmark = pytest.mark.parametrize("name", ["relevance", "impression", "ranking"])

AVRO = {"string": "string", "int": "integer", "long": "integer", "double": "number"}
AVRO |= {"boolean": "boolean"}
PROTO = {9: "string", 5: "integer", 3: "integer", 1: "number", 8: "boolean"}


def json_allows(schema, shape, definitions):
    """A shape is a JSON type's name, (list or dict, a shape), or a record as a dict of shapes."""
    if "$ref" in schema:
        return json_allows(definitions[schema["$ref"].rpartition("/")[2]], shape, definitions)
    if schema.keys() <= {"description", "default"}:  # it takes anything
        return True
    if "anyOf" in schema:
        return any(json_allows(option, shape, definitions) for option in schema["anyOf"])
    if isinstance(shape, dict):
        fields = schema.get("properties", {})
        return fields.keys() == shape.keys() and all(
            json_allows(fields[field], shape[field], definitions) for field in shape
        )
    if isinstance(shape, tuple):
        inner = schema.get("items" if shape[0] is list else "additionalProperties")
        return bool(inner) and json_allows(inner, shape[1], definitions)
    return schema.get("type", "string" if "enum" in schema else shape) == shape


def avro_shape(schema):
    match schema.type:
        case "union":
            [kind] = [branch for branch in schema.schemas if branch.type != "null"]
            return avro_shape(kind)
        case "record":
            return {field.name: avro_shape(field.type) for field in schema.fields}
        case "array":
            return list, avro_shape(schema.items)
        case "map":
            return dict, avro_shape(schema.values)
    return AVRO[schema.type]


def proto_shape(message):
    nested = {inner.name: inner for inner in message.nested_type}

    def shape(field):
        inner = nested.get(field.type_name.rpartition(".")[2])
        if inner and inner.options.map_entry:
            return dict, PROTO[inner.field[1].type]
        one = proto_shape(inner) if inner else PROTO[field.type]
        return (list, one) if field.label == field.LABEL_REPEATED else one

    return {field.name: shape(field) for field in message.field}


def test_the_files_are_current(name):
    assert published_avro(name) == published.avro(name), "run scripts/write-schemas"
    assert published_proto(name) == published.proto(name), "run scripts/write-schemas"


def test_all_three_have_the_same_fields_and_types(name):
    shape = avro_shape(avro.schema.parse(json.dumps(published_avro(name))))
    assert proto_shape(compile_proto(published_proto(name))[-1].message_type[0]) == shape
    schema = json.loads((SCHEMAS / f"{name}.schema.json").read_text(encoding="utf-8"))
    assert shape.pop("details", "string") == "string"  # an object in JSON, and its text here
    schema["properties"].pop("details", None)
    assert json_allows(schema, shape, schema.get("$defs"))
    assert not json_allows(schema, shape | {"query_id": "boolean"}, schema.get("$defs"))


def test_protobuf_numbers_never_change(name):
    released = {
        "relevance": "query_id items mode remove version policy",
        "impression": "query_id impression_id items version policy mode remove candidates exclude "
        "pinned length holdout deadline_ms",
        "ranking": "impression_id query_id status ranking sequence relevance_version cause details",
        "Item": "id relevance score merit provider groups",
        "Policy": "exposure depth fairness min_ndcg alpha max_unfairness score_transform "
        "max_per_provider min_page_ndcg profile",
    }
    message = compile_proto(published_proto(name))[-1].message_type[0]
    parts = {part.name: part for part in message.nested_type if not part.options.map_entry}
    for key, part in (parts | {name: message}).items():
        numbered = dict(enumerate(released[key].split(), start=1))
        assert numbered.items() <= {field.number: field.name for field in part.field}.items()


def test_what_was_added_may_be_null_and_comes_last(name):
    """So the newer schema and the older read each other's records."""
    for fields in published.RECORDS.values():
        assert [field.added for field in fields] == sorted(field.added for field in fields)
        assert not any(field.added and field.required for field in fields)
    new, old = (avro.schema.parse(json.dumps(published.avro(name, a))) for a in (True, False))
    assert new != old
    for reader, writer in ((new, old), (old, new)):
        verdict = ReaderWriterCompatibilityChecker().get_compatibility(reader, writer)
        assert verdict.compatibility is SchemaCompatibilityType.compatible
