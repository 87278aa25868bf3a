"""Runs the forecast reading by reading, since its gate on outliers makes it nonlinear.

It is written in arithmetic that means the same for Python's floats and for NumPy's arrays, and
rounds the same. Many channels go side by side as arrays, and a few go one by one as floats.
"""

from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

import numpy as np

from okaff_core.arrays import Floats
from okaff_core.detectors.quick import tuning
from okaff_core.engine.run import Run

_, _FAST_RATE, _SLOW_RATE = tuning.TRACKER_RATES
# A step on arrays costs as much as this many on floats.
_FEW_CHANNELS = 16


def track(
    run: Run, levels: Floats, first: Floats, settings: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """The errors (rows, dim), and the trackers after each value (3, rows, dim).

    The trackers start as `first`. The settings are the anchor, the gate and the trackers' weights.
    """
    results, dim = np.empty((4, *levels.shape)), levels.shape[1]
    absent = np.isnan(levels)
    if any_absent := np.count_nonzero(absent):
        levels = np.where(absent, 0, levels)
    trackers, done = list(first), 0
    for width, steps, rows in run.spans:
        if width * dim < _FEW_CHANNELS:
            break
        shape = steps, width, dim
        blanks = absent[rows].reshape(shape) if any_absent else None
        start = [each[:width] for each in (*trackers, *settings)]
        made = _recur(levels[rows].reshape(shape), blanks, *start)
        for part in range(4):
            np.concatenate(made[part::4], out=results[part, rows])
        trackers, done = made[-3:], done + steps
    else:
        width = 0

    for stream in range(width):
        own = run.starts[done : run.lengths[stream]] + stream
        for channel in range(dim):
            flags = absent[own, channel].tolist() if any_absent else None
            start = [each.item(stream, channel) for each in (*trackers, *settings)]
            made = _recur(levels[own, channel].tolist(), flags, *start)
            results[:, own, channel] = np.fromiter(made, np.float64, len(made)).reshape(-1, 4).T
    if any_absent:
        results[0][absent] = np.nan
    return results[0], results[1:]


def _recur(levels: Iterable[Any], blanks: Iterable[Any] | None, *start: Any) -> list[Any]:
    """Each step's error and three trackers, in one flat list."""
    last, fast, slow, anchor, gate, on_last, on_fast, on_slow = start
    made: list[Any] = []
    for level, blank in zip(levels, repeat(None) if blanks is None else blanks, strict=False):
        forecast = anchor + on_last * last + (on_fast * fast + on_slow * slow)
        error = level - forecast
        believed = forecast + error * (abs(error) <= gate)
        to_fast, to_slow = _FAST_RATE * (believed - fast), _SLOW_RATE * (believed - slow)
        if blank is not None:
            seen = 1.0 - blank
            believed, to_fast, to_slow = (
                believed * seen + last * blank,
                to_fast * seen,
                to_slow * seen,
            )
        last, fast, slow = believed, fast + to_fast, slow + to_slow
        made += (error, last, fast, slow)
    return made
