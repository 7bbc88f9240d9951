"""Our parser of .proto source, against protoc."""

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool

from stream_ranker.messages.formats import proto_text
from tests.formats.writers import compile_proto, published_proto

PROTO3 = """
// A comment with "quotes" and a { brace.
syntax = "proto3";
package shop.v1;
import public "google/protobuf/wrappers.proto";
option java_package = "com.shop; // not a comment }";
enum Mode { option allow_alias = true; NONE = 0; ZERO = 0; BACK = -1 [deprecated = true]; }
message Outer {
  reserved 2, 9 to 11; reserved "old";
  /* a block
     comment; */
  optional sint64 first = 1;
  map<int64, Inner> by_item_id = 3 [json_name = "a;b"];
  message Inner { repeated fixed32 map = 0x1 [packed = false]; enum E { A = 0; } E e = 010; };
  oneof either { string text = 4; .shop.v1.Outer.Inner inner = 5; }
  google.protobuf.DoubleValue wrapped = 6;
  v1.Mode mode = 7;
}
service Shop { rpc Get(Outer) returns (Outer) { option deprecated = true; } }
"""
PROTO2 = """
syntax = 'proto2';
message Old { required string id = 1; optional float score = 2 [default = -1.5e3];
  extensions 100 to max; }
extend Old { optional int32 more = 100; }
"""


def outline(files):
    pool = descriptor_pool.DescriptorPool()
    for file in files:
        pool.Add(file)
    pool.FindFileByName("main.proto").CopyToProto(file := descriptor_pb2.FileDescriptorProto())

    def message(m):
        fields = [
            (f.name, f.number, f.label, f.type, f.type_name, f.oneof_index, f.proto3_optional)
            for f in m.field
        ]
        return m.name, fields, m.options.map_entry, enums(m), list(map(message, m.nested_type))

    def enums(scope):
        return [(e.name, [(v.name, v.number) for v in e.value]) for e in scope.enum_type]

    return file.package, file.syntax, enums(file), list(map(message, file.message_type))


@pytest.mark.parametrize(
    "source", [PROTO3, PROTO2, published_proto("impression")], ids=["proto3", "proto2", "ours"]
)
def test_source_gives_the_messages_that_protoc_finds(source):
    *imported, theirs = compile_proto(source)
    ours = proto_text.parse(source)
    ours.name = "main.proto"
    assert outline([*imported, ours]) == outline([*imported, theirs])


@pytest.mark.parametrize("source", ["message A {", "message A { int32 a 1; }", 'edition = "2023";'])
def test_other_source_is_refused(source):
    with pytest.raises(ValueError, match=r"\.proto source"):
        proto_text.parse(source)
