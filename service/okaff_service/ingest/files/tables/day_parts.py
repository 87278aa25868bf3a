"""A time in two columns: a day, and how long after its midnight, as a clock or as an amount."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import accumulate, pairwise

from okaff_service.ingest.dates import is_time_of_day
from okaff_service.ingest.time_reader import TimeReader

_DAY_S = 86_400
_UNITS_S = {"ms": 1e-3, "s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
_UNITS_S |= {"h": 3_600, "hr": 3_600, "hour": 3_600, "d": _DAY_S, "day": _DAY_S}
_UNIT = "|".join(_UNITS_S)
_AMOUNT = re.compile(rf"(\d*[.,]?\d+(?:e[-+]?\d+)?) ?(?:({_UNIT})s?)?")
_DAYS_AND_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_TIME_NAME = re.compile(
    r"(?:time|ts|timestamp|tod|time.?of.?day|day.?fraction|(?:uhr)?zeit|elapsed(?:.?time)?)"
    rf"(?:[ _(\[]+({_UNIT})s?[)\]]?)?|(hour|minute|second)(?:s?.?of.?day)?"
)
_MIDNIGHT = re.compile(r"[^:]*|.*[ T]0?0:00(:00(\.0+)?)?(Z|[-+]\d\d:?\d\d)?")
_DAY_NUMBER = re.compile(r"([2-6]\d{4}|(19|20|21)\d{6})([.,]0+)?")  # a spreadsheet's, or YYYYMMDD
_LONGEST_S = 366 * _DAY_S
"""A longer time than this is a count since 1970, and not a time since midnight."""
_RISES_A_FALL = 10
"""Within a day, a time rises over this many times as often as it falls. A measurement does not."""
_ROUND_DIGITS = 4
"""A fraction of a day seldom ends within this many decimals, while a count of seconds does."""


@dataclass(frozen=True)
class DayPart:
    place: int
    unit_s: float | None  # of a bare number
    is_elapsed: bool = False  # Then a cell such as 36:00:00 is a duration, and no mistake.

    def read(self, cell: str) -> timedelta | None:
        cell = cell.lower()
        if found := _DAYS_AND_CLOCK.fullmatch(cell):
            days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
            seconds += hours * 3_600 + minutes * 60
            if seconds > _DAY_S and not self.is_elapsed:
                return None
            seconds += days * _DAY_S
        elif is_time_of_day(cell) and (ms := TimeReader().read(f"1970-01-01 {cell}")) is not None:
            seconds = ms / 1e3
        elif (found := _AMOUNT.fullmatch(cell)) and (unit_s := _UNITS_S.get(found[2], self.unit_s)):
            seconds = float(found[1].replace(",", ".")) * unit_s
        else:
            return None
        # A fraction of a day is seldom exact.
        return timedelta(milliseconds=round(seconds * 1e3)) if seconds < _LONGEST_S else None


def are_days(cells: list[str]) -> bool:
    """Whether a column of dates holds whole days, with no time of day but midnight."""
    return all(map(_MIDNIGHT.fullmatch, cells))


def are_day_numbers(name: str, cells: list[str]) -> bool:
    days = sum(map(bool, map(_DAY_NUMBER.fullmatch, cells)))
    return "dat" in name.lower() and 2 * days > len(cells)


def is_named_as_time(name: str) -> bool:
    return _TIME_NAME.fullmatch(name.lower()) is not None


def day_part(name: str, place: int, day: int, rows: Sequence[list[str]]) -> DayPart | None:
    """The column, if it moves on through each day as a time does and a measurement does not."""
    named = _TIME_NAME.fullmatch(name.lower())
    unit_s = _UNITS_S.get(named[1] or named[2]) if named else None
    part = DayPart(place, unit_s, is_elapsed="elapsed" in name.lower())
    days = list(accumulate((row[day] for row in rows), _or_above))
    cells = [row[place] for row in rows]
    if named and not part.unit_s and _are_fractions(cells, len(set(days)) > 1):
        return DayPart(place, _DAY_S)
    if all(part.read(cell) is None for cell in cells[:10]):
        return None
    spans = zip(days, map(part.read, cells), strict=True)
    read = [(its_day, span) for its_day, span in spans if span is not None]
    if 2 * len(read) <= len(cells) or not (named or all(span.days == 0 for _, span in read)):
        return None
    steps = [(a < b) - (a > b) for (one, a), (other, b) in pairwise(read) if one == other]
    return part if steps.count(1) > _RISES_A_FALL * steps.count(-1) else None


def _or_above(above: str, own: str) -> str:
    return own or above


def _are_fractions(cells: list[str], of_several_days: bool) -> bool:
    """Within one day, round ones such as 0.001 are more likely a fast logger's first second."""
    found = filter(None, map(_AMOUNT.fullmatch, map(str.lower, cells)))
    numbers = [float(amount[1].replace(",", ".")) for amount in found if not amount[2]]
    if 2 * len(numbers) <= len(cells) or max(numbers) > 1:
        return False
    return of_several_days or any(number != round(number, _ROUND_DIGITS) for number in numbers)
