"""Sparkplug B: its topics, and its payloads in Protobuf and in the JSON that bridges make of them.

Only a birth says what an alias stands for, and of which type a metric is. So a whole payload is one
reading of its edge node, whose only value is a `Payload`, and the pipeline reads that in its turn.
"""

import re
from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple

from pydantic import TypeAdapter

from okaff_service.ingest.readings import (
    MAX_DEPTH,
    MAX_NAME_LENGTH,
    Reading,
    checked_id,
    number_from,
    too_deep,
)
from okaff_service.ingest.times import parse_time_ms

NAMESPACE = b"spBv1.0/"
# How a payload in Protobuf can begin: with the tag of its time, its metrics or its `seq`.
OPENINGS = frozenset(b"\x08\x12\x18")
# The `uuid` of a payload whose `body` is the real one, compressed.
COMPRESSED = "SPBV1.0_COMPRESSED"

_TOPIC = re.compile(
    r"(?:^|/)spBv1\.0/(?:STATE/|([^/]+)/[ND](BIRTH|DATA|DEATH|CMD)/([^/]+)(?:/([^/]+))?$)"
)
_TYPE_NAMES = (
    *("unknown", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float", "double", "boolean", "string", "datetime", "text", "uuid", "dataset", "bytes"),
    *("file", "template"),
)
_TYPE_NUMBERS = {name: number for number, name in enumerate(_TYPE_NAMES)}
_INT8, _INT32, _INT64, _UINT8, _UINT64, _DATE_TIME, _TEXT = 1, 3, 4, 5, 8, 13, 14
_TYPE_FIELDS = ("datatype", "dataType", "type")
_VALUE_FIELDS = frozenset(
    f"{kind}{ending}"
    for kind in ("int", "long", "float", "double", "boolean", "string", "template")
    for ending in ("_value", "Value")
) | {"value"}
# All the fields of a death or a state, which have no metrics.
WITHOUT_METRICS = frozenset(("timestamp", "seq", "uuid", "online"))
_COMMANDS = ("Node Control/", "Device Control/")

SEQ_COUNT = 256
"""An edge node numbers its messages from 0, and begins again after so many."""

_EARLIEST_MS = 1e12
"""A payload's time is after this, which is a day in 2001."""

_GOOD_QUALITY = 192
"""The specification's other codes are 0 for bad and 500 for stale."""

_LONGEST_TEXT = 100
"""So many characters of a text are kept, which is all that a state's name has."""


class Topic(NamedTuple):
    kind: str  # BIRTH, DATA, DEATH or CMD; empty for a host's STATE
    node: str  # GROUP/NODE
    device: str  # empty for the node's own message


class Metric(NamedTuple):
    name: str  # empty if it has only an alias
    alias: str  # empty if it has none
    member: str  # such as /RPM, if the alias is that of a template around it
    datatype: int  # 0 if it is not given
    value: int | float | bool | str | None  # None if it is null, bad, or no single value
    time_ms: float | None
    is_historical: bool
    field_type: int  # for a whole number, the signed type as wide as its field; else 0

    def provisional_name(self) -> str:
        return self.name or f"#{self.alias}{self.member}"


class Item(NamedTuple):
    """The arguments of `FieldReader.read_item`."""

    source: str
    name: str
    value: Any
    time_ms: float


class Payload(float):
    """Its attributes are fit for JSON, so that it can be forwarded as any marked value is."""

    kind: str  # BIRTH, DATA or DEATH; empty if it came with no topic
    device: str
    seq: int | None
    bd_seq: int | None
    metrics: list[Any]  # each has the fields of a `Metric`

    def check(self, is_alone: bool) -> None:
        """Raises ValueError unless a decoder could have made it, as a reading's only value."""
        own = self.kind, self.device, self.seq, self.bd_seq, self.metrics
        checked = _ATTRIBUTES.dump_python(_ATTRIBUTES.validate_python(own), mode="json")
        if not is_alone or checked != [*own]:
            raise ValueError("it is no Sparkplug payload")


_ATTRIBUTES = TypeAdapter[Any](tuple[str, str, int | None, int | None, list[Metric]])


def parse_topic(text: str) -> Topic | None:
    if (found := _TOPIC.search(text)) is None:
        return None
    group, kind, node, device = found.groups("")
    return Topic(kind, f"{group}/{node}", device)


def is_payload(document: Any, has_topic: bool) -> bool:
    """With no topic to say so, it must have a field that other lists of metrics lack."""
    if type(document) is not dict:
        return False
    if type(metrics := document.get("metrics")) is not list:
        return has_topic and WITHOUT_METRICS.issuperset(document)
    if has_topic or not metrics or type(head := metrics[0]) is not dict:
        return has_topic
    if not WITHOUT_METRICS.union(("metrics", "body")).issuperset(document):
        return False  # Its other fields may be channels.
    is_typed = any(_datatype(head.get(name)) for name in _TYPE_FIELDS)
    return "alias" in head or head.get("name") == "bdSeq" or (is_typed and "seq" in document)


def is_bare_payload(document: dict[str, Any]) -> bool:
    """Whether Protobuf with no topic is Sparkplug's. Any other's numbers would parse as well."""
    metrics = document.get("metrics", ())
    if not all("name" in metric or "alias" in metric for metric in metrics):
        return False
    is_dated = document.get("timestamp", 0) > _EARLIEST_MS
    return is_payload(document, False) or (is_dated and document.get("seq", SEQ_COUNT) < SEQ_COUNT)


def as_reading(document: dict[str, Any], topic: Topic, default_ms: float) -> Reading:
    """Raises `Rejected`."""
    payload = Payload()
    payload.kind, payload.device, payload.bd_seq = topic.kind, topic.device, None
    payload.seq, payload.metrics = _whole(document.get("seq")), []
    for metric in _metrics(document.get("metrics"), None, 1):
        if metric.name == "bdSeq":
            payload.bd_seq = _whole(metric.value)
        else:
            payload.metrics.append(metric)
    checked_id(f"{topic.node}/{topic.device}")
    return topic.node, _time_ms(document) or float(default_ms), ("payload",), [payload]


def holds_payload(reading: Reading) -> bool:
    return bool(reading[3]) and type(reading[3][0]) is Payload


def items_of(reading: Reading) -> Iterator[Reading | Item]:
    """What a payload shows by itself, with aliases for names. Any other reading stays as it is."""
    node, time_ms, _, (payload, *_) = reading
    if not isinstance(payload, Payload):
        yield reading
        return
    for metric in map(Metric._make, payload.metrics):
        if is_measurement(name := metric.provisional_name(), metric.datatype):
            value = typed(metric.value, metric.datatype, metric.field_type)
            yield Item(source_of(node, payload.device), name, value, metric.time_ms or time_ms)


def source_of(node: str, device: str) -> str:
    return f"{node}/{device}" if device else node


def is_measurement(name: str, datatype: int) -> bool:
    return datatype != _DATE_TIME and datatype <= _TEXT and not name.startswith(_COMMANDS)


def typed(value: Any, datatype: int, field_type: int) -> Any:
    """A signed integer comes in an unsigned field, in two's complement of either's width.

    Until its type is known it is taken to be signed, since few readings are over two billion.
    """
    kind = datatype or field_type
    if type(value) is not int or not _INT8 <= kind <= _UINT64:
        return value
    values = 1 << (8 << (kind - _INT8) % 4)
    if kind < _UINT8:
        return (value + values // 2) % values - values // 2
    return value % values if value < 0 else value  # Java has no unsigned types.


def _metrics(listed: Any, around: Metric | None, depth: int) -> Iterator[Metric]:
    """A template's members follow it, named `TEMPLATE/MEMBER`."""
    if depth > MAX_DEPTH:
        raise too_deep()
    for fields in listed if type(listed) is list else ():
        if type(fields) is not dict:
            continue
        holder = min(_VALUE_FIELDS.intersection(fields), default="")
        value = fields.get(holder)
        members = value.get("metrics") if type(value) is dict else None
        if type(value) is dict and _flag(value, "is_definition", "isDefinition"):
            continue
        metric = _metric(fields, holder, around)
        if len(metric.provisional_name()) > MAX_NAME_LENGTH:
            metric = metric._replace(name=metric.provisional_name()[: MAX_NAME_LENGTH + 1])
            members = None  # Its id will be rejected, and its members' names would be longer still.
        if metric.name or metric.alias:
            yield metric
            if members:
                yield from _metrics(members, metric, depth + 1)


def _metric(fields: dict[str, Any], holder: str, around: Metric | None) -> Metric:
    given, number = fields.get("name"), _whole(fields.get("alias"))
    name, member = given if type(given) is str else "", ""
    alias = "" if number is None else str(number)
    time_ms, is_historical = _time_ms(fields), _flag(fields, "is_historical", "isHistorical")
    if around is not None:
        if name and not alias and not around.name:
            alias, member = around.alias, f"{around.member}/{name}"
        name = f"{around.name}/{name}" if name and around.name else ""
        time_ms, is_historical = time_ms or around.time_ms, is_historical or around.is_historical
    datatype = _datatype(next((fields[n] for n in _TYPE_FIELDS if n in fields), None))
    field_type = _INT32 if holder.startswith("int") else _INT64 * holder.startswith("long")
    value = fields.get(holder)
    if _flag(fields, "is_null", "isNull") or not _is_good(fields.get("properties")):
        value = None
    elif field_type or type(value) in (dict, int) or _INT8 <= datatype <= _UINT64:
        value = number_from(value) if (whole := _whole(value)) is None else whole
    elif type(value) is str:
        value = value[:_LONGEST_TEXT]
    elif type(value) is not bool:
        value = number_from(value)
    return Metric(name, alias, member, datatype, value, time_ms, is_historical, field_type)


def _is_good(properties: Any) -> bool:
    """They are lists of keys and values in Protobuf, and an object in most bridges' JSON."""
    if type(properties) is not dict:
        return True
    keys, values = properties.get("keys"), properties.get("values")
    quality = properties.get("Quality")
    if type(keys) is list and type(values) is list and "Quality" in keys[: len(values)]:
        quality = values[keys.index("Quality")]
    if type(quality) is dict:
        quality = quality.get(min(_VALUE_FIELDS.intersection(quality), default=""))
    return _whole(quality) in (None, _GOOD_QUALITY)


def _flag(fields: dict[str, Any], name: str, spelt_otherwise: str) -> bool:
    return fields.get(name) is True or fields.get(spelt_otherwise) is True


def _datatype(given: Any) -> int:
    if type(given) is str:
        return _TYPE_NUMBERS.get(given.lower(), len(_TYPE_NAMES) * given.endswith("Array"))
    return given if type(given) is int and 0 <= given < 2**32 else 0


def _time_ms(fields: dict[str, Any]) -> float | None:
    """A time of 0 is how some senders leave it unset."""
    time = fields.get("timestamp")
    return parse_time_ms(_whole(time) or (time[:_LONGEST_TEXT] if type(time) is str else 0)) or None


def _whole(value: Any) -> int | None:
    """JSON has a 64-bit integer as a number, as text, or as JavaScript's two halves."""
    if type(value) is dict and type(value.get("low")) is type(value.get("high")) is int:
        value = (value["high"] << 32) + value["low"] % 2**32
    elif type(value) is str and len(value) <= 20 and value.isascii():
        value = int(value) if value.removeprefix("-").isdigit() else None
    elif type(value) is float and isfinite(value) and value.is_integer():
        value = int(value)
    return value if type(value) is int and abs(value) < 2**64 else None
