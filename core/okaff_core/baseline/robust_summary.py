"""Summaries along the last axis of readings, which a few wild values do not move.

NaN marks an absent value, and is also the summary of no values.
"""

import numpy as np

from okaff_core.arrays import (
    Array,
    Flags,
    Floats,
    Ints,
    all_set,
    known,
    median_of_present,
    some,
    total,
)

SPREAD_A_STEP = np.sqrt(np.pi) / 2
"""White Gaussian noise's standard deviation, over its mean step from one value to the next."""
_ROOT_HALF_PI = np.sqrt(np.pi / 2)
"""A Gaussian's standard deviation, over its mean distance from the middle."""
ERROR_CODE = 100
"""A size this many times the median is a code such as -9999, and no measurement."""


def count_of(values: Floats) -> Ints:
    count: Ints = np.add.reduce(known(values), -1)
    return count


def median_or_nan(values: Floats) -> Floats:
    return median_of_present(values, np.nan)


def mean_of_present(values: Floats) -> Floats:
    present = known(values)
    mean: Floats
    if all_set(present):
        mean = np.divide(total(values), values.shape[-1], dtype=np.float64)
    else:
        count = np.add.reduce(present, -1)
        mean = total(np.where(present, values, 0)) / np.where(count, count, np.nan)
    return mean


def level_and_spread(values: Floats) -> tuple[Floats, Floats]:
    """Nearly the mean and the standard deviation, with the farthest values pulled in.

    A plain median would not do for counts of rare events, whose rate it does not show.
    """
    median = median_or_nan(values)
    offsets = values - median[..., None]
    sizes = _tamed(np.abs(offsets))
    return median + mean_of_present(np.copysign(sizes, offsets)), _ROOT_HALF_PI * mean_of_present(
        sizes
    )


def roughness_of(steps: Floats) -> Floats:
    """The mean size of the steps from each value to the next."""
    return mean_of_present(_tamed(np.abs(steps)))


def packed(values: Floats) -> Floats:
    """The values with the absent ones moved to the front, so that neighbours meet."""
    present = known(values)
    if not some(present[..., :-1] > present[..., 1:]):
        return values
    return pick(values, present.argsort(kind="stable"))


def latest_where(values: Array, kept: Flags) -> Array:
    """At each place, the latest value that is `kept`, or else the first."""
    if all_set(kept):
        return values
    places = np.maximum.accumulate(kept * np.arange(kept.shape[-1]), axis=-1)
    return pick(values, places)


def pick(values: Array, places: Ints) -> Array:
    """`np.take_along_axis` on the last axis, at a fraction of its cost."""
    starts = np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
    picked: Array = values.take(starts + places)
    return picked


def blend(mean: Floats, value: Floats, rate: Floats | float) -> Floats:
    """Move a mean toward a value. A NaN value leaves it, and a NaN mean takes the value."""
    moved: Floats = mean + rate * (value - mean)
    if not all_set(known(moved)):
        moved = np.where(known(value), np.where(known(mean), moved, value), mean)
    return moved.astype(mean.dtype, copy=False)


def ratio(size: Floats, unit: Floats) -> Floats:
    """Of numbers that are not negative, but no more than 1e30, and with 0 for 0 over 0."""
    size = size.astype(np.float64, copy=False)
    quotient: Floats = size / np.maximum(unit, 1e-30 * size + 1e-300)
    return quotient


def logarithm(sizes: Floats) -> Floats:
    """Finite at 0."""
    return np.log(np.maximum(sizes, 1e-300))


def _tamed(sizes: Floats) -> Floats:
    """With the largest eighth pulled in to three times the next, and error codes at the median."""
    count, ordered = count_of(sizes)[..., None], np.sort(sizes, axis=-1)
    # Where nearly all are 0, the few others are what the series does, and are not wild.
    place = np.maximum(count - 1 - (count + 4) // 8, np.add.reduce(ordered == 0, -1, keepdims=True))
    bound = 3 * pick(ordered, np.maximum(np.minimum(place, count - 1), 0))
    middle = pick(ordered, count // 2 * (count > 1))
    codes = (sizes > ERROR_CODE * middle) & (middle > 0)
    return np.where(codes, middle, np.minimum(sizes, bound))
