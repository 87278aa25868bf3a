"""Decides after a review whether a stream is calm enough to be reviewed less often."""

import numpy as np

from okaff_core.arrays import Floats, any_of, some
from okaff_core.calibrated import tuning
from okaff_core.calibrated.review_schedule import ReviewSchedule
from okaff_core.detectors.multi_scale_range import MultiScaleRange
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.quick.layer import QuickLayer
from okaff_core.detectors.standstill import Standstill
from okaff_core.episodes.excursions import Excursions
from okaff_core.episodes.lifecycle import Episodes
from okaff_core.episodes.recovery import RecoveryEvidence


def relax(
    quick: QuickLayer,
    ranges: MultiScaleRange,
    rest: Standstill,
    step_s: Floats,
    accept_after_s: float,
) -> None:
    """Put off the next review of the streams whose slow tests can do with a sample of blocks."""
    table, slots, usual = ranges.table, ranges.slots, ranges.usual
    stirs = (usual.learned < tuning.CONSTANT) | (ranges.nearness >= tuning.STIRRING)
    # Rests that a sample missed would not be learned as normal.
    rests = (rest.length > 0) | (rest.longest > 0) | quick.has_rested(slots)
    stirs |= rests & (usual.spread > 0)
    steady = usual.is_white.all(axis=1) & (quick.since_lag(slots) > tuning.LONGEST_IDLE)
    share = np.where(steady, 1, tuning.IDLE_DRIFT)
    most = share * np.minimum(quick.quiet(slots), tuning.LONGEST_IDLE)
    if some(away := Excursions(table, slots).away):
        recovery = RecoveryEvidence(table, slots)
        stirs = np.where(away, recovery.evidence > 0, stirs)
        most = np.minimum(most, share * np.where(away, recovery.readings, np.inf).min(axis=1))
        most = np.minimum(most, Episodes(table, slots).readings_left(step_s, accept_after_s))
    with ReviewSchedule(table, slots) as schedule:
        schedule.relax(most * ~any_of(stirs), step_s, ranges.swing_time)
    if some(settled := away & schedule.idle[:, None]):
        # A new level that straddles the outlier bounds would wake the stream again and again.
        with OutlierBounds(table, slots) as outliers:
            outliers.forget(settled, "bounds")
