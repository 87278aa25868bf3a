"""Time zones by name or offset, and the instants that a local time may mean."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from okaff_service.ingest.times import to_datetime
from okaff_service.setting_types import suggestion

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(2[0-3]|[01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)
_IN_A_HEADING = re.compile(rf"\b(?:UTC|GMT)\b(?:{_OFFSET.pattern}\b)?", re.IGNORECASE)
_DAY_MS = 86_400_000

_DAYS_BETWEEN_CHANGES = 20
"""A zone's clocks are taken not to change twice within so many days."""


def zone_named(name: str) -> tzinfo:
    """Such as Europe/Berlin or -08:00. Raises ValueError if there is none."""
    if offset := _OFFSET.fullmatch(name):
        return _fixed(offset)
    try:
        # A replay on another machine must agree, so the machine's own zone will not do.
        if name != "localtime":
            return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        pass
    near = suggestion(name, sorted(available_timezones() - {"localtime"}))
    raise ValueError(f"there is no zone {name!r}{near}; give one such as Europe/Berlin or +08:00")


def zone_in_heading(heading: str) -> tzinfo | None:
    """As in `Date Time, GMT-08:00` or `time_utc`."""
    found = _IN_A_HEADING.search(heading.replace("_", " "))
    return None if found is None else _fixed(found) if found[1] else UTC


def instants(local: datetime, zone: tzinfo) -> list[datetime]:
    """Two in the hour that repeats when clocks go back, the earlier first; else one."""
    first, second = (local.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    assert first is not None
    assert second is not None
    offsets = (first, second) if second < first else (first,)
    return [local.replace(tzinfo=timezone(offset)) for offset in offsets]


def steady_offset_ms(zone: tzinfo, first_ms: float, last_ms: float) -> float | None:
    """The zone's offset between two local times, unless its clocks may change near them."""
    if last_ms - first_ms > _DAYS_BETWEEN_CHANGES * _DAY_MS and not isinstance(zone, timezone):
        return None
    ends = map(to_datetime, (first_ms - _DAY_MS, last_ms + _DAY_MS))
    before, after = (end.replace(tzinfo=zone).utcoffset() for end in ends)
    return before.total_seconds() * 1e3 if before is not None and before == after else None


def _fixed(offset: re.Match[str]) -> tzinfo:
    size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return timezone(-size if offset[1] == "-" else size)
