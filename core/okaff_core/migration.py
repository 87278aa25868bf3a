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
    weight, slope = arrays["weight"], arrays["weight_slope"]
    mean = arrays["feature_sum"] / np.maximum(weight, 1)[:, None]
    lead = mean - arrays["feature_sum_slope"] / np.maximum(slope, 1)[:, None]
    return {
        **arrays,
        "kernel_mean": mean.astype(np.float32),
        "kernel_lead": lead.astype(np.float32),
        "weight_slope": np.maximum(slope, LEAST_WEIGHT_SLOPE),
    }
