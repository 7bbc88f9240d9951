"""Records as other teams write them: with confluent-kafka's serializers, and protoc."""

import json
import tempfile
from importlib.resources import files
from pathlib import Path

from confluent_kafka.schema_registry import Schema, topic_subject_name_strategy
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from grpc_tools import protoc

from tests.formats.registry import own
from tests.support import ROOT

SCHEMAS = ROOT / "schemas"
BY_TOPIC = {"subject.name.strategy": topic_subject_name_strategy}


def record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def array(kind):
    return {"type": "array", "items": kind}


def published_avro(name):
    return json.loads((SCHEMAS / f"{name}.avsc").read_text(encoding="utf-8"))


def published_proto(name):
    return (SCHEMAS / f"{name}.proto").read_text(encoding="utf-8")


def compile_proto(source, **imported):
    """Return protoc's descriptors of all the files, the one of `source` last."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in (imported | {"main": source}).items():
            (path := Path(folder, f"{name}.proto")).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
        out, built_in = Path(folder, "out"), files("grpc_tools") / "_proto"
        flags = [f"-I{folder}", f"-I{built_in}", "--include_imports", f"-o{out}"]
        assert protoc.main(["protoc", *flags, "main.proto"]) == 0
        return descriptor_pb2.FileDescriptorSet.FromString(out.read_bytes()).file


def message_class(source, name, **imported):
    pool = descriptor_pool.DescriptorPool()
    for file in compile_proto(source, **imported):
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def avro_writer(registry, schema, topic="topic", part="value"):
    schema = Schema(json.dumps(schema), "AVRO")
    serialize = AvroSerializer(registry.client, schema, conf=BY_TOPIC)
    context = SerializationContext(own(topic), part)
    return lambda value: serialize(value, context)


def proto_writer(registry, kind, topic="topic", part="value"):
    serialize = ProtobufSerializer(kind, registry.client, BY_TOPIC)
    context = SerializationContext(own(topic), part)

    def write(value):
        """`value` is a dict, or in Protobuf's text format."""
        message = kind(**value) if isinstance(value, dict) else text_format.Parse(value, kind())
        return serialize(message, context)

    return write


def published_writer(registry, form, name):
    if form == "avro":
        return avro_writer(registry, published_avro(name), name)
    kind = {"relevance": "RelevanceUpdate", "impression": "Impression"}[name]
    message = message_class(published_proto(name), f"stream_ranker.{kind}")
    return proto_writer(registry, message, name)
