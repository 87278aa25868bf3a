"""Resolve the base fields of a SenML pack (RFC 8428), which hold for the records after them."""

from operator import itemgetter
from typing import Any

from okaff_service.decoding.fields import number_from
from okaff_service.decoding.readings import MAX_NAME_LENGTH

_BASES = ("bn", "bt", "bu", "bv", "bs")
_LABELS = frozenset((*_BASES, "bver", "n", "u", "v", "vs", "vb", "vd", "s", "t", "ut", "ct"))
_RELATIVE_BELOW_S = 2**28


def is_pack(records: list[Any]) -> bool:
    """A list of `{"t", "v"}` with no name is a plain batch."""
    head = records[0]
    if type(head.get("bn")) is str or "bver" in head:
        return all(type(record) is dict for record in records)
    return type(head.get("n")) is str and all(
        type(record) is dict and _LABELS.issuperset(record) for record in records
    )


def resolve(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Oldest first. A time that is relative to now only orders its record."""
    base: dict[str, Any] = {}
    resolved = []
    for record in records:
        base |= {label: record[label] for label in _BASES if label in record}
        if all(label.startswith("b") for label in record):
            continue
        label = "v" if "v" in record or "s" not in record else "s"
        value = record.get(label, record.get("vs", record.get("vb")))
        if (number := number_from(record.get(label))) is not None:
            value = number + _number(base.get(f"b{label}"))
        time_s = _number(base.get("bt")) + _number(record.get("t"))
        own_s = time_s if time_s >= _RELATIVE_BELOW_S else None
        name = _text(base.get("bn")) + _text(record.get("n"))
        # In the RFC's own example, only the unit tells a position from a humidity.
        unit, base_unit = _text(record.get("u")), _text(base.get("bu"))
        if "n" not in record and unit and base_unit and unit != base_unit:
            name += f"/{unit}"
        resolved.append((time_s, {"n": name, "v": value, "t": own_s}))
    return [record for _, record in sorted(resolved, key=itemgetter(0))]


def _number(value: Any) -> float:
    return value if type(value) is int and abs(value) < 2**53 else number_from(_text(value)) or 0


def _text(value: Any) -> str:
    """Cut just past the limit, since a base is copied into every record."""
    return str(value)[: MAX_NAME_LENGTH + 1] if type(value) in (str, int, float) else ""
