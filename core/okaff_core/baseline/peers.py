"""Fits the line that gives a member's value from the typical value of its peers.

    x = intercept + slope * p

The member may be faulty for nearly half of the time in which its peers move, and from its first
day. So the fit leaves out whatever lies far from the bulk of the rows, and never learns it. Arrays
are (fits, rows), with NaN for an absent value.
"""

from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Floats, known, only, or_else, total
from okaff_core.baseline.robust_summary import mean_of_present, median_or_nan, pick, ratio

WILD = 5.0
"""In spreads. What lies farther from a member's line is never learned as normal."""
_BULK = 1 / 3
"""The share of the rows that is taken to be free of faults, for the first line and its spread."""
_SPREAD_A_BULK = 2.3
"""A Gaussian's standard deviation, over the distance within which that share of it lies."""
_ROUNDS = 5
"""The line and its spread are fitted so many times, each to the rows that the last left in."""


class Line(NamedTuple):
    """Each array is (fits,)."""

    intercept: Floats
    slope: Floats
    spread: Floats
    """The root mean square of the rows' distances from the line."""
    low: Floats
    high: Floats
    """The range of the peers' values over which the member has kept to it."""


def fitted_line(own: Floats, typical: Floats, likely: Floats, least: Floats) -> Line:
    """The slope is near `likely` while the peers have hardly moved. The spread is `least` or more.

    A row weighs less where the peers are at their median, so that the nights of a solar plant,
    which agree with any slope and have no error, decide nothing.
    """
    own, typical = only(known(typical), own), only(known(own), typical)
    # The first line goes through the rows in which the peers are nearest to their median.
    distances = np.abs(typical - median_or_nan(typical)[:, None])
    middle = distances <= _quantile(distances, known(own) * 1.0, _BULK)[:, None]
    rise, run = (each - median_or_nan(only(middle, each))[:, None] for each in (own, typical))
    weights = or_else(np.minimum(np.abs(run), mean_of_present(np.abs(run))[:, None]), 0)
    weights = np.where(total(weights)[:, None] > 0, weights, known(own))
    # A member moves with its peers, so a row that says otherwise is a fault.
    slopes = only(rise * run > 0, ratio(np.abs(rise), np.abs(run)))
    slope = or_else(_quantile(slopes, weights, 1 / 2), likely)
    errors = rise - slope[:, None] * run
    spread = np.maximum(_SPREAD_A_BULK * _quantile(np.abs(errors), weights, _BULK), least)
    for _ in range(_ROUNDS):
        kept = np.abs(errors) <= WILD * spread[:, None]
        mean_own, mean_typical = (mean_of_present(only(kept, each)) for each in (own, typical))
        rise, run = own - mean_own[:, None], typical - mean_typical[:, None]
        ridge = ratio(spread, likely) ** 2 + 1e-30
        slope = (mean_of_present(only(kept, rise * run)) + ridge * likely) / (
            mean_of_present(only(kept, run * run)) + ridge
        )
        errors = rise - slope[:, None] * run
        squares = total(np.where(kept, weights * errors**2, 0))
        spread = np.maximum(np.sqrt(ratio(squares, total(weights * kept))), least)
    low, high = (end.reduce(only(kept, typical), axis=-1) for end in (np.fmin, np.fmax))
    return Line(mean_own - slope * mean_typical, slope, spread, low, high)


def _quantile(values: Floats, weights: Floats, share: float) -> Floats:
    """The least value up to which lies that share of the weight. It is NaN if all values are."""
    order = np.argsort(values, axis=-1, kind="stable")
    running = pick(weights * known(values), order).cumsum(axis=-1)
    place = (running >= share * running[:, -1:]).argmax(axis=-1)
    return pick(values, pick(order, place[:, None]))[:, 0]
