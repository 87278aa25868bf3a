"""Read a message's items by name, as its shape describes them."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

from okaff_service.ingest.ambiguous import Declared
from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.formats.influx import series_id
from okaff_service.ingest.readings import (
    MAX_NAME_LENGTH,
    PADDING,
    Cause,
    Reading,
    Rejected,
    checked_id,
    id_from,
    name_from,
    number_from,
)
from okaff_service.ingest.shapes.labels import labels_of
from okaff_service.ingest.shapes.series import fitted
from okaff_service.ingest.shapes.shape import (
    LONGEST_WORD,
    Item,
    Scopes,
    Shape,
    first,
    get,
    paths,
    root_of,
    without,
)
from okaff_service.ingest.times import parse_time_ms

_NO_VALUES = (None, "", "NaN", "+Inf", "-Inf", "Infinity", "-Infinity")
_UNSET_TIMES = ("0001-01-01", "1601-01-01")  # OPC UA's, and those of Go and .NET

_Channel = tuple[str, Any]  # its name and its value


@dataclass
class _Row:
    """The items that make one reading."""

    stream: str
    time: Any
    items: list[_Channel]
    alone: bool
    beside: dict[str, Any] = field(default_factory=dict)  # the message's other fields
    declared: dict[str, bool] = field(default_factory=dict)  # as `Shape.declares` gives it

    def named_items(self) -> dict[str, Any]:
        """A name that comes again, or that a field beside the items has, gets a number: `t#2`."""
        named, uses = dict[str, Any](), dict[str, int]()
        for given, value in self.items:
            name = given
            if not self.alone and (given in named or given in self.beside):
                uses[given] = uses.get(given, 1) + 1
                name = f"{given}#{uses[given]}"
            named[name] = value
        return named


class ItemReader:
    """Reads one message."""

    def __init__(self, fields: FieldReader, shape: Shape, document: Any, key: bytes | None) -> None:
        self._fields, self._shape, self._key = fields, shape, key
        self._document = shape.resolve(document) if shape.resolve else document
        self._own_time = tuple(filter(None, [fields.settings.time_field]))
        self._labels: dict[int, dict[str, str] | None] = {}
        self._key_stream = ""
        self._is_flat = shape.items == ((),) and type(self._document) is dict
        self._other_fields = self._rest()
        self._found: list[_Row] = []
        self._shared: dict[tuple[str, object], _Row] = {}  # by stream, and by what dates the items

    def read(self, timestamp_ms: float) -> list[Reading]:
        """No readings if the message is only a status, or all its items are absent."""
        shape, document, rows = self._shape, self._document, self._rows()
        if not rows and shape.promise and get(document, shape.promise):
            where = ".".join(shape.items[0])
            raise Rejected(
                Cause.NO_CHANNELS,
                f"the message has {shape.promise} but no {where}: have its sender decode it",
            )
        readings = self._fields.each(rows, lambda row: self._read_row(row, timestamp_ms))
        if not (readings or self._fields.flaws) and shape.name and self._has_no_value_field():
            raise Rejected(Cause.NO_CHANNELS, f"no item has the field {shape.value[0]!r}")
        for scopes in shape.keep_alives(document) if shape.keep_alives else ():
            if not shape.is_bad(scopes) and (source := self._source(scopes, needed=False)):
                own_ms = parse_time_ms(_short(self._time(scopes)))
                readings.append((source, own_ms or float(timestamp_ms), (), []))
        return readings

    def _rows(self) -> list[_Row]:
        rows, rest = self._found, self._other_fields
        self._fields.each(self._shape.walk(self._document), self._add)
        if rest and rows and not self._is_flat:
            source = self._source((self._document,), needed=False)
            rows += self._share(rest, source, list(self._shared.values()))
        return rows

    def _add(self, item: Item) -> list[Reading]:
        """Put an item into a row. No row is read until all are complete."""
        shape, rows, (given, scopes) = self._shape, self._found, item
        if (is_bad := shape.is_bad(scopes)) and shape.alone == "always":
            return []
        channels = [(n, None if is_bad else v) for n, v in self._channels(given, scopes)]
        time, declared = self._time(scopes), shape.declares(scopes) if shape.declares else {}
        if shape.labels:
            name, value = channels[0]
            series = series_id(name, labels_of(shape, scopes, self._labels))
            stream = fitted("/".join(filter(None, (self._id(scopes), series))))
            rows.append(_Row(stream, time, [("value", value)], True, declared=declared))
            return []
        source, is_alone = self._source(scopes), shape.alone == "always"
        if shape.list_labels is not None and first(scopes[:1], self._fields.id_fields) is None:
            path = self._places[id(scopes[0])].rsplit(".", 2)[0]
            source = _joined(source, path, name_from(first(scopes[:1], shape.list_labels)))
        if shape.alone == "if dated":
            is_alone = first(scopes[:1], (*self._own_time, *shape.time)) is not None
            if self._fields.trace and not (given or is_bad):
                others = self._unwatched(scopes[0]).items()
                self._fields.trace.unwatched += [(source, channels[0][0], *o) for o in others]
        if is_alone:
            beside = self._other_fields if self._is_flat else {}
            rows += [_Row(_joined(source, c[0]), time, [c], True, beside) for c in channels]
            return []
        around = 0 if len(scopes) == 1 else id(scopes[1])
        place = source, (_short(time) if shape.rest else around)
        if (row := self._shared.get(place)) is None:
            row = self._shared[place] = _Row(source, time, [], alone=False, declared=declared)
            rows.append(row)
        row.time = _later(row.time, time)
        row.items += channels
        return []

    def _channels(self, given: str | None, scopes: Scopes) -> list[_Channel]:
        """The channels of one item. `given` is its name, if it is a field of an object."""
        shape, item = self._shape, scopes[0]
        if not shape.value:
            taken = (*shape.time, *shape.quality, *(shape.list_labels or ())) if shape.rest else ()
            return [(name, value) for name, value in item.items() if name not in taken]
        for holder in shape.value:
            if (value := get(item, holder)) is not None:
                break
        if given is not None:
            # Anything but a wrapper is the value itself, such as a number or a structure.
            wraps = value is not None or first((item,), (*shape.quality, *shape.time)) is not None
            return [(given, value if wraps or shape.unwrap else item)]
        name = first(scopes, shape.name)
        if type(name) is list and type(value) is list and len(name) == len(value) > 0:
            return [(_name(shape, own), one) for own, one in zip(name, value, strict=True)]
        if name in (None, "") and shape.names_by_place:
            return [(self._places.get(id(item), "")[:MAX_NAME_LENGTH] + holder, value)]
        return [(_name(shape, name), value)]

    @cached_property
    def _places(self) -> dict[int, str]:
        """By the `id` of each listed item, the start of its fields' paths, such as `tags.0.`."""
        if type(document := self._document) is not list:
            lists = {".".join(path): reduce(get, path, document) for path in self._shape.items}
        else:
            lists = {} if self._fields.is_batch(document) else {"values": document}
        return {id(item): f"{at}.{n}." for at, own in lists.items() for n, item in enumerate(own)}

    @cached_property
    def _outside_lists(self) -> set[int]:
        """The `id` of each object on the way from the top of the message to a list of items."""
        found = set()
        for path in self._shape.items:
            node = self._document
            for step in path:
                if type(node) is not dict:
                    break
                found.add(id(node))
                node = node.get(step)
        return found

    def _unwatched(self, item: dict[str, Any]) -> dict[str, float]:
        shape = self._shape
        roles = (*shape.name, *shape.value, *shape.time, *(shape.quality if shape.good else ()))
        used = {*map(root_of, roles), *self._own_time, *self._fields.id_fields}
        return {n: v for n, v in item.items() if n not in used and type(v) in (int, float)}

    def _time(self, scopes: Scopes) -> Any:
        """The value that dates an item."""
        shape = self._shape
        if shape.rest:
            # The nearest time counts. One in the rest of the message is left to `_share`.
            near = (scopes[0], *(s for s in scopes[1:] if id(s) not in self._outside_lists))
            times = (first((scope,), (*self._own_time, *shape.time)) for scope in near)
            return next((time for time in times if time is not None), None)
        if (chosen := first(scopes, self._own_time)) is not None:
            return chosen
        # A device's own field may have the name of a time and hold anything, so it comes last.
        return first(scopes if shape.value else scopes[::-1], shape.time, _is_set)

    def _share(self, rest: dict[str, Any], source: str, rows: list[_Row]) -> list[_Row]:
        """Add the fields beside the items to the message's own stream, and date items by them.

        Returns a new row for those fields if none of the items is of that stream.
        """
        own = [row for row in rows if row.stream == source] if source else rows[:1]
        if own:
            own[-1].beside = rest
        if undated := [row for row in rows if row.time is None and not row.beside]:
            time = self._fields.time_among(rest)
            for row in undated:
                row.time = time
        return [_Row(source, None, [], False, rest)] if source and not own else []

    def _rest(self) -> dict[str, Any]:
        """The message's fields other than its items, if the shape watches those too."""
        is_flat = self._is_flat
        if not (shape := self._shape).rest or type(self._document) is not dict:
            return {}
        taken = (*shape.name, *shape.value, *shape.quality, *shape.time) if is_flat else ()
        nested = paths(*(name for name in taken if "." in name))
        rest = reduce(without, nested if is_flat else shape.items, self._document) or {}
        return {name: v for name, v in rest.items() if v is not None and name not in taken}

    def _id(self, scopes: Scopes) -> str:
        """The id that `id_field` gives, or an empty text."""
        return checked_id(id_from(first(scopes, (name,)) for name in self._fields.id_fields))

    def _source(self, scopes: Scopes, needed: bool = True) -> str:
        """The device, which is the whole id unless an item is watched alone."""
        shape, id_fields = self._shape, self._fields.id_fields
        parts = [first(scopes, names) for names in shape.source]
        if id_fields and (named := self._id(scopes)):
            # Several sources in one message stay apart.
            own = parts[1:] if shape.name or shape.value else []
            is_told = any(name in id_fields for part in shape.source[1:] for name in part)
            return named if is_told else _joined(named, *map(name_from, own))
        if not parts or parts[0] is None:
            must = needed and (shape.needs_key or (parts and parts.count(None) == len(parts)))
            # The key is read only once, since it may be long and the items many.
            if not self._key_stream and (self._key or must):
                self._key_stream = self._fields.keys.stream(self._key)
            parts[:1] = [self._key_stream or None]
        return checked_id("/".join(name_from(part) for part in parts if part is not None))

    def _read_row(self, row: _Row, timestamp_ms: float) -> list[Reading]:
        items, time = row.named_items(), row.time
        fields = row.beside | items
        if time is not None:
            time_name = self._fields.settings.time_field or "ts"
            fields[time_name] = time[:LONGEST_WORD] if type(time) is str else time
        dotted = frozenset(name for name in items if "." in name)
        try:
            readings = self._fields.read(fields, None, timestamp_ms, named=row.stream, items=dotted)
        except Rejected as rejected:
            if rejected.cause == Cause.NO_CHANNELS and _is_no_mistake(row):
                return []
            raise
        for _, _, names, values in readings if row.declared else ():
            for place, name in enumerate(names):
                if name in row.declared and type(values[place]) is float:
                    values[place] = Declared.of(values[place], row.declared[name])
        return readings

    def _has_no_value_field(self) -> bool:
        """A misspelt `item_value` must not pass for items that are absent."""
        shape, roots = self._shape, set(map(root_of, self._shape.value))
        items = [at[0] for name, at in shape.walk(self._document) if not (name or shape.is_bad(at))]
        return bool(items) and all(type(item) is dict and roots.isdisjoint(item) for item in items)


def _is_set(time: Any) -> bool:
    """Some senders write a time that is not set as 0, or as the first day of their calendar."""
    return time not in (None, 0, "0") and not (type(time) is str and time.startswith(_UNSET_TIMES))


def _short(time: Any) -> object:
    if type(time) in (dict, list):
        return None
    return time[:LONGEST_WORD] if type(time) is str else time


def _later(one: Any, other: Any) -> Any:
    """An item that has not changed for long may be sent with the time of its last change."""
    if one is None or other is None or one is other:
        return other if one is None else one
    one_ms, other_ms = (parse_time_ms(_short(time)) for time in (one, other))
    return other if one_ms is not None and other_ms is not None and other_ms > one_ms else one


def _is_no_mistake(row: _Row) -> bool:
    """Whether a row has no channels only because its items are absent, or excluded."""
    last = row.items[-1][1] if row.items else None
    if last in _NO_VALUES:
        return True
    return row.alone and (type(last) is float or number_from(last) is not None)


def _name(shape: Shape, name: Any) -> str:
    if not (text := name_from(name)):
        raise Rejected(
            Cause.MALFORMED, f"an item needs a name for each value in its field {shape.name[0]!r}"
        )
    if len(text) > MAX_NAME_LENGTH:
        raise Rejected(Cause.NAME_TOO_LONG, f"an item's name has over {MAX_NAME_LENGTH} characters")
    return text.strip(PADDING) or text


def _joined(*parts: str) -> str:
    return checked_id("/".join(filter(None, parts)))
