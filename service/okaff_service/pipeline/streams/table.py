"""The table in which every part of a partition's state keeps what it knows of each stream.

The table adds, removes, saves and loads whole rows, so a column needs no code of its own for that.
A checkpoint that lacks a column gives every stream that column's initial value.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from okaff_core.arrays import Array, Ints
from okaff_core.state.table import Field, Table
from okaff_service.pipeline.part import Successors

Number = TypeVar("Number", int, float)


class Column(Mapping[str, Number]):
    """A number for every stream, to be read and changed by its id, or many at a time by slot."""

    def __init__(self, table: Table, name: str, initial: Number) -> None:
        self._table, self._name = table, name
        self._initial: Number = initial

    def __getitem__(self, stream: str) -> Number:
        value: Number = self._table[self._name].item(self._table.slots[stream])
        return value

    def __setitem__(self, stream: str, value: Number) -> None:
        self._table[self._name][self._table.slots[stream]] = value

    def __iter__(self) -> Iterator[str]:
        return iter(self._table.keys)

    def __len__(self) -> int:
        return self._table.size

    @property
    def by_slot(self) -> Array:
        """To read or write, until a stream is added or removed."""
        return self._table[self._name]

    def clear(self, stream: str) -> None:
        self[stream] = self._initial


class StreamTable(Table):
    """Declare every column before the first stream is added. Checkpoints hold them by name."""

    def __init__(self) -> None:
        super().__init__({})
        self.sparse: dict[str, dict[str, Any]] = {}

    def column(self, name: str, type_code: str, initial: Number) -> Column[Number]:
        """Declare a number that every stream has. The type code is one of NumPy's."""
        self.declare(name, Field((), type_code, initial))
        return Column(self, name, initial)

    def notes(self, name: str) -> dict[str, Any]:
        """Declare something that few streams have, in values that JSON can hold.

        Replace a value and never change it, since a snapshot shares it.
        """
        return self.sparse.setdefault(name, {})

    def streams_at(self, slots: Ints) -> list[str]:
        return list(map(self.keys.__getitem__, slots.tolist()))

    def remove(self, key: str) -> None:
        super().remove(key)
        self.drop_notes(key)

    def drop_notes(self, stream: str) -> None:
        for notes in self.sparse.values():
            notes.pop(stream, None)

    def hand_over(self, old: str, streams: Collection[str]) -> None:
        """Replace a stream by these, each with a copy of its row and notes."""
        first, *others = streams
        self.rename(old, first)
        if others:
            self.add(others)
            self.write(self.slots_of(others), self.save_columns([first] * len(others)))
        for notes in self.sparse.values():
            if old in notes:
                notes.update(dict.fromkeys(streams, notes.pop(old)))

    def save_columns(self, streams: Sequence[str]) -> dict[str, Array]:
        return self.read(self.slots_of(streams), self.fields)

    def load_columns(self, streams: Sequence[str], saved: Mapping[str, Array]) -> None:
        known = {name: saved[name] for name in self.fields if name in saved}
        self.write(self.slots_of(streams), known)

    def save_notes(self, only: Collection[str] | None = None) -> dict[str, dict[str, Any]]:
        return {
            name: dict(notes) if only is None else {s: notes[s] for s in only if s in notes}
            for name, notes in self.sparse.items()
        }

    def load_notes(self, saved: Mapping[str, Mapping[str, Any]]) -> None:
        for name, notes in self.sparse.items():
            notes.update(saved.get(name, {}))


def rename_channels(notes: dict[str, dict[str, Any]], successors: Successors) -> None:
    """In notes that are by stream and channel, leave each successor its own, by their new names."""
    for stream, names in successors.items():
        if own := {names[n]: note for n, note in notes.pop(stream, {}).items() if n in names}:
            notes[stream] = own
