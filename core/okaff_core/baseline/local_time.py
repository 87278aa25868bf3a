"""Turns times into hours on the local clock, which daily and weekly patterns follow."""

from datetime import datetime
from functools import lru_cache

import numpy as np

from okaff_core.arrays import Floats
from okaff_core.config import zone_of

HOUR_S = 3_600.0
_QUARTER_S = HOUR_S / 4
"""Every zone changes its offset at a whole quarter of an hour."""
_LATEST_S = 2e11
"""Python's dates end soon after this time, in the year 9999."""


def local_hours(seconds: Floats, zone: str | None) -> Floats:
    """Hours since 1970 began on the zone's clock, for seconds since it began in UTC."""
    seconds = seconds.clip(-_LATEST_S / 4, _LATEST_S)
    if zone is None:
        return seconds / HOUR_S
    quarters, places = np.unique(np.nan_to_num(seconds // _QUARTER_S), return_inverse=True)
    offsets = np.array([_offset_s(zone, quarter) for quarter in quarters.tolist()])
    hours: Floats = (seconds + offsets[places].reshape(seconds.shape)) / HOUR_S
    return hours


@lru_cache(maxsize=4_096)
def _offset_s(zone: str, quarter: float) -> float:
    offset = datetime.fromtimestamp(quarter * _QUARTER_S, zone_of(zone)).utcoffset()
    assert offset is not None
    return offset.total_seconds()
