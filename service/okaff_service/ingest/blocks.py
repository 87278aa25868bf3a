"""A batch's readings. Those with the same channels are held as arrays, which is far quicker."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Self

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.ingest.readings import KeepAlive, Reading, Rejected


@dataclass(frozen=True)
class Block:
    """Records that have one reading each, with the same channels. A row is a reading."""

    names: tuple[str, ...]
    records: Ints  # their numbers in the batch, rising
    streams: list[str]
    times_ms: Floats
    values: Floats  # (rows, channels)

    @cached_property
    def members(self) -> set[str]:
        """Its streams, once each. Do not change the set."""
        return set(self.streams)

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        if len(blocks) == 1:
            return blocks[0]
        whole = cls(
            blocks[0].names,
            np.concatenate([block.records for block in blocks]),
            list(chain.from_iterable(block.streams for block in blocks)),
            np.concatenate([block.times_ms for block in blocks]),
            np.concatenate([block.values for block in blocks]),
        )
        in_order = (np.diff(whole.records) > 0).all()
        return whole if in_order else whole.take(np.argsort(whole.records))

    def where(self, wanted: Flags) -> Self:
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def one_by_one(self) -> Iterator[tuple[int, list[Reading]]]:
        columns = self.records.tolist(), self.streams, self.times_ms.tolist(), self.values.tolist()
        for record, stream, time_ms, values in zip(*columns, strict=True):
            yield record, [(stream, time_ms, self.names, values)]

    def take(self, rows: Ints) -> Self:
        return replace(
            self,
            records=self.records[rows],
            streams=list(map(self.streams.__getitem__, rows.tolist())),
            times_ms=self.times_ms[rows],
            values=self.values[rows],
        )


@dataclass
class Decoded:
    """Each record of a batch is in just one of these, under its number in the batch."""

    records: int = 0
    blocks: list[Block] = field(default_factory=list)  # no two with the same channels
    singles: dict[int, list[Reading]] = field(default_factory=dict)
    rejects: dict[int, Rejected] = field(default_factory=dict)
    skipped: list[int] = field(default_factory=list)  # tombstones and deletes
    # These are beside the others: a record may hold keep-alives with readings, or be skipped.
    keep_alives: dict[int, list[KeepAlive]] = field(default_factory=dict)
    # Why a record that has readings gave none for some other part of it.
    flaws: dict[int, Rejected] = field(default_factory=dict)
