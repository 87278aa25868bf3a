"""OKAFF's recursion: a kernel mean whose forgetting factor follows the gradient of its error.

This is Algorithm 1 of Jiang and Bodenham, "Adaptive online kernel changepoint detection". The
paper keeps a weighted sum of features M, its weight w, and their derivatives in the factor, M' and
w'. We keep M/w and M/w - M'/w' instead. Both move by a multiple of the reading's gap to the mean,
which halves the inner products and leaves no large float32 numbers to cancel.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Floats
from okaff_core.engine.run import Run, as_scales
from okaff_core.state.stage import FEATURES, Stage, StateColumn

LEAST_FACTOR = 0.001
GREATEST_FACTOR = 0.999
"""The forgetting factor is kept between these two, so that the weights stay finite."""
LEAST_WEIGHT_SLOPE = 1e-300
"""Stands for 0 in a new stream, where the recursion would divide 0 by it."""


@dataclass(frozen=True)
class Trace:
    """The recursion's values at each row of a run."""

    statistic: Floats
    cost: Floats
    """f: the squared distance from the reading to the mean of those before it."""
    factor: Floats
    """The forgetting factor that was applied on taking the reading in."""
    weight: Floats
    """The effective number of readings in the mean that the cost was measured from."""


class Forgetting(Stage):
    kernel_mean = StateColumn(FEATURES, dtype=np.float32)
    kernel_lead = StateColumn(FEATURES, dtype=np.float32)
    """M/w and M/w - M'/w', each times sqrt(m)."""
    weight = StateColumn()
    weight_slope = StateColumn(initial=LEAST_WEIGHT_SLOPE)
    """w and w'."""
    forgetting_factor = StateColumn(initial=GREATEST_FACTOR)
    statistic = StateColumn()
    """Lambda and S."""

    def absorb(self, run: Run, features: Iterable[Floats], step_size: float) -> Trace:
        """Take in the features (rows, 2m) of each chunk, overwriting them."""
        frequency_count = self.kernel_mean.shape[1] // 2
        descent = 2 * step_size / frequency_count
        costs, factors, weights = np.empty((3, len(run.step)))
        for (streams, steps, _, _), block in zip(run.chunks, features, strict=True):
            mean, lead = self.kernel_mean[streams], self.kernel_lead[streams]
            weight, slope = self.weight[streams], self.weight_slope[streams]
            factor = self.forgetting_factor[streams]
            rate = 1 / np.maximum(weight, 1)
            for rows, gap in zip(steps, block.reshape(-1, *mean.shape), strict=True):
                gap -= mean
                costs[rows], factors[rows], weights[rows] = np.vecdot(gap, gap), factor, weight
                # The cost's derivative in the factor, times m/2.
                gradient = slope * rate * np.vecdot(lead, gap)

                faded = factor * slope
                slope, weight = faded + weight, factor * weight + 1
                rate = 1 / weight
                gap *= as_scales(rate)
                mean += gap
                lead *= as_scales(faded / slope)
                lead += gap
                factor = np.minimum(
                    np.maximum(factor - descent * gradient, LEAST_FACTOR), GREATEST_FACTOR
                )
            self.weight[streams], self.weight_slope[streams] = weight, slope
            self.forgetting_factor[streams] = factor

        costs /= frequency_count
        rates = 1 / (factors * weights + 1)
        kept = 1 - rates
        # S is the mean's squared length, and a reading's features have length 1.
        statistics = run.decay(self.statistic, kept, rates * (1 - kept * costs))
        self.statistic = run.latest(statistics)
        return Trace(statistics, costs, factors, np.maximum(weights, 1))
