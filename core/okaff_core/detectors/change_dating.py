"""Estimates the reading at which a change began, given the channel's state before and after it."""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.baseline.robust_summary import RobustSummary, logarithm
from okaff_core.detectors.candidate import Candidate, distance
from okaff_core.explain import standardise

# In log odds: one wild reading must not outweigh several ordinary ones.
_MOST_ODDS = 5.0


def readings_since(window: RobustSummary, old: Floats, new: Floats, most: Ints) -> Ints:
    """By channel, the likeliest number of new readings. States are levels and spreads."""
    costs = []
    for level, spread in (old.swapaxes(0, 1), new.swapaxes(0, 1)):
        width = np.maximum(spread, distance(old, new) / 100)[..., None]
        errors = standardise(window.values - level[..., None], width, 1e3)
        costs.append(logarithm(width) + errors**2 / 2)
    odds = np.nan_to_num(costs[0] - costs[1]).clip(-_MOST_ODDS, _MOST_ODDS)[..., ::-1]
    odds *= np.arange(odds.shape[-1]) < most[..., None]
    lengths: Ints = odds.cumsum(axis=-1).argmax(axis=-1) + 1
    return lengths


def redated(found: Candidate, window: RobustSummary) -> Candidate:
    """A slow test knows only its own span. A change that began in the window can do better."""
    steps, after = window.values.shape[-1], found.after.copy()
    after[:, 1] = np.maximum(after[:, 1], found.before[:, 1])
    lengths = readings_since(window, found.before, after, np.array(steps))
    lengths = lengths[np.arange(len(lengths)), found.rank.argmax(axis=1)]
    moved = np.abs(after - found.before)[:, 0] > after[:, 1]
    clear = (lengths < steps) & (moved | ~found.named).all(axis=1)
    return replace(found, length=np.where(clear, lengths, found.length))
