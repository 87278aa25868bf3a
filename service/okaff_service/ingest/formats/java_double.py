"""The eight big-endian bytes that Kafka's `DoubleSerializer` writes."""

import struct

from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.readings import Cause, Reading, Rejected

_DOUBLE = struct.Struct(">d")


class JavaDouble:
    def __init__(self, fields: FieldReader) -> None:
        self._fields = fields

    def decode(self, key: bytes | None, value: bytes, timestamp_ms: int) -> list[Reading]:
        if len(value) != _DOUBLE.size:
            raise Rejected(
                Cause.MALFORMED, f"a Java double has 8 bytes, and the message has {len(value)}"
            )
        self._fields.tell("Java doubles")
        return self._fields.read({"value": _DOUBLE.unpack(value)[0]}, key, timestamp_ms)
