"""Find the field by which the objects of a list are told apart, since their order may change."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from okaff_service.ingest.readings import MAX_NAME_LENGTH, PADDING, name_from
from okaff_service.ingest.roles import is_like_an_id, plain_name, words_of

_OF_A_SERIES = (
    *("name", "label", "channel", "ch", "phase", "axis", "port", "pin", "alias", "address"),
    *("addr", "register", "obis", "slot", "zone", "probe", "path", "quantity", "eui"),
)
"""A field whose name ends in one of these words says what an object measures, or where."""

_OF_AN_OBJECT = ("id", "index", "idx", "no", "nr", "num", "number")
"""A field of just this name may tell series apart, or only number the readings of one."""

_OF_A_READING = (
    "reading",
    "message",
    "msg",
    "event",
    "sample",
    "record",
    "row",
    "trace",
    "request",
)
"""These words begin the name of an id that is new for each reading."""

_UUID = re.compile(r"[0-9a-fA-F-]{32,36}")

_MOST_LABELS = 8
"""Only so many fields are tried, which bounds the work."""


def label_field(items: list[dict[str, Any]]) -> str | None:
    """The likeliest field of which every object has a value of its own."""
    likely = label_fields(tuple(items[0]))
    return next((field for field in likely if tells_apart(items, field)), None)


def tells_apart(items: list[dict[str, Any]], field: str) -> bool:
    labels = {label_of(item, field) for item in items}
    return len(labels) == len(items) and "" not in labels


def label_of(item: dict[str, Any], field: str) -> str:
    value = item.get(field)
    return "" if type(value) is float else name_from(value)[: MAX_NAME_LENGTH + 1].strip(PADDING)


def label_fields(fields: tuple[str, ...]) -> list[str]:
    """Those that may be labels by their names, the likeliest first."""
    ranked = ((_rank(field), field) for field in fields if len(field) <= MAX_NAME_LENGTH)
    return [field for rank, field in sorted(ranked) if rank][:_MOST_LABELS]


def may_count_readings(field: str, value: Any) -> bool:
    """Whether a label such as `id` may be new for each reading, as a number or a UUID may."""
    is_name = type(value) is str and not _UUID.fullmatch(value)
    return plain_name(field) in _OF_AN_OBJECT and not is_name


def names_a_reading(field: str) -> bool:
    """Such as `readingId`, which is new each time."""
    words = words_of(field[:MAX_NAME_LENGTH])
    return len(words) == 2 and words[0] in _OF_A_READING and words[1] in _OF_AN_OBJECT


def are_objects(items: Iterable[Any]) -> bool:
    return set(map(type, items)) == {dict}


@lru_cache(maxsize=4_096)
def _rank(field: str) -> int:
    """0 for a field that is no label. The more objects may share one, the later it comes."""
    words = words_of(field)
    last = words[-1] if words else ""
    if names_a_reading(field):
        return 0
    if last in ("type", "kind"):
        return 4
    if plain_name(field) in _OF_AN_OBJECT:
        return 3
    if not (is_like_an_id(field) or last == "id" or last in _OF_A_SERIES):
        return 0
    return 2 if words[0] in ("device", "host", "machine", "station", "profile") else 1
