"""A table with a row for each stream, and a column for each fact that is known of streams.

The table adds, removes, saves and loads whole rows, so a column needs no code of its own. A
checkpoint that lacks a column gives every stream that column's initial value.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Ints

Number = TypeVar("Number", int, float)


class Numbers(Mapping[str, Number]):
    """A number for every stream, which NumPy can read and change many at a time."""

    def __init__(self, rows: Mapping[str, int], type_code: str, initial: Number) -> None:
        self._rows = rows
        self._initial: Number = initial
        self._values: NDArray[Any] = np.zeros(0, type_code)

    def __getitem__(self, stream: str) -> Number:
        value: Number = self._values.item(self._rows[stream])
        return value

    def __setitem__(self, stream: str, value: Number) -> None:
        self._values[self._rows[stream]] = value

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def by_row(self) -> NDArray[Any]:
        """To read or write, until a stream is added. A row of no stream holds the initial value."""
        return self._values

    def clear(self, rows: Ints | int) -> None:
        self._values[rows] = self._initial

    def grow(self, more: int) -> None:
        added = np.full(more, self._initial, self._values.dtype)
        self._values = np.concatenate([self._values, added])


class FactTable:
    """Declare every column before the first stream is added."""

    def __init__(self) -> None:
        self._rows: dict[str, int] = {}
        self._free_rows: list[int] = []
        self._streams: list[str] = []  # by row
        self.dense: dict[str, Numbers[Any]] = {}
        self.sparse: dict[str, dict[str, Any]] = {}

    def numbers(self, name: str, type_code: str, initial: Number) -> Numbers[Number]:
        """Declare a fact that every stream has. The type code is one of NumPy's."""
        column = self.dense[name] = Numbers(self._rows, type_code, initial)
        return column

    def notes(self, name: str) -> dict[str, Any]:
        """Declare a fact that few streams have, in values that JSON can hold.

        Replace a value and never change it, since a snapshot shares it.
        """
        return self.sparse.setdefault(name, {})

    def rows_of(self, streams: Sequence[str]) -> Ints:
        return np.fromiter(map(self._rows.__getitem__, streams), np.int64, len(streams))

    def streams_at(self, rows: Ints) -> list[str]:
        return list(map(self._streams.__getitem__, rows.tolist()))

    def add(self, stream: str) -> None:
        if not self._free_rows:
            room, more = len(self._streams), len(self._streams) // 8 + 16
            self._free_rows += reversed(range(room, room + more))
            self._streams += [""] * more
            for column in self.dense.values():
                column.grow(more)
        row = self._rows[stream] = self._free_rows.pop()
        self._streams[row] = stream

    def remove(self, stream: str) -> None:
        row = self._rows.pop(stream)
        self._free_rows.append(row)
        self._streams[row] = ""
        for numbers in self.dense.values():
            numbers.clear(row)
        for column in self.sparse.values():
            column.pop(stream, None)

    def save_numbers(self, streams: Sequence[str]) -> dict[str, NDArray[Any]]:
        rows = self.rows_of(streams)
        return {name: column.by_row()[rows] for name, column in self.dense.items()}

    def load_numbers(self, streams: Sequence[str], saved: Mapping[str, NDArray[Any]]) -> None:
        rows = self.rows_of(streams)
        for name in self.dense.keys() & saved.keys():
            self.dense[name].by_row()[rows] = saved[name]

    def save_notes(self) -> dict[str, dict[str, Any]]:
        return {name: dict(column) for name, column in self.sparse.items()}

    def load_notes(self, saved: Mapping[str, Mapping[str, Any]]) -> None:
        for name, column in self.sparse.items():
            column.update(saved.get(name, {}))
