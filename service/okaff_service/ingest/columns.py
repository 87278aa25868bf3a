"""Read many parsed messages with the same fields at once, a field at a time.

This is only a fast path. It gives exactly what `MessageReader` would, and leaves to that whatever
is out of the ordinary: envelopes, items, rejects, states, times that are in doubt, and split or
absent channels.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from itertools import compress
from operator import itemgetter
from typing import Any

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.ingest.blocks import Block
from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.list_labels import are_objects, label_fields, label_of, tells_apart
from okaff_service.ingest.message_reader import MessageReader
from okaff_service.ingest.readings import MAX_DEPTH, MAX_NAME_LENGTH, Rejected, id_from, number_from
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.one_metric import named_blocks
from okaff_service.ingest.times import NO_OWN_TIME_MS

FEWEST_ROWS = 16
"""Fewer messages than this are quicker to read one by one."""

Keys = list[bytes | None]
Columns = dict[str, Sequence[Any]]  # by the dotted path of the field


class _Unlike(Exception):
    """The documents differ in their fields, or must be read one by one."""


class ColumnReader:
    def __init__(self, fields: FieldReader, shapes: ShapeFinder, messages: MessageReader) -> None:
        self._fields, self._shapes, self._messages = fields, shapes, messages

    def read(self, records: Ints, keys: Keys, documents: list[Any]) -> list[Block]:
        """The readings of the ordinary messages. `records` are their numbers in the batch."""
        with suppress(_Unlike):
            return self._read_alike(records, keys, documents)
        blocks = []
        for rows in _groups(map(_outline, documents)).values():
            if len(rows) < len(records):
                with suppress(_Unlike):
                    own = _take(keys, rows), _take(documents, rows)
                    blocks += self._read_alike(records[rows], *own)
        return blocks

    def _read_alike(self, records: Ints, keys: Keys, documents: list[Any]) -> list[Block]:
        fields, shapes = self._fields, self._shapes
        # One document speaks for all, as `_columns` goes on to check that they have its fields.
        if self._messages.may_be_wrapped(documents[0]):
            raise _Unlike
        if shapes.may_find(documents[0]) and any(map(shapes.find, documents, keys)):
            raise _Unlike
        columns, metric = _columns(documents, fields), shapes.metric_fields(documents[0])
        if fields.id_fields and all(name in columns for name in fields.id_fields):
            streams = list(map(id_from, zip(*(columns[n] for n in fields.id_fields), strict=True)))
        else:
            streams = fields.keys.plain_streams(keys)
        if fields.patterns is None:
            return self._blocks(records, columns, streams, 0, metric)
        blocks = []
        for choice, rows in _groups(map(fields.patterns.first, streams)).items():
            own: Columns = {name: _take(column, rows) for name, column in columns.items()}
            blocks += self._blocks(records[rows], own, _take(streams, rows), choice, metric)
        return blocks

    def _blocks(
        self,
        records: Ints,
        columns: Columns,
        streams: list[str],
        choice: int,
        metric: tuple[str, str] | None,
    ) -> list[Block]:
        """`metric` is the fields of a metric's name and value, if the messages have them."""
        fields = self._fields
        try:
            time_name, candidates, states = fields.roles(tuple(columns), choice)
        except Rejected:
            return []
        if states or fields.choices[choice].split_channels:
            return []
        numbers = {name: _numbers(columns[name]) for name in candidates}
        names = tuple(name for name in candidates if np.isfinite(numbers[name]).any())
        if not 0 < len(names) <= fields.settings.max_channels:
            return []
        values = np.column_stack([numbers[name] for name in names])
        if time_name is None:
            times_ms: Floats = np.full(len(records), NO_OWN_TIME_MS, np.float64)
        else:
            times_ms = fields.times.read_all(columns[time_name], time_name)
        whole = np.isfinite(values).all(axis=1) & np.isfinite(times_ms)
        if not all(streams) or max(map(len, streams)) > MAX_NAME_LENGTH:
            whole &= [0 < len(stream) <= MAX_NAME_LENGTH for stream in streams]
        block = Block(names, records, streams, times_ms, values).where(whole)
        if metric and metric[0] in columns:
            return list(named_blocks(block, metric[1], list(compress(columns[metric[0]], whole))))
        return [block] if block.streams else []


def _columns(documents: Sequence[Any], fields: FieldReader) -> Columns:
    """Each field's values, under its dotted path. Raises `_Unlike`."""
    first = documents[0]
    columns: Columns = {}
    if type(first) is dict:
        _flatten(documents, None, 1, columns, fields)
    elif type(first) is list and first and type(first[0]) is dict:
        raise _Unlike  # it may be a batch
    else:
        _flatten(documents, "values" if type(first) is list else "value", 2, columns, fields)
    return columns


def _flatten(
    column: Sequence[Any], path: str | None, depth: int, flat: Columns, fields: FieldReader
) -> None:
    kinds = set(map(type, column))
    if path is not None and kinds.isdisjoint((dict, list)):
        if flat.setdefault(path, column) is not column:
            raise _Unlike  # two fields have one path, and which wins depends on their order
        return
    prefix = "" if path is None else f"{path}."
    if len(kinds) > 1 or len(set(map(len, column))) > 1:
        raise _Unlike
    if depth > MAX_DEPTH or len(prefix) > MAX_NAME_LENGTH:
        raise _Unlike
    first = column[0]
    has_objects = list in kinds and bool(first) and type(first[0]) is dict
    label = _label(first) if has_objects and not fields.goes_by_position(path or "") else None
    for name in first if dict in kinds else range(len(first)):
        try:
            inner = list(map(itemgetter(name), column))
        except KeyError:
            raise _Unlike from None
        own = f"{prefix}{label_of(inner[0], label) if label else name}"
        _flatten(inner, own, depth + 1, flat, fields)
        if label:
            labels = flat.get(f"{own}.{label}", ())
            if len(set(map(type, labels))) != 1 or len(set(labels)) != 1:
                raise _Unlike  # The objects are in another order in some.
            flat[f"{own}.{label}"] = [None] * len(column)


def _label(items: list[Any]) -> str | None:
    """The field that names these objects, if it would name any others with the same fields."""
    likely = label_fields(tuple(items[0]))
    if not likely and len(items) == 1:
        return None
    if not (likely and are_objects(items) and tells_apart(items, likely[0])):
        raise _Unlike
    return likely[0]


def _numbers(column: Sequence[Any]) -> Floats:
    """Not finite where `number_from` finds no number."""
    kinds = set(map(type, column))
    if kinds <= {int, float}:
        with suppress(OverflowError):
            return np.fromiter(column, np.float64, len(column))
    if kinds == {str}:  # text is slow to parse, so each distinct one is parsed once
        numbers = {text: number_from(text) for text in set(column)}
        return np.array(list(map(numbers.__getitem__, column)), np.float64)
    return np.array(list(map(number_from, column)), np.float64)


def _outline(document: Any) -> Hashable:
    if type(document) is dict:
        return tuple(document)
    return len(document) if type(document) is list else None


def _groups(labels: Iterable[Any]) -> dict[Any, list[int]]:
    """The rows of each label that has enough of them."""
    groups = defaultdict(list)
    for row, label in enumerate(labels):
        groups[label].append(row)
    return {label: rows for label, rows in groups.items() if len(rows) >= FEWEST_ROWS}


def _take(column: Sequence[Any], rows: list[int]) -> list[Any]:
    return list(map(column.__getitem__, rows))
