"""Write each row of a table as a message: a JSON object of its id, its time and its numbers."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from itertools import chain, dropwhile, islice, repeat
from typing import Any

from pydantic_core import to_json

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import FileOptions, Message, Remarks, Unreadable
from okaff_service.ingest.files.tables.columns import (
    choose_columns,
    likely_states,
    quality_column,
    state_in,
)
from okaff_service.ingest.files.tables.day_parts import is_named_as_time
from okaff_service.ingest.files.tables.header import (
    column_names,
    declared_order,
    find_header,
    tidy_name,
)
from okaff_service.ingest.files.tables.numbers import is_nothing, is_number, number_columns
from okaff_service.ingest.files.tables.rows import UNSAVED_FORMULA, Row
from okaff_service.ingest.files.tables.series import (
    Dated,
    SeriesColumns,
    by_series,
    label_columns,
    series_id,
)
from okaff_service.ingest.files.tables.time_column import TimeColumn
from okaff_service.ingest.readings import MAX_OTHER_FIELDS
from okaff_service.ingest.roles import matches, usual_time_name, why_no_channel
from okaff_service.ingest.shapes.known import NAMED_LIST
from okaff_service.ingest.times import parse_time_ms

SEVERAL_SENSORS = "If the rows are of several sensors"
_SAMPLE_ROWS = 1_000
"""The header, the columns and the decimal marks are judged by this many rows."""
_SAMPLE_CELLS = 100_000
"""A wide table's sample ends sooner, at this many cells, to bound the time and memory."""
_CHARACTERS_A_CELL = 128
"""Toward the size of a sample, so many characters count as one more cell."""
_LEAST_SAMPLE_ROWS = 40
"""Even the widest table's sample has this many rows, to reach past any title rows."""
_SERIES_CELLS = 250_000
"""Series are looked for in this many cells, since many exports give one whole before the next."""
_ROWS_COUNTED = 2
"""A table is refused as too wide only if this many rows are, since one may be a stray line."""
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?:?|sum|summe|gesamt|average|mean", re.IGNORECASE)
_RULE = re.compile(r"[-=_*:+ ]*")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first"}


class TableReader:
    """Judges a table by its first rows. Raises `Unreadable`, here or while it is read.

    `names` are given where the source keeps those of its columns apart from its rows, and
    `partitions` has the values of the columns by which a folder is divided.
    """

    def __init__(
        self,
        rest: Iterator[Row],
        settings: DecodingSettings,
        options: FileOptions,
        remarks: Remarks,
        names: list[str] | None = None,
        partitions: Mapping[str, Collection[str]] | None = None,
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
        headings, sample, width = sample[:first_row], sample[first_row:], len(self._header)
        too_wide = [row for row in sample if any(row[1][width:])]
        if 2 * len(too_wide) > len(sample):
            line, widest = too_wide[0]
            advice = "--delimiter names another" if options.delimiter else "see --header-row"
            raise Unreadable(f"line {line}: {self._too_wide(widest)}; {advice}")
        sound = [row + [""] * (width - len(row)) for _, row in sample if not any(row[width:])]
        cells = [[row[p] for row in sound if not is_nothing(row[p])] for p in range(width)]

        columns = choose_columns(self._header, sound, cells, settings, partitions or ())
        self._time: TimeColumn | None = None
        self._rows: Iterator[Row] = chain(sample, rest)
        places = (*columns.numbers, *columns.time)
        readers = number_columns({p: (columns.names[p], cells[p]) for p in places}, options)
        if columns.time:
            first, times = columns.time[0], settings.time_reader()
            self._time = TimeColumn(columns, cells[first], readers[first], times, options.day_zero)
            order = declared_order(row[first] for _, row in headings if first < len(row))
            self._rows = self._time.settle_order(sample, rest, order)

        self._series, self._keys, aliases = None, [], []
        if labels := label_columns(columns, settings):
            ahead = self._look_ahead()
            if not columns.ids:
                self._series = SeriesColumns(columns, labels, self._dated(ahead), partitions or {})
                self._keys, aliases = self._series.keys, self._series.aliases
            columns = by_series(columns, [*self._keys, *aliases], (row for _, row in ahead))
            late = {
                p: (
                    columns.names[p],
                    list(islice((r[p] for _, r in ahead if is_number(r[p])), _SAMPLE_ROWS)),
                )
                for p in columns.numbers
                if p not in readers
            }
            readers |= number_columns(late, options)
        self._columns, self._numbers = columns, [(p, readers[p]) for p in columns.numbers]
        self._quality = replace(NAMED_LIST, good=tuple(map(str.lower, settings.good_quality)))
        self._quality_place = quality_column(columns, settings)
        self._unsaved: set[int] = set()
        self._describe(cells, settings)

    def messages(self, key: bytes | None) -> Iterator[Message]:
        """`key` is that of the rows which name no series."""
        time, width, quality = None, len(self._header), self._quality_place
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
                name = series_id(cells, self._keys) if self._keys else None
                series = tuple(fields.values()) if fields else name
                if own is None and self._time:
                    own = self._time.read(line, cells, series)
                if own is None and self._is_no_reading(line, cells):
                    continue
                if self._delimiter is None and UNSAVED_FORMULA in cells:
                    self._tell_of_formulas(line, cells)
                if self._series:
                    self._series.check(line, own, cells)
                # A row with no time of its own has that of the row above, as in a merged cell.
                time = time if own is None else own
                if quality is not None and self._is_bad(cells[quality]):
                    continue
                if not self._add_channels(fields, line, cells, series):
                    continue
                if self._time:
                    fields[self._time_name] = time
                yield line, name.encode() if name else key, to_json(fields)

    def _look_ahead(self) -> list[Row]:
        """The first rows that fit under the header, each filled up to it."""
        width = len(self._header)
        rows = _some(self._rows, _SERIES_CELLS, _SERIES_CELLS)
        self._rows = chain(iter(rows), self._rows)
        return [
            row if len(row[1]) >= width else (row[0], row[1] + [""] * (width - len(row[1])))
            for row in rows
            if not any(row[1][width:])
        ]

    def _dated(self, rows: list[Row]) -> list[Dated]:
        """If the table has times, only the rows that have one."""
        if self._time is None:
            return [(None, cells) for _, cells in rows if not self._is_header(cells)]
        # Reading a time moves the column on, and these rows will be read again.
        column, rest, dated = deepcopy(self._time), iter(rows), list[Dated]()
        while some := _some(rest):
            for (line, cells), own in zip(some, column.read_ordinary(some), strict=False):
                if (time_ms := parse_time_ms(own or column.read(line, cells, None))) is not None:
                    dated.append((time_ms, cells))
        return dated

    def _add_channels(
        self, fields: dict[str, Any], line: int, cells: list[str], series: Hashable
    ) -> bool:
        """False if the row has channels, and says of each that it has no value."""
        for place in self._columns.states:
            fields[self._columns.names[place]] = state_in(cells[place])
        absent = 0
        for place, column in self._numbers:
            try:
                number = fields[column.name] = column.read(cells[place], series)
            except Unreadable as error:
                raise Unreadable(f"line {line}: {error}") from None
            if number is None:
                if is_nothing(cells[place]):
                    absent += 1
                else:
                    self._remarks.bad_cell(line, column.name, cells[place])
        return not absent or absent < len(self._numbers) + len(self._columns.states)

    def _is_bad(self, quality: str) -> bool:
        return bool(quality) and self._quality.is_bad(({"quality": quality},))

    def _tell_of_formulas(self, line: int, cells: list[str]) -> None:
        """Without its time or its id no row is of use, while a missing channel costs no other."""
        columns = self._columns
        for place, cell in enumerate(cells):
            if cell == UNSAVED_FORMULA and place not in self._unsaved:
                self._unsaved.add(place)
                name = columns.names[place] or f"column {place + 1}"
                text = (
                    f"row {line}: {name} is a formula with no saved value; "
                    "open the workbook in a spreadsheet program, and save it"
                )
                is_time = place in columns.time if columns.time else usual_time_name([name])
                if is_time or place in (*columns.ids, *self._keys):
                    raise Unreadable(text)
                self._remarks.say(f"{self._remarks.name}, {text}. Such cells are taken as empty.")

    def _is_header(self, cells: list[str]) -> bool:
        return cells[0] == self._header[0] and column_names(cells) == self._header

    def _is_no_reading(self, line: int, cells: list[str]) -> bool:
        if self._is_header(cells) or cells[0].startswith("# ") or _RULE.fullmatch("".join(cells)):
            return True
        label = next(filter(None, cells))
        if _SUMMARY.fullmatch(label) and (
            self._time or cells.index(label) not in (*self._columns.ids, *self._keys)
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

    def _describe(self, cells: list[list[str]], settings: DecodingSettings) -> None:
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
        if self._quality_place is not None:
            say(f"Rows whose {columns.names[self._quality_place]} is bad are left out.")
        if keys := ",".join(columns.names[place] for place in self._keys):
            say(f"The rows are of several series, so each is a stream, as with --key {keys}")
        if name_of_ids := self._series and self._series.doubtful:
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


def _some(rows: Iterator[Row], most_rows: int = 0, most_cells: int = _SAMPLE_CELLS) -> list[Row]:
    """The next rows, as many as are held in memory at once."""
    sample, cells, most_rows = [], 0, most_rows or _SAMPLE_ROWS
    for row in rows:
        sample.append(row)
        # A long text takes the memory of many cells.
        cells += len(row[1]) + sum(map(len, row[1])) // _CHARACTERS_A_CELL
        if len(sample) >= (most_rows if cells < most_cells else _LEAST_SAMPLE_ROWS):
            break
    return sample
