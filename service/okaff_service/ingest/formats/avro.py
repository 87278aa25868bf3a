"""Avro's binary encoding, read by the writer's schema."""

import json
from io import BytesIO
from typing import Any

from fastavro import parse_schema, schemaless_reader

from okaff_service.ingest.formats.connect import (
    TIME_UNITS_MS,
    VARIABLE_DECIMAL,
    decimal_from,
    moment_from,
)
from okaff_service.ingest.readings import Schema

# fastavro reads the other logical types of time itself.
_UNITS_MS = TIME_UNITS_MS | {"timestamp-nanos": 1e-6, "local-timestamp-nanos": 1e-6}


class AvroReader:
    def __init__(self, schema: Schema) -> None:
        named: dict[str, Any] = {}
        for _, text in schema.references:
            parse_schema(json.loads(text), named)
        self._schema = parse_schema(json.loads(schema.text), named)
        _check_bounded(self._schema, named)
        texts = [schema.text, *(text for _, text in schema.references)]
        has_times = any(mark in text for mark in _UNITS_MS for text in texts)
        self._has_connect_types = has_times or VARIABLE_DECIMAL in named
        self._named = named

    def read(self, body: bytes) -> Any:
        stream = BytesIO(body)
        document = schemaless_reader(stream, self._schema, None)
        if stream.tell() < len(body):
            raise ValueError("bytes are left over")
        return self._typed(document, self._schema) if self._has_connect_types else document

    def _typed(self, value: Any, schema: Any) -> Any:
        """Turn what the schema marks as times and decimals into moments and numbers."""
        for option in schema if type(schema) is list else [schema]:
            kind: Any = self._named.get(option) if type(option) is str else option
            match kind, value:
                case {"type": "int" | "long"}, int():
                    for mark in map(str, (kind.get("connect.name"), kind.get("logicalType"))):
                        if mark in _UNITS_MS:
                            return moment_from(value, _UNITS_MS[mark])
                case {"name": name}, {"value": bytes(digits)} if name == VARIABLE_DECIMAL:
                    return decimal_from(digits, value["scale"])
                case {"type": "record", "fields": fields}, dict():
                    kinds = {field["name"]: field["type"] for field in fields}
                    if kinds.keys() == value.keys():
                        return {name: self._typed(v, kinds[name]) for name, v in value.items()}
                case {"type": "map", "values": inner}, dict():
                    return {name: self._typed(v, inner) for name, v in value.items()}
                case {"type": "array", "items": inner}, list():
                    return [self._typed(item, inner) for item in value]
        return value


def _check_bounded(schema: Any, named: dict[str, Any]) -> None:
    """Refuse a schema under which a small message could take all the stack or all the memory."""
    sizes: dict[str, bool | None] = {}  # None while a record is being looked into

    def takes_bytes(part: Any) -> bool:
        match part:
            case list():
                return bool([*map(takes_bytes, part)])
            case str():
                return takes_bytes(named[part]) if part in named else part != "null"
            case {"type": "array", "items": items}:
                if not takes_bytes(items):
                    raise ValueError("it has an array whose items take no bytes")
            case {"type": "map", "values": values}:
                takes_bytes(values)
            case {"type": "record" | "error", "name": name, "fields": fields}:
                if name not in sizes:
                    sizes[name] = None
                    sizes[name] = sum(takes_bytes(field["type"]) for field in fields) > 0
                if sizes[name] is None:
                    raise ValueError(f"its record {name} contains itself")
                return bool(sizes[name])
            case {"type": "null"} | {"type": "fixed", "size": 0}:
                return False
        return True

    takes_bytes(schema)
