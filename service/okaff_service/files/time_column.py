"""Read a table's time column, whose spelling is settled once for the whole file."""

import json
from collections.abc import Callable, Iterator
from datetime import datetime
from itertools import chain
from tempfile import SpooledTemporaryFile

from okaff_service.decoding.dates import from_serial, needs_order, order_shown_by, parse_date
from okaff_service.decoding.times import COMPACT_TIMES, from_digits, parse_time_ms
from okaff_service.files.layout import Row
from okaff_service.files.numbers import NumberColumn, is_number
from okaff_service.files.options import Unreadable

_SERIAL_DAYS = (25_569, 73_051)  # 1970 to 2100
_SPOOLED_BYTES = 2**22


class TimeColumn:
    def __init__(self, name: str, sample: list[str], numbers: NumberColumn) -> None:
        self.order: str | None = None
        self._numbers = numbers
        self._from_number: Callable[[float], datetime | float] = float
        self.spelling = ""
        counts = [n for cell in sample if is_number(cell) and (n := numbers.read(cell)) is not None]
        self._is_count = 2 * len(counts) > len(sample)
        if self._is_count:
            self._judge_counts(name.lower(), min(counts), max(counts), counts)

    def read(self, cell: str) -> datetime | float | None:
        if not self._is_count:
            return parse_date(cell, self.order)
        count = self._numbers.read(cell)
        if count is None or parse_time_ms(count) is None:
            return None
        try:
            return self._from_number(count)
        except (ValueError, OverflowError):
            return None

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


def _replayed(spool: "SpooledTemporaryFile[str]") -> Iterator[Row]:
    with spool:
        spool.seek(0)
        for line in spool:
            number, cells = json.loads(line)
            yield number, cells
