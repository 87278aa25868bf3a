"""Read a Parquet file as a table's rows, a batch at a time."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from okaff_service.ingest.files.options import Unreadable, import_extra
from okaff_service.ingest.files.tables.header import column_names
from okaff_service.ingest.files.tables.rows import Row, typed_rows

_CELLS_AT_ONCE = 200_000
"""Rows are converted about this many cells at a time, which bounds the memory."""
_PANDAS_INDEX = "__index_level_"
_PERIOD_EXTENSION = "pandas.period"
# A multiple, as in 15min, does not change what is counted.
_FREQUENCY = re.compile(r"\d*([A-Za-z]+)(?:-([A-Z]{3}))?")
_UNITS = {"D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"}
_OLDER_UNITS = {"H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")


def parquet_rows(file: IO[bytes]) -> tuple[list[str], Iterator[Row]]:
    """The columns' names, and the rows, which are numbered from 1."""
    values = _values(file)
    return column_names(list(next(values))), typed_rows(values, 1)


def _values(file: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """The columns' names, and then each row."""
    arrow, parquet = (
        import_extra(name, "a Parquet file") for name in ("pyarrow", "pyarrow.parquet")
    )
    try:
        source = parquet.ParquetFile(file)
        schema = _flat(arrow, source.schema_arrow.empty_table()).schema
        # An index that pandas saved with no name is no channel, but it may be the time.
        names = tuple("" if name.startswith(_PANDAS_INDEX) else name for name in schema.names)
        if not names:
            raise Unreadable("it has no columns")
        yield names
        frequencies = list(map(_period_frequency, schema))
        for batch in source.iter_batches(1 + _CELLS_AT_ONCE // len(names)):
            columns = _flat(arrow, arrow.Table.from_batches([batch])).columns
            plain = map(partial(_plain, arrow), columns, frequencies)
            yield from zip(*(column.to_pylist() for column in plain), strict=True)
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise Unreadable(f"its Parquet is damaged or cut off: {error}") from None


def _flat(arrow: Any, table: Any) -> Any:
    """Nested fields are named by their dotted path, as in a message."""
    while any(map(arrow.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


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
