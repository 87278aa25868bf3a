"""What a channel has done before, so that its normal life stops raising alarms.

A change is familiar, and raises no alarm, if it is
- a change to a place where the channel has already gone three times (a pump's on and off);
- a gradual move that continues the last one (a ramp), or stays in the envelope (a wave);
- in a wandering channel, a modest move of a size that it has lately made twice;
- an easing away from a value at which the channel often rests (a sensor that saturates);
- in a coarse sensor that flickers or creeps, one more step of its resolution.
"""

from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Floats
from okaff_core.calibrated import envelope, forecast
from okaff_core.calibrated.diagnosis import Diagnosis
from okaff_core.results import KINDS, ChannelChange
from okaff_core.table import Field, State

_REMEMBERED = 8
# Two and three, less some fading.
_TWICE, _OFTEN = 1.6, 2.4
# In standard deviations: chance alone makes no large change, and no habit excuses a huge one.
_LARGE, _HUGE = 3.0, 8.0
# Times arl, the readings over which changes are forgotten. False alarms resemble each other too,
# so a small change must recur far sooner than they do. A large one that is rare is still a fault.
_SMALL_SPAN, _LARGE_SPAN = 0.1, 10.0
# Readings. The alarms of a drift come closer together than this; separate small steps seldom do.
_RESTLESS_SPAN = 600
_TREND_SPAN = 2_000
_KIND, _LEVEL, _SPREAD, _SIZE, _TIMES, _WHEN = range(6)
_DIRECTIONS = {"level_up": 1, "level_down": -1}


def memory_fields(dim: int) -> dict[str, Field]:
    return {
        "past_changes": Field((dim, _REMEMBERED, 6)),
        # A fading count of gradual changes, and the slope of the latest.
        "restless": Field((dim,), np.float32),
        "trend": Field((dim,)),
        "resolution": Field((dim,)),
    }


def fade(state: State, readings: int, arl: float) -> None:
    # A channel that has been seen to drift is likely to drift again.
    span = np.where(state["restless"] > forecast.RESTLESS, np.inf, _RESTLESS_SPAN)
    state["trend"] *= np.exp(-readings / _TREND_SPAN)
    state["restless"] *= np.exp(-readings / np.minimum(span, _SMALL_SPAN * arl))


def is_news(state: State, diagnosis: Diagnosis, now: int, arl: float) -> bool:
    """Whether any channel of the one stream in `state` did something unfamiliar. Remembers it."""
    levels = forecast.smoothed_level(state)
    for change in diagnosis.channels:
        levels[0, change.index] = change.after.level
    swung_through = envelope.is_familiar(state, levels)[0]
    escaped = envelope.reopen(state, levels)[0]
    wandering = forecast.is_wandering(state)[0]

    news = False
    for change, gradual, seen_resolution in zip(
        diagnosis.channels, diagnosis.gradual, diagnosis.resolution, strict=True
    ):
        i = change.index
        resolution = state["resolution"][0, i] = seen_resolution or state["resolution"][0, i]
        size = max(_size(change), resolution)
        past = _Past(state["past_changes"][0, i], now, arl)
        modest = change.kind != "stuck" and size < _HUGE * state["noise"][0, i]
        one_step = size < 1.2 * resolution
        gradual, continues = _follow_trend(state, change, gradual, diagnosis.length)
        reasons = (
            continues,
            swung_through[i] and (gradual or (one_step and change.kind == "spread_up")),
            wandering[i] and modest and past.has_lately_moved(size),
            one_step and past.creeps(change, resolution),
            past.leaves_a_rail(change),
        )
        # Last, because it adds the change to the past.
        recalled = past.recall(change, size, diagnosis.length)
        news = news or not (recalled or (any(reasons) and not escaped[i]))
    return news


def _size(change: ChannelChange) -> float:
    before, after = change.before, change.after
    return max(abs(after.level - before.level), abs(after.spread - before.spread))


def _follow_trend(
    state: State, change: ChannelChange, gradual: bool, length: int
) -> tuple[bool, bool]:
    """Whether a change is gradual, and whether it goes on from the last one, no more steeply."""
    i, direction = change.index, _DIRECTIONS.get(change.kind, 0)
    restless, trend = state["restless"][0], state["trend"][0]
    shift = change.after.level - change.before.level
    # Between the middles of the readings before and after, near enough.
    slope = shift / (32 + length)
    onward = bool(restless[i] > 0.6 and 0 < direction * slope < 4 * direction * trend[i])
    gradual = gradual or (onward and abs(shift) < _HUGE * state["noise"][0, i])
    restless[i] = min(restless[i] + gradual, 4)
    if direction:
        trend[i] = slope if gradual else 0
    return gradual, gradual and onward


@dataclass(frozen=True)
class _Past:
    """One channel's remembered changes (_REMEMBERED, 6), seen at the reading `now`."""

    entries: Floats
    now: int
    arl: float

    def has_lately_moved(self, size: float) -> bool:
        return bool(self._weights(_SMALL_SPAN)[self.entries[:, _SIZE] > size / 1.5].sum() > _TWICE)

    def creeps(self, change: ChannelChange, resolution: float) -> bool:
        """Whether it often flickers between neighbouring values, or has crept over three."""
        single = np.abs(self.entries[:, _SIZE] - resolution) < 0.2 * resolution
        if change.before.spread or change.after.spread:
            return bool(self._weights(_SMALL_SPAN)[single].sum() > _OFTEN)
        return bool(single.sum() >= 3 and np.ptp(self.entries[single, _LEVEL]) > 1.5 * resolution)

    def leaves_a_rail(self, change: ChannelChange) -> bool:
        """Whether it eases away from a value at which it often rests, such as 100%."""
        before, after = change.before, change.after
        rests = (self.entries[:, _LEVEL] == before.level) & (self.entries[:, _SPREAD] == 0)
        eases = before.spread == 0 and abs(after.level - before.level) < _LARGE * after.spread
        return eases and bool(self._weights(_SMALL_SPAN)[rests].sum() > _OFTEN)

    def recall(self, change: ChannelChange, size: float, length: int) -> bool:
        """Whether it has often made this very change, which is then remembered."""
        before, after = change.before, change.after
        kinds, levels, spreads = self.entries.T[:3]
        kind, shift = KINDS.index(change.kind), abs(after.level - before.level)
        narrower, wider = sorted((before.spread, after.spread))
        large = shift > _LARGE * before.spread or wider > _LARGE * narrower
        weights = self._weights(_LARGE_SPAN if large else _SMALL_SPAN)

        tolerance = max(min(shift / 4, _HUGE * wider), wider * (0.5 + 3 / length**0.5))
        alike = (kinds == kind) & (weights > 0) & (np.abs(levels - after.level) <= tolerance)
        if change.kind not in _DIRECTIONS:
            alike &= (spreads <= 2.5 * after.spread) & (after.spread <= 2.5 * spreads)
        if alike.any():
            place = int(np.where(alike, weights, -1).argmax())
            times = weights[place]
            # The place moves less and less, so that a creeping level cannot drag it along.
            level = levels[place] + (after.level - levels[place]) / (times + 1)
        else:
            place, times, level = int(self._weights(_SMALL_SPAN).argmin()), 0, after.level
        self.entries[place] = kind, level, after.spread, size, min(times + 1, 20), self.now
        return bool(weights[alike].sum() > _OFTEN)

    def _weights(self, span: float) -> Floats:
        ages = (self.now - self.entries[:, _WHEN]) / (span * self.arl)
        weights: Floats = self.entries[:, _TIMES] * np.exp(-ages)
        return weights
