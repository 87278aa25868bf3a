"""Rows of cells: each row becomes a JSON object of its id, its time and its numbers."""

import re
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import chain, dropwhile, islice, repeat
from operator import itemgetter
from typing import Any

from pydantic_core import to_json

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import FileOptions, Remarks, Unreadable
from okaff_service.ingest.files.tables.columns import (
    choose_columns,
    likely_id,
    likely_states,
    state_in,
)
from okaff_service.ingest.files.tables.day_parts import is_named_as_time
from okaff_service.ingest.files.tables.layout import Header, Row, find_header, tidy_name
from okaff_service.ingest.files.tables.numbers import (
    NumberColumn,
    decimal_marks,
    is_nothing,
    is_number,
)
from okaff_service.ingest.files.tables.time_column import TimeColumn, settle_order
from okaff_service.ingest.readings import MAX_OTHER_FIELDS
from okaff_service.ingest.roles import matches, why_no_channel
from okaff_service.ingest.zones import zone_in_heading

SEVERAL_SENSORS = "If the rows are of several sensors"
_SAMPLE_ROWS = 1_000
"""The header, the columns and the decimal marks are judged by this many rows."""
_SAMPLE_CELLS = 100_000
"""A wide table's sample ends sooner, at this many cells, to bound the time and memory."""
_LEAST_SAMPLE_ROWS = 40
"""Even the widest table's sample has this many rows, to reach past any title rows."""
_CELLS_AT_ONCE = 100_000
"""Rows are converted about this many cells at a time, which bounds the memory."""
_ROWS_COUNTED = 2
"""A table is refused as too wide only if this many rows are, since one may be a stray line."""
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum|summe|gesamt|average|mean", re.IGNORECASE)
_RULE = re.compile(r"[-=_*:+ ]*")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first"}

Message = tuple[int, bytes | None, bytes]  # (line number, key, value)


class TableReader:
    """Judges a table by its first rows. Raises `Unreadable`, here or while it is read.

    `header` is given where the source keeps its columns' names apart from its rows.
    """

    def __init__(
        self,
        rest: Iterator[Row],
        settings: DecodingSettings,
        options: FileOptions,
        remarks: Remarks,
        header: Header | None = None,
    ) -> None:
        self._remarks, self._options = remarks, options
        remarks.is_table = True
        self._time_name = settings.time_field or "ts"
        self._delimiter = options.delimiter or ""
        first_line = options.header_row or 0
        sample = _sample(rest := dropwhile(lambda row: row[0] < first_line, rest))
        if not sample:
            raise Unreadable("it has no rows" + (f" from line {first_line}" if first_line else ""))
        _check_width(sample, settings)
        header = header or find_header(sample, options.header_row)
        self._header, sample = header.names, sample[header.first_row :]
        width = len(header.names)
        too_wide = [row for row in sample if any(row[1][width:])]
        if 2 * len(too_wide) > len(sample):
            line, widest = too_wide[0]
            advice = "--delimiter names another" if options.delimiter else "see --header-row"
            raise Unreadable(f"line {line}: {self._too_wide(widest)}; {advice}")
        sound = [row + [""] * (width - len(row)) for _, row in sample if not any(row[width:])]
        cells = [[row[p] for row in sound if not is_nothing(row[p])] for p in range(width)]

        self._columns = columns = choose_columns(header.names, sound, cells, settings)
        marks = {p: decimal_marks(cells[p]) for p in (*columns.numbers, *columns.time)}
        self._marks = {p: count.most_common(1)[0][0] for p, count in marks.items() if count}
        seen = set(self._marks.values())
        self._shared_mark = seen.pop() if len(seen) == 1 else None
        self._numbers = [(p, self._number_column(p, cells[p])) for p in columns.numbers]
        self._time: TimeColumn | None = None
        self._last_time: Any = None
        self._last_day = ""
        self._rows: Iterable[Row] = chain(sample, rest)
        if columns.time:
            first = columns.time[0]
            numbers = self._number_column(first, cells[first])
            zone = zone_in_heading(" ".join(columns.names[p] for p in columns.time))
            self._time = TimeColumn(
                columns.names[first], cells[first], numbers, zone or settings.zone()
            )
            self._time.order = settings.date_order
            if settings.date_order is None:
                self._time.order, self._rows = settle_order(sample, rest, self._date_cell)
        self._describe(sound, cells, settings)

    def messages(self, key: bytes | None) -> Iterator[Message]:
        """Rows are read a column at a time, which is far quicker."""
        return chain.from_iterable(self._chunks(key))

    def _chunks(self, key: bytes | None) -> Iterator[Iterator[Message]]:
        rows, count = iter(self._rows), min(1 + _CELLS_AT_ONCE // len(self._header), _SAMPLE_ROWS)
        while some := list(islice(rows, count)):
            with self._remarks.in_order():
                messages = self._messages(some, key)
            yield messages

    def _messages(self, rows: list[Row], key: bytes | None) -> Iterator[Message]:
        times = self._plain_times(rows)
        if times is None:
            rows, times = self._readings_among(rows)
        if not rows:
            return iter(())
        self._last_time = times[-1]
        lines, cells = zip(*rows, strict=True)
        columns = list(zip(*cells, strict=False))
        if self._time:
            self._last_day = cells[-1][self._columns.time[0]] or self._last_day
        fields: dict[str, Iterable[bytes]] = {}
        for place in self._columns.ids:
            ids = {cell: to_json(tidy_name(cell)) for cell in set(columns[place])}
            fields[self._columns.names[place]] = map(ids.__getitem__, columns[place])
        for place in self._columns.states:
            fields[self._columns.names[place]] = map(to_json, map(state_in, columns[place]))
        for place, column in self._numbers:
            own = columns[place]
            numbers = column.read_plain(own) or list(map(self._number, lines, repeat(column), own))
            fields[column.name] = _each_as_json(numbers)
        if self._time:
            fields[self._time_name] = _each_as_json(times)
        form = b"{%s}" % b",".join(to_json(name).replace(b"%", b"%%") + b":%s" for name in fields)
        values = zip(*fields.values(), strict=True) if fields else repeat((), len(lines))
        return zip(lines, repeat(key), map(form.__mod__, values))

    def _plain_times(self, rows: list[Row]) -> list[Any] | None:
        """The rows' times, by a quick path. None unless every row is complete and plainly dated."""
        cells = list(map(itemgetter(1), rows))
        if not self._time or self._columns.day_part or set(map(len, cells)) != {len(self._header)}:
            return None
        written = map(itemgetter(*self._columns.time), cells)
        return self._time.read_plain(
            list(written if len(self._columns.time) == 1 else map(" ".join, written))
        )

    def _readings_among(self, rows: list[Row]) -> tuple[list[Row], list[Any]]:
        """The rows that are readings, padded to the header's width, and their times."""
        width, time, readings, times = len(self._header), self._last_time, [], []
        for line, cells in rows:
            if any(cells[width:]):
                self._remarks.bad_row(line, self._too_wide(cells))
                continue
            cells += [""] * (width - len(cells))
            self._fill_day(cells)
            own, written = None, self._time_cell(cells) if self._time else ""
            if self._time and written:
                own = self._own_time(self._time, line, cells, written)
            if own is None and self._is_no_reading(line, cells, written):
                continue
            # A row with no time of its own has that of the row above, as in a merged cell.
            time = time if own is None else own
            readings.append((line, cells))
            times.append(time)
        return readings, times

    def _own_time(self, column: TimeColumn, line: int, cells: list[str], written: str) -> Any:
        ids = tuple(tidy_name(cells[p]) for p in self._columns.ids)
        if (part := self._columns.day_part) is None:
            return column.read(line, written, ids)
        span = timedelta() if is_nothing(cells[part.place]) else part.read(cells[part.place])
        return None if span is None else column.read_after(line, self._date_cell(cells), span, ids)

    def _fill_day(self, cells: list[str]) -> None:
        """A column of dates may have each only once, beside the day's first time."""
        if len(self._columns.time) == 2 and cells[self._columns.time[1]]:
            day = self._columns.time[0]
            cells[day] = self._last_day = cells[day] or self._last_day

    def _number(self, line: int, column: NumberColumn, cell: str) -> float | None:
        try:
            number = column.read(cell)
        except Unreadable as error:
            raise Unreadable(f"line {line}: {error}") from None
        if number is None and not is_nothing(cell):
            self._remarks.bad_cell(line, column.name, cell)
        return number

    def _is_no_reading(self, line: int, cells: list[str], time: str) -> bool:
        if cells == self._header or cells[0].startswith("# ") or _RULE.fullmatch("".join(cells)):
            return True
        label = next(filter(None, cells))
        if _SUMMARY.fullmatch(label) and (
            self._time or cells.index(label) not in self._columns.ids
        ):
            self._remarks.bad_row(line, f"the {label!r} row is left out")
        elif not is_nothing(time):
            self._remarks.bad_row(line, f"{time[:60]!r} is not a time")
        else:
            return False
        return True

    def _time_cell(self, cells: list[str]) -> str:
        return " ".join([cells[p] for p in self._columns.time if p < len(cells)]).strip()

    def _date_cell(self, cells: list[str]) -> str:
        return "".join(cells[p] for p in self._columns.time[:1] if p < len(cells))

    def _number_column(self, place: int, sample: list[str]) -> NumberColumn:
        mark = self._options.decimal or self._marks.get(place, self._shared_mark)
        return NumberColumn(self._columns.names[place], sample, mark, self._delimiter)

    def _too_wide(self, cells: list[str]) -> str:
        separated = f" separated by {self._delimiter!r}" if self._options.delimiter else ""
        return f"{len(cells)} cells under {len(self._header)} columns{separated}"

    def _mention_unjoined(self) -> None:
        for place, name in enumerate(self._columns.names):
            if place not in self._columns.time and is_named_as_time(name):
                self._remarks.say(
                    f"{name} is not part of the time. If it counts from midnight, put its unit in "
                    f"its heading, as in '{name} (s)'; if from 1970, give --time-field {name}"
                )

    def _describe(
        self, rows: list[list[str]], cells: list[list[str]], settings: DecodingSettings
    ) -> None:
        say, columns = self._remarks.say, self._columns
        if self._time is None:
            say("Time column: none found; --time-field names one.")
        else:
            name = " and ".join(columns.names[p] or f"column {p + 1}" for p in columns.time)
            spelling = self._time.spelling or _ORDER_WORDS.get(self._time.order or "")
            say(f"Time column: {name}" + (f", read as {spelling}" if spelling else ""))
            if columns.is_daily:
                self._mention_unjoined()
            if self._time.zone:
                say(f"Times that name no zone are in {self._time.zone}.")
        watched = {*settings.include, *settings.states}
        by_name = filter(why_no_channel, (column.name for _, column in self._numbers))
        others = [columns.names[p] for p in columns.texts]
        if others := others + [name for name in by_name if name not in watched]:
            say(f"Not measurements: {', '.join(others[:20])}")
        for pattern in (*settings.include, *settings.exclude, *settings.states):
            if not any(matches(name, [pattern]) for name in columns.names):
                say(f"No column matches {pattern}.")
        name_of_ids = None if columns.ids else likely_id(columns, rows, cells)
        if name_of_ids:
            say(f"{SEVERAL_SENSORS}, add --key {name_of_ids}")
            self._remarks.suggested[SEVERAL_SENSORS.lower()] = {"id_field": name_of_ids}
        if states := [name for name in likely_states(columns, cells) if name != name_of_ids]:
            text = "these hold one of a few names, and could be watched too"
            self._remarks.suggested[text] = {"states": [*settings.states, *states]}


def _each_as_json(values: list[Any]) -> list[bytes]:
    """Each value's JSON. They are numbers, times and nulls, so none holds a comma."""
    return to_json(values)[1:-1].split(b",")


def _check_width(sample: list[Row], settings: DecodingSettings) -> None:
    """Judging each column takes long, so a table whose rows would all be rejected stops here."""
    most = settings.max_channels + MAX_OTHER_FIELDS
    rows = [cells for _, cells in sample[len(sample) // 2 :][:_ROWS_COUNTED]]
    if (numbers := min(sum(map(is_number, cells)) for cells in rows)) > most:
        raise Unreadable(
            f"it has {numbers:,} columns of numbers, and max_channels is "
            f"{settings.max_channels:,}; raise it, or transpose a table whose rows are the sensors"
        )


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row[1])
        if len(sample) >= (_SAMPLE_ROWS if cells < _SAMPLE_CELLS else _LEAST_SAMPLE_ROWS):
            break
    return sample
