"""Read a pandas frame as the records of a table."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import FileOptions, Remarks, Unreadable
from okaff_service.ingest.files.row_times import oldest_first
from okaff_service.ingest.files.tables.header import column_names
from okaff_service.ingest.files.tables.rows import typed_rows
from okaff_service.ingest.files.tables.table import TableReader
from okaff_service.ingest.roles import usual_time_name
from okaff_service.records import Record

_CELLS_AT_ONCE = 200_000
"""Rows are converted about this many cells at a time, which bounds the memory."""
_LEAST_EPOCH_S = 1e9
"""Whole numbers in an index count seconds since 1970 from here on. Smaller ones count rows."""

NamedColumn = tuple[str, pd.Series]


class DataFrameReader:
    """`time_field` is the column or level of the index that is known to hold the time."""

    def __init__(self, frame: pd.DataFrame, settings: DecodingSettings, remarks: Remarks) -> None:
        self._remarks = remarks
        own = [(_name(label), frame.iloc[:, p]) for p, label in enumerate(frame.columns)]
        self.time_field = settings.time_field
        self._columns = [*self._from_index(frame.index, own, settings), *own]

    def records(self, settings: DecodingSettings, options: FileOptions) -> Iterator[Record]:
        """As `FileReader.records`, with the row's position as its offset. Raises `Unreadable`."""
        if not self._columns:
            raise Unreadable("it has no columns")
        names = column_names([name for name, _ in self._columns])
        table = TableReader(typed_rows(self._rows(), 0), settings, options, self._remarks, names)
        key = None if settings.id_fields() else self._remarks.name.encode()
        return oldest_first(table.messages(key), settings, self._remarks.say)

    def _from_index(
        self, index: pd.Index, own: list[NamedColumn], settings: DecodingSettings
    ) -> Iterator[NamedColumn]:
        """The levels that may hold the time or an id. None is a channel."""
        names = dict(own)
        asked = {name.casefold() for name in (*settings.id_fields(), settings.time_field) if name}
        has_time = usual_time_name(names) or any(_holds_dates(column) for _, column in own)
        for place, label in enumerate(index.names):
            level, name = index.get_level_values(place).to_series(), _name(label)
            if name in names:
                if names[name].array.equals(level.array):
                    continue  # set_index(drop=False) left it as a column too
                name = ""
            is_number = level.dtype.kind in "iuf"
            is_clock = level.dtype.kind == "m" or _holds_dates(level)
            if is_number and not has_time and level.notna().any():
                is_clock = level.dtype.kind == "f" or level.min() >= _LEAST_EPOCH_S
            if level.dtype.kind == "m":  # as a count, it could pass for a spreadsheet's days
                level = level.astype("timedelta64[us]") + pd.Timestamp(0, tz="UTC")
            if not name and not is_clock and index.nlevels > 1:
                name = f"level_{place}"  # as reset_index calls it
            if name.casefold() in asked:
                yield name, level
            elif is_clock and not self.time_field:
                self.time_field = name or "(index)"
                yield self.time_field, level
            elif not (is_number or is_clock) or usual_time_name([name]):
                yield name, level

    def _rows(self) -> Iterator[tuple[object, ...]]:
        step = 1 + _CELLS_AT_ONCE // len(self._columns)
        for start in range(0, len(self._columns[0][1]), step):
            parts = (_values(column.iloc[start : start + step]) for _, column in self._columns)
            yield from zip(*parts, strict=True)


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(str(part) for part in parts if part is not None and str(part))


def _holds_dates(column: pd.Series) -> bool:
    return column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)


def _values(column: pd.Series) -> list[Any]:
    # As Python's float, a float32 would gain digits that its CSV does not have.
    values = column.array if str(column.dtype).lower() == "float32" else column.tolist()
    if column.dtype.kind == "O":  # periods may also be categories, or of several frequencies
        values = [v.start_time if isinstance(v, pd.Period) else v for v in values]
    return [None if absent else v for v, absent in zip(values, column.isna(), strict=True)]
