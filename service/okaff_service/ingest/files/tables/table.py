"""Write each row of a table as a message: a JSON object of its id, its time and its numbers."""

import re
from collections.abc import Iterator
from itertools import chain, dropwhile, repeat
from typing import Any

from pydantic_core import to_json

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import FileOptions, Message, Remarks, Unreadable
from okaff_service.ingest.files.tables.columns import (
    choose_columns,
    likely_id,
    likely_states,
    state_in,
)
from okaff_service.ingest.files.tables.day_parts import is_named_as_time
from okaff_service.ingest.files.tables.header import find_header, tidy_name
from okaff_service.ingest.files.tables.numbers import (
    is_nothing,
    is_number,
    number_columns,
)
from okaff_service.ingest.files.tables.rows import Row
from okaff_service.ingest.files.tables.time_column import TimeColumn
from okaff_service.ingest.readings import MAX_OTHER_FIELDS
from okaff_service.ingest.roles import matches, why_no_channel

SEVERAL_SENSORS = "If the rows are of several sensors"
_SAMPLE_ROWS = 1_000
"""The header, the columns and the decimal marks are judged by this many rows."""
_SAMPLE_CELLS = 100_000
"""A wide table's sample ends sooner, at this many cells, to bound the time and memory."""
_LEAST_SAMPLE_ROWS = 40
"""Even the widest table's sample has this many rows, to reach past any title rows."""
_ROWS_COUNTED = 2
"""A table is refused as too wide only if this many rows are, since one may be a stray line."""
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum|summe|gesamt|average|mean", re.IGNORECASE)
_RULE = re.compile(r"[-=_*:+ ]*")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first"}


class TableReader:
    """Judges a table by its first rows. Raises `Unreadable`, here or while it is read.

    `names` are given where the source keeps those of its columns apart from its rows.
    """

    def __init__(
        self,
        rest: Iterator[Row],
        settings: DecodingSettings,
        options: FileOptions,
        remarks: Remarks,
        names: list[str] | None = None,
    ) -> None:
        self._remarks, self._delimiter = remarks, options.delimiter
        remarks.is_table = True
        self._time_name = settings.time_field or "ts"
        first_line = options.header_row or 0
        sample = _some(rest := dropwhile(lambda row: row[0] < first_line, rest))
        if not sample:
            raise Unreadable("it has no rows" + (f" from line {first_line}" if first_line else ""))
        _check_width(sample, settings)
        self._header, first_row = (names, 0) if names else find_header(sample, options.header_row)
        sample, width = sample[first_row:], len(self._header)
        too_wide = [row for row in sample if any(row[1][width:])]
        if 2 * len(too_wide) > len(sample):
            line, widest = too_wide[0]
            advice = "--delimiter names another" if options.delimiter else "see --header-row"
            raise Unreadable(f"line {line}: {self._too_wide(widest)}; {advice}")
        sound = [row + [""] * (width - len(row)) for _, row in sample if not any(row[width:])]
        cells = [[row[p] for row in sound if not is_nothing(row[p])] for p in range(width)]

        self._columns = columns = choose_columns(self._header, sound, cells, settings)
        places = (*columns.numbers, *columns.time)
        readers = number_columns({p: (columns.names[p], cells[p]) for p in places}, options)
        self._numbers = [(p, readers[p]) for p in columns.numbers]
        self._time: TimeColumn | None = None
        self._rows: Iterator[Row] = chain(sample, rest)
        if columns.time:
            first = columns.time[0]
            self._time = TimeColumn(columns, cells[first], readers[first], settings.time_reader())
            self._rows = self._time.settle_order(sample, rest)
        self._describe(sound, cells, settings)

    def messages(self, key: bytes | None) -> Iterator[Message]:
        time, width = None, len(self._header)
        while rows := _some(self._rows):
            times = self._time.read_ordinary(rows) if self._time else repeat(None)
            for (line, cells), own in zip(rows, times, strict=False):
                if len(cells) != width:
                    if any(cells[width:]):
                        self._remarks.bad_row(line, self._too_wide(cells))
                        continue
                    cells += [""] * (width - len(cells))
                fields: dict[str, Any] = {}
                for place in self._columns.ids:
                    fields[self._columns.names[place]] = tidy_name(cells[place])
                if own is None and self._time:
                    own = self._time.read(line, cells, tuple(fields.values()))
                if own is None and self._is_no_reading(line, cells):
                    continue
                # A row with no time of its own has that of the row above, as in a merged cell.
                time = time if own is None else own
                self._add_channels(fields, line, cells)
                if self._time:
                    fields[self._time_name] = time
                yield line, key, to_json(fields)

    def _add_channels(self, fields: dict[str, Any], line: int, cells: list[str]) -> None:
        for place in self._columns.states:
            fields[self._columns.names[place]] = state_in(cells[place])
        for place, column in self._numbers:
            try:
                number = fields[column.name] = column.read(cells[place])
            except Unreadable as error:
                raise Unreadable(f"line {line}: {error}") from None
            if number is None and not is_nothing(cells[place]):
                self._remarks.bad_cell(line, column.name, cells[place])

    def _is_no_reading(self, line: int, cells: list[str]) -> bool:
        if cells == self._header or cells[0].startswith("# ") or _RULE.fullmatch("".join(cells)):
            return True
        label = next(filter(None, cells))
        if _SUMMARY.fullmatch(label) and (
            self._time or cells.index(label) not in self._columns.ids
        ):
            self._remarks.bad_row(line, f"the {label!r} row is left out")
        elif self._time and not is_nothing(time := self._time.text(cells)):
            self._remarks.bad_row(line, f"{time[:60]!r} is not a time")
        else:
            return False
        return True

    def _too_wide(self, cells: list[str]) -> str:
        separated = f" separated by {self._delimiter!r}" if self._delimiter else ""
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
            spelling = self._time.spelling or _ORDER_WORDS.get(self._time.times.order or "")
            say(f"Time column: {name}" + (f", read as {spelling}" if spelling else ""))
            if columns.is_daily:
                self._mention_unjoined()
            if self._time.times.zone:
                say(f"Times that name no zone are in {self._time.times.zone}.")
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


def _check_width(sample: list[Row], settings: DecodingSettings) -> None:
    """Judging each column takes long, so a table whose rows would all be rejected stops here."""
    most = settings.max_channels + MAX_OTHER_FIELDS
    rows = [cells for _, cells in sample[len(sample) // 2 :][:_ROWS_COUNTED]]
    if (numbers := min(sum(map(is_number, cells)) for cells in rows)) > most:
        raise Unreadable(
            f"it has {numbers:,} columns of numbers, and max_channels is "
            f"{settings.max_channels:,}; raise it, or transpose a table whose rows are the sensors"
        )


def _some(rows: Iterator[Row]) -> list[Row]:
    """The next rows, as many as are held in memory at once."""
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row[1])
        if len(sample) >= (_SAMPLE_ROWS if cells < _SAMPLE_CELLS else _LEAST_SAMPLE_ROWS):
            break
    return sample
