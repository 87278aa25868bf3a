"""Protobuf, read by the registry's descriptor, so that no generated class is needed."""

from base64 import b64decode
from importlib import import_module
from typing import Any

from google.protobuf import descriptor_pool
from google.protobuf.descriptor import Descriptor, FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from okaff_service.ingest.formats.connect import decimal_from
from okaff_service.ingest.readings import MAX_DEPTH, Schema, too_deep
from okaff_service.ingest.times import to_datetime

# Folders that a schema may import from without the registry holding them, and their packages.
_BUILT_IN = {
    "google/protobuf/": "",
    "google/type/": "",
    "confluent/": "confluent_kafka.schema_registry.",
}
# Their fields, such as the year and the hour, are no measurements.
_CALENDAR_TYPES = ("google.type.Date", "google.type.DateTime", "google.type.TimeOfDay")


class ProtobufReader:
    def __init__(self, schema: Schema) -> None:
        self._pool = descriptor_pool.DescriptorPool()
        self._added: set[str] = set()
        for name, text in schema.references:
            self._add(name, b64decode(text))
        self._main = self._add("(main)", b64decode(schema.text))
        self._types: dict[tuple[int, ...], type[Message]] = {}

    def read(self, body: bytes) -> Any:
        path, start = _type_path(body)
        if path not in self._types:
            self._types[path] = _message_type(self._main, path)
        return _plain(self._types[path].FromString(body[start:]), 0)

    def _add(self, name: str, serialized: bytes) -> FileDescriptor:
        if name not in self._added:
            self._added.add(name)
            file = FileDescriptorProto.FromString(serialized)
            file.name = name
            for needed in file.dependency:
                if needed not in self._added:
                    self._add(needed, built_in(needed))
            self._pool.AddSerializedFile(file.SerializeToString())
        found: FileDescriptor = self._pool.FindFileByName(name)
        return found


def built_in(name: str) -> bytes:
    for folder, package in _BUILT_IN.items():
        if name.startswith(folder):
            import_module(package + name.removesuffix(".proto").replace("/", ".") + "_pb2")
    serialized: bytes = descriptor_pool.Default().FindFileByName(name).serialized_pb
    return serialized


def _type_path(body: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the file's message types this is, and where the message starts."""
    count, place = _zigzag(body, 0)
    if count > MAX_DEPTH:
        raise too_deep()
    path = []
    for _ in range(count):
        index, place = _zigzag(body, place)
        path.append(index)
    return tuple(path) or (0,), place


def _zigzag(body: bytes, start: int) -> tuple[int, int]:
    number = 0
    for place, byte in enumerate(body[start : start + 5]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80 and number % 2 == 0:  # an odd one stands for a negative number
            return number // 2, start + place + 1
    raise ValueError("the message indexes are damaged")


def _message_type(file: FileDescriptor, path: tuple[int, ...]) -> type[Message]:
    # The descriptor's own mapping does not promise the order of the file.
    first = FileDescriptorProto.FromString(file.serialized_pb).message_type[path[0]].name
    found: Descriptor = file.message_types_by_name[first]
    for index in path[1:]:
        found = found.nested_types[index]
    return GetMessageClass(found)


def _plain(message: Any, depth: int) -> Any:
    if depth > MAX_DEPTH:
        raise too_deep()
    descriptor = message.DESCRIPTOR
    if descriptor.full_name == "google.protobuf.Timestamp":
        time_ms = message.seconds * 1e3 + message.nanos / 1e6
        return to_datetime(time_ms) if time_ms else None  # 0 is how many senders leave it unset
    if descriptor.full_name in _CALENDAR_TYPES:
        return None
    if descriptor.full_name == "confluent.type.Decimal":
        return decimal_from(message.value, message.scale)
    if descriptor.file.name == "google/protobuf/wrappers.proto":
        return message.value
    # A plain proto3 field that holds 0 is left off the wire, but it is a reading all the same.
    return {
        field.name: _field_value(field, getattr(message, field.name), depth + 1)
        for field in descriptor.fields
        if not field.has_presence or message.HasField(field.name)
    }


def _field_value(field: Any, value: Any, depth: int) -> Any:
    if field.message_type is not None and field.message_type.GetOptions().map_entry:
        entry = field.message_type.fields_by_name["value"]
        return {str(key): _single(entry, value[key], depth) for key in sorted(value)}
    if field.is_repeated:
        return [_single(field, item, depth) for item in value]
    return _single(field, value, depth)


def _single(field: Any, value: Any, depth: int) -> Any:
    if field.enum_type is not None:  # a label, not a measurement
        known = field.enum_type.values_by_number.get(value)
        return known and known.name
    return value if field.message_type is None else _plain(value, depth)
