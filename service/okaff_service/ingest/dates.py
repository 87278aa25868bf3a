"""Dates and times as spreadsheets and people write them.

dateutil will not do: it fills what a date lacks from today's, so a replay would disagree, and it
reads `21.5` as a date.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from okaff_core.arrays import Floats
from okaff_service.ingest.ambiguous import DayOrCount, Repeated
from okaff_service.ingest.times import (
    COMPACT_TIMES,
    at_clock,
    from_digits,
    from_iso,
    iso_to_ms,
    parse_time_ms,
    to_ms,
)
from okaff_service.ingest.zones import instants, steady_offset_ms

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONE_HOURS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "est": -5,
    "edt": -4,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
# Read only by the zone that the user gives, since several countries share such names as CST.
_LOCAL_ZONES = (
    *("cst", "ist", "bst", "ast", "adt", "wet", "west", "msk", "sast", "kst", "hkt", "hst"),
    *("akst", "akdt", "awst", "acst", "acdt", "aest", "aedt", "nzst", "nzdt"),
)
# Beside an offset, a zone's name only repeats it, and so may be any: CET, Europe/Paris, or words.
_ANY_ZONE = r"[a-z][a-z/_ ]{0,40}?"
_CLOCK = re.compile(
    rf"""
    (?:^|[ t_,]+|(?<=\d{{4}}):) (?:at[ ])?
    (?P<hour>\d\d?) : (?P<minute>\d\d) (?: : (?P<second>\d\d(?:[.,]\d+)?) )?
    [ ]? (?: (?P<half>[ap]) \.?m\.? (?![a-z]) )? [ ]?
    (?:
        (?P<base>{_ANY_ZONE})?? [ ]? \(? (?P<utc>utc|gmt)? [ ]?
        (?P<sign>[-+]) (?P<hours>\d\d?) :? (?P<minutes>\d\d)? \)?
        # JavaScript and Java bracket the name. Go's may be a number, as in +0300 +03.
        (?: [ ]?[(\[].*[)\]] | [ ]{_ANY_ZONE} | [ ][-+]\d\d(?:\d\d)? )?
    |
        (?P<zone>{"|".join((*_ZONE_HOURS, *_LOCAL_ZONES))}) (?:[ ]utc | [ ]?[(\[].*[)\]])?
    )?
    (?:[ ]m=[-+][\d.]+)?  # Go adds its monotonic clock.
    $""",
    re.VERBOSE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ]+(\d\d?|[a-z]{3,9})(?:[-/. ]+(\d\d?))?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_MONTH = re.compile(r"(\d\d?)(?:st|nd|rd|th)?[-/. ]*([a-z]{3,9})[-/., ]*(\d{4}|\d\d)")
_MONTH_DAY = re.compile(r"([a-z]{3,9})[-/. ]+(?:(\d\d?)(?:st|nd|rd|th)?[-/, ]+)?(\d{4})")
# Java, date(1) and git put the year after the time of day.
_YEAR_AFTER_CLOCK = re.compile(
    r"^([a-z]{3} \d\d?)( \d\d:\d\d:\d\d(?: \S+){0,2})( \d{4})(?=$| [-+]\d{4}$)"
)
# In characters. JavaScript's dates, which spell the zone's name out, reach about 80.
_LONGEST_DATE = 100
_DAY_AND_CLOCK = re.compile(r"^(\S{6,11}) (\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)$", re.MULTILINE)
_OF_A_DAY = re.compile(r"(?<!up)dat|day")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)

ORDERS = ("dmy", "mdy")


def parse_date(cell: str, order: str | None, zone: tzinfo | None = None) -> datetime | None:
    """A date, a time of day, or both; never a bare number. `order` settles 01/02/2024."""
    return next(iter(meanings(cell, order, zone)), None)


def as_written(cell: str, order: str | None) -> datetime | None:
    """The cell's date and time, with a zone only if the cell gives one."""
    return _written(cell, order)[0]


def meanings(cell: str, order: str | None, zone: tzinfo | None) -> list[datetime]:
    """The `instants` that the cell may mean. One that names no zone is in `zone`, or in UTC."""
    moment, zone_name = _written(cell, order)
    if moment is None:
        return []
    if moment.tzinfo is not None:
        return [moment]
    if zone is None:
        return [] if zone_name else [moment.replace(tzinfo=UTC)]
    if not zone_name:
        return instants(moment, zone)
    both = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    named = [local for local in both if local.tzname() == zone_name]
    return [local.replace(tzinfo=timezone(local.utcoffset() or timedelta())) for local in named[:1]]


def time_parser(zone: tzinfo | None) -> Callable[[object], float | None]:
    """A `parse_time_ms` that takes a time which names no zone to be in `zone`."""
    if zone is None:
        return parse_time_ms

    def parse(value: object) -> float | None:
        time_ms = parse_time_ms(value)
        if time_ms is not None and (local := _without_zone(value)):
            return first_ms(instants(local, zone))
        return time_ms

    return parse


def all_in_ms(cells: Sequence[str], order: str | None, zone: tzinfo | None) -> Floats | None:
    """A short cut to the `meanings` of many cells, if they are ordinary and have one each."""
    if (found := iso_to_ms(cells) or iso_to_ms(_as_iso(cells, order))) is None:
        return None
    times_ms, zoned = found
    if zoned or zone is None:
        return times_ms
    offset_ms = steady_offset_ms(zone, times_ms.min(), times_ms.max())
    # A sum of fractions may round otherwise than the exact one.
    return None if offset_ms is None or (times_ms % 1).any() else times_ms - offset_ms


def _as_iso(cells: Sequence[str], order: str | None) -> list[str]:
    """Rewrite cells such as `14.11.2023 22:13` as ISO 8601. Empty unless all are of that form."""
    text = "\n".join(cells)
    parts = _DAY_AND_CLOCK.findall(text) if text.count("\n") < len(cells) else []
    if len(parts) < len(cells):
        return []
    try:
        days = {day: _day(day.lower(), order) for day in dict(parts) if day.isascii()}
        written = {text: f"{day.date()}T" for text, day in days.items() if day}
        return [written[day] + clock for day, clock in parts]
    except (ValueError, KeyError):
        return []


def first_ms(moments: list[datetime]) -> float:
    return to_ms(moments[0]) if len(moments) == 1 else Repeated.of(*map(to_ms, moments))


def day_or_count(field: str, value: object, count_ms: float, zone: tzinfo | None) -> float:
    """Read a count in the range of YYYYMMDD. It is surely a day as text or in a date field."""
    if type(value) is not int and not (type(value) is str and value.isdigit()):
        return count_ms
    try:
        day_ms = to_ms(from_digits(int(value)).replace(tzinfo=zone))
    except ValueError:
        return count_ms
    is_sure = type(value) is str or _OF_A_DAY.search(field.lower())
    return day_ms if is_sure else DayOrCount.of(day_ms, count_ms)


def local_zone_name(cell: str) -> str | None:
    """Such as CST: a name in the cell that only the `timezone` setting can explain."""
    return _written(cell, ORDERS[0])[1] or _written(cell, ORDERS[1])[1]


def is_time_of_day(cell: str) -> bool:
    return len(cell) <= _LONGEST_DATE and _CLOCK.match(cell.lower()) is not None


def is_date(cell: str) -> bool:
    return any(_written(cell, order)[0] for order in ORDERS)


def order_shown_by(cell: str) -> str | None:
    """The one order in which the cell is a date, if there is just one."""
    fitting = [order for order in ORDERS if _written(cell, order)[0]]
    return fitting[0] if len(fitting) == 1 else None


def needs_order(cell: str) -> bool:
    return _written(cell, None)[0] is None and is_date(cell)


def from_serial(days: float) -> datetime:
    """A spreadsheet's count of days. It holds no more than milliseconds."""
    return _SPREADSHEET_EPOCH + timedelta(milliseconds=round(days * 86_400_000))


def _without_zone(value: object) -> datetime | None:
    """The local time in a value that `parse_time_ms` reads. A count since 1970 has none."""
    if isinstance(value, str | int | float):
        try:
            count = float(value)
        except ValueError:
            value = from_iso(str(value).strip())
        else:
            with suppress(ValueError):
                return from_digits(count) if COMPACT_TIMES[0] <= count <= COMPACT_TIMES[1] else None
    return value if isinstance(value, datetime) and value.tzinfo is None else None


def _written(cell: str, order: str | None) -> tuple[datetime | None, str | None]:
    """The moment, with a zone only if the cell settles it; and any of `_LOCAL_ZONES` in it."""
    if len(cell) > _LONGEST_DATE:
        return None, None
    if cell[4:5] == "-" and (moment := from_iso(cell.strip())):
        return moment, None
    text = _WEEKDAY.sub("", " ".join(unicodedata.normalize("NFKC", cell).lower().split()))
    text = _YEAR_AFTER_CLOCK.sub(r"\1\3\2", text)
    clock = _CLOCK.search(text)
    day_text = text[: clock.start()] if clock else text
    try:
        day = _day(day_text, order) if day_text or not clock else datetime(1970, 1, 1)
        if not (day and clock):
            return day, None
        local_zone = clock["zone"].upper() if clock["zone"] in _LOCAL_ZONES else None
        return _at_time(day, clock, is_dated=bool(day_text)), local_zone
    except (ValueError, OverflowError):
        return None, None


def _day(text: str, order: str | None) -> datetime | None:
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = found.groups()
        if day is None and "." in text:
            return None  # 2024.5 is a number
    elif found := _DAY_MONTH.fullmatch(text):
        day, month, year = found.groups()
    elif found := _MONTH_DAY.fullmatch(text):
        month, day, year = found.groups()
    elif found := _YEAR_LAST.fullmatch(text):
        day, mark, month, year = found.groups()
        if order is None and mark != ".":  # where dots are written, the day comes first
            return None
        if order == "mdy":
            day, month = month, day
    else:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 70 else 2000
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return datetime(century + int(year), number, int(day or 1))


def _at_time(day: datetime, clock: re.Match[str], is_dated: bool) -> datetime:
    """Raises ValueError if a field is out of range."""
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if half := clock["half"]:
        if hour > (23 if half == "p" else 12):
            raise ValueError("the hour is not in that half of the day")
        hour = hour % 12 + 12 * (half == "p")
    midnight = day.replace(tzinfo=_zone_of(clock))
    if is_dated:
        return at_clock(midnight, hour, minute, second)
    # With no date it may be the time since a recording began, which runs on past 24 hours.
    return at_clock(midnight + timedelta(days=hour // 24), hour % 24, minute, second)


def _zone_of(clock: re.Match[str]) -> tzinfo | None:
    """An offset outranks a name. Raises ValueError if it is out of range, or in doubt."""
    if not clock["sign"]:
        if clock["zone"] in _ZONE_HOURS:
            return timezone(timedelta(hours=_ZONE_HOURS[clock["zone"]]))
        return UTC if clock[0].endswith("utc") else None
    hours, minutes = int(clock["hours"]), int(clock["minutes"] or 0)
    sign = -1 if clock["sign"] == "-" else 1
    if minutes > 59:
        raise ValueError("the offset's minutes are out of range")
    # POSIX writes CET-1 for an hour ahead of UTC, and MSK+2 is two hours ahead of Moscow.
    is_short = len(clock["hours"]) == 1 and not clock["minutes"]
    base = None if clock["utc"] else clock["base"]
    if is_short and base and _ZONE_HOURS.get(base) != sign * hours:
        raise ValueError("the offset may not be from UTC")
    return timezone(sign * timedelta(hours=hours, minutes=minutes))
