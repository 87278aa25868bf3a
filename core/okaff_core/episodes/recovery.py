"""The one rule for recovery: the residual is ordinary again, at times when the fault would show.

Each period that shows this adds evidence, and the more the larger the fault was beside the spread
of normal life at that time. A period that still looks like the fault takes evidence away. An axis
of 2 is for a period's level, and then for the logarithm of its roughness.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats, any_of, known, only, pair
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.baseline.calendar import CONSTANT
from okaff_core.baseline.peers import WILD
from okaff_core.baseline.period import Period, Summary
from okaff_core.baseline.robust_summary import SPREAD_A_STEP, blend, logarithm, pick, ratio
from okaff_core.calibrated.tuning import ODD, REVIEW
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.candidate import LEVEL_DOWN, SPREAD_DOWN, SPREAD_UP, STUCK
from okaff_core.detectors.description import of_view
from okaff_core.detectors.windows import Windows
from okaff_core.episodes.faults import Faults
from okaff_core.state.stage import DIM, Stage, StateColumn

_PLAIN = 11.0
"""In spreads: one period shows that so large a fault is over. One of half the size takes four."""
_SETBACK = 3.0
"""The periods of evidence that one period against it cancels."""
_LEAST_ROUGHER = 0.6
"""In the logarithm of the roughness: a period that is within this of normal is always ordinary."""
_FOLLOWING = 0.25
"""The weight of each faulty period in the figures of the fault."""
_CALM = 0.5
"""A test is calm below this share of its limit."""
_IN_RANGE = 0.6
"""Of the `range` test's limit, which is a little more than the farthest that a channel has gone."""
_SHORT_FAULT = 4
"""In periods. A fault that has lasted longer needs up to so many times the evidence."""
_SHOWN = 6.0
"""In spreads. A member that would be so far from its peers, if its fault went on, can recover."""


class Recovery(Stage):
    prefix = "recovery_"
    evidence = StateColumn(DIM, dtype=np.float32)
    """A channel is back at 1."""
    fault = StateColumn(2, DIM, dtype=np.float32)
    """What the fault adds to a period, which is 0 where it adds nothing."""
    still = StateColumn(DIM, dtype=np.bool_)
    """It has stood still, at a value that it might also have in normal life."""
    abnormal = StateColumn(DIM, dtype=np.int32)
    """The periods of the fault that were not ordinary, once that could be known."""

    def expect(self, channels: Flags, faults: Faults, baseline: Baseline) -> None:
        """These have a new or a worse fault, as its first figures show it."""
        old, new = faults.before[:, 1], faults.after[:, 1]
        moved = (faults.kind <= LEVEL_DOWN) | (np.abs(faults.shift) > np.maximum(old, new / 2))
        of_spread = (faults.kind == SPREAD_UP) | (faults.kind == SPREAD_DOWN)
        rougher = (logarithm(new) - logarithm(old)).clip(-5, 5)
        told = pair(baseline.in_units(faults.shift) * moved, rougher * of_spread)
        told *= ~tests.has_own_measure(faults.test)[:, None]
        np.copyto(self.fault, told, "same_kind", where=channels[:, None])
        self.forget(channels, "evidence", "still")

    def watch(self, faults: Faults, period: Period, windows: Windows) -> Flags:
        """Take in a period. Returns the channels that are back."""
        baseline, view, present = period.readings.baseline, faults.view, period.present[:, ALONE]
        level, roughness = (
            period.tested[..., each] for each in (Summary.RESIDUAL, Summary.ROUGHNESS)
        )
        now = pair(of_view(level, view), of_view(roughness, view))
        spread = of_view(baseline.spread * period.levels.spread_share, view)
        usual = pair(spread, of_view(windows.deviation[..., tests.ROUGHNESS], view))
        seen = faults.away & known(now[:, 0]) & (faults.length >= np.minimum(present, REVIEW // 2))
        own_measure = tests.has_own_measure(faults.test)
        young = self.abnormal <= _SHORT_FAULT
        self.still |= faults.away & young & _stands_still(faults, period, windows)
        # However far from normal a sensor stood still, it is back when it moves normally.
        size = np.abs(self.fault) * ~self.still[:, None]

        least = pair(of_view(baseline.scatter, view) / 2, np.full(spread.shape, _LEAST_ROUGHER))
        near, faulty = _compare(now, self.fault * (size > 0), usual, np.fmax(ODD * usual, least))
        # A shift that it took a long window to find is too small to be seen in each period.
        slight = (faults.test == tests.LONG_LEVEL) & (size[:, 0] < ODD * spread)
        near |= slight & (np.abs(now[:, 0]) < ODD * spread)
        test = np.where(own_measure | slight, faults.test, tests.STANDSTILL)[..., None]
        calm = pick(of_view(windows.nearness, view), test)[..., 0] < _CALM
        ordinary = near & calm & ~(self.still & period.at_rest[:, ALONE])
        shows = _would_show(faults, period, now[:, 0], self.still)
        weight = self._weight(size, usual, faults, period, own_measure)
        if baseline.has_peers:
            # Peers show what a member should do at any hour, so a plain fault's end is plain too.
            visible = _beside_peers(faults, period, now[:, 0])
            parted = faults.parted & baseline.relations.has_peers
            told, most = (
                baseline.in_units(np.abs(faults.shift)),
                WILD * of_view(baseline.variation, view),
            )
            plain = parted & (visible > _SHOWN * spread) & (faults.kind <= LEVEL_DOWN)
            ordinary |= plain & (np.abs(now[:, 0]) < np.minimum(visible / 4, most))
            weight = np.where(plain, np.maximum(weight, 1 / 2), weight)
            shows = np.where(parted, plain | (visible > told / 2), shows)
        gain = weight * np.where(ordinary, shows, -_SETBACK * any_of(faulty))
        self.evidence[seen] = np.maximum(self.evidence + gain, 0)[seen]
        self.abnormal += seen & ~ordinary & ~of_view(baseline.calendar.in_first_week, view)

        # The first figures were picked for being extreme, and the fault may show in other ways too.
        lasting = faulty & (seen & ~own_measure)[:, None] & ((size == 0) | (now * self.fault > 0))
        self.fault = blend(self.fault, only(lasting, now), _FOLLOWING)
        # A few readings of wide noise can look like any level, or like less noise than it is.
        noise = SPREAD_A_STEP * period.roughness[:, ALONE] * baseline.unit
        early = seen & (faults.length <= 3 * present) & ~self.still
        wider = early & (noise > np.maximum(2 * faults.before[:, 1], faults.after[:, 1]))
        faults.after[:, 1][wider] = noise[wider]
        # What a young channel has come half way back from, and now looks small, was its range.
        told = np.abs(baseline.in_units(faults.shift))
        outgrown = (
            faults.learning & (told < ODD * spread) & (now[:, 0] * self.fault[:, 0] < told**2 / 2)
        )
        flags: Flags = seen & (
            (self.evidence >= 1) | (outgrown & ~any_of(faulty) & calm & ~self.still)
        )
        return flags

    def _weight(
        self, size: Floats, usual: Floats, faults: Faults, period: Period, own_measure: Flags
    ) -> Floats:
        """The evidence that one ordinary period gives."""
        present = period.present[:, ALONE]
        noise = period.readings.baseline.in_units(faults.after[:, 1])
        blur = pair(np.fmax(usual[:, 0], noise / np.sqrt(np.maximum(present, 1))), usual[:, 1])
        weights = only(size > 0, ratio(size, _PLAIN * blur) ** 2)
        # A level that is plainly off says more about a fault than its roughness does.
        weight = np.where(
            size[:, 0] > 2 * np.fmax(blur[:, 0], noise), weights[:, 0], np.fmax.reduce(weights, 1)
        )
        # An hour of few readings may look ordinary by chance, and a long fault has many hours.
        few = present < REVIEW // 2
        weight /= np.where(few, np.clip(self.abnormal / _SHORT_FAULT, 1, _SHORT_FAULT), 1)
        return np.maximum(np.fmin(weight, np.where(few | own_measure, 1 / 2, 1)), 1 / tests.LONGEST)


def _compare(now: Floats, fault: Floats, usual: Floats, normal: Floats) -> tuple[Flags, Flags]:
    """Whether a period is near to normal in both ways, and in which it looks like a fault.

    On the fault's side of normal, it must also be far nearer to normal than to the fault.
    """
    size, toward = np.abs(fault), now * fault > 0
    normal = np.where(normal > 0, normal, size / 4)
    near = np.where(toward, np.fmin(np.fmax(size / 4, usual), np.fmin(size / 2, normal)), normal)
    far = np.where(toward, np.fmin(np.fmax(size / 2, ODD / 2 * usual), normal), normal)
    return ~any_of(np.abs(now) > near), np.abs(now) > far


def _stands_still(faults: Faults, period: Period, windows: Windows) -> Flags:
    """Whether each channel is at rest when it should move, and within its usual range."""
    nearness = windows.nearness[:, ALONE]
    found_still = (faults.after[:, 1] == 0) & (faults.before[:, 1] > 0)
    should_move = period.levels.roughness_share[:, ALONE] >= 1 / 2
    too_long = (nearness[..., tests.STANDSTILL] >= 1) | (found_still & should_move)
    in_range = nearness[..., tests.RANGE] < _IN_RANGE
    flags: Flags = (too_long & period.at_rest[:, ALONE] & in_range) | (faults.kind == STUCK)
    return flags


def _would_show(faults: Faults, period: Period, residual: Floats, still: Flags) -> Flags:
    """Whether the period could not be as it is if the fault went on.

    A level must have left the fault's, and be expected to. Faint noise shows only while a channel
    is meant to rest, and any other change of spread only while it is meant to move.
    """
    baseline, level = period.readings.baseline, period.levels.level[:, ALONE]
    both = baseline.origin[:, None] + baseline.unit[:, None] * pair(level, level - residual)
    room, size = (faults.after[:, :1] - both) * np.sign(faults.shift)[:, None], np.abs(faults.shift)
    if baseline.has_views:
        # A channel's distance from its predictors shows over a wide range of its own levels.
        room += (baseline.relations.spreads * baseline.unit * faults.parted)[:, None]
    # That a value moves again says much by itself, at whatever hour.
    left = np.where(still, room[:, 0] >= size / 4, room.min(axis=1) >= size / 2)
    active = of_view(period.levels.roughness_share, faults.view) >= 1 / 2
    usual_noise = SPREAD_A_STEP * baseline.roughness[:, ALONE] * baseline.unit
    faint = (faults.kind == SPREAD_UP) & (faults.after[:, 1] < usual_noise)
    moves = active ^ (faint & (baseline.calendar.pattern[:, ALONE] != CONSTANT))
    left |= tests.has_own_measure(faults.test)
    flags: Flags = np.where(faults.kind <= LEVEL_DOWN, left, moves)
    return flags


def _beside_peers(faults: Faults, period: Period, residual: Floats) -> Floats:
    """The least distance from its peers at which a member would be now, if its fault went on.

    The member may have been held at one value, or have lost a share of its value.
    """
    baseline, size = period.readings.baseline, np.abs(faults.shift)
    expected = baseline.origin + baseline.unit * (period.levels.level[:, ALONE] - residual)
    held = np.abs(faults.after[:, 0] - expected)
    share = np.minimum(ratio(np.abs(expected), np.abs(faults.before[:, 0])), 1)
    share[np.abs(faults.before[:, 0]) < size / 2] = 1
    # If it only stayed at its usual level while its peers left that, their return ends it.
    usual = baseline.origin + baseline.unit * baseline.level[:, ALONE]
    stayed = baseline.is_constant[:, ALONE] & (np.abs(faults.after[:, 0] - usual) < size / 4)
    return baseline.in_units(np.where(stayed, size, np.minimum(held, share * size)))
