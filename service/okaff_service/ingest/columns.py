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
from typing import Any, NamedTuple

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.ingest.blocks import Block
from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.message_reader import ENVELOPE_MARKS
from okaff_service.ingest.readings import MAX_DEPTH, MAX_NAME_LENGTH, Rejected, id_from, number_from
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.one_metric import named_blocks

FEWEST_ROWS = 16
"""Fewer messages than this are quicker to read one by one."""

Columns = dict[str, Sequence[Any]]  # by the dotted path of the field


class _Unlike(Exception):
    """The documents differ in their fields, or must be read one by one."""


class Parsed(NamedTuple):
    """Messages as parallel columns."""

    records: Ints  # their numbers in the batch
    timestamps_ms: Sequence[int]
    keys: Sequence[bytes | None]
    documents: Sequence[Any]


class ColumnReader:
    def __init__(self, fields: FieldReader, shapes: ShapeFinder) -> None:
        self._fields, self._shapes = fields, shapes

    def read(self, parsed: Parsed) -> list[Block]:
        """The readings of the ordinary messages."""
        try:
            return self._read_alike(parsed)
        except (_Unlike, Rejected):
            return self._read_groups(parsed, map(_outline, parsed.documents))

    def _read_groups(self, parsed: Parsed, labels: Iterable[Hashable]) -> list[Block]:
        """Try again with the messages of each label."""
        groups, blocks = defaultdict(list), []
        for row, label in enumerate(labels):
            groups[label].append(row)
        for rows in groups.values():
            if FEWEST_ROWS <= len(rows) < len(parsed.records):
                others: Any = (list(map(column.__getitem__, rows)) for column in parsed[1:])
                blocks += self.read(Parsed(parsed.records[rows], *others))
        return blocks

    def _read_alike(self, parsed: Parsed) -> list[Block]:
        fields, shapes, first = self._fields, self._shapes, parsed.documents[0]
        # One document speaks for all, as `_columns` goes on to check that they have its fields.
        if shapes.may_find(first) and any(map(shapes.find, parsed.documents, parsed.keys)):
            raise _Unlike
        columns = _columns(parsed.documents)
        if fields.id_fields and all(name in columns for name in fields.id_fields):
            streams = list(map(id_from, zip(*(columns[n] for n in fields.id_fields), strict=True)))
        else:
            streams = list(map(fields.keys.stream_if_plain, parsed.keys))
        choices = list(map(fields.patterns.first, streams)) if fields.patterns else [0]
        if len(set(choices)) > 1:
            return self._read_groups(parsed, choices)
        time_name, candidates, states = fields.roles(tuple(columns), choices[0])
        if states or fields.choices[choices[0]].split_channels:
            return []

        numbers = {name: _numbers(columns[name]) for name in candidates}
        names = tuple(name for name in candidates if np.isfinite(numbers[name]).any())
        if not 0 < len(names) <= fields.settings.max_channels:
            return []
        values = np.column_stack([numbers[name] for name in names])
        if time_name is None:
            times_ms: Floats = np.array(parsed.timestamps_ms, np.float64)
        else:
            times_ms = fields.times.read_all(columns[time_name], time_name)
        lengths = np.fromiter(map(len, streams), int, len(streams))
        is_named = (lengths > 0) & (lengths <= MAX_NAME_LENGTH)
        whole = np.isfinite(values).all(axis=1) & np.isfinite(times_ms) & is_named
        block = Block(names, parsed.records, streams, times_ms, values).where(whole)
        if (found := shapes.metric_fields(first)) and found[0] in columns:
            return list(named_blocks(block, found[1], list(compress(columns[found[0]], whole))))
        return [block] if block.streams else []


def _columns(documents: Sequence[Any]) -> Columns:
    """Each field's values, under its dotted path. Raises `_Unlike`."""
    first = documents[0]
    columns: Columns = {}
    if type(first) is dict:
        if not ENVELOPE_MARKS.isdisjoint(first):
            raise _Unlike
        _flatten(documents, None, 1, columns)
    elif type(first) is list and first and type(first[0]) is dict:
        raise _Unlike  # it may be a batch
    else:
        _flatten(documents, "values" if type(first) is list else "value", 2, columns)
    return columns


def _flatten(column: Sequence[Any], path: str | None, depth: int, flat: Columns) -> None:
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
    for name in column[0] if dict in kinds else range(len(column[0])):
        try:
            inner = list(map(itemgetter(name), column))
        except KeyError:
            raise _Unlike from None
        _flatten(inner, f"{prefix}{name}", depth + 1, flat)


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
