"""Dates, times and zones as spreadsheets and people write them.

dateutil will not do: it fills what a date lacks from today's, so a replay would disagree, and it
reads `21.5` as a date.
"""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from okaff_service.ingest.times import at_clock, from_iso
from okaff_service.setting_types import suggestion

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
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(2[0-3]|[01]?\d)(?::?([0-5]\d))?", re.IGNORECASE)
_ZONE_IN_A_HEADING = re.compile(rf"\b(?:UTC|GMT)\b(?:{_OFFSET.pattern}\b)?", re.IGNORECASE)
_ORDERS = ("dmy", "mdy")


def as_written(cell: str, order: str | None) -> tuple[datetime | None, str | None]:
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


def as_iso(cells: Sequence[str], order: str | None) -> list[str]:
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


def local_zone_name(cell: str) -> str | None:
    """Such as CST: a name in the cell that only the `timezone` setting can explain."""
    return as_written(cell, "dmy")[1] or as_written(cell, "mdy")[1]


def is_time_of_day(cell: str) -> bool:
    return len(cell) <= _LONGEST_DATE and _CLOCK.match(cell.lower()) is not None


def is_date(cell: str) -> bool:
    return any(as_written(cell, order)[0] for order in _ORDERS)


def order_shown_by(cell: str) -> str | None:
    """The one order in which the cell is a date, if there is just one."""
    fitting = [order for order in _ORDERS if as_written(cell, order)[0]]
    return fitting[0] if len(fitting) == 1 else None


def needs_order(cell: str) -> bool:
    return as_written(cell, None)[0] is None and is_date(cell)


def zone_named(name: str) -> tzinfo:
    """Such as Europe/Berlin or -08:00. Raises ValueError if there is none."""
    if offset := _OFFSET.fullmatch(name):
        return _fixed_zone(offset)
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
    found = _ZONE_IN_A_HEADING.search(heading.replace("_", " "))
    return None if found is None else _fixed_zone(found) if found[1] else UTC


def _fixed_zone(offset: re.Match[str]) -> tzinfo:
    size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return timezone(-size if offset[1] == "-" else size)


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
