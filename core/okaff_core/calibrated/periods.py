"""Ends a period: sums it up, tests it, and only then learns from it."""

import numpy as np

from okaff_core.arrays import Floats, only, some
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.baseline.peers import WILD
from okaff_core.baseline.period import Period, Streaks, Summary
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.window_tests import RANGE
from okaff_core.episodes.tracker import Tracker


def end_period(tracker: Tracker, caution: Floats) -> Period:
    """Of the tracker's streams, which it saves. `caution` multiplies each one's limits."""
    baseline, windows, faults = tracker.baseline, tracker.windows, tracker.faults
    table, slots = baseline.table, baseline.slots
    with tracker, Streaks(table, slots) as streaks:
        frozen, cautious, since = faults.frozen, faults.cautious, baseline.since.copy()
        period = Period(tracker.readings(streaks.count), streaks, frozen)
        windows.test(period, caution)
        tracker.period_ended(period)

        # A period in which a fault began or ended, or normal changed, is no example of normal life.
        changed = (baseline.since != since)[:, None]
        frozen, cautious = frozen | faults.frozen | changed, cautious | faults.cautious | changed
        if baseline.has_peers:
            most = only(baseline.against_peers, WILD * baseline.variation)
            cautious |= np.abs(period.levels.shift) > most
        windows.learn(period, cautious)
        model = period.learn(frozen, cautious, windows.summaries[..., Summary.RESIDUAL, 0])
        windows.follow(model)
        if some(model.switched):
            # A habit that has become an operating state excuses nothing that goes beyond it.
            tracker.habits.forget(model.switched[:, ALONE], "repeats")
        if baseline.has_peers:
            baseline.hold_to_peers()
            # A far narrower spread shows that faults had misled the line, and so the records too.
            misled = 2 * WILD * baseline.variation < most
            windows.hold_within(np.where(misled, 2 * baseline.variation, most))
        with OutlierBounds(table, slots) as bounds:
            reach = windows.limits[..., RANGE, :] + faults.room(baseline)
            bounds.set(windows.centre[..., RANGE, None] + reach * np.array([-1, 1]), period)
        if baseline.has_views:
            baseline.relations.offer(only(~faults.parted, period.medians), period.hours[:, 0, 0])
    if baseline.has_views and some(due := baseline.relations.is_due()):
        with Baseline(table, slots[due]) as fitted:
            fitted.refit(faults.parted[due])
    return period
