"""Decide which of a table's columns hold the stream id, the time and the numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.dates import is_date, is_time_of_day
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.day_parts import DayPart, are_day_numbers, are_days, day_part
from okaff_service.ingest.files.tables.numbers import count_numbers
from okaff_service.ingest.roles import (
    is_like_an_id,
    matches,
    may_be_state,
    plain_name,
    usual_time_name,
)
from okaff_service.setting_types import suggestion

_ROW_NUMBER = re.compile(r"unnamed\d+|index|row|rownumber|record(number|no)?|#")
_TIME_WORD = re.compile(
    r"(ts|time|timestamp|date|zeit|datum|elapsed)(\s*[\[(].*|[ _](utc|local|s|ms))?|year", re.I
)
_BOOLEANS = {"true": True, "false": False}
_CELLS_JUDGED = 100
"""A column's type is judged by about this many cells, spread over the sample."""
_MOST_DISTINCT_TIMES = 0.75
"""If fewer than this share of the rows have distinct times, several sensors may share the file."""
_LEAST_TOLD_APART = 0.95
"""A column is suggested as the id if, with the time, it makes this share of the rows distinct."""


@dataclass(frozen=True)
class Columns:
    """Places in a row. `names` are spelt as the settings spell them, whatever the file's case."""

    names: list[str]
    ids: list[int]
    time: list[int]  # none, one, or a date and a time of day
    numbers: list[int]
    states: list[int]
    texts: list[int]
    day_part: DayPart | None  # set if the two cells of the time are added, and not read as one text
    is_daily: bool  # the time that was found is a date alone


def choose_columns(
    header: list[str], rows: list[list[str]], cells: list[list[str]], settings: DecodingSettings
) -> Columns:
    """`rows` is a sample, and `cells` its columns without the empty ones."""
    id_fields = settings.id_fields()
    required = [*id_fields, *filter(None, [settings.time_field])]
    given = (*settings.exclude, *settings.include, *settings.states, *required)
    spelt = {name.casefold(): name for name in given}
    exact = set(header).intersection(spelt.values())
    names = [name if (own := spelt.get(name.casefold(), name)) in exact else own for name in header]
    for name in required:
        if name not in names:
            raise Unreadable(f"it has no column {name}{_advice(name, names)}")
    if settings.include and not any(matches(name, settings.include) for name in names):
        wanted = settings.include[0]
        raise Unreadable(f"no column matches --include {wanted}{_advice(wanted, names)}")

    ids = [names.index(name) for name in id_fields]
    free = [place for place in range(len(names)) if place not in ids]
    dated = [p for p in free if _mostly(cells[p], _count_dates)]
    # An empty column may fill up further down.
    undated = sorted(set(free).difference(dated))
    numeric = [p for p in undated if not cells[p] or _mostly(cells[p], count_numbers)]
    part = day = None
    if settings.time_field:
        time = [names.index(settings.time_field)]
    else:
        counted = [p for p in numeric if cells[p] and names[p] not in settings.include]
        time = _time_columns(names, cells, dated, counted)
        others = [p for p in free if cells[p] and names[p] not in settings.include]
        if len(time) < 2 and (day := _day_column(names, cells, dated, counted)) is not None:
            parts = (day_part(names[p], p, day, rows) for p in others if p != day)
            if part := next(filter(None, parts), None):
                time = [day, part.place]
    named = [p for p in free if p not in time and names[p]]
    measured = {p for p in numeric if not _ROW_NUMBER.fullmatch(plain_name(names[p]) or names[p])}
    numbers = [p for p in named if p in measured or names[p] in settings.include]
    states = [p for p in named if p not in measured and matches(names[p], settings.states)]
    states += [p for p in numbers if not cells[p] and matches(names[p], settings.states)]
    numbers = [p for p in numbers if p not in states]
    if not numbers and not states:  # the decoder takes a lone boolean
        states = [p for p in named if all(cell.lower() in _BOOLEANS for cell in cells[p])]
    texts = sorted(set(named).difference(numbers, states))
    return Columns(names, ids, time, numbers, states, texts, part, time == [day])


def state_in(cell: str) -> bool | str | None:
    return _BOOLEANS.get(cell.lower(), cell or None)


def likely_states(columns: Columns, cells: list[list[str]]) -> list[str]:
    changing = (p for p in columns.texts if len(set(cells[p])) > 1)
    return [columns.names[p] for p in changing if may_be_state(columns.names[p], cells[p])]


def likely_id(columns: Columns, rows: list[list[str]], cells: list[list[str]]) -> str | None:
    """A column that suggests that the rows are of several sensors."""
    for name, sample in zip(columns.names, cells, strict=True):
        if is_like_an_id(name) and 1 < len(set(sample)) < len(sample):
            return name
    # Whatever it is called, it tells apart the rows that share a time.
    times = list(map(itemgetter(*columns.time), rows)) if columns.time else []
    if len(set(times)) < _MOST_DISTINCT_TIMES * len(times):
        for place in columns.texts:
            labels = [row[place] for row in rows]
            pairs = set(zip(times, labels, strict=True))
            if 2 * len(set(labels)) <= len(rows) and len(pairs) >= _LEAST_TOLD_APART * len(rows):
                return columns.names[place]
    return None


def _time_columns(
    names: list[str], cells: list[list[str]], dated: list[int], counted: list[int]
) -> list[int]:
    clocks = [p for p in dated if is_time_of_day(cells[p][0])]
    moments = sorted(set(dated).difference(clocks))
    days = [p for p in moments if ":" not in cells[p][0]]
    if clocks and days and len(dated) == len(clocks) + len(days):
        return [days[0], clocks[0]]
    for places in (moments, counted):
        if usual := usual_time_name(names[p] for p in places):
            return [names.index(usual)]
    return dated[:1] or [p for p in counted if _TIME_WORD.fullmatch(names[p])][:1]


def _day_column(
    names: list[str], cells: list[list[str]], dated: list[int], counted: list[int]
) -> int | None:
    """The first that holds whole days, unless another holds whole times."""
    moments = [p for p in dated if not is_time_of_day(cells[p][0])]
    if not all(are_days(cells[p]) for p in moments):
        return None
    return next(iter(moments or [p for p in counted if are_day_numbers(names[p], cells[p])]), None)


def _count_dates(cells: list[str]) -> int:
    return sum(map(is_date, cells))


def _mostly(sample: list[str], count: Callable[[list[str]], int]) -> bool:
    judged = sample[:: 1 + len(sample) // _CELLS_JUDGED]
    return bool(judged) and 2 * count(judged) >= len(judged)


def _advice(name: str, names: list[str]) -> str:
    return suggestion(name, names) or f"; its columns are {', '.join(filter(None, names[:20]))}"
