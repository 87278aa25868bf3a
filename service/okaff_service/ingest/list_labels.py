"""Find the field by which the objects of a list are told apart, since their order may change."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from okaff_service.ingest.readings import MAX_NAME_LENGTH, PADDING, name_from
from okaff_service.ingest.roles import is_like_an_id, plain_name, words_of

_OF_A_SERIES = (
    *("name", "label", "channel", "ch", "phase", "axis", "port", "pin", "alias", "address"),
    *("addr", "register", "obis", "slot", "zone", "probe", "type", "kind", "quantity", "eui"),
)
"""A field whose name ends in one of these words says what an object measures, or where."""

_OF_AN_OBJECT = ("id", "index", "idx", "no", "nr", "num", "number")
"""A field of just this name may tell series apart, or only number the readings of one."""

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


def may_count_readings(field: str) -> bool:
    return plain_name(field) in _OF_AN_OBJECT


def are_objects(items: Iterable[Any]) -> bool:
    return set(map(type, items)) == {dict}


@lru_cache(maxsize=4_096)
def _rank(field: str) -> int:
    """0 for a field that is no label. A type comes late, as several objects may share it."""
    last = words_of(field)[-1:]
    if last in (["type"], ["kind"]):
        return 3
    if may_count_readings(field):
        return 2
    return int(is_like_an_id(field) or last == ["id"] or not set(last).isdisjoint(_OF_A_SERIES))
