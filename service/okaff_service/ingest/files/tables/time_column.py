"""Read a table's time column, whose spelling is settled once for the whole file."""

import json
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import chain
from tempfile import SpooledTemporaryFile
from typing import Any

from okaff_service.ingest.ambiguous import Repeated
from okaff_service.ingest.dates import (
    all_in_ms,
    as_written,
    first_ms,
    from_serial,
    is_time_of_day,
    local_zone_name,
    meanings,
    needs_order,
    order_shown_by,
)
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.layout import Row
from okaff_service.ingest.files.tables.numbers import NumberColumn, is_number
from okaff_service.ingest.instants import of_repeated
from okaff_service.ingest.times import (
    COMPACT_TIMES,
    are_plainly_ms,
    from_digits,
    parse_time_ms,
)
from okaff_service.ingest.zones import instants

_SERIAL_DAYS = (25_569, 73_051)
"""The years 1970 to 2100, as a spreadsheet counts days."""
_SPOOLED_BYTES = 2**22
"""Rows that are read ahead stay in memory up to this size, and then go to a temporary file."""
_DAY = timedelta(days=1)


class TimeColumn:
    def __init__(
        self, name: str, sample: list[str], numbers: NumberColumn, zone: tzinfo | None
    ) -> None:
        self.zone = zone
        self._latest: dict[Hashable, tuple[float, float]] = {}  # time and step, in ms
        self._latest_clock: dict[Hashable, tuple[int, datetime]] = {}  # midnights, and time
        self.order: str | None = None
        self._numbers = numbers
        self._from_number: Callable[[float], datetime | float] = float
        self.spelling = ""
        counts = [n for cell in sample if is_number(cell) and (n := numbers.read(cell)) is not None]
        self._is_count = 2 * len(counts) > len(sample)
        self._has_no_days = bool(sample) and is_time_of_day(sample[0])
        if self._is_count:
            self._judge_counts(name.lower(), min(counts), max(counts), counts)

    def read_plain(self, cells: Sequence[str]) -> list[Any] | None:
        """A short cut to `read`, as counts, if each cell is an ordinary time."""
        if not self._is_count:
            times_ms = all_in_ms(cells, self.order, self.zone)
            if times_ms is None or not are_plainly_ms(times_ms):
                return None
            # Whole numbers are far quicker to write and to parse.
            return list((times_ms if (times_ms % 1).any() else times_ms.astype(int)).tolist())
        counts: list[Any] | None = None if self.spelling else self._numbers.read_plain(cells)
        if counts is None or None in counts or parse_time_ms(max(map(abs, counts))) is None:
            return None
        return counts

    def read(self, line: int, cell: str, stream: Hashable) -> datetime | float | None:
        if not self._is_count:
            if found := meanings(cell, self.order, self.zone):
                if self._has_no_days and is_time_of_day(cell):
                    return self._on_its_day(found[0], stream)
                return self._next_of(found, stream)
            if local_zone_name(cell):
                raise unsettled_zone(line, cell)
            return None
        count = self._numbers.read(cell)
        if count is None or parse_time_ms(count) is None:
            return None
        try:
            time = self._from_number(count)
        except (ValueError, OverflowError):
            return None
        if isinstance(time, datetime):
            return self._next_of(instants(time, self.zone or UTC), stream)
        return time

    def read_after(self, line: int, day: str, part: timedelta, stream: Hashable) -> datetime | None:
        """The time that is `part` after the day's midnight, in local time."""
        try:
            if self._is_count:
                count = self._numbers.read(day)
                midnight = None if count is None else self._from_number(count)
            else:
                midnight = as_written(day, self.order)
            if not isinstance(midnight, datetime):
                return None
            time = midnight + part
            return time if time.tzinfo else self._next_of(instants(time, self.zone or UTC), stream)
        except (ValueError, OverflowError):
            return None

    def _next_of(self, moments: list[datetime], stream: Hashable) -> datetime:
        """The one instant that the stream's next local time means, of its one or two."""
        if self.zone is None:
            return moments[0]
        time_ms = earlier_ms = first_ms(moments)
        last_ms, step_ms = self._latest.get(stream, (time_ms, 0.0))
        if type(time_ms) is Repeated:
            time_ms = of_repeated(time_ms, last_ms, None, step_ms)
        self._latest[stream] = time_ms, time_ms - last_ms if time_ms > last_ms else step_ms
        return moments[0 if time_ms == earlier_ms else 1]

    def _on_its_day(self, clock: datetime, stream: Hashable) -> datetime:
        """A clock that goes back by over half a day has passed midnight."""
        days, before = self._latest_clock.get(stream, (0, clock))
        days += before - clock > _DAY / 2
        self._latest_clock[stream] = days, clock
        return clock + days * _DAY

    def _judge_counts(self, name: str, least: float, most: float, counts: list[float]) -> None:
        whole, of_dates = all(map(float.is_integer, counts)), "dat" in name
        if whole and (of_dates or "year" in name) and 1_000 <= least <= most <= 2_200:
            self.spelling, self._from_number = "years", lambda year: datetime(int(year), 1, 1)
        elif whole and of_dates and 19_000_101 <= least <= most <= 22_001_231:
            self.spelling, self._from_number = "YYYYMMDD", from_digits
        elif whole and COMPACT_TIMES[0] <= least <= most <= COMPACT_TIMES[1]:
            self.spelling, self._from_number = "YYYYMMDDhhmmss", from_digits
        elif _SERIAL_DAYS[0] <= least <= most <= _SERIAL_DAYS[1] and (of_dates or not whole):
            self.spelling, self._from_number = "a spreadsheet's days", from_serial


def settle_order(
    sample: list[Row], rest: Iterator[Row], time_of: Callable[[list[str]], str]
) -> tuple[str | None, Iterator[Row]]:
    """Whether the day or the month comes first, and all the rows, from the start.

    A file of one reading a second may take a million rows to reach the 13th, so the rows that
    are looked through wait on disk.
    """
    doubtful = next((row for row in sample if needs_order(time_of(row[1]))), None)
    if doubtful is None:
        return None, chain(sample, rest)
    spool = SpooledTemporaryFile(_SPOOLED_BYTES, "w+")  # noqa: SIM115 (`_replayed` closes it)
    last_day = None
    for row in chain(sample, rest):
        spool.write(json.dumps(row) + "\n")
        cell = time_of(row[1])
        if cell[:10] != last_day and (order := order_shown_by(cell)):
            return order, chain(_replayed(spool), (r for r in sample if r[0] > row[0]), rest)
        last_day = cell[:10]
    spool.close()
    raise unsettled_order(doubtful[0], time_of(doubtful[1]))


def unsettled_order(line: int, date: str) -> Unreadable:
    return Unreadable(
        f"line {line}: {date!r} needs the order of day and month; "
        "give --date-order dmy or --date-order mdy"
    )


def unsettled_zone(line: int, date: str) -> Unreadable:
    return Unreadable(
        f"line {line}: {date!r} needs a zone in which that date has {local_zone_name(date)}; "
        "name it with --timezone, as in --timezone America/Chicago"
    )


def _replayed(spool: "SpooledTemporaryFile[str]") -> Iterator[Row]:
    with spool:
        spool.seek(0)
        for line in spool:
            number, cells = json.loads(line)
            yield number, cells
