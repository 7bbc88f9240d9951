"""The source of a .proto file to its descriptor, for registries that give only source.

The protobuf package has no parser. This one takes source that a registry has accepted, and
keeps only what decides how bytes are read: options, services and extensions are passed over.
"""

import re
from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto

_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?\*/|("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[-\w.]+|\S)""", re.S
)
_SCALARS = {
    name.removeprefix("TYPE_").lower(): number
    for name, number in Field.Type.items()
    if name not in ("TYPE_GROUP", "TYPE_MESSAGE", "TYPE_ENUM")
}
_PASSED_OVER = {";", "option", "reserved", "extensions", "extend", "service"}


def parse(source: str) -> Any:
    """Type names stay as they were written, for a descriptor pool to resolve. Raises ValueError."""
    return _Parser(source).file()


class _Parser:
    def __init__(self, source: str) -> None:
        self._tokens = [token for token in reversed(_TOKEN.findall(source)) if token]
        self._file = FileDescriptorProto()

    def file(self) -> Any:
        file = self._file
        while self._tokens:
            if self._accept("syntax"):
                self._expect("=")
                file.syntax = self._next()[1:-1]
            elif self._accept("package"):
                file.package = self._next()
            elif self._accept("import"):
                if self._accept("public"):
                    file.public_dependency.append(len(file.dependency))
                self._accept("weak")
                file.dependency.append(self._next()[1:-1])
            elif not self._definition(file.message_type, file.enum_type):
                raise ValueError(f"{self._next()!r} is not understood in .proto source")
        return file

    def _definition(self, messages: Any, enums: Any) -> bool:
        if self._accept("message"):
            self._message(messages.add(name=self._next()))
        elif self._accept("enum"):
            self._enum(enums.add(name=self._next()))
        else:
            return self._pass_over()
        return True

    def _message(self, message: Any) -> None:
        self._expect("{")
        while not self._accept("}"):
            if self._accept("oneof"):
                message.oneof_decl.add(name=self._next())
                self._expect("{")
                while not self._accept("}"):
                    if not self._pass_over():
                        self._field(message).oneof_index = len(message.oneof_decl) - 1
            elif not self._definition(message.nested_type, message.enum_type):
                self._field(message)
        # An optional field of proto3 is a oneof of its own, listed after the real ones.
        for field in message.field:
            if field.proto3_optional:
                field.oneof_index = len(message.oneof_decl)
                message.oneof_decl.add(name=f"_{field.name}")

    def _field(self, message: Any) -> Any:
        field = message.field.add(label=Field.LABEL_OPTIONAL)
        if self._accept("repeated"):
            field.label = Field.LABEL_REPEATED
        elif self._accept("required"):
            field.label = Field.LABEL_REQUIRED
        elif self._accept("optional") and self._file.syntax == "proto3":
            field.proto3_optional = True
        kind = self._next()
        if kind == "map" and self._accept("<"):
            field.label, kind = Field.LABEL_REPEATED, self._map_entry(message)
        _set_type(field, kind)
        field.name, field.number = self._numbered()
        return field

    def _map_entry(self, message: Any) -> str:
        entry = message.nested_type.add()
        entry.options.map_entry = True
        for number, name, end in ((1, "key", ","), (2, "value", ">")):
            field = entry.field.add(name=name, number=number, label=Field.LABEL_OPTIONAL)
            _set_type(field, self._next())
            self._expect(end)
        words = self._peek().split("_")
        entry.name = "".join(word[:1].upper() + word[1:] for word in words) + "Entry"
        return str(entry.name)

    def _enum(self, enum: Any) -> None:
        self._expect("{")
        while not self._accept("}"):
            if not self._pass_over():
                name, number = self._numbered()
                enum.value.add(name=name, number=number)

    def _numbered(self) -> tuple[str, int]:
        """`name = 1 [options];`"""
        name = self._next()
        self._expect("=")
        digits = self._next()
        while self._next() != ";":
            pass
        return name, int(digits, 8 if re.fullmatch(r"-?0\d+", digits) else 0)

    def _pass_over(self) -> bool:
        if self._peek() not in _PASSED_OVER:
            return False
        depth = 0
        while True:
            token = self._next()
            depth += (token == "{") - (token == "}")
            if depth == 0 and token in (";", "}"):
                return True

    def _peek(self) -> str:
        if not self._tokens:
            raise ValueError("the .proto source ends early")
        return str(self._tokens[-1])

    def _next(self) -> str:
        token = self._peek()
        self._tokens.pop()
        return token

    def _accept(self, token: str) -> bool:
        if self._peek() != token:
            return False
        self._tokens.pop()
        return True

    def _expect(self, token: str) -> None:
        if not self._accept(token):
            raise ValueError(f"expected {token!r} in .proto source, not {self._peek()!r}")


def _set_type(field: Any, kind: str) -> None:
    if kind in _SCALARS:
        field.type = _SCALARS[kind]
    else:
        field.type_name = kind
