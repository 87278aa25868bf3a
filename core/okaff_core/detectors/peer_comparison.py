"""Decides whether what a test has found in a member of a group is the member's own doing.

Its distance from its peers is tested like any other series. But the quick tests and the tests of
its own values also see what the whole group does, which is for the group's stream to tell.
"""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, any_of, known, pair, some
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.readings import Figures, Readings
from okaff_core.baseline.robust_summary import SPREAD_A_STEP, logarithm, pick
from okaff_core.calibrated.tuning import ODD, SETTLING
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.attribution import against_predictors
from okaff_core.detectors.candidate import LEVEL_DOWN, SHAPE, SPREAD_UP, Candidate
from okaff_core.detectors.windows import Windows
from okaff_core.explain import CRITICAL_SIZE, LARGEST_SIZE, standardise
from okaff_core.state.history import History

_LOOSE = 1.5
"""A member that varies so many times more about its peers than about its own pattern is told
against that pattern."""
_NOISE_ERROR = 2.0
"""Over the root of its readings: what chance adds to the logarithm of a ratio of two noises."""
_LEAST_NOISE = 0.1
"""Of the usual noise. It is added to both sides of their ratio, which stays finite at rest."""


def hears_peers(baseline: Baseline) -> Flags:
    """Whether each channel's peers had a value at any of the last few readings."""
    heard = any_of(known(History(baseline.table).by_channel(baseline.slots, SETTLING)), -1)
    flags: Flags = baseline.relations.has_peers & baseline.relations.of_peers(heard)
    return flags


def unlike_peers(
    readings: Readings, windows: Windows, found: Candidate, suspected: Flags
) -> Candidate:
    """Without what members have done together with their peers. The rest is told against those.

    The test had `suspected` those channels, before any finding was dismissed as normal life.
    """
    baseline, relations = readings.baseline, readings.baseline.relations
    members = found.named & hears_peers(baseline)
    if some(parted := members & (found.view == RELATED)):
        # The `range` test has allowed for that by itself.
        excused = (found.value < found.limit * readings.unrest) & (found.size < CRITICAL_SIZE)
        found = found.naming(~(parted & excused & (found.test != tests.RANGE)))
    if not some(alone := members & (found.view == ALONE)):
        return found
    both = readings.figures(relations.to_peers(alone, found.length, found.length))
    figures, left = Figures(*(each[:, ALONE] for each in both)), both.shift[:, RELATED]
    is_level, outward = found.kind <= LEVEL_DOWN, np.sign(found.shift)

    own = np.where(is_level, _moved_alone(figures, outward, baseline), found.kind != SHAPE)
    # The member's own pattern may have learned its faults, so its line must show the move too.
    on_line = ~(2 * left * outward * baseline.unit > np.abs(found.shift))
    own &= np.where(is_level, ~(on_line & relations.exist), _spread_alone(figures, found, baseline))
    own |= found.test == tests.STARTS
    own &= ~np.where(
        found.is_of_window, _tested_alike(windows, found, baseline), relations.of_peers(suspected)
    )

    parted = alone & own & is_level & known(left) & ~tests.has_own_measure(found.test)
    parted &= both.usual[:, RELATED] < _LOOSE * figures.usual
    # A window test has described the peers' channel too, but a quick one has not.
    level = baseline.origin + baseline.unit * figures.level
    undescribed = relations.to_peers(parted, parted, np.zeros_like(parted)) & known(level)
    after = np.where(undescribed[:, None], pair(level, found.after[:, 1]), found.after)
    found = replace(found.naming(own | ~alone), after=after)
    return against_predictors(found, parted, both, baseline.unit)


def _moved_alone(figures: Figures, outward: Floats, baseline: Baseline) -> Flags:
    """Whether the peers stayed within normal, and went under half as far for their variation."""
    moves = standardise(figures.shift, figures.usual, LARGEST_SIZE)
    theirs = baseline.relations.of_peers(moves)
    flags: Flags = theirs * outward < np.minimum(np.abs(moves) / 2, ODD)
    return flags


def _spread_alone(figures: Figures, found: Candidate, baseline: Baseline) -> Flags:
    """Whether each member's noise has changed by clearly more than its peers' has."""
    usual = SPREAD_A_STEP * baseline.roughness[:, ALONE]
    rougher = logarithm(figures.noise + _LEAST_NOISE * usual) - logarithm(usual)
    more = (rougher - baseline.relations.of_peers(rougher)) * np.where(
        found.kind == SPREAD_UP, 1, -1
    )
    flags: Flags = more > np.maximum(np.abs(rougher) / 2, _NOISE_ERROR / np.sqrt(found.length))
    return flags


def _tested_alike(windows: Windows, found: Candidate, baseline: Baseline) -> Flags:
    """Whether the window test that fired has come a third as far on the peers.

    That is by its value, or by the share of its limit.
    """
    units = np.where(tests.IN_UNITS, baseline.variation[:, ALONE, :, None], 1)
    test = np.where(found.is_of_window, found.test, tests.RANGE)[..., None]
    alike = np.zeros(found.test.shape, np.bool_)
    for unit in (units, windows.limit[:, ALONE]):
        values = standardise(windows.value[:, ALONE], unit, LARGEST_SIZE)
        own, theirs = (pick(a, test)[..., 0] for a in (values, baseline.relations.of_peers(values)))
        alike |= 3 * own * theirs > own**2
    flags: Flags = alike & (found.test != tests.RANGE)
    return flags
