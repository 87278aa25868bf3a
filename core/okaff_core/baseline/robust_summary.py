"""Summaries of a stream's latest readings that a few wild values do not move."""

from functools import cached_property

import numpy as np

from okaff_core.arrays import (
    Array,
    Flags,
    Floats,
    Ints,
    all_set,
    median_of_present,
    pair,
    total,
)

ROOT_HALF_PI = np.sqrt(np.pi / 2)
"""A Gaussian's standard deviation over its mean distance from the middle."""
SPREAD_A_STEP = np.sqrt(np.pi) / 2
"""And over the mean step from one of its values to the next."""


class RobustSummary:
    """`values` is (streams, dim, steps), and NaN where absent. So is a summary of no values."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    @cached_property
    def count(self) -> Ints:
        return _count(self.values)

    @cached_property
    def packed(self) -> Floats:
        """The values with the absent ones moved to the front, so that neighbours meet."""
        if self.count.min() == self.values.shape[-1]:
            return self.values
        order = np.argsort(~np.isnan(self.values), axis=-1, kind="stable")
        return np.take_along_axis(self.values, order, axis=-1)

    @cached_property
    def level(self) -> Floats:
        return median_or_nan(self.values)

    @cached_property
    def centre(self) -> Floats:
        """The level; but the mean where many values are the same, as counts of rare events are."""
        offsets = self.values - self.level[..., None]
        above, below = (_trimmed_mean(np.maximum(side, 0)) for side in (offsets, -offsets))
        ties = np.count_nonzero(offsets == 0, axis=-1)
        return np.where(4 * ties > self.count, self.level + above - below, self.level)

    @cached_property
    def spread(self) -> Floats:
        spread: Floats = ROOT_HALF_PI * _trimmed_mean(np.abs(self.values - self.level[..., None]))
        return spread

    @cached_property
    def figures(self) -> Floats:
        """The centre and the spread, as (streams, 2, dim)."""
        return pair(self.centre, self.spread)

    @cached_property
    def steps(self) -> Floats:
        steps: Floats = self.packed[..., 1:] - self.packed[..., :-1]
        return steps

    @cached_property
    def roughness(self) -> Floats:
        """The mean step from one value to the next."""
        return _trimmed_mean(np.abs(self.steps))

    @cached_property
    def turns(self) -> tuple[Ints, Ints]:
        """How often the values change direction, and how often they move."""
        ways = (self.steps > 0).astype(np.int8) - (self.steps < 0)
        turned = ways[..., 1:] * latest_where(ways, ways != 0)[..., :-1] < 0
        return turned.sum(axis=-1), (ways != 0).sum(axis=-1)

    @property
    def bends(self) -> Ints:
        """How often a step is clearly unlike the one before, as it is not along a drawn line."""
        bent = 20 * np.abs(self.steps[..., 1:] - self.steps[..., :-1]) > np.abs(self.steps[..., 1:])
        bends: Ints = (bent & (self.steps[..., 1:] != 0) & (self.steps[..., :-1] != 0)).sum(axis=-1)
        return bends

    @cached_property
    def at_rest(self) -> Flags:
        flags: Flags = (self.count > 1) & (self.turns[1] == 0)
        return flags

    @property
    def held_twice(self) -> Floats:
        """The lowest and the highest level that two values running reach, as (streams, 2, dim)."""
        pairs = self.packed[..., 1:], self.packed[..., :-1]
        low, high = np.maximum(*pairs), np.minimum(*pairs)
        return pair(np.fmin.reduce(low, axis=-1), np.fmax.reduce(high, axis=-1))

    def medians(self, size: int) -> Floats:
        """Of each `size` readings."""
        return median_or_nan(self.values.reshape(*self.values.shape[:-1], -1, size))


def median_or_nan(values: Floats) -> Floats:
    """Along the last axis."""
    return median_of_present(values, np.nan)


def mean_of_present(values: Floats) -> Floats:
    """Along the last axis; NaN where there is nothing."""
    count = _count(values)
    mean: Floats = total(np.where(np.isnan(values), 0, values)) / np.where(count > 0, count, np.nan)
    return mean


def latest_where(values: Array, kept: Flags) -> Array:
    """At each place along the last axis, the latest value that is `kept`, or else the first."""
    if all_set(kept):
        return values
    places = np.maximum.accumulate(kept * np.arange(kept.shape[-1]), axis=-1)
    return np.take_along_axis(values, places, axis=-1)


def blend(mean: Floats, value: Floats, rate: Floats | float) -> Floats:
    """Move a mean toward a value. A NaN value leaves it, and a NaN mean takes the value."""
    moved = np.where(np.isnan(mean), value, mean + rate * (value - mean))
    return np.where(np.isnan(value), mean, moved).astype(mean.dtype, copy=False)


def ratio(size: Floats, unit: Floats) -> Floats:
    """Of numbers that are not negative, but no more than 1e30, and with 0 for 0 over 0."""
    size = size.astype(np.float64, copy=False)
    quotient: Floats = size / np.maximum(unit, 1e-30 * size + 1e-300)
    return quotient


def logarithm(sizes: Floats) -> Floats:
    """Finite at 0."""
    return np.log(np.maximum(sizes, 1e-300))


def _count(values: Floats) -> Ints:
    count: Ints = (values == values).sum(axis=-1)
    return count


def _pick(ordered: Floats, places: Ints) -> Floats:
    """One value from each row, as a row."""
    starts = np.arange(0, ordered.size, ordered.shape[-1]).reshape(places.shape)
    return ordered.take(starts + np.maximum(places, 0))[..., None]


def _trimmed_mean(sizes: Floats) -> Floats:
    """Along the last axis, with the largest eighth pulled in to three times the next."""
    count, ordered = _count(sizes), np.sort(sizes, axis=-1)
    bound, middle = 3 * _pick(ordered, count - 1 - (count + 4) // 8), _pick(ordered, count // 2)
    # Error codes such as -9999 may be frequent, but are on another scale altogether.
    codes = (sizes > 100 * middle) & (middle > 0)
    mean: Floats = total(np.fmax(np.minimum(sizes, bound), 0) * ~codes)
    return mean / np.where(count > 0, count, np.nan)
