"""Read a table's times, whose spelling is settled once for the whole file."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import chain, repeat

from okaff_service.ingest.ambiguous import Repeated, of_repeated
from okaff_service.ingest.dates import (
    as_written,
    is_time_of_day,
    local_zone_name,
    needs_order,
    order_shown_by,
    zone_in_heading,
)
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.row_times import spooled
from okaff_service.ingest.files.tables.columns import Columns
from okaff_service.ingest.files.tables.numbers import NumberColumn, is_nothing, is_number
from okaff_service.ingest.files.tables.rows import Row
from okaff_service.ingest.time_reader import TimeReader
from okaff_service.ingest.times import (
    COMPACT_DAYS,
    COMPACT_TIMES,
    as_field,
    from_digits,
    parse_time,
)

_SERIAL_DAYS = (25_569, 73_051)
"""The years 1970 to 2100, as a spreadsheet counts days."""
_DAY_MS = 86_400_000


class TimeColumn:
    """The time may be in two columns. `sample` and `numbers` are those of the first."""

    def __init__(
        self,
        columns: Columns,
        sample: list[str],
        numbers: NumberColumn,
        times: TimeReader,
        day_zero: datetime,
    ) -> None:
        self._places, self._day_part, self._numbers = columns.time, columns.day_part, numbers
        zone = zone_in_heading(" ".join(columns.names[p] for p in columns.time))
        self.times = replace(times, zone=zone or times.zone)
        counts = [n for cell in sample if is_number(cell) and (n := numbers.read(cell)) is not None]
        self._is_count = 2 * len(counts) > len(sample)
        self._has_no_days = bool(sample) and is_time_of_day(sample[0])
        self.spelling, self._to_date = _spelling(
            numbers.name, counts if self._is_count else [], day_zero
        )
        self._last_day = ""
        self._latest: dict[Hashable, tuple[float, float]] = {}  # time and step, in ms
        self._latest_clock: dict[Hashable, tuple[int, float]] = {}  # midnights, and time in ms

    def text(self, cells: list[str]) -> str:
        if len(self._places) == 1:
            return self._day_in(cells)
        return " ".join([cells[p] for p in self._places if p < len(cells)]).strip()

    def settle_order(
        self, sample: list[Row], rest: Iterator[Row], declared: str | None
    ) -> Iterator[Row]:
        """Find whether the day or the month comes first. Returns all the rows, from the start.

        The dates outrank the order `declared` in a heading, which stays when a file is saved anew.
        """
        rows = chain(sample, rest)
        doubtful = next((row for row in sample if needs_order(self._day_in(row[1]))), None)
        if self.times.order or doubtful is None:
            return rows

        def until_it_shows() -> Iterator[Row]:
            last_day = None
            for row in rows:
                yield row
                if (date := self._day_in(row[1]))[:10] != last_day and (
                    order := order_shown_by(date)
                ):
                    self.times = replace(self.times, order=order)
                    return
                last_day = date[:10]
            if declared is None:
                raise unsettled_order(doubtful[0], self._day_in(doubtful[1]))
            self.times = replace(self.times, order=declared)

        # A file of one reading a second may take a million rows to reach the 13th.
        return chain(spooled(until_it_shows()), rows)

    def read_ordinary(self, rows: list[Row]) -> Iterator[datetime | float | None]:
        """A short cut to `read`, if all the rows have ordinary dates. Otherwise None for each."""
        if self._is_count or self._day_part:
            return repeat(None)
        times_ms = self.times.read_ordinary_dates([self.text(cells) for _, cells in rows])
        if times_ms is None:
            return repeat(None)
        self._last_day = self._day_in(rows[-1][1])
        return map(as_field, times_ms.tolist())

    def read(self, line: int, cells: list[str], stream: Hashable) -> datetime | float | None:
        """The row's time as a message would hold it, or None."""
        day = self._places[0]
        if self._is_count and not self._to_date and not self._day_part:
            count = self._numbers.read(cells[day])  # The decoder finds its unit.
            return None if parse_time(count) is None else count
        # A column of dates may have each only once, beside the day's first time.
        if len(self._places) == 2 and cells[self._places[1]]:
            cells[day] = self._last_day = cells[day] or self._last_day
        text = self.text(cells)
        if self._is_count or self._day_part:
            time_ms = self._from_parts(cells)
        elif (time_ms := self.times.read_date(text)) is None and local_zone_name(text):
            raise unsettled_zone(line, text)
        if time_ms is None:
            return None
        if self._has_no_days and is_time_of_day(text):
            return as_field(self._on_its_day(time_ms, stream))
        return as_field(self._next_of(time_ms, stream))

    def _day_in(self, cells: list[str]) -> str:
        return cells[place] if (place := self._places[0]) < len(cells) else ""

    def _from_parts(self, cells: list[str]) -> float | None:
        """From a day that may be a number, and any time since its midnight."""
        day, part = cells[self._places[0]], self._day_part
        clock = cells[part.place] if part else ""
        since = part.read(clock) if part and not is_nothing(clock) else timedelta()
        try:
            if not self._is_count:
                start = as_written(day, self.times.order)[0]
            elif self._to_date and (count := self._numbers.read(day)) is not None:
                start = self._to_date(count)
            else:
                return None
            return None if start is None or since is None else self.times.instant(start + since)
        except (ValueError, OverflowError):
            return None

    def _next_of(self, time_ms: float, stream: Hashable) -> float:
        """In the hour that repeats, the instant that follows from the stream's earlier rows."""
        if self.times.zone is None:
            return time_ms
        last_ms, step_ms = self._latest.get(stream, (time_ms, 0.0))
        if type(time_ms) is Repeated:
            time_ms = of_repeated(time_ms, last_ms, None, step_ms)
        self._latest[stream] = time_ms, time_ms - last_ms if time_ms > last_ms else step_ms
        return time_ms

    def _on_its_day(self, clock_ms: float, stream: Hashable) -> float:
        """A clock that goes back by over half a day has passed midnight."""
        days, before_ms = self._latest_clock.get(stream, (0, clock_ms))
        days += before_ms - clock_ms > _DAY_MS / 2
        self._latest_clock[stream] = days, clock_ms
        return clock_ms + days * _DAY_MS


def _spelling(
    name: str, counts: list[float], day_zero: datetime
) -> tuple[str, Callable[[float], datetime] | None]:
    """If a column's numbers are dates: how they are spelt, and what reads one."""
    least, most = min(counts, default=0), max(counts, default=0)
    whole, of_dates = all(map(float.is_integer, counts)), "dat" in name.lower()
    if whole and (of_dates or "year" in name.lower()) and 1_000 <= least <= most <= 2_200:
        return "years", lambda year: datetime(int(year), 1, 1)
    if whole and of_dates and COMPACT_DAYS[0] <= least <= most <= COMPACT_DAYS[1]:
        return "YYYYMMDD", from_digits
    if whole and COMPACT_TIMES[0] <= least <= most <= COMPACT_TIMES[1]:
        return "YYYYMMDDhhmmss", from_digits
    if _SERIAL_DAYS[0] <= least <= most <= _SERIAL_DAYS[1] and (of_dates or not whole):
        # A spreadsheet's count of days holds no more than milliseconds.
        return (
            "a spreadsheet's days",
            lambda n: day_zero + timedelta(milliseconds=round(n * _DAY_MS)),
        )
    return "", None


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
