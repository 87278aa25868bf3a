"""Recognises a change that is too slight, or too smooth, to be called a step."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, total
from okaff_core.detectors.candidate import LEVEL_DOWN, LEVEL_UP
from okaff_core.detectors.quick import tuning
from okaff_core.explain import Changes


def is_gradual(readings: Floats, lengths: Ints, changes: Changes) -> Flags:
    """For each named channel of readings (streams, dim, steps), whose last `lengths` changed."""
    named = changes.rank > 0
    series, steps = readings[named], np.arange(readings.shape[-1])
    present = ~np.isnan(series)
    since = steps >= len(steps) - lengths[named.nonzero()[0], None]
    earlier, later = (np.count_nonzero(present & side, axis=1) for side in (~since, since))
    # With the absent values moved to the front, neighbours meet. The change is at place 0.
    values = np.take_along_axis(series, np.argsort(present, axis=1, kind="stable"), axis=1)
    place = steps - len(steps) + later[:, None]

    moves, to = np.abs(np.diff(values)), place[:, 1:]
    jitter = _mean(moves, (to > -tuning.JITTER_READINGS) & (to != 0)) * np.sqrt(np.pi) / 2
    shift = np.abs(changes.after[0] - changes.before[0])[named]
    jump = np.abs(
        _mean(values, (place >= 0) & (place < tuning.EDGE))
        - _mean(values, (place < 0) & (place >= -tuning.EDGE))
    )
    run_up = np.where((place < 0) & (place >= -tuning.RUN_UP), values, np.nan)
    run_up_range = np.fmax.reduce(run_up, axis=1) - np.fmin.reduce(run_up, axis=1)
    proof = np.where(later < tuning.SHORTEST_RAMP, tuning.EARLY_ADVANTAGE, tuning.RAMP_ADVANTAGE)
    drifted = (
        (shift < tuning.SLIGHT_SHIFT * jitter)
        | (jump < tuning.LEAST_JUMP * shift)
        | (run_up_range > np.maximum(jump, tuning.RUN_UP_RANGE * jitter))
        | (ramp_advantage(values) > proof * jitter**2)
    )
    # The turn of a smooth curve has the spread of the curve, not of its noise.
    smooth = _mean(moves, to > 0) < tuning.CURVE_MOVES * changes.after[1][named]
    turned = smooth & (later >= tuning.SHORTEST_CURVE)

    kind, comparable = changes.kind[named], (earlier >= 2) & (later > 0)
    is_level = (kind == LEVEL_UP) | (kind == LEVEL_DOWN)
    gradual: Flags = np.zeros_like(named)
    gradual[named] = np.where(is_level, drifted | ~comparable, turned & comparable)
    return gradual


def ramp_advantage(values: Floats) -> Floats:
    """How much more of each row's scatter the best ramp explains than any step.

    A row may begin with NaN.
    """
    present, shifted = ~np.isnan(values), values - values[:, -1:]
    size = np.maximum(np.count_nonzero(present, axis=1), 1)[:, None]
    centred = np.where(present, shifted - _mean(shifted, present)[:, None], 0)
    # For a step or a ramp over the last 1, 2, ... readings: its product with the centred values,
    # and its own scatter.
    tail = np.arange(1.0, values.shape[1])
    step_fit = centred[:, :0:-1].cumsum(axis=1)
    is_step = tail < size
    is_ramp = is_step & (tail >= np.minimum(tuning.SHORTEST_RAMP, size - 1))
    step_scatter = np.where(is_step, tail - tail**2 / size, np.inf)
    ramp_scatter = np.where(is_ramp, (tail**2).cumsum() - tail.cumsum() ** 2 / size, np.inf)
    ramps, steps = step_fit.cumsum(axis=1) ** 2 / ramp_scatter, step_fit**2 / step_scatter
    advantage: Floats = ramps.max(axis=1) - steps.max(axis=1)
    return advantage


def _mean(values: Floats, chosen: Flags) -> Floats:
    """Of each row's chosen values that are present; 0 if there are none."""
    chosen = chosen & ~np.isnan(values)
    mean: Floats = total(np.where(chosen, values, 0)) / np.maximum(chosen.sum(axis=1), 1)
    return mean
