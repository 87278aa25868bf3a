"""Directions in degrees, as numbers that do not jump at north.

Plain unwrapping would leave a vane that has gone once round 360° from its normal for ever. So a
direction within 90° of the channel's first has one number. Any other has two, and takes the one on
the side by which it came. Nothing in this depends on where north is.
"""

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.pipeline.transforms.series import ChannelReadings, earlier

_NEAR = 90
"""Within so many degrees of the channel's first direction, each direction has one number."""

_LEAST_CROSSINGS = 3
"""A channel looks like an angle once it has jumped between 360 and 0 so often."""

_AT_NORTH = 30
"""Such a jump falls short of a whole turn by so many degrees at most."""


def unwrapped(series: ChannelReadings) -> Floats:
    """Each entry, give or take whole turns."""
    firsts = series.values[np.minimum(series.heads + 1, series.lasts)]
    np.copyto(series["bearing"], firsts, where=np.isnan(series["bearing"]))
    bearings = series["bearing"][series.owners]
    offsets = _shortest(series.values % 360 - bearings % 360)
    far, before = np.abs(offsets) > _NEAR, earlier(offsets)
    ways = np.sign(before + _shortest(offsets - before))
    ways[series.heads] = series["way"]
    ways = ways[series.latest(far & ~earlier(far))]
    series["way"][:], series["value"][:] = ways[series.lasts], series.values[series.lasts]
    offsets += 360 * ways * (far & (offsets * ways < 0))
    # Whole turns are added to the reading itself, so that it keeps its digits.
    within = series.values % 360
    turned: Floats = within + 360 * np.round((bearings % 360 + offsets - within) / 360)
    return turned


def looks_like_angle(values: Floats) -> bool:
    """Whether a channel's readings pass between 360 and 0, both ways, and make no other leap."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or values.min() < 0 or values.max() > 360:
        return False
    moves = np.diff(values)
    crossings = moves[np.abs(moves) > 360 - _AT_NORTH]
    return bool(
        len(crossings) >= _LEAST_CROSSINGS
        and crossings.min() < 0 < crossings.max()
        # A load that is either off or at 350 has one value at its low end.
        and len(np.unique(values[values < _AT_NORTH])) > 1
        and 10 * np.count_nonzero(np.abs(_shortest(moves)) > _NEAR) < len(moves)
    )


def _shortest(degrees: Floats) -> Floats:
    return (degrees + 180) % 360 - 180
