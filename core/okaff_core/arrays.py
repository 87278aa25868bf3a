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
    last = values if axis == -1 else np.moveaxis(values, axis, -1)
    result: Array = np.add.reduce(np.ascontiguousarray(last), -1)
    return result


def all_set(flags: Array) -> bool:
    """`flags.all()`, at a third of the fixed cost. On small arrays, that is most of the cost."""
    return bool(np.count_nonzero(flags) == flags.size)


def some(values: Array) -> bool:
    """`values.any()`, at a lower fixed cost."""
    return bool(np.count_nonzero(values))


def any_of(flags: Flags, axis: int | tuple[int, ...] = 1) -> Flags:
    """By default, whether any of each stream's channels is marked."""
    return np.asarray(np.logical_or.reduce(flags, axis))


def clipped(values: Array, low: Array | float, high: Array | float) -> Array:
    """`values.clip`, at half the fixed cost."""
    result: Array = np.minimum(np.maximum(values, low), high)
    return result


def pair(first: Array, second: Array) -> Array:
    """Two arrays of one shape, stacked on a new second axis."""
    return np.concatenate((first[:, None], second[:, None]), axis=1)


def stacked(*arrays: Array) -> Array:
    """`np.stack` on a new last axis, at a third of the fixed cost."""
    return np.concatenate([array[..., None] for array in arrays], axis=-1)


def select(conditions: list[Flags], choices: list[Array | int], otherwise: Array | int) -> Array:
    """`np.select`, at a fifth of the fixed cost."""
    chosen: Any = otherwise
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        chosen = np.where(condition, choice, chosen)
    return np.asarray(chosen)


def median_of_present(values: Floats, otherwise: float = 0.0) -> Floats:
    """The median along the last axis, leaving NaN out; `otherwise` where nothing is left."""
    ordered, size = np.sort(values, axis=-1), values.shape[-1]
    if not some(np.isnan(ordered[..., -1])):
        middle: Floats = (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2
        return np.asarray(middle)
    count = np.add.reduce(ordered == ordered, -1)
    # These are places in the flat array. A row with no value gets a NaN of its own as the upper.
    twice = np.arange(0, 2 * ordered.size, 2 * size).reshape(count.shape) + count
    middles = (ordered.take((twice - 1) >> 1) + ordered.take(twice >> 1)) / 2
    return np.where(count, middles, otherwise)


def known(values: Floats) -> Flags:
    """Whether each value is not NaN, which marks what is absent or not yet learned."""
    flags: Flags = values == values
    return flags


def only(where: Flags, values: Array | float) -> Floats:
    """The values, and NaN in every other place."""
    return np.where(where, values, np.nan)


def or_else(values: Floats, otherwise: Array | float) -> Floats:
    """The values that are known, and `otherwise` in every other place."""
    return np.where(values == values, values, otherwise)


def last(counts: Ints, length: int) -> Flags:
    """On a new axis of that `length`, marks the last so many places."""
    flags: Flags = np.arange(length, 0, -1) <= counts[..., None]
    return flags
