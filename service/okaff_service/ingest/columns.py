"""Read many parsed messages with the same fields at once, a field at a time.

This is only a fast path. It gives exactly what `Documents.read` would, and
leaves to that whatever is out of the ordinary: envelopes, items, rejects, states, times that are in
doubt, and split or absent channels.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from operator import itemgetter
from typing import Any, Self

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.ingest.ambiguous import Repeated
from okaff_service.ingest.blocks import Block
from okaff_service.ingest.dates import all_in_ms, time_parser
from okaff_service.ingest.documents import ENVELOPE_MARKS
from okaff_service.ingest.fields import FieldReader, number_from
from okaff_service.ingest.keys import KeyReader, name_from
from okaff_service.ingest.readings import MAX_DEPTH, MAX_NAME_LENGTH, Rejected
from okaff_service.ingest.settings import DecodingSettings
from okaff_service.ingest.shapes.finder import ShapeFinder
from okaff_service.ingest.shapes.one_metric import named_blocks
from okaff_service.ingest.times import counts_to_ms, may_be_days

FEWEST_ROWS = 16
"""Fewer messages than this are quicker to read one by one."""

_NUMBERS = {int, float}

Columns = Mapping[str, Sequence[Any]]  # by the dotted path of the field


class _Unlike(Exception):
    """The documents differ in their fields, or must be read one by one."""


@dataclass(frozen=True)
class Parsed:
    """Messages as parallel columns."""

    records: Ints  # their numbers in the batch
    timestamps_ms: Sequence[int]
    keys: Sequence[bytes | None]
    documents: Sequence[Any]

    def take(self, rows: list[int]) -> Self:
        columns = self.timestamps_ms, self.keys, self.documents
        return type(self)(self.records[rows], *(_take(column, rows) for column in columns))


class ColumnReader:
    def __init__(
        self, settings: DecodingSettings, fields: FieldReader, keys: KeyReader, shapes: ShapeFinder
    ) -> None:
        self._shapes = shapes
        self._zone, self._date_order = settings.zone(), settings.date_order
        self._parse_time_ms = time_parser(self._zone)
        self._id_fields = settings.id_fields()
        self._max_channels = settings.max_channels
        self._fields = fields
        self._keys = keys

    def read(self, parsed: Parsed) -> list[Block]:
        """The readings of the ordinary messages."""
        with suppress(_Unlike):
            return self._read_alike(parsed)
        blocks = []
        for rows in _groups(map(_outline, parsed.documents)).values():
            if FEWEST_ROWS <= len(rows) < len(parsed.documents):
                with suppress(_Unlike):
                    blocks += self._read_alike(parsed.take(rows))
        return blocks

    def _read_alike(self, parsed: Parsed) -> list[Block]:
        # One document speaks for all, as `_columns` goes on to check that they have its fields.
        if self._shapes.may_find(parsed.documents[0]) and any(
            map(self._shapes.find, parsed.documents, parsed.keys)
        ):
            raise _Unlike
        columns = _columns(parsed.documents)
        streams = self._streams(columns, parsed.keys)
        blocks = []
        for choice, rows in self._by_choice(streams):
            if rows is None:
                blocks += self._blocks(parsed, columns, streams, choice)
            else:
                own = {name: _take(column, rows) for name, column in columns.items()}
                blocks += self._blocks(parsed.take(rows), own, _take(streams, rows), choice)
        return blocks

    def _streams(self, columns: Columns, keys: Sequence[bytes | None]) -> list[str]:
        """Empty for a message that names no stream in the same way as the rest."""
        if not self._id_fields or not all(name in columns for name in self._id_fields):
            streams = self._keys.streams(keys)
        else:
            ids: list[Any] = [map(name_from, columns[name]) for name in self._id_fields]
            streams = ["" if None in parts else "/".join(parts) for parts in zip(*ids, strict=True)]
        if max(map(len, streams)) > MAX_NAME_LENGTH:
            return [stream if len(stream) <= MAX_NAME_LENGTH else "" for stream in streams]
        return streams

    def _by_choice(self, streams: list[str]) -> Iterator[tuple[int, list[int] | None]]:
        """The named rows under each choice of channels. None stands for all rows."""
        patterns = self._fields.patterns
        if patterns is None and all(streams):
            yield 0, None
            return
        choices = ((patterns.first(s) if patterns else 0) if s else None for s in streams)
        for choice, rows in _groups(choices).items():
            if choice is not None and len(rows) >= FEWEST_ROWS:
                yield choice, rows if len(rows) < len(streams) else None

    def _blocks(
        self, parsed: Parsed, columns: Columns, streams: list[str], choice: int
    ) -> list[Block]:
        if self._fields.choices[choice].split_channels:
            return []
        try:
            time_name, candidates, states = self._fields.roles(tuple(columns), choice)
        except Rejected:
            return []
        if states:
            return []
        numbers = {name: _numbers(columns[name]) for name in candidates}
        names = tuple(name for name in candidates if np.isfinite(numbers[name]).any())
        if not 0 < len(names) <= self._max_channels:
            return []
        values = np.column_stack([numbers[name] for name in names])
        if time_name is None:
            times_ms: Floats = np.array(parsed.timestamps_ms, np.float64)
        else:
            times_ms = self._times_ms(columns[time_name])
            times_ms[may_be_days(times_ms)] = np.nan
        whole = np.isfinite(values).all(axis=1) & np.isfinite(times_ms)
        block = Block(names, parsed.records, streams, times_ms, values).where(whole)
        if (found := self._shapes.metric_fields(parsed.documents[0])) and found[0] in columns:
            return list(named_blocks(block, found[1], list(compress(columns[found[0]], whole))))
        return [block] if block.streams else []

    def _times_ms(self, column: Sequence[Any]) -> Floats:
        """NaN where there is no usual time, or two."""
        kinds, times_ms = set(map(type, column)), None
        if kinds <= _NUMBERS:
            with suppress(OverflowError):
                times_ms = counts_to_ms(np.fromiter(column, np.float64, len(column)))
        elif kinds == {str}:
            times_ms = all_in_ms(column, self._date_order, self._zone)
        if times_ms is not None:
            return times_ms
        times = map(self._parse_time_ms, column)
        return np.array([None if type(time) is Repeated else time for time in times], np.float64)


def _columns(documents: Sequence[Any]) -> Columns:
    """Each field's values, under its dotted path. Raises `_Unlike`."""
    first = documents[0]
    columns: dict[str, Sequence[Any]] = {}
    if type(first) is dict:
        if not ENVELOPE_MARKS.isdisjoint(first):
            raise _Unlike
        _flatten(documents, None, 1, columns)
    elif type(first) is list and first and type(first[0]) is dict:
        raise _Unlike  # it may be a batch
    else:
        _flatten(documents, "values" if type(first) is list else "value", 2, columns)
    return columns


def _flatten(
    column: Sequence[Any], path: str | None, depth: int, flat: dict[str, Sequence[Any]]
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
    for name in column[0] if dict in kinds else range(len(column[0])):
        try:
            inner = list(map(itemgetter(name), column))
        except KeyError:
            raise _Unlike from None
        _flatten(inner, f"{prefix}{name}", depth + 1, flat)


def _numbers(column: Sequence[Any]) -> Floats:
    """Not finite where `number_from` finds no number."""
    kinds = set(map(type, column))
    if kinds <= _NUMBERS:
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
    rows = defaultdict(list)
    for row, label in enumerate(labels):
        rows[label].append(row)
    return rows


def _take(column: Sequence[Any], rows: list[int]) -> list[Any]:
    return list(map(column.__getitem__, rows))
