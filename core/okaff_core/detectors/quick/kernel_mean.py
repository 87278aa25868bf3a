"""OKAFF's recursion taken a block at a time, so that a stream can run along time.

Between reviews each reading joins the mean at full weight, which is a plain sum. A review then
does to the state what Algorithm 1 would for as many readings at the block's mean, and moves the
forgetting factor by one step of the block's mean gradient.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set
from okaff_core.detectors.quick.scanned import ScannedStage
from okaff_core.engine.run import Run, as_scales
from okaff_core.okaff.forgetting import GREATEST_FACTOR, LEAST_FACTOR, Forgetting
from okaff_core.state.stage import FEATURES, StateColumn


class KernelMean(ScannedStage):
    running_sum = StateColumn(FEATURES, dtype=np.float32)
    """M as of the latest review, and the features of every reading since."""
    running_count = StateColumn(dtype=np.int32)
    """Those readings."""

    def centre(self, run: Run, features: Floats, usable: Flags) -> tuple[Ints, Floats, Floats]:
        """Turn features (rows, 2m) into their gaps to the mean of the `usable` ones before.

        Returns each row's place in the block, and the weight of its mean; and each stream's S.
        """
        if all_set(usable):
            places = run.per_row(self.running_count) + run.step
            self.running_count += run.lengths
        else:
            places = run.before(np.add, self.running_count, usable)
            features *= usable[:, None]
        known = Forgetting(self.table, self.slots).weight
        weights = run.per_row(known) + places
        means = run.before(np.add, self.running_sum, features)
        means *= as_scales(1 / np.maximum(weights, 1))
        features -= means
        squared_weight = np.maximum(known + self.running_count, 1) ** 2
        squared_sum = np.vecdot(self.running_sum, self.running_sum)
        return places, weights, squared_sum / (squared_weight * (features.shape[1] // 2))

    def close_block(self, step_size: float) -> None:
        """Forget, learn the factor, and begin a new block."""
        with Forgetting(self.table, self.slots) as old:
            count, factor = self.running_count, old.forgetting_factor
            weight, slope = old.weight, old.weight_slope
            gap = self.running_sum - old.kernel_mean * as_scales(weight + count)
            gap *= as_scales(1 / np.maximum(count, 1))
            gradient = slope / np.maximum(weight, 1) * np.vecdot(old.kernel_lead, gap)

            # What is kept of the old weight, and the block's own; then their derivatives.
            kept = factor**count
            added, kept_slope = (1 - kept) / (1 - factor), count * kept / factor
            added_slope = np.maximum(added - kept_slope, 0) / (1 - factor)
            old.weight = kept * weight + added
            old.weight_slope = np.maximum(kept * slope + kept_slope * weight + added_slope, 1e-30)
            rate = added / np.maximum(old.weight, 1)
            old.kernel_mean += gap * as_scales(rate)
            old.kernel_lead *= as_scales(kept * slope / old.weight_slope)
            old.kernel_lead += gap * as_scales(rate - added_slope / old.weight_slope)
            factor = factor - 4 * step_size / gap.shape[1] * gradient
            old.forgetting_factor = np.minimum(np.maximum(factor, LEAST_FACTOR), GREATEST_FACTOR)
        self.running_sum = old.kernel_mean * as_scales(old.weight)
        self.reset("running_count")

    def restart(self) -> None:
        self.table.reset(self.slots, Forgetting.columns)
        self.reset(*self.columns)
