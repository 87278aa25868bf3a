"""Read a key or a value that is framed for a Schema Registry, by the schema that it names.

A frame begins with a zero byte, and then has one of these:

a 4-byte id                Confluent's form, and Apicurio 3's
an 8-byte id               Apicurio 2's; told apart because no schema has the id 0
FF FF FF FF and a GUID     ours, for a GUID that came in a header; no schema has the id -1
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple
from uuid import UUID

from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import Cause, Rejected, SchemaSource, too_deep

_LONG_ID = bytes(6)  # the zero byte, and the top of any id below 16 million
_GUID = b"\0\xff\xff\xff\xff"
_CONFLUENT_GUID = b"\1"  # how a header that holds a GUID begins


class Frame(NamedTuple):
    schema_id: int | UUID
    body: bytes
    # Apicurio numbers its schemas in two ways, and its Confluent API may answer by the other.
    can_be_looked_up: bool = True


def _split(framed: bytes) -> Frame:
    if len(framed) < 5:
        raise Rejected(Cause.MALFORMED, "the message has a zero byte, but no whole schema id")
    if framed.startswith(_GUID) and len(framed) >= 21:
        return Frame(UUID(bytes=framed[5:21]), framed[21:])
    if framed.startswith(_LONG_ID) and len(framed) >= 9 and any(framed[6:9]):
        return Frame(int.from_bytes(framed[1:9]), framed[9:], can_be_looked_up=False)
    return Frame(int.from_bytes(framed[1:5]), framed[5:])


def with_header_id(
    body: bytes | None, headers: Mapping[str, Any], part: Literal["key", "value"]
) -> bytes | None:
    """A record's key or value, framed with the schema id that its headers give it, if any."""
    if confluent := headers.get(f"__{part}_schema_id"):
        frame = _GUID + confluent[1:] if confluent.startswith(_CONFLUENT_GUID) else confluent
    elif apicurio := (
        headers.get(f"apicurio.{part}.globalId") or headers.get(f"apicurio.{part}.contentId")
    ):
        frame = b"\0" + apicurio.rjust(8, b"\0")
    else:
        return body
    if body is None or not frame.startswith(b"\0") or _plain_json(body) is not None:
        return body
    return bytes(frame + body)


def _plain_json(body: bytes) -> Any:
    """The document, or None. A bare number does not count: the Avro for 25 is the character 2."""
    if body.lstrip().startswith((b"{", b"[", b'"')):
        with suppress(Rejected):
            return parse_json(body)
    return None


class FrameReader:
    def __init__(self, schemas: SchemaSource | None) -> None:
        self._reader = None if schemas is None else lru_cache(1_000)(partial(_body_reader, schemas))

    def document(self, framed: bytes) -> Any:
        """Raises `Rejected` or `DecoderUnavailable`."""
        schema_id, body, can_be_looked_up = frame = _split(framed)
        if self._reader is None or not can_be_looked_up:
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


def _body_reader(schemas: SchemaSource, schema_id: int | UUID) -> Callable[[bytes], Any]:
    if (schema := schemas.schema(schema_id)) is None:
        raise Rejected(Cause.UNKNOWN_SCHEMA, f"the registry has no schema {schema_id}")
    try:
        # The readers are imported here because their libraries are an extra.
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
    except Exception as error:
        raise Rejected(
            Cause.UNKNOWN_SCHEMA, f"schema {schema_id} cannot be used: {error!r:.200}"
        ) from None


def _without_schema(frame: Frame) -> Any:
    if (document := _plain_json(frame.body)) is not None:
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
