"""Says what a window test has found: when it began, what was expected, and what came instead."""

from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, Ints, last, only, or_else, pair, select, some
from okaff_core.baseline.baseline import ALONE, Baseline
from okaff_core.baseline.readings import Figures, Readings
from okaff_core.baseline.robust_summary import logarithm, packed, ratio
from okaff_core.calibrated.tuning import ROUNDING
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.candidate import (
    LEVEL_DOWN,
    LEVEL_UP,
    SHAPE,
    SPREAD_DOWN,
    SPREAD_UP,
    STUCK,
    UNCHANGED,
    Candidate,
    distance,
)
from okaff_core.explain import CRITICAL_SIZE, MAJOR_SIZE, size_of, standardise

SPANS = tests.column(lambda test: test.span)

_MOVED = 2.0
"""In usual variations. A value that has come to rest farther off than this has risen or fallen."""
_MOST_ODDS = 5.0
"""In log odds: in dating a change, one wild reading must not outweigh several ordinary ones."""


class Signal(NamedTuple):
    """The window test that has fired most clearly on each channel, as (streams, dim)."""

    rank: Floats
    """Its value over its limit, and 0 where none has fired."""
    view: Ints
    test: Ints
    value: Floats
    limit: Floats
    span: Ints
    """The latest readings that show the change."""

    @classmethod
    def strongest(cls, value: Floats, limit: Floats, spans: Ints) -> "Signal":
        """Of values and limits by series and test. `spans` is (streams, tests).

        What the other channels leave unexplained says more than what a channel does alone.
        """
        nearness = ratio(np.abs(value), limit)
        nearness *= nearness >= 1
        by_view = nearness.max(axis=-1)
        view = (by_view[:, -1] > 0) * (by_view.shape[1] - 1)
        test = of_view(nearness, view).argmax(axis=-1)
        streams, channels = np.arange(len(view))[:, None], np.arange(view.shape[1])
        each = streams, view, channels, test
        return cls(nearness[each], view, test, value[each], limit[each], spans[streams, test])

    def by(self, *places: int) -> Flags:
        """Whether each channel's test is one of these."""
        flags: Flags = tests.among(*places)[self.test]
        return flags


class _Change(NamedTuple):
    """In the baseline's units."""

    kind: Array
    level: Floats
    shift: Floats
    old_spread: Floats
    new_spread: Floats

    def unless(self, channels: Flags, **others: Array | int) -> "_Change":
        changed = {
            name: np.where(channels, new, getattr(self, name)) for name, new in others.items()
        }
        return self._replace(**changed)


def of_view(by_series: Array, view: Ints) -> Array:
    """From (streams, views, dim, ...), the entry of each channel's `view` (streams, dim)."""
    streams, _, dim = by_series.shape[:3]
    chosen: Array = by_series[np.arange(streams)[:, None], view, np.arange(dim)]
    return chosen


def described(readings: Readings, signal: Signal) -> Candidate:
    baseline, still = readings.baseline, signal.by(tests.STANDSTILL)
    unchanging = _unchanging(readings.values[:, ALONE])
    span = np.where(still, np.minimum(signal.span, unchanging), signal.span)
    if baseline.has_peers:
        span = baseline.relations.to_peers(signal.rank > 0, span, span)
    both = readings.figures(span)
    figures = Figures(*(of_view(each, signal.view) for each in both))
    if baseline.has_peers:
        # The distance from its peers of a member that stands still varies only as they move on.
        at_rest = baseline.relations.has_peers & (both.noise[:, ALONE] == 0)
        figures = figures._replace(spread=np.where(at_rest, 0, figures.spread))
    change = _of_level(readings, signal, figures._replace(level=both.level[:, ALONE]))
    change = _of_spread(change, signal, figures)
    if some(baseline.switching):
        change = _of_cycle(change, signal, baseline)
    kind, (level, shift, old, new) = change.kind, or_else(np.array(change[1:]), 0)
    before, after = pair(level - shift, old), pair(level, new)

    size = size_of(distance(before, after), np.fmax(old, figures.usual))
    # These have no size in spreads. Each fires only when a machine has long done something else.
    of_timing = signal.by(tests.STANDSTILL, tests.SWING, tests.STARTS, tests.SPELL)
    calmer = signal.by(tests.ROUGHNESS, tests.LONG_ROUGHNESS) & (signal.value < 0)
    lasting = np.minimum(MAJOR_SIZE * signal.rank, np.nextafter(CRITICAL_SIZE, 0, dtype=np.float32))
    size = np.where(of_timing | calmer, np.maximum(size, lasting), size)

    residuals, width = of_view(readings.residuals, signal.view), readings.values.shape[-1]
    of_level = kind <= LEVEL_DOWN
    dated = readings_since(
        residuals, pair(0 * old, old), pair(shift, np.maximum(new, old * of_level))
    )
    length = select(
        [still & (unchanging < width), still | signal.by(tests.SPELL), of_timing],
        [unchanging, np.abs(signal.value), signal.span],
        np.where((dated < width) & (2 * dated > span), dated, signal.span),
    )
    units = np.where(tests.IN_UNITS[signal.test], baseline.unit, 1)
    return Candidate(
        slots=baseline.slots,
        test=signal.test,
        value=np.abs(signal.value) * units,
        limit=np.where(signal.rank > 0, signal.limit, 0) * units,
        length=length.clip(1, 1e15).astype(np.int64),
        kind=np.where(signal.rank > 0, kind, UNCHANGED),
        rank=signal.rank,
        before=_in_own_units(before, baseline),
        after=_in_own_units(after, baseline),
        size=size,
        view=signal.view,
    )


def readings_since(values: Floats, old: Floats, new: Floats, most: Ints | None = None) -> Ints:
    """The likeliest number, up to `most`, of the latest values that are `new` and not `old`.

    Each of those is a level and a spread, as (streams, 2, dim).
    """
    costs = []
    for level, spread in (old.swapaxes(0, 1), new.swapaxes(0, 1)):
        width = np.maximum(spread, distance(old, new) / 100)[..., None]
        errors = standardise(values - level[..., None], width, 1e3)
        costs.append(logarithm(width) + errors**2 / 2)
    odds = or_else(costs[0] - costs[1], 0).clip(-_MOST_ODDS, _MOST_ODDS)[..., ::-1]
    if most is not None:
        odds *= np.arange(odds.shape[-1]) < most[..., None]
    lengths: Ints = odds.cumsum(axis=-1).argmax(axis=-1) + 1
    return lengths


def _of_level(readings: Readings, signal: Signal, figures: Figures) -> _Change:
    # The long tests have seen more readings than are kept, so their own values say more.
    shift = select(
        [signal.by(tests.LONG_LEVEL, tests.FLOOR), signal.by(tests.SLOPE)],
        [signal.value, signal.value * SPANS[signal.test]],
        figures.shift,
    )
    values = readings.values[:, ALONE]
    lowest = np.fmin.reduce(only(last(signal.span, values.shape[-1]), values), axis=-1)
    level = np.where(signal.by(tests.FLOOR), lowest, figures.level)
    kind = np.where(shift > 0, LEVEL_UP, LEVEL_DOWN)
    change = _Change(kind, level, shift, figures.usual, figures.spread)
    stuck = signal.by(tests.STANDSTILL) & (np.abs(shift) <= _MOVED * figures.usual)
    return change.unless(stuck, kind=STUCK)


def _of_spread(change: _Change, signal: Signal, figures: Figures) -> _Change:
    """A channel that has grown calm far from its expected level has, above all, moved."""
    shift = np.abs(change.shift)
    scattered = signal.by(tests.RANGE) & (figures.spread > shift)
    change = change.unless(scattered, kind=np.where(signal.view == ALONE, SPREAD_UP, SHAPE))

    rough, flat = signal.by(tests.ROUGHNESS, tests.LONG_ROUGHNESS), signal.by(tests.SWING)
    factor = np.exp(signal.value * (rough | flat))
    is_long = signal.by(tests.LONG_ROUGHNESS) & (figures.noise > 0)
    noise = np.where(is_long, figures.usual_noise * factor, figures.noise)
    change = change.unless(rough, new_spread=noise).unless(flat, new_spread=figures.usual * factor)
    unmoved = shift <= figures.usual
    kind = np.where(signal.value > 0, SPREAD_UP, SPREAD_DOWN)
    change = change.unless(
        rough & (unmoved | (signal.value > 0)), kind=kind, old_spread=figures.usual_noise
    )
    return change.unless(flat & unmoved, kind=SPREAD_DOWN)


def _of_cycle(change: _Change, signal: Signal, baseline: Baseline) -> _Change:
    """A machine that stays in one state, or switches too often, is told against its whole cycle."""
    levels, scatter, readings = (
        each[:, ALONE]
        for each in (baseline.state.levels, baseline.state.scatter, baseline.state.readings)
    )
    (off, on), share = np.moveaxis(levels, -1, 0), ratio(readings[..., 1], readings.sum(axis=-1))
    mean, swing = off + share * (on - off), (on - off) * np.sqrt(share * (1 - share))
    state = np.where(signal.value > 0, on, off)
    stays = _Change(
        np.where(signal.value > 0, LEVEL_UP, LEVEL_DOWN),
        state,
        state - mean,
        swing,
        scatter.mean(axis=-1),
    )
    change = change.unless(signal.by(tests.SPELL), **stays._asdict())
    return change.unless(
        signal.by(tests.STARTS), kind=SHAPE, level=mean, shift=0, old_spread=swing, new_spread=swing
    )


def _in_own_units(figures: Floats, baseline: Baseline) -> Floats:
    level = or_else(baseline.origin, 0) + figures[:, 0] * baseline.unit
    rounding = ROUNDING * np.maximum(baseline.unit, np.abs(or_else(baseline.origin, 0)))
    return pair(level * (np.abs(level) > rounding), figures[:, 1] * baseline.unit)


def _unchanging(values: Floats) -> Ints:
    """How many of the latest readings hold the newest value, or none."""
    other = np.abs(values - packed(values)[..., -1:])[..., ::-1] > 0
    counts: Ints = np.where(other.any(axis=-1), other.argmax(axis=-1), values.shape[-1])
    return counts
