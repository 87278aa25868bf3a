"""How a key or a value names its schema. A frame is a zero byte, then one of these:

a 4-byte id                Confluent's form, and Apicurio 3's
an 8-byte id               Apicurio 2's; told apart because no schema has the id 0
FF FF FF FF and a GUID     ours, for a GUID that came in a header; no schema has the id -1
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple
from uuid import UUID

from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import Cause, Rejected

_LONG_ID = bytes(6)  # the zero byte, and the top of any id below 16 million
_GUID = b"\0\xff\xff\xff\xff"
_CONFLUENT_GUID = b"\1"


class Frame(NamedTuple):
    schema_id: int | UUID
    body: bytes
    # Apicurio numbers its schemas in two ways, and its Confluent API may answer by the other.
    can_be_looked_up: bool = True


def split(framed: bytes) -> Frame:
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
    if body is None or not frame.startswith(b"\0") or plain_json(body) is not None:
        return body
    return bytes(frame + body)


def plain_json(body: bytes) -> Any:
    """The document, or None. A bare number does not count: the Avro for 25 is the character 2."""
    if body.lstrip().startswith((b"{", b"[", b'"')):
        with suppress(Rejected):
            return parse_json(body)
    return None
