"""Directions in degrees, as numbers that do not jump at north.

Plain unwrapping would leave a vane that has gone once round 360° from its normal for ever. So a
direction within 90° of the channel's first has one number. Any other has two, and takes the one on
the side by which it came. Nothing in this depends on where north is.
"""

import numpy as np

from okaff_core.arrays import Array, Floats
from okaff_core.engine.grouping import Grouping
from okaff_service.pipeline.transforms.cells import carry_forward

_NEAR = 90
"""Within so many degrees of the channel's first direction, each direction has one number."""

_LEAST_CROSSINGS = 3
"""A channel looks like an angle once it has jumped between 360 and 0 so often."""

_AT_NORTH = 30
"""Such a jump falls short of a whole turn by so many degrees at most."""


def unwrapped(cells: Array, groups: Grouping, values: Floats) -> Floats:
    """Each value, give or take whole turns. They are by reading, with a group for each cell."""
    is_new = np.isnan(cells["first"][groups.group_slots])
    cells["first"][groups.group_slots[is_new]] = values[groups.starts[is_new]]
    bearings, within = cells["first"][groups.slots] % 360, values % 360
    offsets = _shortest(within - bearings)
    before = _shortest(groups.follow(values, cells["value"]) % 360 - bearings)
    far, was_far = np.abs(offsets) > _NEAR, np.abs(before) > _NEAR
    ways = np.sign(before + _shortest(offsets - before))
    ways = carry_forward(groups, ways, far & ~was_far, cells["way"])
    offsets += 360 * ways * (far & (offsets * ways < 0))
    # Whole turns are added to the reading itself, so that it keeps its digits.
    turned: Floats = within + 360 * np.round((bearings + offsets - within) / 360)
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
