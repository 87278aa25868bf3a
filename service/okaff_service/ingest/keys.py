"""Turn a Kafka key into a stream id."""

from contextlib import suppress
from operator import itemgetter
from typing import Any

from okaff_service.ingest.formats import connect
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import Cause, Rejected, id_from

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

    def plain_streams(self, keys: list[Any]) -> list[str]:
        """The stream of each key, or an empty text where `stream` rejects it or asks a registry."""
        with suppress(TypeError, IndexError, UnicodeDecodeError):  # null, empty, or not text
            if _OPENS_STRUCTURE.isdisjoint(map(itemgetter(0), keys)):
                return list(map(bytes.decode, keys))
        return list(map(self._stream_if_plain, keys))

    def _stream_if_plain(self, key: bytes | None) -> str:
        try:
            return "" if key and _is_framed(key) else self.stream(key)
        except Rejected:
            return ""

    def _from_structure(self, key: bytes) -> str:
        if key[0] == 0 and not _is_framed(key):
            return str(int.from_bytes(key))
        try:
            document = connect.unwrap(parse_json(key) if key[0] else self._frames.document(key))
        except Rejected as rejected:
            if key[0]:
                return ""  # It only begins as JSON does, and is read as text.
            detail = rejected.detail.replace("the message", "the key")
            raise Rejected(rejected.cause, detail) from None
        if document is None:
            raise Rejected(Cause.NO_STREAM_ID, "the key is null: set id_field to name the stream")
        return id_from(
            map(document.get, sorted(document)) if type(document) is dict else [document]
        )


def _is_framed(key: bytes) -> bool:
    # No schema has the id 0, so a long that begins with five zeros is no frame.
    is_whole_number = len(key) in (2, 4) or (len(key) == 8 and not any(key[:5]))
    return key[0] == 0 and not is_whole_number
