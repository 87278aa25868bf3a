"""Which streams may go idle after a review, and for how long."""

import numpy as np

from okaff_core.arrays import Floats, any_of, some
from okaff_core.calibrated import tuning
from okaff_core.calibrated.review_schedule import Pace
from okaff_core.detectors.multi_scale_range import Ladder
from okaff_core.detectors.outlier_bounds import Fence
from okaff_core.detectors.quick.layer import QuickLayer
from okaff_core.detectors.standstill import Standstill
from okaff_core.episodes.excursions import Excursions
from okaff_core.episodes.lifecycle import Episodes
from okaff_core.episodes.recovery import Recovery


def relax(
    quick: QuickLayer, ladder: Ladder, rest: Standstill, step_s: Floats, accept_after_s: float
) -> None:
    """Put off the next review of the streams whose slow tests can do with a sample of blocks."""
    table, slots, usual = ladder.table, ladder.slots, ladder.usual
    stirs = (usual.learned < tuning.CONSTANT) | (ladder.nearness >= tuning.STIRRING)
    # Rests that a sample missed would not be learned as normal.
    rests = (rest.length > 0) | (rest.longest > 0) | quick.has_rested(slots)
    stirs |= rests & (usual.spread > 0)
    steady = usual.is_white.all(axis=1) & (quick.since_lag(slots) > tuning.LONGEST_IDLE)
    share = np.where(steady, 1, tuning.IDLE_DRIFT)
    most = share * np.minimum(quick.quiet(slots), tuning.LONGEST_IDLE)
    if some(away := Excursions(table, slots).away):
        recovery = Recovery(table, slots)
        stirs = np.where(away, recovery.evidence > 0, stirs)
        most = np.minimum(most, share * np.where(away, recovery.readings, np.inf).min(axis=1))
        most = np.minimum(most, Episodes(table, slots).readings_left(step_s, accept_after_s))
    with Pace(table, slots) as pace:
        pace.relax(most * ~any_of(stirs), step_s, ladder.swing_time)
    if some(settled := away & pace.idle[:, None]):
        # A new level that straddles the fence would wake the stream again and again.
        with Fence(table, slots) as fence:
            fence.forget(settled, "bounds")
