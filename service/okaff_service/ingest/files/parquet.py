"""Read a Parquet file as a table's rows, a batch at a time."""

from collections.abc import Iterator
from functools import partial
from typing import IO, Any

from okaff_service.ingest.files import periods
from okaff_service.ingest.files.extras import library
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.cells import typed_rows
from okaff_service.ingest.files.tables.layout import Header, Row, column_names

_CELLS_AT_ONCE = 200_000
_PANDAS_INDEX = "__index_level_"


def parquet_rows(file: IO[bytes]) -> tuple[Header, Iterator[Row]]:
    """Rows are numbered from 1."""
    values = _values(file)
    return Header(column_names(list(next(values))), 0), typed_rows(values, 1)


def _values(file: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    """The columns' names, and then each row."""
    arrow, parquet = (library(name, "a Parquet file") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        source = parquet.ParquetFile(file)
        schema = _flat(arrow, source.schema_arrow.empty_table()).schema
        # An index that pandas saved with no name is no channel, but it may be the time.
        names = tuple("" if name.startswith(_PANDAS_INDEX) else name for name in schema.names)
        if not names:
            raise Unreadable("it has no columns")
        yield names
        frequencies = list(map(periods.frequency_of, schema))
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
        starts = periods.starts(counts.fill_null(0).to_numpy(), frequency)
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
