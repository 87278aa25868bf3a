"""Brings a bank's saved arrays from an earlier version to the current one."""

from collections.abc import Mapping

import numpy as np

from okaff_core.arrays import Array
from okaff_core.forgetting import LEAST_WEIGHT_SLOPE

STATE_VERSION = 2


def migrated(arrays: Mapping[str, Array], version: object) -> Mapping[str, Array]:
    """Raises ValueError for an unknown version, and KeyError for a missing array."""
    if version == 1:
        return _means_for_sums(arrays)
    if version == STATE_VERSION:
        return arrays
    raise ValueError(f"its version is {version!r}, and this release reads 1 to {STATE_VERSION}")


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
