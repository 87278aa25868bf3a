"""Read a message's items by name, as its shape describes them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, reduce
from typing import Any

from okaff_service.ingest.fields import FieldReader, id_too_long, number_from, readings_of_each
from okaff_service.ingest.formats.points import Point
from okaff_service.ingest.keys import KeyReader, name_from
from okaff_service.ingest.readings import MAX_NAME_LENGTH, PADDING, Cause, Reading, Rejected
from okaff_service.ingest.settings import DecodingSettings
from okaff_service.ingest.shapes.labels import labels_of
from okaff_service.ingest.shapes.shape import (
    LONGEST_WORD,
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
    def __init__(self, settings: DecodingSettings, fields: FieldReader, keys: KeyReader) -> None:
        self._id_fields = settings.id_fields()
        self._own_time = (settings.time_field,) if settings.time_field else ()
        self._time_name = settings.time_field or "ts"
        self._fields = fields
        self._stream_from_key = keys.stream

    def read(
        self, shape: Shape, document: Any, key: bytes | None, timestamp_ms: int
    ) -> list[Reading]:
        """No readings if the message is only a status, or all its items are absent."""
        document = shape.resolve(document) if shape.resolve else document
        rows = self._rows(shape, document, key)
        if not rows and shape.promise and get(document, shape.promise):
            where = ".".join(shape.items[0])
            raise Rejected(
                Cause.NO_CHANNELS,
                f"the message has {shape.promise} but no {where}: have its sender decode it",
            )
        readings = readings_of_each(rows, lambda row: self._read_row(row, timestamp_ms))
        if not readings and shape.name and _has_no_value_field(shape, document):
            raise Rejected(Cause.NO_CHANNELS, f"no item has the field {shape.value[0]!r}")
        for scopes in shape.keep_alives(document) if shape.keep_alives else ():
            if not shape.is_bad(scopes) and (source := self._source(shape, scopes, key, {}, False)):
                own_ms = parse_time_ms(_short(self._time(shape, scopes, set())))
                readings.append((source, own_ms or float(timestamp_ms), (), []))
        return readings

    def _rows(self, shape: Shape, document: Any, key: bytes | None) -> list[_Row]:
        rows: list[_Row] = []
        shared: dict[tuple[str, object], _Row] = {}  # by stream, and by what dates the items
        labels: dict[int, dict[str, str]] = {}
        sources: dict[bytes | None, str] = {}
        is_flat = shape.items == ((),) and type(document) is dict
        rest = self._rest(shape, document, is_flat)
        outer = _outside_lists(shape, document)
        places = cache(lambda: self._places(shape, document))
        for given, scopes in shape.walk(document):
            if (is_bad := shape.is_bad(scopes)) and shape.alone == "always":
                continue
            channels = _channels(shape, given, scopes, places)
            if is_bad:
                channels = [(name, None) for name, _ in channels]
            own_time = first(scopes[:1], (*self._own_time, *shape.time))
            time = self._time(shape, scopes, outer)
            if shape.labels:
                name, value = channels[0]
                series = Point(name, labels_of(shape, scopes, labels), {}, None).stream()
                stream = _joined(self._named(scopes), series)
                rows.append(_Row(stream, time, [("value", value)], alone=True))
                continue
            source = self._source(shape, scopes, key, sources)
            if (
                (observer := self._fields.observer)
                and shape.alone == "if dated"
                and not (given or is_bad)
            ):
                observer.on_unwatched(source, channels[0][0], self._unwatched(shape, scopes[0]))
            if shape.alone == "always" or (shape.alone == "if dated" and own_time is not None):
                beside = rest if is_flat else {}
                rows += [_Row(_joined(source, c[0]), time, [c], True, beside) for c in channels]
                continue
            around = 0 if len(scopes) == 1 else id(scopes[1])
            place = source, (_short(time) if shape.rest else around)
            if place not in shared:
                shared[place] = _Row(source, time, [], alone=False)
                rows.append(shared[place])
            shared[place].time = _later(shared[place].time, time)
            shared[place].items += channels
        if rest and rows and not is_flat:
            source = self._source(shape, (document,), key, sources, needed=False)
            rows += self._share(rest, source, list(shared.values()))
        return rows

    def _places(self, shape: Shape, document: Any) -> dict[int, str]:
        """By the `id` of each listed item, the start of its fields' paths, such as `tags.0.`."""
        if type(document) is not list:
            lists = {".".join(path): reduce(get, path, document) for path in shape.items}
        elif self._fields.is_batch(document):
            return {}
        else:
            lists = {"values": document}
        return {id(item): f"{at}.{n}." for at, own in lists.items() for n, item in enumerate(own)}

    def _unwatched(self, shape: Shape, item: dict[str, Any]) -> dict[str, float]:
        roles = (*shape.name, *shape.value, *shape.time, *(shape.quality if shape.good else ()))
        used = {*map(root_of, roles), *self._own_time, *self._id_fields}
        return {n: v for n, v in item.items() if n not in used and type(v) in (int, float)}

    def _time(self, shape: Shape, scopes: Scopes, outer: set[int]) -> Any:
        """The value that dates an item. `outer` is as `_outside_lists` gives it."""
        if shape.rest:
            # The nearest time counts. One in the rest of the message is left to `_share`.
            near = (scopes[0], *(scope for scope in scopes[1:] if id(scope) not in outer))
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

    def _rest(self, shape: Shape, document: Any, is_flat: bool) -> dict[str, Any]:
        """The message's fields other than its items, if the shape watches those too."""
        if not shape.rest or type(document) is not dict:
            return {}
        taken = (*shape.name, *shape.value, *shape.quality, *shape.time) if is_flat else ()
        nested = paths(*(name for name in taken if "." in name))
        rest = reduce(without, nested if is_flat else shape.items, document) or {}
        return {name: v for name, v in rest.items() if v is not None and name not in taken}

    def _named(self, scopes: Scopes) -> str:
        """The id that `id_field` gives, or an empty text."""
        parts = [name_from(first(scopes, (name,))) for name in self._id_fields]
        return "" if None in parts else _joined(*filter(None, parts))

    def _source(
        self,
        shape: Shape,
        scopes: Scopes,
        key: bytes | None,
        by_key: dict[bytes | None, str],
        needed: bool = True,
    ) -> str:
        """The device, which is the whole id unless an item is watched alone."""
        parts = [first(scopes, names) for names in shape.source]
        if self._id_fields and (named := self._named(scopes)):
            # Several sources in one message stay apart.
            own = parts[1:] if shape.name or shape.value else []
            is_told = any(name in self._id_fields for part in shape.source[1:] for name in part)
            return named if is_told else _joined(named, *map(name_from, own))
        if not parts or parts[0] is None:
            if key not in by_key:
                must = needed and (shape.needs_key or (parts and parts.count(None) == len(parts)))
                by_key[key] = self._stream_from_key(key) if key or must else ""
            parts[:1] = [by_key[key] or None]
        return _checked("/".join(name_from(part) or "" for part in parts if part is not None))

    def _read_row(self, row: _Row, timestamp_ms: int) -> list[Reading]:
        items, time = row.named_items(), row.time
        fields = row.beside | items
        if time is not None:
            fields[self._time_name] = time[:LONGEST_WORD] if type(time) is str else time
        dotted = frozenset(name for name in items if "." in name)
        try:
            return self._fields.read(fields, None, timestamp_ms, None, row.stream or None, dotted)
        except Rejected as rejected:
            if rejected.cause == Cause.NO_CHANNELS and _is_no_mistake(row):
                return []
            raise


def _outside_lists(shape: Shape, document: Any) -> set[int]:
    """The `id` of each object on the way from the top of the message to a list of items."""
    found = set()
    for path in shape.items:
        node = document
        for step in path:
            if type(node) is not dict:
                break
            found.add(id(node))
            node = node.get(step)
    return found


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


def _has_no_value_field(shape: Shape, document: Any) -> bool:
    """A misspelt `item_value` must not pass for items that are absent."""
    roots = set(map(root_of, shape.value))
    items = [at[0] for given, at in shape.walk(document) if not (given or shape.is_bad(at))]
    return bool(items) and all(type(item) is dict and roots.isdisjoint(item) for item in items)


def _channels(
    shape: Shape, given: str | None, scopes: Scopes, places: Callable[[], dict[int, str]]
) -> list[_Channel]:
    """The channels of one item. `given` is its name, if it is a field of an object."""
    item = scopes[0]
    if not shape.value:
        taken = (*shape.time, *shape.quality) if shape.rest else ()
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
        return [(places().get(id(item), "")[:MAX_NAME_LENGTH] + holder, value)]
    return [(_name(shape, name), value)]


def _name(shape: Shape, name: Any) -> str:
    if (text := name_from(name)) is None:
        raise Rejected(
            Cause.MALFORMED, f"an item needs a name for each value in its field {shape.name[0]!r}"
        )
    if len(text) > MAX_NAME_LENGTH:
        raise Rejected(Cause.NAME_TOO_LONG, f"an item's name has over {MAX_NAME_LENGTH} characters")
    return text.strip(PADDING) or text


def _joined(*parts: str | None) -> str:
    return _checked("/".join(filter(None, parts)))


def _checked(stream: str) -> str:
    if len(stream) > MAX_NAME_LENGTH:
        raise id_too_long(stream)
    return stream
