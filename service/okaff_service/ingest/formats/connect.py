"""Kafka Connect's envelopes: `{"schema": ..., "payload": ...}`, and Debezium's change events."""

from base64 import b64decode
from datetime import datetime
from typing import Any

from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import MAX_DEPTH, name_from
from okaff_service.ingest.times import parse_time_ms, to_datetime

DEBEZIUM_INSERT = "Debezium inserts"
# Create, update and snapshot read. Deletes, truncations and log messages carry no row.
_WITH_ROW = ("c", "u", "r")
_WITHOUT_ROW = ("d", "t", "m")
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"
# Whole numbers that count time. Left as numbers, they would be watched as channels.
# A time of day has no unit here, as it cannot date a reading.
TIME_UNITS_MS = {
    "org.apache.kafka.connect.data.Timestamp": 1,
    "org.apache.kafka.connect.data.Date": 86_400_000,
    "io.debezium.time.Timestamp": 1,
    "io.debezium.time.MicroTimestamp": 1e-3,
    "io.debezium.time.NanoTimestamp": 1e-6,
    "io.debezium.time.Date": 86_400_000,
    "org.apache.kafka.connect.data.Time": None,
    "io.debezium.time.Time": None,
    "io.debezium.time.MicroTime": None,
    "io.debezium.time.NanoTime": None,
    "io.debezium.time.Year": None,
}


def unwrap(document: Any) -> Any:
    """The payload of an envelope. Anything else comes back as it is."""
    if type(document) is not dict or document.keys() != {"schema", "payload"}:
        return document
    return _typed(document["payload"], document["schema"], 0)


def is_change(document: Any) -> bool:
    if type(document) is not dict:
        return False
    if document.get("__deleted") in ("true", True):  # flattened by ExtractNewRecordState
        return True
    operation = document.get("op")
    if operation in _WITH_ROW:
        return "after" in document
    return operation in _WITHOUT_ROW and ("before" in document or "source" in document)


def open_change(
    change: dict[str, Any], key: bytes | None, timestamp_ms: float
) -> tuple[dict[str, Any] | None, float, str]:
    """The row after the change, if any; and its time and stream, should it name none itself."""
    row = change.get("after") if change.get("op") in _WITH_ROW else None
    if type(row) is str:  # MongoDB's connector sends the document as text
        row = parse_json(row.encode())
    if type(row) is not dict:
        return None, timestamp_ms, ""
    source = change.get("source")
    changed_ms = parse_time_ms(source.get("ts_ms")) if type(source) is dict else None
    stream = "" if key else name_from(row.get("id"))
    return row, timestamp_ms if changed_ms is None else changed_ms, stream


def _typed(value: Any, schema: Any, depth: int) -> Any:
    if value is None or type(schema) is not dict or depth > MAX_DEPTH:
        return value
    name = schema.get("name")
    try:
        if name == _DECIMAL and type(value) is str:
            return decimal_from(value, schema["parameters"]["scale"])
        if name == VARIABLE_DECIMAL:
            return decimal_from(value["value"], value["scale"])
        if name in TIME_UNITS_MS and type(value) is int:
            return moment_from(value, TIME_UNITS_MS[name])
        if type(value) is dict and "fields" in schema:
            inner = {field["field"]: field for field in schema["fields"]}
            return {key: _typed(item, inner.get(key), depth + 1) for key, item in value.items()}
        if type(value) is list:
            return [_typed(item, schema.get("items"), depth + 1) for item in value]
    except (LookupError, TypeError, ValueError, OverflowError):
        pass  # A schema that does not describe its payload tells us nothing.
    return value


def moment_from(count: int, unit_ms: float | None) -> datetime | None:
    return None if unit_ms is None else to_datetime(count * unit_ms)


def decimal_from(unscaled: str | bytes, scale: str | int) -> float:
    """Connect writes a decimal as a big-endian signed integer, which JSON carries in base64."""
    digits = b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    return float(f"{int.from_bytes(digits, signed=True)}e{-int(scale)}")
