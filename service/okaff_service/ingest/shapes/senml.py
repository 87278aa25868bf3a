"""Resolve the base fields of a SenML pack (RFC 8428), which hold for the records after them."""

from collections import defaultdict
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

from okaff_service.ingest.readings import MAX_NAME_LENGTH, Cause, Rejected, number_from

_BASES = ("bn", "bt", "bu", "bv", "bs")
_LABELS = frozenset((*_BASES, "bver", "n", "u", "v", "vs", "vb", "vd", "s", "t", "ut", "ct"))
_VALUES = frozenset(("v", "vs", "vb", "vd", "s"))

_RELATIVE_BELOW_S = 2**28
"""By the RFC, a time of fewer seconds than this is relative to now."""


def is_pack(records: list[Any]) -> bool:
    """A list of `{"t", "v"}` with no name is a plain batch."""
    head = records[0]
    if type(head.get("bn")) is str or "bver" in head:
        return all(type(record) is dict for record in records)
    if not _LABELS.issuperset(head) or not (type(head.get("n")) is str or _is_only_bases(head)):
        return False
    return all(type(record) is dict and _LABELS.issuperset(record) for record in records) and any(
        type(record.get("n", record.get("bn"))) is str for record in records
    )


def resolve(records: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Oldest first. A time that is relative to now only orders its record."""
    based = list(_with_bases(records))
    units, valued = defaultdict(set), set()
    for name, record in based:
        if unit := _text(record.get("u", record.get("bu"))):
            units[name].add(unit)
        if "v" in record or ("bv" in record and _VALUES.isdisjoint(record)):
            valued.add(name)
    resolved = []
    for given, record in based:
        has_value = not _VALUES.isdisjoint(record)
        is_sum = "s" in record if has_value else "bv" not in record
        label = "s" if is_sum and "v" not in record else "v"
        value = record.get(label, record.get("vs", record.get("vb")))
        # By the RFC, a value that is left out is 0 if there is a base to add to it.
        own = record.get(label) if has_value or f"b{label}" not in record else 0
        if (number := number_from(own)) is not None:
            value = number + _number(record.get(f"b{label}"))
        time_s = _number(record.get("bt")) + _number(record.get("t"))
        own_s = time_s if time_s >= _RELATIVE_BELOW_S else None
        # In the RFC's own examples, only the unit tells a position from a humidity.
        name, unit, base_unit = given, _text(record.get("u")), _text(record.get("bu"))
        is_shared = len(units[given]) > 1
        if unit not in ("", base_unit) and (is_shared or (base_unit and "n" not in record)):
            name += f"/{unit}"
        if label == "s" and given in valued:
            name += "/sum"
        resolved.append((time_s, {"n": name, "v": value, "t": own_s}))
    return [record for _, record in sorted(resolved, key=itemgetter(0))]


def _with_bases(records: list[dict[str, Any]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each measurement's whole name, and its fields with the bases that hold for it."""
    base: dict[str, Any] = {}
    for record, following in zip(records, [*records[1:], {"bn": ""}], strict=True):
        # The RFC marks so an extension that changes what the other fields mean.
        if needed := next((label for label in record if label.endswith("_")), None):
            raise Rejected(Cause.MALFORMED, f"the SenML extension {needed!r:.60} is not supported")
        base |= {label: record[label] for label in _BASES if label in record}
        # Bases that no later record builds on can only be meant as a measurement.
        if not _is_only_bases(record) or ("bn" in following and record.keys() & {"bv", "bs"}):
            yield _text(base.get("bn")) + _text(record.get("n")), base | record


def _is_only_bases(record: dict[str, Any]) -> bool:
    return all(label.startswith("b") for label in record)


def _number(value: Any) -> float:
    return value if type(value) is int and abs(value) < 2**53 else number_from(_text(value)) or 0


def _text(value: Any) -> str:
    """Cut just past the limit, since a base is copied into every record."""
    return str(value)[: MAX_NAME_LENGTH + 1] if type(value) in (str, int, float) else ""
