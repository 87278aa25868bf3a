"""The Protobuf form of Sparkplug B, which comes with no registry since its schema is fixed.

Only the fields that are read are declared, with their numbers from Sparkplug 3.0, chapter 6.
"""

from functools import cache
from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from okaff_service.ingest.readings import Cause, Rejected

_SCALARS = (
    *(("int_value", "uint32"), ("long_value", "uint64"), ("float_value", "float")),
    *(("double_value", "double"), ("boolean_value", "bool"), ("string_value", "string")),
)
# By message and number, each field's name and type. A type in a list is repeated.
_SCHEMA: dict[str, dict[int, tuple[str, str | list[str]]]] = {
    "Payload": {
        1: ("timestamp", "uint64"),
        2: ("metrics", ["Metric"]),
        3: ("seq", "uint64"),
        4: ("uuid", "string"),
        5: ("body", "bytes"),
    },
    "Metric": {
        1: ("name", "string"),
        2: ("alias", "uint64"),
        3: ("timestamp", "uint64"),
        4: ("datatype", "uint32"),
        5: ("is_historical", "bool"),
        7: ("is_null", "bool"),
        9: ("properties", "PropertySet"),
        **dict(enumerate(_SCALARS, 10)),
        18: ("template_value", "Template"),
    },
    "Template": {2: ("metrics", ["Metric"]), 5: ("is_definition", "bool")},
    "PropertySet": {1: ("keys", ["string"]), 2: ("values", ["PropertyValue"])},
    "PropertyValue": dict(enumerate(_SCALARS, 3)),
}


def parse_payload(value: bytes) -> dict[str, Any]:
    """The fields that are set, as Protobuf's JSON would have them. Raises `Rejected`."""
    try:
        return _as_dict(payload_class().FromString(value))
    except DecodeError:
        raise Rejected(Cause.MALFORMED, "the message is not a Sparkplug B payload") from None


@cache
def payload_class() -> type[Message]:
    file = FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for title, fields in _SCHEMA.items():
        message = file.message_type.add(name=title)
        for number, (name, given) in fields.items():
            kind = given if isinstance(given, str) else given[0]
            field = message.field.add(name=name, number=number)
            field.label = field.LABEL_OPTIONAL if kind == given else field.LABEL_REPEATED
            if kind in _SCHEMA:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = FieldDescriptorProto.Type.Value(f"TYPE_{kind.upper()}")
    pool = DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return GetMessageClass(pool.FindMessageTypeByName("Payload"))


def _as_dict(message: Message) -> dict[str, Any]:
    """The library refuses more than 100 levels, which bounds this recursion."""
    fields: dict[str, Any] = {}
    for field, value in message.ListFields():
        if field.message_type is not None:
            value = _as_dict(value) if isinstance(value, Message) else list(map(_as_dict, value))
        elif field.name == "keys":
            value = list(value)
        fields[field.name] = value
    return fields
