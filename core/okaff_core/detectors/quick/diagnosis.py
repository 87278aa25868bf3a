"""Works out when a change began and of what kind it is, once a quick test has fired.

Every stream is given the whole length of the history, with NaN for the readings that do not
count. So its sums round the same whichever streams fired with it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints
from okaff_core.baseline.forecast import Forecast
from okaff_core.detectors.candidate import LEVEL_DOWN, LEVEL_UP, SHAPE, SPREAD_DOWN, SPREAD_UP
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.gradual import is_gradual
from okaff_core.detectors.quick.limits import OWN_TESTS, TESTS
from okaff_core.detectors.quick.monitor import Monitor
from okaff_core.explain import (
    CLEAR_EVIDENCE,
    Changes,
    change_evidence,
    compare_channels,
    date_change,
    standardise,
    summarise,
)

# What a kernel test means, where no single channel has enough readings to say.
_KERNEL_KINDS = {"cost_down": SPREAD_DOWN, "kernel_shape": SHAPE}
_PLAIN_EVIDENCE = tuning.PLAIN_EVIDENCE * CLEAR_EVIDENCE


@dataclass(frozen=True)
class Trigger:
    """The test that fired in each stream."""

    name: Array
    value: Floats
    limit: Floats
    is_joint: Flags
    """It is one of the kernel's, which see all channels at once."""
    rise: Ints
    """For a kernel test, the readings since its sum was last zero."""
    nearness: Floats
    """Each channel's highest score in the tests of its own, as (streams, dim)."""

    @classmethod
    def of(cls, monitor: Monitor) -> Self:
        values, limits = monitor.values_and_limits()
        nearness, streams = values / limits, np.arange(len(values))
        test, channel = np.divmod(nearness.reshape(len(values), -1).argmax(axis=1), values.shape[2])
        rise = monitor.kernel.kernel_rise[streams, np.maximum(test - len(OWN_TESTS), 0)]
        return cls(
            name=np.array(TESTS)[test],
            value=values[streams, test, channel],
            limit=limits[streams, test, channel],
            is_joint=test >= len(OWN_TESTS),
            rise=np.maximum(rise, 1, dtype=np.int64),
            nearness=nearness[:, : len(OWN_TESTS)].max(axis=1),
        )

    @property
    def leaders(self) -> tuple[Ints, Ints]:
        """Indexes each stream's channel with the highest score."""
        return np.arange(len(self.name)), self.nearness.argmax(axis=1)


def diagnose(
    monitor: Monitor, trigger: Trigger, window: Floats, age: Ints, reach: Ints
) -> tuple[Ints, Changes, Flags]:
    """The readings since each change, what changed, and the named channels that did so gradually.

    Of the `window` (steps, streams, dim) only each stream's last `age` readings count, and its
    change began in the last `reach`.
    """
    back, held = np.arange(len(window), 0, -1), np.minimum(age, len(window))
    window = np.where(back[:, None, None] <= held[:, None], window, np.nan)
    window, errors = _without_error_codes(monitor.forecast, window, held)
    readings, ties = np.ascontiguousarray(window.transpose(1, 2, 0)), monitor.ties
    evidence = _evidence(monitor, trigger, errors, ties)
    lengths = _lengths(monitor, trigger, readings, evidence, held, reach)

    streams, leaders = trigger.leaders
    strength, stuck = evidence[lengths - 1, streams], trigger.name == "stuck"
    strength[stuck, leaders[stuck]] = np.maximum(strength[stuck].max(axis=1), CLEAR_EVIDENCE) + 1
    ties[stuck, leaders[stuck]] = 0
    changes = compare_channels(
        _before(monitor.forecast, readings, lengths),
        np.where(back <= lengths[:, None, None], readings, np.nan),
        strength,
        ties,
        floor=np.where(trigger.is_joint, CLEAR_EVIDENCE / 2, CLEAR_EVIDENCE)[:, None],
    )
    kind = np.where(ties > tuning.MOSTLY_TIES, _kinds_as_rates(changes), changes.kind)
    for test, vague in _KERNEL_KINDS.items():
        kind[(trigger.name == test)[:, None] & (strength <= _PLAIN_EVIDENCE)] = vague
    changes = changes._replace(kind=kind)
    return lengths, changes, is_gradual(readings, lengths, changes)


def _kinds_as_rates(changes: Changes) -> Array:
    """In a channel that mostly rests, more events in one direction are a change of level."""
    _, kind, (level, spread), (new_level, new_spread) = changes
    one_way = np.abs(new_level - level) > np.maximum(spread, new_spread / 3)
    moved = np.where(new_level > level, LEVEL_UP, LEVEL_DOWN)
    return np.where((kind == SPREAD_UP) & one_way, moved, kind)


def _without_error_codes(forecast: Forecast, window: Floats, held: Ints) -> tuple[Floats, Floats]:
    """The window, and its forecast's errors.

    Values far off a channel's scale count as absent, unless one has just raised the alarm.
    """
    errors = forecast.replay(window, held)
    far = np.abs(errors) > tuning.ERROR_CODE * forecast.gate
    codes = far & ~far[-1] & (forecast.noise > 0)
    if not codes.any():
        return window, errors
    window = np.where(codes, np.nan, window)
    return window, forecast.replay(window, held)


def _evidence(monitor: Monitor, trigger: Trigger, errors: Floats, ties: Floats) -> Floats:
    evidence = change_evidence(standardise(errors, monitor.forecast.noise), ties)
    # The evidence assumes Gaussian noise. A channel's own tests do not, so their calm discounts it.
    trust = np.where(trigger.is_joint[:, None], trigger.nearness + 0.5, 2 * trigger.nearness)
    discounted: Floats = evidence * (monitor.tested * np.minimum(trust, 1))
    return discounted


def _lengths(
    monitor: Monitor, trigger: Trigger, readings: Floats, evidence: Floats, held: Ints, reach: Ints
) -> Ints:
    """By the leading channel's streak, by a kernel test's rise, or else by the evidence."""
    reach = np.minimum(reach, np.maximum(held - tuning.LEAST_BEFORE, tuning.LEAST_REACH))
    longest = np.minimum(np.where(trigger.is_joint, trigger.rise + tuning.RISE_LEAD, reach), held)
    possible = np.arange(len(evidence))[:, None] < longest
    plain = np.any(possible & (evidence.max(axis=2) > _PLAIN_EVIDENCE), axis=0)
    lengths = np.where(
        trigger.is_joint & ~plain, np.minimum(trigger.rise, held), date_change(evidence, longest)
    )

    leaders, repeats = trigger.leaders, monitor.repeats
    ordinary = np.abs(readings[leaders][:, ::-1] - repeats.previous[leaders][:, None]) > 0
    streaks = np.where(ordinary.any(axis=1), np.maximum(ordinary.argmax(axis=1), 1), held)
    return np.where((trigger.name == "stuck") | repeats.is_suspect[leaders], streaks, lengths)


def _before(forecast: Forecast, readings: Floats, lengths: Ints) -> Floats:
    """A steady channel's long-run level and spread; a wandering one's from just before."""
    figures = np.array(forecast.level_and_spread())
    local = forecast.persistence > tuning.LOCAL_PERSISTENCE
    if local.any():
        back = np.arange(readings.shape[-1], 0, -1) - lengths[local.nonzero()[0], None]
        earlier = np.where((back > 0) & (back <= tuning.LOCAL_READINGS), readings[local], np.nan)
        enough = np.count_nonzero(~np.isnan(earlier), axis=1) >= tuning.LEAST_BEFORE
        figures[:, local] = np.where(enough, summarise(earlier), figures[:, local])
    return figures
