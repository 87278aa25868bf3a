"""Cuts work on many streams into tiles, which bounds its memory."""

from collections.abc import Iterator

from okaff_core.arrays import Ints

# Enough to hide NumPy's call overhead, and still within a processor's last cache.
TILE_BYTES = 12 << 20


def tiles(sizes_bytes: Ints) -> Iterator[slice]:
    """Consecutive streams, given each one's working memory, in tiles of about equal size."""
    if not len(sizes_bytes):
        return
    totals = sizes_bytes.cumsum()
    total, first = int(totals[-1]), 0
    count = min(total // TILE_BYTES + 1, len(totals))
    for number in range(1, count + 1):
        end = int(totals.searchsorted(total * number // count)) + 1
        if first < end:
            yield slice(first, end)
        first = end
