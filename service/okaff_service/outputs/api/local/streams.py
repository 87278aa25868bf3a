"""Count, filter and rank all of a worker's streams, as arrays with a row for each stream."""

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
from okaff_service.outputs.api.peer_protocol import Scope, StreamColumns
from okaff_service.pipeline.view import Figures
from okaff_service.runtime.delivery.view import PartitionView, free_first

_WARMING, _MONITORING, _SILENT = map(STATUSES.index, ("warming", "monitoring", "silent"))
_STATUS_NAMES = np.array(STATUSES, dtype=object)


class IdIndex:
    """The streams' ids, sorted and folded for search. That is slow, so it is reused."""

    def __init__(self, ids: list[str]) -> None:
        self.ids = ids

    @cached_property
    def order(self) -> Ints:
        """The rows, sorted by id. Equal ids stay in the order of their partitions."""
        return np.array(sorted(range(len(self.ids)), key=self.ids.__getitem__), dtype=np.int64)

    def after(self, stream: str | None) -> Ints:
        if stream is None:
            return self.order
        return self.order[bisect_right(self.order, stream, key=self.ids.__getitem__) :]

    def containing(self, part: str) -> Flags:
        return np.fromiter((part in text for text in self._folded), bool, len(self.ids))

    @cached_property
    def _folded(self) -> list[str]:
        return list(map(folded, self.ids))


class StreamFigures:
    """A copy of the main figures of the partitions' streams, so that locks are held briefly."""

    def __init__(self, partitions: Iterable[PartitionView]) -> None:
        banks = []
        for partition in free_first(partitions):
            # The watermark is read first, so that the figures include every reading up to it.
            watermark = partition.watermark()
            with partition.streams() as streams:
                banks += [(partition.id, bank) for bank in streams.figures(watermark)]
        banks.sort(key=lambda entry: entry[0])
        self._partitions = [partition for partition, _ in banks]
        self._banks = [bank for _, bank in banks]
        self._bank_of = np.repeat(np.arange(len(banks)), [len(b.seen_ms) for b in self._banks])
        self._silent = self._joined(lambda bank: bank.silent).astype(bool)
        by_warmup = np.where(self._joined(lambda b: b.overview.monitoring), _MONITORING, _WARMING)
        self._statuses = np.where(self._silent, _SILENT, by_warmup)

    def id_index(self, before: IdIndex) -> IdIndex:
        """Returns `before` if the ids are still the same."""
        ids = list(chain.from_iterable(bank.overview.keys for bank in self._banks))
        return before if ids == before.ids else IdIndex(ids)

    def statuses(self, scope: Scope) -> dict[Status, int]:
        counts = np.bincount(self._statuses[self._within(scope)], minlength=len(STATUSES))
        return dict(zip(STATUSES, counts.tolist(), strict=True))

    def select(self, query: StreamQuery, scope: Scope, index: IdIndex) -> tuple[StreamColumns, int]:
        """The first `offset` + `limit` that match, and the number of all that match."""
        wanted = self._within(scope)
        if query.status is not None:
            wanted &= self._statuses == STATUSES.index(query.status)
        if part := folded(query.search).strip():
            wanted &= index.containing(part)
        rows = index.after(query.after)
        rows = rows[wanted[rows]]
        total = len(rows)
        scores = np.where(self._silent, 0.0, self._joined(lambda bank: bank.overview.score))
        if query.sort == "score":
            rows = rows[_argsort_lowest(np.where(self._silent, np.inf, -scores)[rows], query.end)]
        rows = rows[: query.end]

        def column(of: Callable[[Figures], NDArray[Any]]) -> Any:
            return self._joined(of)[rows].tolist()

        banks = self._bank_of[rows]
        table = StreamColumns.model_construct(
            id=list(map(index.ids.__getitem__, rows.tolist())),
            status=_STATUS_NAMES[self._statuses[rows]].tolist(),
            count=column(lambda bank: bank.overview.count),
            statistic=column(lambda bank: bank.overview.statistic),
            forgetting_factor=column(lambda bank: bank.overview.forgetting_factor),
            score=scores[rows].tolist(),
            seen_ms=column(lambda bank: bank.seen_ms),
            partition=np.array([partition.number for partition in self._partitions])[
                banks
            ].tolist(),
            topic=np.array([partition.topic for partition in self._partitions], dtype=object)[
                banks
            ].tolist(),
        )
        return table, total

    def _joined(self, of: Callable[[Figures], NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate([of(bank) for bank in self._banks] or [np.zeros(0)])

    def _within(self, scope: Scope) -> Flags:
        return np.array([partition in scope for partition in self._partitions], dtype=bool)[
            self._bank_of
        ]


def _argsort_lowest(ranks: NDArray[Any], count: int) -> Ints:
    """The rows of at least the `count` lowest ranks, lowest first. Ties keep their order."""
    rows = np.arange(len(ranks))
    if len(ranks) > count:
        rows = np.flatnonzero(ranks <= np.partition(ranks, count - 1)[count - 1])
    return rows[np.argsort(ranks[rows], kind="stable")]
