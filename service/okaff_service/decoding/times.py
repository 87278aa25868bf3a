"""Times as people write them, to and from milliseconds since 1970 in UTC."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import repeat
from operator import itemgetter, sub, truediv

import numpy as np

from okaff_core.arrays import Flags, Floats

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
# Stands in for a Kafka timestamp, to tell the readings that have no time of their own.
NO_OWN_TIME_MS = -(2**60)


def parse_time_ms(value: object) -> float | None:
    """Read ISO 8601 (UTC if it has no zone) or a count of s, ms, µs or ns; None if neither."""
    if type(value) is int or type(value) is float:
        return _from_count(value)
    if isinstance(value, datetime):
        return to_ms(value)
    if not isinstance(value, str):
        return None
    if ":" not in value:
        with suppress(ValueError):
            return _from_count(float(value))
    return _from_iso(value.strip())


def counts_to_ms(counts: Floats) -> Floats | None:
    """As `parse_time_ms`, if all are plainly s or ms. Finer units lose digits as floats."""
    sizes = np.abs(counts)
    if not (sizes < COMPACT_TIMES[0]).all():
        return None
    return np.where(sizes < _SECONDS_BELOW, counts * 1e3, counts)


def iso_to_ms(texts: Sequence[str]) -> tuple[Floats, bool] | None:
    """As `parse_time_ms`, if all are plainly ISO 8601; and whether they name their zone."""
    if set(map(itemgetter(slice(4, 5)), texts)) != {"-"}:
        return None
    try:
        moments = list(map(datetime.fromisoformat, texts))
        zoned = moments[0].tzinfo is not None
        ages = map(sub, moments, repeat(_EPOCH if zoned else _PLAIN_EPOCH))
        return np.fromiter(map(truediv, ages, repeat(_MILLISECOND)), np.float64), zoned
    except (ValueError, TypeError):  # TypeError: only some have a zone
        return None


def are_plainly_ms(times_ms: Floats) -> bool:
    """Whether these, written as counts, would be read back as they are."""
    return bool(((times_ms >= _SECONDS_BELOW) & (times_ms < COMPACT_TIMES[0])).all())


def may_be_days(times_ms: Floats) -> Flags:
    """Which of these, read as seconds, may have been YYYYMMDD."""
    maybe: Flags = (COMPACT_DAYS[0] * 1e3 <= times_ms) & (times_ms <= COMPACT_DAYS[1] * 1e3)
    if maybe.any():
        months, days = np.divmod(times_ms[maybe] / 1e3 % 10_000, 100)
        maybe[maybe] = (months <= 12) & (days <= 31)
    return maybe


def from_digits(count: float) -> datetime:
    """YYYYMMDD or YYYYMMDDhhmmss. Raises ValueError if it is no date."""
    digits = str(int(count))
    return datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}".removesuffix("T"))


def to_ms(moment: datetime) -> float:
    """A moment with no zone is taken to be in UTC."""
    return (moment - (_PLAIN_EPOCH if moment.tzinfo is None else _EPOCH)) / _MILLISECOND


def to_datetime(time_ms: float) -> datetime:
    """Never fails: a producer can put any 64-bit number in a Kafka timestamp."""
    return _EPOCH + timedelta(milliseconds=min(max(time_ms, _EARLIEST_MS), _LATEST_MS))


def _from_count(count: float) -> float | None:
    size = abs(count)
    if size < _SECONDS_BELOW:
        return count * 1e3
    if COMPACT_TIMES[0] <= count <= COMPACT_TIMES[1]:
        with suppress(ValueError):
            return to_ms(from_digits(count))
    if size < _MILLISECONDS_BELOW:
        return float(count)
    if size < 1e17:
        return count / 1_000
    if size < 1e20:
        return count / 1_000_000
    return None


def _from_iso(text: str) -> float | None:
    try:
        return to_ms(datetime.fromisoformat(text.upper().removesuffix(" UTC")))
    except ValueError:
        return None
