"""Says when a change began, in which channels, and of what kind.

Wherever an array has channels, an axis for streams may come just before them.
"""

from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, clipped, median_of_present, or_else, total
from okaff_core.results import KINDS, ChannelChange, Kind, Severity, Summary

MOST_CHANNELS = 20
"""An alarm names at most this many channels, so that a wide stream's alarm stays readable."""
_CLIP = 5.0
"""In standard deviations. Clipping keeps one wild reading from outweighing a lasting change."""
_DATING_FLOOR = 2.0
"""A channel helps to date a change only above this log-likelihood ratio, which chance reaches."""
CLEAR_EVIDENCE = 7.0
"""A channel is named above this log-likelihood ratio, which an unchanged one seldom reaches."""
_LEAST_STUCK = 4
"""Fewer equal readings than this are not called stuck, since they may be chance."""
LARGEST_SIZE = 1e6
"""Sizes stop here, so that a change in a channel that never varied has a finite one."""
MAJOR_SIZE = 3.0
"""A change of this many times the channel's usual variation is major."""
CRITICAL_SIZE = 10.0
"""A change of this many times the channel's usual variation is critical."""


class Changes(NamedTuple):
    """Each channel's figures. `before` and `after` are a level and a spread, as (2, dim)."""

    rank: Floats
    """1 for the most changed channel, 1/2 for the next, and so on; 0 for one that is not named."""
    kind: Array
    """A place in `KINDS`."""
    before: Floats
    after: Floats


def standardise(deviations: Floats, spread: Floats, clip: float = _CLIP) -> Floats:
    """Deviations over a spread, clipped. Over a spread of 0, any deviation is extreme."""
    return clipped(deviations / np.maximum(spread, 1e-150, dtype=np.float64), -clip, clip)


def change_evidence(residuals: Floats, ties: Floats) -> Floats:
    """For each length and channel, the evidence that the last so many values are not N(0, 1).

    `residuals` is (steps, dim), NaN where absent. Row k of the result is the log-likelihood
    ratio of the last k + 1 values, given a mean and a variance of their own. `ties` is the
    share of each channel's ordinary values that repeat the one before: in such a channel, a
    run of equal values says little.
    """
    known = ~np.isnan(residuals[::-1])
    values = np.where(known, residuals[::-1], 0)
    count, first, second = known.cumsum(0), values.cumsum(0), (values**2).cumsum(0)
    scatter = second - first**2 / np.maximum(count, 1)
    # Two imagined ordinary values keep a short tail from fitting a variance of 0.
    variance = np.maximum((scatter + 2) / (count + 2), ties)
    own_variance = (second - scatter / variance - count * np.log(variance)) / 2
    evidence: Floats = np.maximum((second - scatter) / 2, own_variance - 1)
    return evidence


def date_change(evidence: Floats, longest: Ints | int) -> Ints:
    """The number of readings, at most `longest`, since the change most likely began."""
    pooled = total(np.maximum(evidence - _DATING_FLOOR, 0)) + 1e-3 * evidence.max(axis=-1)
    possible = np.less.outer(np.arange(len(pooled)), longest)
    lengths: Ints = np.where(possible, pooled, -np.inf).argmax(axis=0) + 1
    return lengths


def without_outliers(deviations: Floats) -> Floats:
    """Set to 0 the few deviations along the last axis that dwarf all the others."""
    count = np.count_nonzero(~np.isnan(deviations), axis=-1)
    ordered = np.sort(np.abs(or_else(deviations, 0)), axis=-1)
    spare = np.minimum(2 + count // 40, count // 5)[..., None]
    bound = 3 * np.take_along_axis(ordered, deviations.shape[-1] - 1 - spare, axis=-1)
    # Error codes such as -9999 may be frequent, but are on another scale altogether.
    bulk = np.take_along_axis(ordered, deviations.shape[-1] - 1 - count[..., None] // 5, axis=-1)
    bound = np.where(bulk > 0, np.minimum(bound, 1_000 * bulk), bound)
    return np.where(np.abs(deviations) > bound, 0, deviations)


def summarise(values: Floats) -> tuple[Floats, Floats]:
    """Mean and standard deviation along the last axis, with wild values pulled in."""
    known = ~np.isnan(values)
    count = np.count_nonzero(known, axis=-1)
    middle = median_of_present(values)
    deviations = or_else(without_outliers(values - middle[..., None]), 0)
    shift = total(deviations) / np.maximum(count, 1)
    scatter = total(np.where(known, deviations - shift[..., None], 0) ** 2)
    return middle + shift, np.sqrt(scatter / np.maximum(count - 1, 1))


def compare_channels(
    before: Floats,
    changed: Floats,
    evidence: Floats,
    ties: Floats,
    floor: Floats | float = CLEAR_EVIDENCE,
) -> Changes:
    """Names the channels with evidence above `floor`, and at least one.

    `changed` (dim, steps) holds the values since the change, and NaN in any other place.
    """
    count = np.count_nonzero(~np.isnan(changed), axis=-1)
    after = np.where(count > 0, summarise(changed), before)
    # Clipping levels the evidence of large changes, so their size settles the order.
    size = np.abs(standardise(after[0] - before[0], before[1], LARGEST_SIZE))
    weight = np.where(count > 0, np.maximum(evidence, 0) * np.maximum(size / _CLIP, 1), -1)
    order = np.argsort(-weight, axis=-1, kind="stable")[..., :MOST_CHANNELS]
    named = np.take_along_axis((count > 0) & (evidence > floor), order, axis=-1)
    named[..., 0] = True
    rank = np.zeros(count.shape)
    np.put_along_axis(rank, order, named / named.cumsum(axis=-1), axis=-1)
    return Changes(rank, _kinds(before, after, np.maximum(count, 1), ties), before, after)


def describe_channels(changes: Changes) -> tuple[ChannelChange, ...]:
    """One stream's named channels, most changed first."""
    rank, kind, before, after = changes
    sizes = size_of(np.abs(after - before).max(axis=0), before[1]).tolist()
    return tuple(
        ChannelChange(
            i,
            KINDS[kind[i]],
            Summary(*before[:, i].tolist()),
            Summary(*after[:, i].tolist()),
            sizes[i],
        )
        for i in np.argsort(-rank)[: np.count_nonzero(rank)].tolist()
    )


def size_of(distance: Floats, usual: Floats) -> Floats:
    """In units of the usual variation. Any move of a channel that never varied is the largest."""
    return standardise(np.minimum(distance, LARGEST_SIZE * usual + 1e-140), usual, LARGEST_SIZE)


def severity_of(channels: tuple[ChannelChange, ...]) -> Severity:
    size = max(change.size for change in channels)
    if size >= CRITICAL_SIZE:
        return "critical"
    is_stuck = any(change.kind == "stuck" for change in channels)
    return "major" if size >= MAJOR_SIZE or is_stuck else "minor"


def _kinds(before: Floats, after: Floats, count: Ints, ties: Floats) -> Array:
    shift, old, new = after[0] - before[0], before[1], after[1]
    # The shift must stand out from the error of a mean of `count` values.
    doubt = np.where(old > 0, 3, 8) / np.sqrt(count)
    clear_shift = np.maximum(old, new) * np.maximum(0.3, doubt)
    signs: dict[Kind, Flags] = {
        # A quantised channel repeats itself anyway, so it needs a longer run.
        "stuck": (new == 0) & (old > 0) & (count >= _LEAST_STUCK) & (ties**count < 1e-3),
        "level_up": shift > clear_shift,
        "level_down": -shift > clear_shift,
        "spread_up": np.hypot(new, shift) > 1.3 * old,
        "spread_down": new < old / 1.3,
        "shape": np.ones(count.shape, np.bool_),
    }
    first_shown = np.array([*signs.values()]).argmax(axis=0)
    kinds: Array = np.array([KINDS.index(kind) for kind in signs])[first_shown]
    return kinds
