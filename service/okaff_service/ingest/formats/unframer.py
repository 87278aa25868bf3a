"""Read a framed key or value by the schema that it names."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any
from uuid import UUID

from okaff_service.ingest.formats.frames import Frame, plain_json, split
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.formats.schemas import Schema, SchemaSource
from okaff_service.ingest.readings import Cause, Rejected, too_deep

BodyReader = Callable[[bytes], Any]


class Unframer:
    def __init__(self, schemas: SchemaSource | None) -> None:
        self._schemas = schemas
        self._reader = lru_cache(maxsize=1_000)(self._new_reader)

    def document(self, framed: bytes) -> Any:
        """Raises `Rejected` or `DecoderUnavailable`."""
        schema_id, body, can_be_looked_up = frame = split(framed)
        if self._schemas is None or not can_be_looked_up:
            return _without_schema(frame)
        read = self._reader(schema_id)
        try:
            return read(body)
        except Rejected:
            raise
        except RecursionError:
            raise too_deep() from None
        except Exception as error:  # The libraries raise a dozen types for bad bytes.
            raise Rejected(
                Cause.MALFORMED, f"the message does not fit schema {schema_id}: {error!r:.200}"
            ) from None

    def _new_reader(self, schema_id: int | UUID) -> BodyReader:
        schema = self._schemas.schema(schema_id) if self._schemas else None
        if schema is None:
            raise Rejected(Cause.UNKNOWN_SCHEMA, f"the registry has no schema {schema_id}")
        try:
            return _reader_for(schema)
        except Exception as error:
            raise Rejected(
                Cause.UNKNOWN_SCHEMA, f"schema {schema_id} cannot be used: {error!r:.200}"
            ) from None


def _reader_for(schema: Schema) -> BodyReader:
    # Imported here because their libraries are an extra.
    match schema.kind:
        case "AVRO":
            from okaff_service.ingest.formats.avro import AvroReader

            return AvroReader(schema).read
        case "PROTOBUF":
            from okaff_service.ingest.formats.protobuf import ProtobufReader

            return ProtobufReader(schema).read
        case "JSON":
            return parse_json
    raise ValueError(f"its type is {schema.kind}")


def _without_schema(frame: Frame) -> Any:
    if (document := plain_json(frame.body)) is not None:
        return document
    if frame.can_be_looked_up:
        raise Rejected(
            Cause.NO_REGISTRY,
            f"the message seems to be Avro or Protobuf with schema {frame.schema_id}: "
            "set schema_registry_url to read it",
        )
    raise Rejected(
        Cause.UNKNOWN_SCHEMA,
        f"the message has Apicurio's own form of schema id ({frame.schema_id}, in 8 bytes or a "
        "header), which may name another schema in the registry's Confluent API: have the "
        "producer put a 4-byte content id before the body",
    )
