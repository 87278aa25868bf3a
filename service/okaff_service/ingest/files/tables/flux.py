"""InfluxDB's annotated CSV: blocks of rows, each under its own header, and a stream a series."""

from collections.abc import Iterator
from typing import Any

from pydantic_core import to_json

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import Message, Remarks, Unreadable
from okaff_service.ingest.files.tables.rows import Row
from okaff_service.ingest.formats.influx import series_id

_ANNOTATIONS = ("#group", "#datatype", "#default")
_HEADER = ["", "result", "table"]
_ERROR_HEADER = ["", "error", "reference"]
_NUMBER_TYPES = ("double", "long", "unsignedLong")


def is_flux(opening: list[str]) -> bool:
    """Without annotations, only `_field` and `_value` tell the numbers from the tags."""
    rows = [line.strip().split(",") for line in opening[:8] if line.strip()]
    names = next((row for row in rows if row[0] not in _ANNOTATIONS), [])
    typed = any(row[0] == "#datatype" for row in rows)
    return names[:3] == _HEADER and "_time" in names and (typed or {"_field", "_value"} < {*names})


def flux_messages(
    rows: Iterator[Row], settings: DecodingSettings, remarks: Remarks
) -> Iterator[Message]:
    """Streams are named as line protocol's, split by field."""
    id_fields, time_name = settings.id_fields(), settings.time_field or "_time"
    notes: dict[str, list[str]] = {}
    names: list[str] = []
    remarks.is_table = True
    remarks.say(f"InfluxDB's CSV, dated by {time_name}")
    for line, cells in rows:
        if cells[0] in _ANNOTATIONS:
            notes[cells[0]] = cells
        elif cells[:3] == _ERROR_HEADER:
            _, cause = next(rows, (line, []))
            raise Unreadable(f"line {line}: InfluxDB's query failed: {' '.join(cause).strip()}")
        elif cells[:3] == _HEADER:
            names, defaults = cells, dict(zip(cells, notes.get("#default", ()), strict=False))
            types = dict(zip(names, notes.get("#datatype", ()), strict=False))
            own = [name for name in names[3:] if not name.startswith("_")]
            numbers = [name for name in own if types.get(name) in _NUMBER_TYPES]
            tags = [name for name in own if types.get(name, "string") == "string"]
            if missing := [name for name in (*id_fields, time_name) if name not in names]:
                raise Unreadable(f"line {line}: it has no column {missing[0]}")
        elif len(cells) != len(names):
            remarks.bad_row(line, f"{len(cells)} cells under {len(names)} columns")
        else:
            row = {n: cell or defaults.get(n, "") for n, cell in zip(names, cells, strict=True)}
            fields: dict[str, Any] = {name: row[name] for name in (*numbers, *id_fields, time_name)}
            if "_value" in row:
                # Those who name the columns themselves get the column's name.
                as_column = id_fields or "_value" in settings.include
                fields["_value" if as_column else row.get("_field", "_value")] = row["_value"]
            yield line, None if id_fields else _series(row, tags).encode(), to_json(fields)


def _series(row: dict[str, str], tags: list[str]) -> str:
    measurement = row.get("_measurement") or f"table {row['table']}"
    stream = series_id(measurement, {name: row[name] for name in tags if row[name]})
    return f"{stream}/{row['_field']}" if "_field" in row else stream
