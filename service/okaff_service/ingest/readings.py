"""The contract between message formats and the rest of the service."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from math import isfinite
from typing import Any, NamedTuple, Protocol
from uuid import UUID

Names = tuple[str, ...]

# (stream, time_ms, channel names, values). Names are sorted and unique, values are finite, and
# there is at least one; a null or NaN channel is left out. A bare tuple, for speed.
Reading = tuple[str, float, Names, list[float]]

MAX_NAME_LENGTH = 512
"""The most characters in a stream's id or a channel's name, since each is kept in memory."""

MAX_DEPTH = 16
"""The most levels that a message may nest, which bounds the recursion that reads it."""

MAX_ENVELOPES = 4
"""The most envelopes around a reading. Each is parsed anew, so this bounds a message's work."""

MAX_BAD_PARTS = 100
"""After so many unreadable lines or items, the rest of a message is not read either."""

PADDING = " \t\r\n\0"
"""The characters with which a controller fills a text of fixed width."""

MAX_OTHER_FIELDS = 20_000
"""A message may have so many fields beyond `max_channels`, such as text and excluded ones."""


class KeepAlive(NamedTuple):
    """A source's word that it is still there, and that its values have not changed."""

    source: str
    time_ms: float
    is_split: bool  # then it speaks for the streams that were split from the source


class Cause(StrEnum):
    """Why a message was rejected. The values appear in reject events and metric labels."""

    NOT_UTF8 = "not_utf8"
    MALFORMED = "malformed"
    NO_STREAM_ID = "no_stream_id"
    NO_CHANNELS = "no_channels"
    BAD_TIME = "bad_time"
    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    TOO_MANY_CHANNELS = "too_many_channels"
    NAME_TOO_LONG = "name_too_long"
    NO_REGISTRY = "no_registry"
    UNKNOWN_SCHEMA = "unknown_schema"
    TOO_MANY_STREAMS = "too_many_streams"
    DETECTOR_FAILED = "detector_failed"


class Rejected(Exception):
    """The message cannot be used, and trying it again would not help."""

    def __init__(self, cause: Cause, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
        self.detail = detail


class DecoderUnavailable(Exception):
    """A Schema Registry did not answer. The message may be sound, so try it again later."""


@dataclass(frozen=True)
class Schema:
    """`text` is JSON, or for Protobuf a file descriptor in base64."""

    kind: str  # AVRO, JSON or PROTOBUF
    text: str
    # (name, text) of all that it refers to, each after those that it refers to in turn.
    references: tuple[tuple[str, str], ...] = ()


class SchemaSource(Protocol):
    """What the decoder needs of a Schema Registry."""

    def schema(self, schema_id: int | UUID) -> Schema | None:
        """None if there is none. May block, or raise `Rejected` or `DecoderUnavailable`."""


def checked_id(stream: str) -> str:
    if len(stream) > MAX_NAME_LENGTH:
        detail = f"the stream id has {len(stream)} characters; the limit is {MAX_NAME_LENGTH}"
        raise Rejected(Cause.NAME_TOO_LONG, detail)
    return stream


def too_deep() -> Rejected:
    return Rejected(Cause.TOO_DEEP, f"the message is nested over {MAX_DEPTH} levels deep")


def as_text(value: bytes) -> str:
    try:
        return value.decode("utf-8-sig")
    except UnicodeDecodeError as bad:
        hint = "; for Java's doubles, set message_format to java-double" if len(value) == 8 else ""
        raise Rejected(
            Cause.NOT_UTF8, f"the message is not UTF-8 text at byte {bad.start}{hint}"
        ) from None


def name_from(value: Any) -> str:
    """A value as a name or a part of an id. Empty if it cannot be one."""
    if type(value) is float and value.is_integer():
        value = int(value)
    return str(value) if type(value) in (str, int, float, UUID) else ""


def id_from(values: Iterable[Any]) -> str:
    """The id that several values make together. Empty if any of them is no name."""
    parts = list(map(name_from, values))
    return "/".join(parts) if all(parts) else ""


def number_from(value: Any) -> float | None:
    kind = type(value)
    if value is None or kind is bool or kind is bytes or (kind is str and "_" in value):
        return None  # Python alone reads true and b"1" as 1, and "1_0" as 10.
    try:
        number = float(value)
    except (ValueError, OverflowError, TypeError):
        return None
    return number if isfinite(number) else None
