"""Parse JSON, and say why if it cannot be done."""

from codecs import BOM_UTF8
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pydantic_core import from_json

from okaff_service.ingest.readings import Cause, Rejected, as_text, too_deep

_OPENS_READING = frozenset(b"{[-0123456789")


def parse_json(value: bytes) -> Any:
    """Parse one document, or raise `Rejected`. NaN and Infinity are let through."""
    try:
        return from_json(value.removeprefix(BOM_UTF8))
    except ValueError as error:
        as_text(value)
        if "recursion limit" in str(error):
            raise too_deep() from None
        raise Rejected(Cause.MALFORMED, f"the message is not JSON: {error}") from None


def parse_each(values: Sequence[Any], max_bytes: int) -> list[Any]:
    """Parse each value alone. None stands for a large one, and for any that is not plain JSON."""
    with suppress(TypeError, ValueError):  # a tombstone, or not JSON
        if max(map(len, values)) <= max_bytes:
            return list(map(from_json, values))
    return [_parse_if_plain(value, max_bytes) for value in values]


def _parse_if_plain(value: bytes | None, max_bytes: int) -> Any:
    if not value or len(value) > max_bytes or value[0] not in _OPENS_READING:
        return None
    try:
        return from_json(value)
    except ValueError:
        return None
