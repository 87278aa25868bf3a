"""A copy of the figures of all of a worker's streams, to count, filter and rank as arrays."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Flags, Ints
from okaff_service.outputs.api.local.search import folded
from okaff_service.outputs.api.models import STATUSES, Status, StreamQuery
from okaff_service.outputs.api.peer_protocol import Scope, StreamTable
from okaff_service.pipeline.view import Figures
from okaff_service.runtime.delivery.view import PartitionView, free_first

_WARMING, _MONITORING, _SILENT = map(STATUSES.index, ("warming", "monitoring", "silent"))
_STATUS_NAMES = np.array(STATUSES, dtype=object)


class Roll:
    """The ids, in order and ready to search. That is slow to make, and good until they change."""

    def __init__(self, ids: list[str]) -> None:
        self.ids = ids

    @cached_property
    def order(self) -> Ints:
        """Rows by id. Equal ids stay in the order of their partitions."""
        return np.array(sorted(range(len(self.ids)), key=self.ids.__getitem__), dtype=np.int64)

    def after(self, stream: str | None) -> Ints:
        if stream is None:
            return self.order
        return self.order[bisect_right(self.order, stream, key=self.ids.__getitem__) :]

    def holding(self, part: str) -> Flags:
        return np.fromiter((part in text for text in self._folded), bool, len(self.ids))

    @cached_property
    def _folded(self) -> list[str]:
        return list(map(folded, self.ids))


class Census:
    def __init__(self, partitions: Iterable[PartitionView]) -> None:
        banks = []
        for partition in free_first(partitions):
            # Before the figures, so that they have every reading up to that time.
            watermark = partition.watermark()
            with partition.streams() as streams:
                banks += [(partition.id, bank) for bank in streams.figures(watermark)]
        banks.sort(key=lambda entry: entry[0])
        self._homes = [home for home, _ in banks]
        self._banks = [bank for _, bank in banks]
        self._bank_of = np.repeat(np.arange(len(banks)), [len(b.seen_ms) for b in self._banks])
        self._silent = self._joined(lambda bank: bank.silent).astype(bool)
        awake = np.where(self._joined(lambda b: b.overview.monitoring), _MONITORING, _WARMING)
        self._statuses = np.where(self._silent, _SILENT, awake)

    def roll(self, before: Roll) -> Roll:
        ids = list(chain.from_iterable(bank.overview.keys for bank in self._banks))
        return before if ids == before.ids else Roll(ids)

    def statuses(self, scope: Scope) -> dict[Status, int]:
        counts = np.bincount(self._statuses[self._within(scope)], minlength=len(STATUSES))
        return dict(zip(STATUSES, counts.tolist(), strict=True))

    def choose(self, query: StreamQuery, scope: Scope, roll: Roll) -> tuple[StreamTable, int]:
        """The first `offset` + `limit` that match, and how many do."""
        wanted = self._within(scope)
        if query.status is not None:
            wanted &= self._statuses == STATUSES.index(query.status)
        if part := folded(query.search).strip():
            wanted &= roll.holding(part)
        rows = roll.after(query.after)
        rows = rows[wanted[rows]]
        total = len(rows)
        scores = np.where(self._silent, 0.0, self._joined(lambda bank: bank.overview.score))
        if query.sort == "score":
            rows = rows[_lowest(np.where(self._silent, np.inf, -scores)[rows], query.places)]
        rows = rows[: query.places]

        def column(of: Callable[[Figures], NDArray[Any]]) -> Any:
            return self._joined(of)[rows].tolist()

        banks = self._bank_of[rows]
        table = StreamTable.model_construct(
            id=list(map(roll.ids.__getitem__, rows.tolist())),
            status=_STATUS_NAMES[self._statuses[rows]].tolist(),
            count=column(lambda bank: bank.overview.count),
            statistic=column(lambda bank: bank.overview.statistic),
            forgetting_factor=column(lambda bank: bank.overview.forgetting_factor),
            score=scores[rows].tolist(),
            seen_ms=column(lambda bank: bank.seen_ms),
            partition=np.array([home.number for home in self._homes])[banks].tolist(),
            topic=np.array([home.topic for home in self._homes], dtype=object)[banks].tolist(),
        )
        return table, total

    def _joined(self, of: Callable[[Figures], NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate([of(bank) for bank in self._banks] or [np.zeros(0)])

    def _within(self, scope: Scope) -> Flags:
        return np.array([home in scope for home in self._homes], dtype=bool)[self._bank_of]


def _lowest(ranks: NDArray[Any], count: int) -> Ints:
    """The places of at least so many, in order. Ties keep theirs."""
    places = np.arange(len(ranks))
    if len(ranks) > count:
        places = np.flatnonzero(ranks <= np.partition(ranks, count - 1)[count - 1])
    return places[np.argsort(ranks[places], kind="stable")]
