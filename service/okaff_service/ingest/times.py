"""Times as programs write them (ISO 8601 and counts), to and from milliseconds since 1970."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import repeat
from operator import itemgetter, sub, truediv

import numpy as np

from okaff_core.arrays import Floats

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_EPOCH = datetime(1970, 1, 1)
_MILLISECOND = timedelta(milliseconds=1)
_EARLIEST_MS = (datetime(1, 1, 1, tzinfo=UTC) - _EPOCH) / _MILLISECOND
_LATEST_MS = (datetime(9999, 12, 31, tzinfo=UTC) - _EPOCH) / _MILLISECOND
# The units do not overlap for any date from 1974 to 5000.
_SECONDS_BELOW, _MILLISECONDS_BELOW = 1e11, 1e14
COMPACT_TIMES = (1900_01_01_00_00_00, 2200_12_31_23_59_59)
"""The range of YYYYMMDDhhmmss. As milliseconds, these would be over five centuries away."""
COMPACT_DAYS = (1900_01_01, 2200_12_31)
"""The range of YYYYMMDD."""

NO_OWN_TIME_MS = -(2**60)
"""Stands in for a Kafka timestamp, to mark the readings that have no time of their own."""

# `datetime.fromisoformat` takes an offset such as +01:99, and carries its minutes into the hours.
_OVERFULL_OFFSET = re.compile(r"[6-9]\d$(?:(?<=[-+]\d{4})|(?<=[-+]\d\d:\d\d))", re.MULTILINE)
# `datetime.fromisoformat` refuses the end of a day and a leap second, which ISO 8601 allows.
_ISO_CLOCK = re.compile(r"(?<=\d[T ])(\d\d):?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?(?=$|[-+Z])")


def parse_time(value: object) -> datetime | float | None:
    """The moment in ISO 8601 or YYYYMMDDhhmmss; or, as ms, a count of s, ms, µs or ns."""
    if type(value) is int or type(value) is float:
        return _from_count(value)
    if not isinstance(value, str):
        return value if isinstance(value, datetime) else None
    if ":" not in value:
        with suppress(ValueError):
            return _from_count(float(value))
    return from_iso(value.strip())


def parse_time_ms(value: object) -> float | None:
    """As `parse_time`, with a moment that names no zone taken to be in UTC."""
    return to_ms(time) if isinstance(time := parse_time(value), datetime) else time


def counts_to_ms(values: Sequence[float]) -> Floats | None:
    """`parse_time_ms` for many numbers. None if any may be a date, or is finer than ms."""
    with suppress(OverflowError):
        counts = np.fromiter(values, np.float64, len(values))
        sizes = np.abs(counts)
        may_be_days = (COMPACT_DAYS[0] <= counts) & (counts <= COMPACT_DAYS[1])
        if (sizes < COMPACT_TIMES[0]).all() and not may_be_days.any():
            return np.where(sizes < _SECONDS_BELOW, counts * 1e3, counts)
    return None


def iso_to_ms(texts: Sequence[str]) -> tuple[Floats, bool] | None:
    """`parse_time_ms` for many texts, and whether they name a zone. None unless all are ISO."""
    if set(map(itemgetter(slice(4, 5)), texts)) != {"-"}:
        return None
    try:
        moments = list(map(datetime.fromisoformat, texts))
        zoned = moments[0].tzinfo is not None
        if zoned and _may_be_misread("\n".join(texts)):
            return None
        ages = map(sub, moments, repeat(_EPOCH if zoned else _PLAIN_EPOCH))
        return np.fromiter(map(truediv, ages, repeat(_MILLISECOND)), np.float64), zoned
    except (ValueError, TypeError):  # TypeError: only some have a zone
        return None


def as_field(time_ms: float) -> float | datetime:
    """The time as a message can hold it: a count, unless that would be read in another unit."""
    if not _SECONDS_BELOW <= time_ms < COMPACT_TIMES[0]:
        return to_datetime(time_ms)
    return time_ms if time_ms % 1 else int(time_ms)  # Whole numbers are quicker to write and parse.


def from_digits(count: float) -> datetime:
    """YYYYMMDD or YYYYMMDDhhmmss. Raises ValueError if it is no date."""
    digits = str(int(count))
    if (moment := from_iso(f"{digits[:8]}T{digits[8:]}".removesuffix("T"))) is None:
        raise ValueError(f"{digits} is no date")
    return moment


def from_iso(text: str) -> datetime | None:
    """With a zone only if the text gives one. None if it is no ISO 8601, or out of range."""
    text = text.upper()
    iso = text.removesuffix(" UTC")
    try:
        moment = datetime.fromisoformat(iso)
    except ValueError:
        if (clock := _ISO_CLOCK.search(iso)) is None:
            return None
        try:
            midnight = datetime.fromisoformat(f"{iso[: clock.start()]}00:00{iso[clock.end() :]}")
            second = float((clock[3] or "0").replace(",", "."))
            moment = at_clock(midnight, int(clock[1]), int(clock[2]), second)
        except (ValueError, OverflowError):
            return None
    if moment.tzinfo is None:
        return moment if iso == text else moment.replace(tzinfo=UTC)
    return None if _may_be_misread(iso) else moment


def at_clock(midnight: datetime, hour: int, minute: int, second: float) -> datetime:
    """The moment at which that day's clock reads so. Raises ValueError if it never does.

    24:00:00 is the next midnight. A leap second counts as the second after it, as in Unix time.
    """
    moment = midnight + timedelta(hours=hour, minutes=minute)
    is_in_range = hour < 24 and minute < 60 and second < (61 if _may_leap(moment) else 60)
    if not is_in_range and (hour, minute, second) != (24, 0, 0):
        raise ValueError("the time of day is out of range")
    return moment + timedelta(seconds=second)


def to_ms(moment: datetime) -> float:
    """A moment with no zone is taken to be in UTC."""
    return (moment - (_PLAIN_EPOCH if moment.tzinfo is None else _EPOCH)) / _MILLISECOND


def to_datetime(time_ms: float) -> datetime:
    """Never fails: a producer can put any 64-bit number in a Kafka timestamp."""
    return _EPOCH + timedelta(milliseconds=min(max(time_ms, _EARLIEST_MS), _LATEST_MS))


def _from_count(count: float) -> datetime | float | None:
    size = abs(count)
    if size < _SECONDS_BELOW:
        return count * 1e3
    if COMPACT_TIMES[0] <= count <= COMPACT_TIMES[1]:
        try:
            return from_digits(count)
        except ValueError:
            return None
    if size < _MILLISECONDS_BELOW:
        return float(count)
    if size < 1e17:
        return count / 1_000
    if size < 1e20:
        return count / 1_000_000
    return None


def _may_be_misread(zoned: str) -> bool:
    """Between a long fraction and the zone, `datetime.fromisoformat` passes over even a PM."""
    return "M" in zoned or "m" in zoned or _OVERFULL_OFFSET.search(zoned) is not None


def _may_leap(minute: datetime) -> bool:
    """Only the last minute of a day in UTC has a leap second. With no zone, any hour may be it."""
    if minute.tzinfo is None:
        return minute.minute == 59
    return to_ms(minute + timedelta(minutes=1)) % (timedelta(days=1) / _MILLISECOND) == 0
