"""Array types, and sums that round the same however many streams are in the array.

NumPy picks the order of a reduction from the array's shape and layout, and BLAS picks the
order of a matrix product from its size. Either would make a stream's result depend on its
neighbours in the batch, so the detector sums through `total` or `Run.fold`, or row by row.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Array = NDArray[Any]


def total(values: Array, axis: int = -1) -> Array:
    """Sum along an axis, always as one contiguous run."""
    result: Array = np.ascontiguousarray(np.moveaxis(values, axis, -1)).sum(axis=-1)
    return result


def all_set(flags: Flags) -> bool:
    """`flags.all()`, at a third of the fixed cost, which is most of a short run's."""
    return bool(np.count_nonzero(flags) == flags.size)


def any_of(flags: Flags, axis: int | tuple[int, ...] = 1) -> Flags:
    """By default, whether any of each stream's channels is marked."""
    return np.asarray(flags.any(axis=axis))


def median_of_present(values: Floats) -> Floats:
    """The median along the last axis, leaving NaN out; 0 where nothing is left."""
    ordered = np.sort(values, axis=-1)
    rows = ordered.reshape(-1, ordered.shape[-1])
    each, known = np.arange(len(rows)), rows.shape[1] - np.isnan(rows).sum(axis=1)
    middles = (rows[each, np.maximum(known - 1, 0) // 2] + rows[each, known // 2]) / 2
    return np.where(known > 0, middles, 0.0).reshape(ordered.shape[:-1])
