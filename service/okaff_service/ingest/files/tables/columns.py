"""Decide which of a table's columns hold the stream id, the time and the numbers."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.dates import is_date, is_time_of_day
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.day_parts import DayPart, are_day_numbers, are_days, day_part
from okaff_service.ingest.files.tables.header import unnumbered
from okaff_service.ingest.files.tables.numbers import count_numbers
from okaff_service.ingest.roles import (
    matches,
    may_be_state,
    plain_name,
    usual_time_name,
    why_no_channel,
)
from okaff_service.ingest.times import parse_time_ms
from okaff_service.setting_types import suggestion

_ROW_NUMBER = re.compile(r"unnamed\d+|index|row|rownumber|record(number|no)?|entryid|#")
_TIME_WORD = re.compile(
    r"(ts|time|timestamp|t_?stamp|date|zeit|datum|elapsed)(\s*[\[(].*|[ _](utc|local|s|ms))?|year",
    re.I,
)
_BOOLEANS = {"true": True, "false": False}
_EPOCH_DIGITS = 9
"""A count of seconds since 1970 has this many digits or more, and one since midnight fewer."""
_LATEST_MS = datetime(2200, 1, 1, tzinfo=UTC).timestamp() * 1e3
"""A count that would be later than this gives way to a column of dates."""
_CELLS_JUDGED = 100
"""A column's type is judged by about this many cells, spread over the sample."""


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
    header: list[str],
    rows: list[list[str]],
    cells: list[list[str]],
    settings: DecodingSettings,
    partitions: Collection[str] = (),
) -> Columns:
    """`rows` is a sample, and `cells` its columns without the empty ones.

    The columns of a folder's `partitions` are no channels, and give the time only if no other does.
    """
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
    numeric = [p for p in undated if not cells[p] or holds_numbers(cells[p])]
    in_paths = [place for place in free if header[place] in partitions]
    numeric = [p for p in numeric if p not in in_paths]
    part = day = None
    if settings.time_field:
        time = [names.index(settings.time_field)]
    else:
        counted = [p for p in numeric if cells[p] and names[p] not in settings.include]
        stored = [p for p in dated if p not in in_paths]
        if (found := _time_columns(names, cells, stored, counted)) and _holds_days(cells[found[0]]):
            dated = stored
        time = _time_columns(names, cells, dated, counted)
        _check_one_time(names, time, rows)
        others = [p for p in free if cells[p] and names[p] not in settings.include]
        if len(time) < 2 and (day := _day_column(names, cells, dated, counted)) is not None:
            parts = (day_part(names[p], p, day, rows) for p in others if p != day)
            if part := next(filter(None, parts), None):
                time = [day, part.place]
    named = [p for p in free if p not in time and names[p]]
    measured = {p for p in numeric if _may_be_measured(names[p])}
    numbers = [p for p in named if p in measured or names[p] in settings.include]
    states = [p for p in named if p not in measured and matches(names[p], settings.states)]
    states += [p for p in numbers if not cells[p] and matches(names[p], settings.states)]
    numbers = [p for p in numbers if p not in states]
    if not numbers and not states:  # the decoder takes a lone boolean
        states = [p for p in named if all(cell.lower() in _BOOLEANS for cell in cells[p])]
    texts = sorted(set(named).difference(numbers, states))
    return Columns(names, ids, time, numbers, states, texts, part, time == [day])


def quality_column(columns: Columns, settings: DecodingSettings) -> int | None:
    """The column of words such as Good and Bad, in a historian's table of one value a row.

    Beside several channels it may as well judge the product, and so counts only if it is named.
    """
    wanted = (settings.item_quality or "quality").casefold()
    found = (place for place in columns.texts if columns.names[place].casefold() == wanted)
    is_used = settings.item_quality or len(columns.numbers) == 1
    return next(
        (p for p in found if is_used and not matches(columns.names[p], settings.exclude)), None
    )


def state_in(cell: str) -> bool | str | None:
    return _BOOLEANS.get(cell.lower(), cell or None)


def likely_states(columns: Columns, cells: list[list[str]]) -> list[str]:
    changing = (p for p in columns.texts if len(set(cells[p])) > 1)
    return [columns.names[p] for p in changing if may_be_state(columns.names[p], cells[p])]


def _may_be_measured(name: str) -> bool:
    """The decoder judges the other names, but would not know `id#2` for an id."""
    own = unnumbered(name)
    return not (
        _ROW_NUMBER.fullmatch(plain_name(own) or own) or (own != name and why_no_channel(own))
    )


def _holds_days(cells: list[str]) -> bool:
    """Whether a column of times says the day too, and not only the time since midnight."""
    return not is_time_of_day(cells[0]) and (
        is_date(cells[0]) or len(cells[0].partition(".")[0]) >= _EPOCH_DIGITS
    )


def _check_one_time(names: list[str], time: list[int], rows: list[list[str]]) -> None:
    """Some trend exports give each channel a time column of its own, all under one name."""
    for place in time:
        for other, name in enumerate(names):
            is_twin = name != names[place] and unnumbered(name) == unnumbered(names[place])
            if is_twin and any(row[other] not in ("", row[place]) for row in rows):
                raise Unreadable(
                    f"its columns {names[place]} and {name} hold different times; "
                    "choose one with --time-field, and its channels with --include"
                )


def _time_columns(
    names: list[str], cells: list[list[str]], dated: list[int], counted: list[int]
) -> list[int]:
    clocks = [p for p in dated if is_time_of_day(cells[p][0])]
    moments = sorted(set(dated).difference(clocks))
    days = [p for p in moments if ":" not in cells[p][0]]
    if clocks and days and len(dated) == len(clocks) + len(days):
        return [days[0], clocks[0]]
    if moments:
        counted = [p for p in counted if not _is_far_ahead(cells[p][0])]
    for places in (moments, counted):
        if usual := usual_time_name(names[p] for p in places):
            return [names.index(usual)]
    return dated[:1] or [p for p in counted if _TIME_WORD.fullmatch(names[p])][:1]


def _is_far_ahead(count: str) -> bool:
    """Then it counts from some other start, as Time_ms does in the logs of Siemens's panels."""
    return (parse_time_ms(re.split("[.,]", count)[0]) or 0) > _LATEST_MS


def _day_column(
    names: list[str], cells: list[list[str]], dated: list[int], counted: list[int]
) -> int | None:
    """The first that holds whole days, unless another holds whole times."""
    moments = [p for p in dated if not is_time_of_day(cells[p][0])]
    if not all(are_days(cells[p]) for p in moments):
        return None
    return next(iter(moments or [p for p in counted if are_day_numbers(names[p], cells[p])]), None)


def holds_numbers(cells: list[str]) -> bool:
    return _mostly(cells, count_numbers)


def _count_dates(cells: list[str]) -> int:
    return sum(map(is_date, cells))


def _mostly(sample: list[str], count: Callable[[list[str]], int]) -> bool:
    judged = sample[:: 1 + len(sample) // _CELLS_JUDGED]
    return bool(judged) and 2 * count(judged) >= len(judged)


def _advice(name: str, names: list[str]) -> str:
    return suggestion(name, names) or f"; its columns are {', '.join(filter(None, names[:20]))}"
