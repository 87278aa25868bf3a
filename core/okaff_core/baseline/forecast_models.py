"""Chooses each channel's forecast model, from a range between steady noise and a random walk.

A forecast that adapts too slowly leaves errors that drift, and those raise false alarms. One that
adapts too quickly only delays real ones. So where the sample is short, the quicker is preferred.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set, some
from okaff_core.detectors.quick import tuning

TINY = 1e-150
PAIRS = tuple(combinations_with_replacement(range(4), 2))
"""The products among a value (0) and its trackers (1 to 3)."""
_LAST_PAIRS = ((0, 0), (0, 1), (1, 1))

# The trackers' weights. Those that sum to less than 1 return to the mean; the others wander.
# A steady channel has only the first kind, so its choice among those is a place in the menu.
_LAST_ONLY = np.array([0, -0.8, -0.4, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.85, 0.9])
_SETTLING = np.array(
    [(last, 0, 0) for last in _LAST_ONLY]
    + [(last, both - last, 0) for both in (0.6, 0.8) for last in (0, 0.2, 0.4)]
)
_WANDERING = np.array(
    [(last, 1 - last, 0) for last in (1, 0.8, 0.6, 0.4, 0.2, 0, -0.4)]
    + [(last, 0, 1 - last) for last in (0.6, 0.4, 0.2, 0, -0.4)]
)
_MENU = np.vstack([_SETTLING, _WANDERING])
_IS_SLOW = _WANDERING[:, 2] > 0

# A forecast's mean squared error is the covariances times its column of (pairs, forecasts).
_ERROR_TERMS = np.array(
    [
        [
            (1 if left == right else 2) * signed[left] * signed[right]
            for signed in np.c_[-np.ones(len(_MENU)), _MENU]
        ]
        for left, right in PAIRS
    ]
)
_ERROR_TERMS_BY_CHOICE = np.ascontiguousarray(_ERROR_TERMS.T)
# How many readings a wandering forecast trails a ramp by.
_TRAIL = _WANDERING @ (1 / np.array(tuning.TRACKER_RATES))

_SETTLING_PRICES = tuning.WEIGHT_PRICE * np.count_nonzero(_SETTLING, axis=1)
_WANDERING_PRICES = tuning.TRAIL_PRICE * np.log(_TRAIL)
_PROOFS = tuning.SETTLING_PROOF * _SETTLING.sum(axis=1).clip(0) - tuning.SETTLING_CREDIT


class Sample(NamedTuple):
    covariances: Floats
    """(channels, pairs)"""
    size: Floats
    """(channels,): the readings behind them."""

    def of(self, channels: Flags) -> "Sample":
        return (
            self if all_set(channels) else Sample(self.covariances[channels], self.size[channels])
        )


def choose_weights(
    own: Sample, inherited: Sample, restless: Flags, ceiling: Floats
) -> tuple[Floats, Floats]:
    """Each channel's weights (channels, 3), and their mean squared error on `own`.

    A `restless` channel is taken to wander, whatever the samples say. No other may weigh its
    last value by more than a finite `ceiling`, or follow a moving average.
    """
    choice = np.empty(len(ceiling), np.int64)
    steady = (ceiling < np.inf) & ~restless
    if some(steady):
        choice[steady] = _choose_steady(own.of(steady), inherited.of(steady), ceiling[steady])
    if some(free := ~steady):
        choice[free] = _choose_freely(own.of(free), inherited.of(free), restless[free])
    terms = _ERROR_TERMS_BY_CHOICE.take(choice, axis=0)
    error = np.vecdot(np.ascontiguousarray(own.covariances), terms)
    return _MENU.take(choice, axis=0), _floored(error, own.covariances[:, 0])


def _choose_steady(own: Sample, inherited: Sample, ceiling: Floats) -> Ints:
    options = np.flatnonzero(ceiling.max() >= _LAST_ONLY)
    last = _LAST_ONLY[options, None]
    misfit = (
        _SETTLING_PRICES[options, None] - tuning.LEAN * np.sqrt(own.size + inherited.size) * last
    )
    for covariances, size in (own, inherited):
        square, cross, last_square = (covariances[:, PAIRS.index(pair)] for pair in _LAST_PAIRS)
        errors = square + last * (last * last_square - 2 * cross)
        misfit += size * np.log(_floored(errors, square))
    misfit[last > ceiling] = np.inf
    choice: Ints = options[misfit.argmin(axis=0)]
    return choice


def _choose_freely(own: Sample, inherited: Sample, restless: Flags) -> Ints:
    misfit = _misfit(own) + _misfit(inherited)
    settling, wandering = misfit[:, : len(_SETTLING)], misfit[:, len(_SETTLING) :]
    lean = tuning.LEAN * np.sqrt(own.size + inherited.size)[:, None] * _SETTLING[:, 0]
    settler = (settling - lean + _SETTLING_PRICES).argmin(axis=1)
    wanderer = (wandering + _WANDERING_PRICES).argmin(axis=1)

    # Settling needs proof, but white noise none: a random walk never looks like it.
    planes = np.ascontiguousarray(misfit.T)
    white = planes[0] < planes[: len(_SETTLING)].min(axis=0) + tuning.NEARLY_BEST
    rival = np.where(white, 0, settler)
    gains = planes[len(_SETTLING) :] - settling[np.arange(len(rival)), rival]
    wanders = (gains[~_IS_SLOW].min(axis=0) < _PROOFS[rival]) | (
        gains[_IS_SLOW].min(axis=0) < -tuning.SLOW_PROOF
    )
    choice: Ints = np.where(restless | wanders, len(_SETTLING) + wanderer, settler)
    return choice


def _misfit(sample: Sample) -> Floats:
    """Of every forecast, as (channels, forecasts)."""
    covariances = np.ascontiguousarray(sample.covariances, np.float64)
    errors = (covariances[:, None] @ _ERROR_TERMS)[:, 0]
    misfit: Floats = sample.size[:, None] * np.log(_floored(errors, covariances[:, :1]))
    return misfit


def _floored(errors: Floats, variance: Floats) -> Floats:
    """Below this, an error is the rounding of the moments."""
    floored: Floats = np.maximum(errors, np.maximum(1e-12 * variance, TINY**2, dtype=np.float64))
    return floored
