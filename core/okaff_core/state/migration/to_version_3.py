"""The steps from version 1 to 2 and from 2 to 3. Those versions had only the quick tests."""

import numpy as np

from okaff_core.arrays import Array, pair
from okaff_core.calibrated.tuning import REVIEW
from okaff_core.detectors.quick.cusum import on_grid
from okaff_core.detectors.quick.kernel import DRIFT_UNIT
from okaff_core.okaff.forgetting import LEAST_WEIGHT_SLOPE
from okaff_core.state.migration.old_arrays import (
    BLOCK_ROUGHNESS,
    Arrays,
    Version2,
    Version3,
    has_default_rule,
)
from okaff_core.state.table import Table

_ADDED = ("withheld", "lagged", "running_count", "clock_", "pace_", "judge_", "shape_", "episode_")
"""The beginnings of the names of the arrays that version 3 added, and that are still in use."""
_ASSUMED_BLOCKS = 16
"""Figures that are guessed from a range count as so many blocks of readings, and so soon fade."""


def to_version_2(arrays: Arrays) -> dict[str, Array]:
    """Version 1 held OKAFF's M and M' as the paper does; see `forgetting`."""
    sums, sum_slopes = arrays["feature_sum"], arrays["feature_sum_slope"]
    weight, slope = arrays["weight"], arrays["weight_slope"]
    if not (
        sums.dtype == sum_slopes.dtype == np.float32
        and sums.shape == sum_slopes.shape
        and sums.shape[:-1] == weight.shape == slope.shape != ()
    ):
        raise ValueError("its feature sums are not float32, with one row for each weight")
    mean = sums / np.maximum(weight, 1)[:, None]
    lead = mean - sum_slopes / np.maximum(slope, 1)[:, None]
    return {
        **arrays,
        "kernel_mean": mean.astype(np.float32),
        "kernel_lead": lead.astype(np.float32),
        "weight_slope": np.maximum(slope, LEAST_WEIGHT_SLOPE),
    }


def to_version_3(arrays: Arrays, blank: Table) -> dict[str, Array]:
    if not has_default_rule(blank):
        return {**arrays, "withheld": blank["withheld"]}
    old = Version2.read(arrays, blank)
    added = {name: blank[name] for name in blank.fields if name.startswith(_ADDED)}
    return {**added, **_known_ranges(old, blank), **arrays, **_in_blocks(old, arrays)}


def _in_blocks(old: Version2, arrays: Arrays) -> dict[str, Array]:
    """Version 2 updated the kernel mean at each reading, not by block. A block begins now."""
    reviewed = old.recorded // REVIEW * REVIEW
    return {
        "pace_reviewed": reviewed,
        "pace_due": reviewed + REVIEW,
        "running_sum": arrays["kernel_mean"] * old.weight.astype(np.float32)[:, None],
        "feature_drift": arrays["feature_drift"] * np.float32(DRIFT_UNIT),
        **{name: on_grid(arrays[name].copy()) for name in ("channel_sum", "kernel_sum")},
    }


def _known_ranges(old: Version2, blank: Table) -> dict[str, Array]:
    """A channel that was known to swing, or to revisit levels, starts with that range as normal."""
    _, levels, _, _, visits, _ = np.moveaxis(old.past_changes, -1, 0)
    revisited = np.where(visits > 1.5, levels, np.nan)
    low = np.fmin(old.extremes[:, 0], np.fmin.reduce(revisited, axis=-1))
    high = np.fmax(old.extremes[:, 1], np.fmax.reduce(revisited, axis=-1))
    moves = ((old.swings >= 3) & (high - low > 3 * old.noise)) | (visits.max(axis=-1) > 1.5)
    low, high, noise = np.where(moves, [low, high, old.noise], np.nan)

    new = Version3.blank(blank)
    # Version 2 kept no such statistics, so these are those of a sine over that range.
    new.usual_reviews[:] = _ASSUMED_BLOCKS * moves
    new.usual_moves[:] = new.rest_evidence[:] = REVIEW * new.usual_reviews
    new.usual_level, new.usual_roughness = (low + high) / 2, noise
    new.usual_block_spread = (high - low) / 2.5
    new.usual_spread = new.usual_block_spread + noise
    new.ladder_record[:, :, :BLOCK_ROUGHNESS] = pair(2 * noise - low, high + 2 * noise)[:, :, None]
    new.ladder_all_crossings[:] = np.maximum(old.swings, visits.max(axis=-1)) * moves
    # Its quick tests have fired in normal life, and are not to be believed at first.
    misfires = moves + np.minimum(old.restless, 1)
    return new.arrays() | {
        "judge_misfires": misfires.astype(np.float32),
        "judge_latest": old.recorded[:, None] * (misfires > 0.5),
    }
