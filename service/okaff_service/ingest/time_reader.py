"""Read the time of a message or of a table's row, under the user's zone and order of dates."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone, tzinfo
from typing import Any

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.ingest.ambiguous import DayOrCount, Repeated
from okaff_service.ingest.dates import as_iso, as_written, is_time_of_day
from okaff_service.ingest.times import (
    COMPACT_DAYS,
    counts_to_ms,
    from_digits,
    iso_to_ms,
    parse_time,
    to_datetime,
    to_ms,
)

_OF_A_DAY = re.compile(r"(?<!up)dat|day")
_DAY_MS = 86_400_000

_DAYS_BETWEEN_CHANGES = 20
"""A zone's clocks are taken not to change twice within so many days."""


@dataclass(frozen=True)
class TimeReader:
    """Gives milliseconds since 1970, as a type from `ambiguous` if there are two meanings."""

    zone: tzinfo | None = None  # of the times that name none; UTC by default
    order: str | None = None  # dmy or mdy

    def read(self, value: object, field: str = "") -> float | None:
        """The time that a field's value means, or None."""
        time = parse_time(value)
        if isinstance(time, datetime):
            return self.instant(time)
        if time is None:
            has_day = type(value) is str and not is_time_of_day(value)
            return self.read_date(str(value)) if has_day else None
        if COMPACT_DAYS[0] <= time / 1e3 <= COMPACT_DAYS[1] and str(value).isdigit():
            with suppress(ValueError):
                day_ms = float(self.instant(from_digits(int(str(value)))))
                is_sure = type(value) is str or _OF_A_DAY.search(field.lower())
                return day_ms if is_sure else DayOrCount.of(day_ms, time)
        return time

    def read_date(self, text: str) -> float | None:
        """A date, a time of day, or both; never a bare number."""
        moment, zone_name = as_written(text, self.order)
        if moment is None:
            return None
        if moment.tzinfo or not zone_name:
            return self.instant(moment)
        both = (moment.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1))
        return next((to_ms(local) for local in both if local.tzname() == zone_name), None)

    def instant(self, moment: datetime) -> float:
        if moment.tzinfo or self.zone is None:
            return to_ms(moment)
        first_ms, later_ms = (to_ms(moment.replace(tzinfo=self.zone, fold=n)) for n in (0, 1))
        return Repeated.of(first_ms, later_ms) if later_ms > first_ms else first_ms

    def read_all(self, values: Sequence[Any], field: str) -> Floats:
        """What `read` gives for each value, with NaN where there is no time, or two."""
        kinds = set(map(type, values))
        if kinds <= {int, float} and (times_ms := counts_to_ms(values)) is not None:
            return times_ms
        if kinds == {str} and (times_ms := self.read_ordinary_dates(values)) is not None:
            return times_ms
        times = (self.read(value, field) for value in values)
        return np.array([time if type(time) is float else None for time in times], np.float64)

    def read_ordinary_dates(self, texts: Sequence[str]) -> Floats | None:
        """A short cut to `read_date`. None unless all are in a usual form and have one meaning."""
        if (found := iso_to_ms(texts) or iso_to_ms(as_iso(texts, self.order))) is None:
            return None
        times_ms, zoned = found
        if zoned or self.zone is None:
            return times_ms
        # One offset serves for all, unless the clocks may change among them or near them.
        first_ms, last_ms = times_ms.min(), times_ms.max()
        if last_ms - first_ms > _DAYS_BETWEEN_CHANGES * _DAY_MS and type(self.zone) is not timezone:
            return None
        ends = map(to_datetime, (first_ms - _DAY_MS, last_ms + _DAY_MS))
        before, after = (end.replace(tzinfo=self.zone).utcoffset() for end in ends)
        # A sum of fractions may round otherwise than the exact one.
        if before is None or before != after or (times_ms % 1).any():
            return None
        return times_ms - before.total_seconds() * 1e3
