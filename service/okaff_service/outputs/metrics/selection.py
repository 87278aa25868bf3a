"""Choose the few streams that get series of their own."""

import heapq
from collections.abc import Sequence

from okaff_service.setting_types import Patterns

IDS_PER_SCRAPE = 10_000
"""A scrape matches so many ids at most, so a large fleet is searched over several scrapes."""


class Selection:
    """A chosen stream stays until it is gone, or one of an earlier pattern displaces it."""

    def __init__(self, patterns: Sequence[str], limit: int) -> None:
        self._patterns = Patterns(patterns or ["*"])
        self._limit = limit
        self._ranks: dict[str, int] = {}
        self._searched = 0

    @property
    def chosen(self) -> list[str]:
        return list(self._ranks)

    @property
    def settled(self) -> bool:
        """Whether the selection is full of the first pattern's streams, which none can displace."""
        return sum(rank == 1 for rank in self._ranks.values()) >= self._limit

    def drop(self, stream: str) -> None:
        self._ranks.pop(stream, None)

    def search(self, ids: Sequence[str]) -> None:
        """Match the next `IDS_PER_SCRAPE` of `ids`, going on from where the last call stopped."""
        start = self._searched if self._searched < len(ids) else 0
        self._searched = start + IDS_PER_SCRAPE
        rank_of = self._patterns.first
        found = {
            stream: rank for stream in ids[start : self._searched] if (rank := rank_of(stream))
        }
        # Ties keep their order, so those already chosen stay.
        ranks = self._ranks | found
        kept = heapq.nsmallest(self._limit, ranks, key=ranks.__getitem__)
        self._ranks = {stream: ranks[stream] for stream in kept}
