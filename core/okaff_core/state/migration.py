"""Brings a bank's saved arrays from an earlier version to the current one."""

from collections.abc import Mapping

import numpy as np

from okaff_core.arrays import Array
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.calibrated.rule import STAGES
from okaff_core.calibrated.tuning import REVIEW
from okaff_core.detectors.multi_scale_range import LEVEL_SCALES
from okaff_core.detectors.quick.cusum import on_grid
from okaff_core.detectors.quick.kernel import DRIFT_UNIT
from okaff_core.okaff.forgetting import LEAST_WEIGHT_SLOPE

STATE_VERSION = 3

Arrays = Mapping[str, Array]


def known_version(version: object) -> int:
    if type(version) is not int or not 1 <= version <= STATE_VERSION:
        raise ValueError(f"its version is {version!r}, and this release reads 1 to {STATE_VERSION}")
    return version


def migrated(arrays: Arrays, version: int, blank: Arrays) -> Arrays:
    """The arrays in the current layout. Raises KeyError for a missing array.

    `blank` holds the same number of new streams, and supplies what an old version lacks.
    """
    if version < 2:
        arrays = _means_for_sums(arrays)
    if version < 3:
        arrays = _with_slow_tests(arrays, blank)
    return arrays


def _means_for_sums(arrays: Mapping[str, Array]) -> dict[str, Array]:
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


def _with_slow_tests(arrays: Arrays, blank: Arrays) -> dict[str, Array]:
    """Version 2 had only the quick tests, with a list of past changes to tell what was familiar."""
    prefixes = ("withheld", *(stage.prefix for stage in STAGES))
    added = {name: array.copy() for name, array in blank.items() if name.startswith(prefixes)}
    if "judge_misfires" in added:
        added |= _in_blocks(arrays, blank)
        _seed_ranges(arrays, added)
    return {**arrays, **added}


def _in_blocks(arrays: Arrays, blank: Arrays) -> dict[str, Array]:
    """Version 2 updated the kernel mean at each reading, not by block. A block begins now."""
    weight = arrays["weight"].astype(np.float32)
    reviewed = arrays["recorded"] // REVIEW * REVIEW
    return {
        "lagged": blank["lagged"].copy(),
        "pace_reviewed": reviewed,
        "pace_due": reviewed + REVIEW,
        "running_sum": arrays["kernel_mean"] * weight[:, None],
        "running_count": blank["running_count"].copy(),
        "feature_drift": arrays["feature_drift"] * np.float32(DRIFT_UNIT),
        **{name: on_grid(arrays[name].copy()) for name in ("channel_sum", "kernel_sum")},
    }


def _seed_ranges(arrays: Arrays, added: dict[str, Array]) -> None:
    """Give each channel the range that it was known to move in, so that it raises no new alarms."""
    _, levels, _, _, times, _ = np.moveaxis(arrays["past_changes"], -1, 0)
    noise, swings = arrays["noise"], arrays["swings"]
    visited = np.where(times > 1.5, levels, np.nan)
    low = np.fmin(arrays["extremes"][:, 0], np.fmin.reduce(visited, axis=-1))
    high = np.fmax(arrays["extremes"][:, 1], np.fmax.reduce(visited, axis=-1))
    width = high - low
    moves = ((swings >= 3) & (width > 3 * noise)) | (times.max(axis=-1) > 1.5)
    added["judge_misfires"][:] = misfires = moves + np.minimum(arrays["restless"], 1)
    added["judge_latest"][:] = arrays["recorded"][:, None] * (misfires > 0.5)

    record = np.stack([2 * noise - low, high + 2 * noise], axis=1)
    np.copyto(
        added["ladder_record"][:, :, LEVEL_SCALES], record[:, :, None], where=moves[:, None, None]
    )
    crossings = np.maximum(swings, times.max(axis=-1)) * moves
    added["ladder_crossings"][:, LEVEL_SCALES] = crossings[:, None]
    # Version 2 kept no such statistics. These are a sine's, weighted as a few hundred readings.
    stats = {
        "reviews": 16,
        "blocks": 16,
        "turns": 100,
        "moves": 200,
        "level": low + width / 2,
        "block_spread": width / 2.5,
        "spread": width / 2.5 + noise,
        "roughness": noise,
    }
    for name, value in stats.items():
        np.copyto(added[ChannelStats.prefix + name], value, where=moves)
