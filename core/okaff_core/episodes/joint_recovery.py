"""Tests whether a change in how channels move together has ended. No one channel shows that."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, total
from okaff_core.baseline.robust_summary import level_and_spread, logarithm, mean_of_present
from okaff_core.explain import standardise
from okaff_core.state.stage import DIM, Stage, StateColumn

_POWER_STEPS = 8
"""Steps of the power method, which finds the direction that changed most."""
_CLEAR = 1.5
"""In the logarithm of a variance: a smaller change could be the fit's own doing."""


class JointRecovery(Stage):
    """Readings are (streams, dim, steps), in their own units."""

    prefix = "shape_"
    weights = StateColumn(DIM)
    """The sum of channels whose variance changed most."""
    variances = StateColumn(2)
    """Their logarithms, before the change and after it."""

    def find(self, readings: Floats, lengths: Ints, streams: Flags) -> None:
        """In `streams`, the last `lengths` readings are of another shape."""
        level, spread = np.nan_to_num(level_and_spread(readings))
        points = np.nan_to_num(standardise(readings - level[..., None], spread[..., None]))
        late = np.arange(points.shape[-1], 0, -1) <= lengths[:, None]
        parts = np.stack([~late & points.any(axis=1), late], axis=1)
        shares = parts / np.maximum(parts.sum(axis=-1, keepdims=True), 1)
        direction = points[..., -1]
        for _ in range(_POWER_STEPS):
            sums = total(points * direction[..., None], axis=1)
            direction = total(points * (sums * (shares[:, 1] - shares[:, 0]))[:, None])
            direction = standardise(direction, np.sqrt(total(direction**2))[:, None])
        squares = total(points * direction[..., None], axis=1) ** 2
        self.weights[streams] = (direction / np.maximum(spread, 1e-140) * (spread > 0))[streams]
        self.variances[streams] = logarithm(total(shares * squares[:, None]))[streams]

    def persists(self, readings: Floats) -> Flags:
        """Whether each stream's readings are more like those after the change than before it."""
        offsets = readings - mean_of_present(readings)[..., None]
        sums = total(np.nan_to_num(offsets * self.weights[..., None]).clip(-5, 5), axis=1)
        before, after = self.variances.T
        now: Floats = logarithm(mean_of_present(sums**2))
        flags: Flags = (np.abs(after - before) > _CLEAR) & (
            np.abs(now - after) < np.abs(now - before)
        )
        return flags
