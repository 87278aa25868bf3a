"""What the decoder needs of a Schema Registry."""

from dataclasses import dataclass
from typing import Protocol
from uuid import UUID


@dataclass(frozen=True)
class Schema:
    """`text` is JSON, or for Protobuf a file descriptor in base64."""

    kind: str  # AVRO, JSON or PROTOBUF
    text: str
    # (name, text) of all that it refers to, each after those that it refers to in turn.
    references: tuple[tuple[str, str], ...] = ()


class SchemaSource(Protocol):
    def schema(self, schema_id: int | UUID) -> Schema | None:
        """None if there is none. May block, or raise `Rejected` or `DecoderUnavailable`."""
        ...
