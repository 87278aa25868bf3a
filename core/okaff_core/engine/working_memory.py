"""Splits work on many streams into parts, so that its temporary arrays stay small."""

from collections.abc import Iterator

from okaff_core.arrays import Ints

WORKING_BYTES = 12 << 20
"""A part this large hides NumPy's overhead per call, and still fits a processor's last cache."""


def split_by_memory(sizes_bytes: Ints) -> Iterator[slice]:
    """Slices of consecutive streams, of about equal memory, given what each stream needs."""
    if not len(sizes_bytes):
        return
    totals = sizes_bytes.cumsum()
    total, first = int(totals[-1]), 0
    count = min(total // WORKING_BYTES + 1, len(totals))
    for number in range(1, count + 1):
        end = int(totals.searchsorted(total * number // count)) + 1
        if first < end:
            yield slice(first, end)
        first = end
