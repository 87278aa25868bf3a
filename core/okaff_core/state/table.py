"""Per-stream state as named arrays. Each stream has one row, whose number is its slot."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from okaff_core.arrays import Array, Flags, Ints, all_set

State = dict[str, Array]
"""Some streams' fields, copied out of the table to be worked on."""


_MANY_ROWS = 200
"""From this many rows on, the quicker copy in `put_rows` repays the cost of setting it up."""


@dataclass(frozen=True)
class Field:
    """One array of a stream's state: its shape, type and value in a new stream."""

    shape: tuple[int, ...] = ()
    dtype: DTypeLike = np.float64
    initial: float = 0
    channel_axis: int | None = None
    """The place in `shape` that counts channels, if any does."""


class Table:
    """Holds the fields of `size` streams in slots 0 to size - 1."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self.fields: dict[str, Field] = {}
        self.keys: list[Any] = []  # by slot
        self.slots: dict[Any, int] = {}  # by key
        self.size = 0
        self._capacity = 0
        self._columns: dict[str, Array] = {}
        self._views: dict[str, Array] = {}
        for name, field in fields.items():
            self.declare(name, field)
        self.share: object = None
        """What `move_into` was given, for as long as the rows are stored in another table."""

    def __getitem__(self, name: str) -> Array:
        """A field of every stream, as a view that is valid until the table grows."""
        view = self._views[name]
        if len(view) != self.size:
            view = self._views[name] = self._columns[name][: self.size]
        return view

    def declare(self, name: str, field: Field) -> None:
        """Add a field to a table that has never had a stream."""
        self.fields[name] = field
        self._columns[name] = self._views[name] = np.empty((0, *field.shape), field.dtype)

    def slots_of(self, keys: Sequence[Any], missing: int | None = None) -> Ints:
        """Raises KeyError for a key that is not here, unless `missing` is to stand for it."""
        if missing is None:
            return np.fromiter(map(self.slots.__getitem__, keys), np.int64, len(keys))
        return np.fromiter(map(self.slots.get, keys, repeat(missing)), np.int64, len(keys))

    def add(self, keys: Sequence[Any]) -> None:
        """Give each new key a slot after the last, with every field at its initial value."""
        self.slots.update(zip(keys, range(self.size, self.size + len(keys)), strict=True))
        self.keys += keys
        self.grow(len(keys))

    def remove(self, key: Any) -> None:
        """Forget a stream. The last stream moves into its slot, so that no slot is empty."""
        slot, moved = self.slots.pop(key), self.keys.pop()
        self.size -= 1
        if slot < self.size:
            self.keys[slot], self.slots[moved] = moved, slot
            for column in self._columns.values():
                column[slot] = column[self.size]

    def rename(self, key: Any, new: Any) -> None:
        """Give a stream a key that is not in use. It keeps its slot."""
        slot = self.slots[new] = self.slots.pop(key)
        self.keys[slot] = new

    def shrink(self) -> None:
        """Give memory back if most of it is unused."""
        if 4 * self.size < self._capacity:
            self._reallocate(self.size)
            self.slots = dict(self.slots)  # a dictionary never shrinks by itself

    def slot_bytes(self, names: Iterable[str]) -> int:
        """The size of these fields in one stream."""
        columns = (self._columns[name] for name in names)
        return sum(math.prod(column.shape[1:]) * column.itemsize for column in columns)

    def grow(self, extra: int) -> None:
        """Add slots at their initial values, without giving them keys."""
        first, size = self.size, self.size + extra
        if size > self._capacity:
            # Pages that were never written cost no memory, so the spare room is free.
            self._reallocate(max(size, self._capacity * 3 // 2))
        self.size = size
        self.reset(slice(first, size), self.fields)

    def move_into(self, host: "Table", slots: slice, share: object) -> None:
        """Store the rows in `slots` of a table with the same fields, until they outgrow those."""
        for name in self.fields:
            column = host[name][slots]
            column[: self.size] = self[name]
            self._columns[name], self._views[name] = column, column[: self.size]
        self._capacity, self.share = slots.stop - slots.start, share

    def reset(self, slots: Ints | slice | int, names: Iterable[str]) -> None:
        for name in names:
            self._columns[name][slots] = self.fields[name].initial

    def rows(self, name: str, slots: Ints) -> Array:
        copied: Array = self._columns[name].take(slots, 0)
        return copied

    def read(self, slots: Ints, names: Iterable[str]) -> State:
        return {name: self.rows(name, slots) for name in names}

    def write(self, slots: Ints, rows: State, only: Flags | None = None) -> None:
        """Store rows, or those of them that `only` marks."""
        if only is not None and not all_set(only):
            slots, rows = slots[only], {name: values[only] for name, values in rows.items()}
        if len(slots) == 1:
            lone = slots.item()
            for name, values in rows.items():
                self._columns[name][lone : lone + 1] = values
            return
        for name, values in rows.items():
            put_rows(self._columns[name], slots, values)

    def write_channels(self, slot: int, rows: State, sources: Sequence[int | None]) -> None:
        """Store one stream of a table with other channels, each from its place in `sources`."""
        known = [(place, source) for place, source in enumerate(sources) if source is not None]
        places, origins = np.array(known, np.int64).reshape(-1, 2).T
        for name in rows.keys() & self.fields.keys():
            (row,) = rows[name]
            field, column = self.fields[name], self._columns[name]
            if (axis := field.channel_axis) is not None:
                # The axes before the channels' own may have other lengths in the other table.
                both = tuple(map(slice, np.minimum(field.shape[:axis], row.shape[:axis])))
                column[slot][(*both, places)] = row[(*both, origins)]
            elif row.shape == field.shape:
                column[slot] = row

    def _reallocate(self, capacity: int) -> None:
        self._capacity, self.share = capacity, None
        for name, column in self._columns.items():
            moved = np.empty((capacity, *column.shape[1:]), column.dtype)
            moved[: self.size] = column[: self.size]
            self._columns[name], self._views[name] = moved, moved[:0]


def put_rows(column: Array, places: Ints, rows: Array) -> None:
    """`column[places] = rows`, for a contiguous column."""
    if len(places) < _MANY_ROWS or rows.size == len(places):
        column[places] = rows
        return
    # As opaque items, short rows are copied two or three times as fast.
    rows = np.ascontiguousarray(rows, column.dtype).reshape(len(places), -1)
    item = np.dtype((np.void, rows[0].nbytes))
    column.reshape(len(column), -1).view(item).put(places, rows.view(item))
