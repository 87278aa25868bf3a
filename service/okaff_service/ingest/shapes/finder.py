"""Tell which shape a parsed message has, if any."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.list_labels import (
    are_objects,
    label_fields,
    may_count_readings,
    names_a_reading,
)
from okaff_service.ingest.readings import number_from
from okaff_service.ingest.roles import matches
from okaff_service.ingest.settings import DecodingSettings
from okaff_service.ingest.shapes import senml
from okaff_service.ingest.shapes.known import (
    KEPWARE,
    KNOWN,
    KNOWN_SINCE_FORMAT_4,
    METRIC_NAMES,
    NAMED_LIST,
    ONE_METRIC,
    RECORDS,
    SENML,
)
from okaff_service.ingest.shapes.shape import Path, Shape, first, paths, root_of
from okaff_service.ingest.times import parse_time_ms

_CONTAINERS = frozenset((dict, list))

_DEEPEST_LIST = 3
"""Lists of items are looked for so many levels deep, since every plain message is searched."""

_MOST_LISTS = 16
"""A message with more lists of items is read as plain JSON, since it is copied for each."""

_EARLIEST_MS = 1e12
"""A list's objects count as dated only by times after this, which is a day in 2001."""

_LONGEST_KEY = 4_096
"""A key of more bytes is not searched for a metric's name, since that is done for each item."""


_Lists = list[tuple[Path, list[Any]]]


class ShapeFinder:
    """A message has no shape if `include`, `exclude` or `id_field` already names paths in it."""

    def __init__(self, settings: DecodingSettings, fields: FieldReader) -> None:
        self._settings, self._fields, choices = settings, fields, fields.choices
        self._guesses = settings.message_format != "json"
        self._included = {root_of(name) for choice in choices for name in choice.include}
        self._picked = self._included | {root_of(n) for choice in choices for n in choice.exclude}

        # The shapes that `items` asks for: one of named values, and one of whole readings.
        by_place = fields.edition != "current" and not settings.item_name
        self._list = replace(_with_settings(NAMED_LIST, settings), names_by_place=by_place)
        self._chosen = self._records = None
        if settings.items:
            self._chosen = replace(self._list, items=paths(settings.items), names_by_place=False)
            if not (settings.item_name or settings.item_value or settings.items.endswith("*")):
                self._records = replace(_with_settings(RECORDS, settings), items=self._chosen.items)

        # Kepware's mark is a field that plain messages have too, so it is sought among the lists.
        self._kepware = replace(KEPWARE, good=self._list.good) if self._is_sought(KEPWARE) else None
        self._finds_lists = self._guesses or bool(settings.item_name)
        names = (*self._list.name, *KEPWARE.name) if self._finds_lists else ()
        self._times = self._list.time if fields.guesses else ()
        self._value_names = _roots(self._list.value)
        self._list_marks = _roots(names).union(self._times)

        # A message of one metric is read as an item if `item_name` is set, or else if `include` or
        # `exclude` may name its metric. Otherwise it is plain JSON, which `one_metric.py` renames.
        self._one = _with_settings(ONE_METRIC, settings)
        self._has_item_name = bool(settings.item_name)
        names = self._one.name if self._is_sought(self._one, self._has_item_name) else ()
        self._metric_names = frozenset(() if settings.item_name else names)
        self._one_names = _roots(
            names if settings.item_name or settings.include or settings.exclude else ()
        )
        # A plain message's quality counts only if a setting asks, since it may mean anything.
        has_quality = settings.item_quality or settings.good_quality
        self._qualities = _roots(self._one.quality if has_quality else ())

        known = (*KNOWN, *(KNOWN_SINCE_FORMAT_4 if fields.guesses else ()))
        self._known = [(_roots(shape.marks), shape) for shape in known if self._is_sought(shape)]
        # A plain message has none of these fields, and so is let through after one check.
        marks = (root_of(next(iter(shape.marks))) for _, shape in self._known)
        self._marks = self._one_names.union(self._qualities, marks)

    def may_find(self, document: Any) -> bool:
        """False only if no document with the same fields has a shape, whatever they hold."""
        if type(document) is not dict:
            return _opens_with_object(document)
        return (
            self._chosen is not None
            or (not self._one_names.isdisjoint(document) and self._has_value(document))
            or (not self._qualities.isdisjoint(document) and self._has_value(document))
            or any(document.keys() >= roots and s.has_fields(document) for roots, s in self._known)
            or bool(self._lists(document, ()))
        )

    def find(self, document: Any, key: bytes | None) -> Shape | None:
        if type(document) is not dict:
            return self._of_list(document, key) if _opens_with_object(document) else None
        if self._chosen is not None and any(self._chosen.walk(document)):
            has_values = any(self._has_value(at[0]) for _, at in self._chosen.walk(document))
            return self._chosen if has_values else self._records or self._chosen
        if not self._marks.isdisjoint(document):
            names = document.keys()
            for roots, shape in self._known:
                if names >= roots and shape.fits(document):
                    return None if self._is_picked_apart(document, shape) else shape
            if self._is_one_metric(document, key) or self._is_bad_value(document):
                return self._one
        lists = self._lists(document, ())
        return self._of_lists(document, lists) if lists else None

    def metric_fields(self, document: Any) -> tuple[str, str] | None:
        """The fields in which a plain message of one metric has its name and its value."""
        if type(document) is not dict or self._metric_names.isdisjoint(document):
            return None
        value = next(filter(document.__contains__, self._one.value), None)
        return (next(filter(document.__contains__, self._one.name)), value) if value else None

    def _of_lists(self, document: dict[str, Any], lists: _Lists) -> Shape | None:
        lists = [(path, items) for path, items in lists if root_of(path[0]) not in self._picked]
        valued = {path: items for path, items in lists if any(map(self._has_value, items))}
        if self._kepware and ("values",) in valued and self._kepware.fits(document):
            return self._kepware
        found = tuple(path for path in valued if self._are_named(valued[path], least=0.5))
        if found and self._finds_lists:
            return replace(self._list, items=found) if len(found) <= _MOST_LISTS else None
        dated = {path: own for path, items in lists if (own := self._dating(path, items))}
        if not 0 < len(dated) <= _MOST_LISTS:
            return None
        times, labels = (
            tuple(dict.fromkeys(filter(None, own))) for own in zip(*dated.values(), strict=True)
        )
        quality = tuple(name for name in self._list.quality if name != "q")
        shape = replace(RECORDS, items=tuple(dated), time=times, list_labels=labels)
        return replace(shape, quality=quality, good=self._list.good)

    def _dating(self, path: Path, items: list[Any]) -> tuple[str, str] | None:
        """The fields of the time and any label, if the objects are separate readings."""
        head = items[0]
        time = next(filter(head.__contains__, self._times), None)
        if time is None or not are_objects(items) or self._fields.goes_by_position(".".join(path)):
            return None
        if (parse_time_ms(head[time]) or 0) < _EARLIEST_MS and not _is_text(head[time]):
            return None
        label = next(iter(label_fields(tuple(head))), "")
        if label not in self._fields.id_fields and may_count_readings(label, head.get(label)):
            return None
        others = [n for n in head if n not in (time, label) and not names_a_reading(n)]
        if not any(type(head[n]) is dict or number_from(head[n]) is not None for n in others):
            return None
        # With no label, a field that we do not know may tell several series apart.
        texts = [n for n in others if _is_text(head[n]) and n not in self._list.quality]
        texts = [] if label else texts[:_MOST_LISTS]
        if any(item.get(name) != head[name] for item in items for name in texts):
            return None
        is_distinct = len({repr((i.get(time), i.get(label))) for i in items}) == len(items)
        return (time, label) if is_distinct else None

    def _of_list(self, items: list[Any], key: bytes | None) -> Shape | None:
        if "values" in self._picked or first((items[0],), self._fields.id_fields) is not None:
            return None
        if self._guesses and senml.is_pack(items):
            return SENML if self._included.isdisjoint(SENML.value) else None
        if not self._finds_lists or not self._are_named(items):
            return None
        of_metrics = not self._has_item_name and first((items[0],), METRIC_NAMES) is not None
        if of_metrics and self._fields.is_batch(items):
            return None  # each is a plain message of one metric
        if not self._included.isdisjoint(self._list.value):
            return None
        if any(shape.fits(items[0]) for _, shape in self._known):
            return None  # a batch of those
        if all(_ends_with(key, first((item,), self._list.name)) for item in items):
            return None  # the key names their one metric
        return replace(self._list, alone="always") if of_metrics else self._list

    def _lists(self, document: dict[str, Any], path: Path) -> _Lists:
        """The lists whose first or last item has a field for a name or a time.

        Only the ends are looked at, since this runs for every plain message.
        """
        found: _Lists = []
        for name, inner in document.items():
            if type(inner) is dict:
                if len(path) + 1 < _DEEPEST_LIST:
                    found += self._lists(inner, (*path, name))
            elif type(inner) is list and _opens_with_object(inner):
                ends = (inner[0], inner[-1]) if type(inner[-1]) is dict else inner[:1]
                if not all(map(self._list_marks.isdisjoint, ends)):
                    found.append(((*path, name), inner))
        return found

    def _has_value(self, item: Any) -> bool:
        return type(item) is dict and not self._value_names.isdisjoint(item)

    def _are_named(self, items: list[Any], least: float = 1) -> bool:
        """`least` is the share of them that must have a name."""
        names = [first((item,), self._list.name) for item in items]
        if not all(type(item) is dict for item in items) or not all(
            n is None or type(n) is str for n in names
        ):
            return False
        return sum(map(bool, names)) >= least * len(items) and any(map(self._has_value, items))

    def _is_one_metric(self, document: dict[str, Any], key: bytes | None) -> bool:
        if self._one_names.isdisjoint(document) or not self._included.isdisjoint(self._one.value):
            return False
        name = first((document,), self._one.name)
        if not (self._has_value(document) and type(name) is str and name) or _ends_with(key, name):
            return False
        include, exclude = self._settings.include, self._settings.exclude
        if self._has_item_name or matches(name, exclude):
            return True
        return bool(include) and not any(
            field in self._included or matches(field, include) for field in document
        )

    def _is_bad_value(self, document: dict[str, Any]) -> bool:
        return bool(self._qualities) and self._has_value(document) and self._one.is_bad((document,))

    def _is_sought(self, shape: Shape, is_asked_for: bool = False) -> bool:
        """A shape is not looked for if `id_field` already tells its series apart."""
        own = {*shape.name, *shape.labels}
        if shape.name:
            own.update(name for part in shape.source[1:] for name in part)
        return (self._guesses or is_asked_for) and own.isdisjoint(self._fields.id_fields)

    def _is_picked_apart(self, document: dict[str, Any], shape: Shape) -> bool:
        keeps_names = shape.items == ((),) and (shape.labels or not shape.name)
        return not keeps_names and any(type(document.get(n)) in _CONTAINERS for n in self._picked)


def _with_settings(shape: Shape, settings: DecodingSettings) -> Shape:
    def chosen(name: str | None, usual: tuple[str, ...]) -> tuple[str, ...]:
        return (name,) if name else usual

    return replace(
        shape,
        name=chosen(settings.item_name, shape.name),
        value=chosen(settings.item_value, shape.value),
        time=chosen(settings.item_time, shape.time),
        quality=chosen(settings.item_quality, shape.quality),
        good=tuple(quality.lower() for quality in settings.good_quality),
    )


def _opens_with_object(value: Any) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is dict


def _is_text(value: Any) -> bool:
    return type(value) is str and number_from(value) is None


def _roots(names: Iterable[str]) -> frozenset[str]:
    return frozenset(map(root_of, names))


def _ends_with(key: bytes | None, name: str) -> bool:
    """Whether the key names the metric itself, as `d1/temp` and `{"metric": "temp"}` do."""
    if not key or len(key) > _LONGEST_KEY:
        return False
    word = name.encode(errors="replace")
    if key.endswith(word):
        return not key[: -len(word)][-1:].isalnum()
    return b'"%s"' % word in key
