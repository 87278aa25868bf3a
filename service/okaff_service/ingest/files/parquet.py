"""Read a Parquet file as a table's rows, a batch at a time."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from okaff_service.ingest.files.limits import check_expansion
from okaff_service.ingest.files.options import Unreadable, import_extra
from okaff_service.ingest.files.tables.header import column_names
from okaff_service.ingest.files.tables.rows import LONGEST_CELL, Row, cell_text, typed_rows
from okaff_service.ingest.readings import MAX_DEPTH
from okaff_service.ingest.roles import usual_time_name
from okaff_service.ingest.times import parse_time_ms

_CELLS_AT_ONCE = 200_000
"""Rows are converted about this many cells at a time, which bounds the memory."""
_BYTES_AT_ONCE = 2**23
"""Fewer are, if their cells are so long that they would take more than this."""
_BUFFER_BYTES = 2**16
"""Each column is read this much at a time, so that a row group is never held whole."""
_LEAST_ROW_BYTES = 8
"""Toward the limit on expansion a row counts as a byte a cell, and as this many at least."""
_PANDAS_INDEX = "__index_level_"
_PERIOD_EXTENSION = "pandas.period"
# A multiple, as in 15min, does not change what is counted.
_FREQUENCY = re.compile(r"\d*([A-Za-z]+)(?:-([A-Z]{3}))?")
_UNITS = {"D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}
_OLDER_UNITS = {"H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")


class ParquetTable:
    """Raises `Unreadable`, here or while it is read.

    `unread` names the lists and maps. They are no channels and may be huge, so they stay packed.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._arrow = import_extra("pyarrow", "a Parquet file")
        self._parquet = import_extra("pyarrow.parquet", "a Parquet file")
        with self._naming_damage():
            self._metadata = self._parquet.read_metadata(file)
            schema = self._metadata.schema
            leaves = [schema.column(place) for place in range(len(schema))]
            self._leaves = {p: one for p, one in enumerate(leaves) if not one.max_repetition_level}
            self._paths = [leaf.path for leaf in self._leaves.values()]
            self._schema = _flat(self._arrow, self._open().read_row_groups([], self._paths)).schema
        self.unread = sorted({x.path.partition(".")[0] for x in leaves if x.max_repetition_level})
        if not self._schema.names:
            raise Unreadable("it has no columns" + " but lists" * bool(self.unread))
        # An index that pandas saved with no name is no channel, but it may be the time.
        self.names = column_names(
            ["" if name.startswith(_PANDAS_INDEX) else name for name in self._schema.names]
        )

    def earliest(self, time_field: str | None) -> float | None:
        """The first time in ms, if the file's statistics give one for what looks like its time."""
        typed = [
            leaf.path for leaf in self._leaves.values() if leaf.logical_type.type == "TIMESTAMP"
        ]
        name = time_field or usual_time_name(self._paths) or next(iter(typed), None)
        place = next((p for p, leaf in self._leaves.items() if leaf.path == name), None)
        if place is None:
            return None
        with self._naming_damage():
            found = [group.column(place).statistics for group in self._groups()]
            starts = [_as_ms(one.min) for one in found if one is not None and one.has_min_max]
        return min((start for start in starts if start is not None), default=None)

    def rows(self) -> Iterator[Row]:
        """They are numbered from 1."""
        return typed_rows(self._values(), 1)

    def _values(self) -> Iterator[tuple[Any, ...]]:
        with self._naming_damage():
            groups = self._groups()
            chunks = [[group.column(place) for place in self._leaves] for group in groups]
            sizes = [sum(chunk.total_uncompressed_size for chunk in own) for own in chunks]
            row_bytes = max(len(self.names), _LEAST_ROW_BYTES)
            unpacked_bytes = max(sum(sizes), row_bytes * sum(group.num_rows for group in groups))
            packed_bytes = self._file.seek(0, io.SEEK_END)
            check_expansion("its table", packed_bytes, unpacked_bytes, "save it as CSV")
            # Spark and Hive write instants in this type, which has no room to say that it is UTC.
            in_utc = {leaf.path for leaf in self._leaves.values() if leaf.physical_type == "INT96"}
            columns = [(_period_frequency(field), field.name in in_utc) for field in self._schema]
            source = self._open(set.intersection(*map(_repeated_texts, chunks)) if chunks else None)
            for number, (group, size_bytes) in enumerate(zip(groups, sizes, strict=True)):
                fitting = _BYTES_AT_ONCE * group.num_rows // max(size_bytes, 1)
                rows = 1 + min(_CELLS_AT_ONCE // len(self.names), fitting)
                for batch in source.iter_batches(rows, [number], self._paths, use_threads=False):
                    table = _flat(self._arrow, self._arrow.Table.from_batches([batch]))
                    pairs = zip(table.columns, columns, strict=True)
                    values = (_as_list(self._arrow, column, *how) for column, how in pairs)
                    yield from zip(*values, strict=True)

    def _groups(self) -> list[Any]:
        return list(map(self._metadata.row_group, range(self._metadata.num_row_groups)))

    def _open(self, repeated_texts: set[str] | None = None) -> Any:
        return self._parquet.ParquetFile(
            self._file,
            metadata=self._metadata,
            read_dictionary=repeated_texts,
            buffer_size=_BUFFER_BYTES,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",
        )

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise Unreadable("there is not enough memory for one of its pages") from None
        except (self._arrow.ArrowException, OSError, ValueError, OverflowError) as error:
            raise Unreadable(f"its Parquet is damaged or cut off: {error}") from None


def _as_ms(least: object) -> float | None:
    if type(least) is date:
        least = datetime.combine(least, time())
    return parse_time_ms(least)


def _repeated_texts(chunks: list[Any]) -> set[str]:
    """The columns that store each text once. They are read so too, since one may be very long."""
    return {
        chunk.path_in_schema
        for chunk in chunks
        if chunk.physical_type == "BYTE_ARRAY"
        and any("DICTIONARY" in encoding for encoding in chunk.encodings)
        # Arrow cannot add texts to a dictionary from these encodings.
        and not any("DELTA" in encoding for encoding in chunk.encodings)
    }


def _flat(arrow: Any, table: Any) -> Any:
    """Nested fields are named by their dotted path, as in a message."""
    for _ in range(MAX_DEPTH):
        if not any(map(arrow.types.is_struct, table.schema.types)):
            return table
        table = table.flatten()
    raise Unreadable(f"it is nested over {MAX_DEPTH} levels deep")


def _as_list(arrow: Any, column: Any, frequency: str | None, is_utc: bool) -> list[Any]:
    if arrow.types.is_dictionary(column.type):
        array = column.combine_chunks()
        used = array.indices.unique()
        texts = (
            cell_text(value)[:LONGEST_CELL] for value in array.dictionary.take(used).to_pylist()
        )
        return list(
            map(dict(zip(used.to_pylist(), texts, strict=True)).get, array.indices.to_pylist())
        )
    if is_utc:
        column = column.cast(arrow.timestamp("us", "UTC"), safe=False)
    return list(_plain(arrow, column, frequency).to_pylist())


def _plain(arrow: Any, column: Any, frequency: str | None) -> Any:
    kind, types = column.type, arrow.types
    if frequency:
        counts = column.cast("int64")
        starts = _period_starts(counts.fill_null(0).to_numpy(), frequency)
        return arrow.array(starts, mask=counts.is_null().to_numpy())
    if types.is_float32(kind):  # widened as it is, 0.1 would become 0.10000000149
        return column.cast("string").cast("float64")
    # Python's times hold no nanoseconds.
    if types.is_timestamp(kind):
        return column.cast(arrow.timestamp("us", kind.tz and "UTC"), safe=False)
    if types.is_duration(kind):
        return column.cast(arrow.duration("us"), safe=False)
    if types.is_time64(kind):
        return column.cast(arrow.time64("us"), safe=False)
    return column


def _period_frequency(field: Any) -> str | None:
    """The frequency of a column of pandas periods, or None for any other column."""
    # Arrow knows their type only if pandas has been imported. Otherwise it is in the metadata.
    notes = field.metadata or {}
    if getattr(field.type, "extension_name", None) == _PERIOD_EXTENSION:
        return str(field.type.freq)
    if notes.get(b"ARROW:extension:name") == _PERIOD_EXTENSION.encode():
        return str(json.loads(notes.get(b"ARROW:extension:metadata", b"{}")).get("freq"))
    return None


def _period_starts(counts: NDArray[np.int64], frequency: str) -> NDArray[np.datetime64]:
    """When each period begins. pandas saves them as counts since 1970, and may not be installed.

    A frequency names a week by its last day, and a quarter or a year by the year's last month.
    """
    found = _FREQUENCY.fullmatch(frequency)
    kind, last = found.groups() if found else ("", None)
    if kind in _MONTHS_IN and last in (None, *_MONTHS):
        unit, counts = "M", counts * _MONTHS_IN[kind] + _MONTHS.index(last or "DEC") - 11
    elif kind == "W" and last in _WEEKDAYS:
        unit, counts = "D", counts * 7 + _WEEKDAYS.index(last) - 10
    elif kind == "B":  # 1970 began on a Thursday
        unit, counts = "D", counts + (counts + 3) // 5 * 2
    elif not (unit := (_UNITS | _OLDER_UNITS).get(kind, "")):
        raise Unreadable(f"it has periods of the unknown frequency {frequency}; save them as dates")
    return counts.astype(f"datetime64[{unit}]").astype("datetime64[us]")
