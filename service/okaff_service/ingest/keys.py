"""Turn a Kafka key into a stream id."""

from collections.abc import Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any
from uuid import UUID

from okaff_service.ingest.formats import connect
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import Cause, Rejected

_OPENS_STRUCTURE = frozenset(b'\x00{"')


class KeyReader:
    """A key is text, unless it is JSON, framed for a registry, or one of Java's whole numbers."""

    def __init__(self, frames: FrameReader) -> None:
        self._frames = frames

    def stream(self, key: bytes | None) -> str:
        if key and key[0] in _OPENS_STRUCTURE and (name := self._from_structure(key)):
            return name
        if not key:
            raise Rejected(
                Cause.NO_STREAM_ID,
                "the message names no stream: give it a key, or set id_field to a field it has",
            )
        try:
            return key.decode()
        except UnicodeDecodeError:
            raise Rejected(
                Cause.NOT_UTF8, "the key is not UTF-8 text: set id_field to name the stream"
            ) from None

    def streams(self, keys: Sequence[Any]) -> list[str]:
        """The stream of each key, or an empty text where `stream` rejects it or asks a registry."""
        with suppress(TypeError, IndexError, UnicodeDecodeError):  # null, empty, or not text
            if _OPENS_STRUCTURE.isdisjoint(map(itemgetter(0), keys)):
                return list(map(bytes.decode, keys))
        return list(map(self._stream_if_any, keys))

    def _stream_if_any(self, key: bytes | None) -> str:
        try:
            return "" if key and _is_framed(key) else self.stream(key)
        except Rejected:
            return ""

    def _from_structure(self, key: bytes) -> str | None:
        if key[0] != 0:
            try:
                document = parse_json(key)
            except Rejected:
                return None
            return _joined(document)
        if not _is_framed(key):
            return str(int.from_bytes(key))
        try:
            return _joined(self._frames.document(key))
        except Rejected as rejected:
            detail = rejected.detail.replace("the message", "the key")
            raise Rejected(rejected.cause, detail) from None


def name_from(value: Any) -> str | None:
    if type(value) is float and value.is_integer():
        value = int(value)
    return str(value) or None if type(value) in (str, int, float, UUID) else None


def loose_id(flat: dict[str, Any], id_fields: Sequence[str]) -> str | None:
    """The id of a message with no key, whose id fields may be empty or hold objects of labels."""
    parts = []
    for name in id_fields:
        inner = sorted(path for path in flat if path.startswith(f"{name}."))
        if not inner and name not in flat:
            return None
        labels = (f"{path[len(name) + 1 :]}={flat[path]}" for path in inner)
        parts.append(",".join(labels) or name_from(flat.get(name)) or "")
    return "/".join(parts) if any(parts) else None


def _is_framed(key: bytes) -> bool:
    # No schema has the id 0, so a long that begins with five zeros is no frame.
    is_whole_number = len(key) in (2, 4) or (len(key) == 8 and not any(key[:5]))
    return key[0] == 0 and not is_whole_number


def _joined(document: Any) -> str | None:
    document = connect.unwrap(document)
    if document is None:
        raise Rejected(Cause.NO_STREAM_ID, "the key is null: set id_field to name the stream")
    if type(document) is not dict:
        return name_from(document)
    parts = [name_from(document[name]) for name in sorted(document)]
    return None if None in parts else "/".join(filter(None, parts))
