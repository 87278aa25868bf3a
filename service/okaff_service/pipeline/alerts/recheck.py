"""Find an episode that `min_change`, `min_size` or a dismissal held back, and that has since grown.

The detector tells of an open episode only when it gets several times worse, so a channel could
otherwise settle just beyond the limit, and never be heard of.
"""

from dataclasses import replace
from math import isnan, sqrt

import numpy as np

from okaff_core import SEVERITIES, Alarm, Bank, ChannelChange, FiredTest, StreamState, Summary
from okaff_core.arrays import Floats
from okaff_core.explain import LARGEST_SIZE, severity_of, summarise
from okaff_core.results import Kind
from okaff_service.pipeline.alerts.episodes import Alert, Told, told_of
from okaff_service.pipeline.alerts.feedback import Filters
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.profiles import distance_of

READINGS_A_RECHECK = 64
"""Rechecks fall on the stream's own count of readings, so no split into batches can move them."""

_LEAST_READINGS = 16
"""A channel is measured only if so many of those readings have a value of it."""

_STANDARD_ERRORS = 3.0
"""An episode gets hundreds of rechecks, so it must pass the limit by this margin for its noise."""

_NOISIER = 2.0
"""So few readings show more noise only if their spread is this many times the usual one."""

_WEEK_MS = np.arange(0, 7 * 24, 5) * 3_600_000.0
"""Times all over a week, at which to ask whether a channel's normal level ever moves."""


def alarm_if_grown(
    bank: Bank,
    stream: str,
    state: StreamState,
    names: Names,
    alert: Alert,
    filters: Filters,
    row: int,
) -> Alarm | None:
    """An alarm at the stream's latest reading, if its open episode is now large enough."""
    if (episode := state.episode) is None:
        return None
    times, values = bank.latest(stream, READINGS_A_RECHECK)
    expected = bank.expected(stream, times, values)[0]
    levels = np.vstack([expected, bank.expected(stream, _WEEK_MS)[0]])
    moves = np.fmax.reduce(levels) > np.fmin.reduce(levels)
    grown = []
    for found in episode.channels:
        name = names[found.index]
        if not (least := filters.least_change(found, name)[0]):
            continue
        own = values[:, found.index]
        if moves[found.index]:
            change = _measured_against(expected[:, found.index], found, own, least)
        else:
            change = _measured(found, own, least)
        if change and filters.filter_of(change, name) is None:
            grown.append(change)
    if not grown:
        return None
    channels = tuple(sorted(grown, key=lambda change: -change.size))
    least, setting = filters.least_change(channels[0], names[channels[0].index])
    return Alarm(
        key=stream,
        index=state.count - 1,
        change_index=alert["change_index"],
        time=None if isnan(times[-1]) else float(times[-1]),
        change_time=alert["change_time"],
        statistic=state.statistic,
        forgetting_factor=state.forgetting_factor,
        test=FiredTest(setting, distance_of(channels[0]), least),
        channels=channels,
        row=row,
        phase="worsened",
        occurrence=episode.occurrence,
        severity=max(episode.severity, severity_of(channels), key=SEVERITIES.index),
        episode_index=episode.index,
    )


def noise_now(bank: Bank, stream: str, names: Names, alert: Alert) -> list[Told]:
    """The open episode's channels that are clearly noisier than usual, whatever its alarms said."""
    episode = bank.state(stream).episode
    count = min(bank.count(stream) - alert["change_index"], READINGS_A_RECHECK)
    if episode is None or count < _LEAST_READINGS:
        return []
    times, values = bank.latest(stream, count)
    residuals, noisier = values - bank.expected(stream, times, values)[0], []
    for found in episode.channels:
        own, usual = residuals[:, found.index], found.before
        if np.count_nonzero(~np.isnan(own)) >= _LEAST_READINGS:
            after = replace(usual, spread=float(summarise(own)[1]))
            if after.spread > _NOISIER * usual.spread:
                change = replace(found, kind="spread_up", after=after)
                noisier.append(told_of(change, names[found.index]))
    return noisier


def _measured_against(
    expected: Floats, found: ChannelChange, values: Floats, least: float
) -> ChannelChange | None:
    """As `_measured`, for a normal that follows the calendar, a cycle or other channels."""
    if np.isnan(residuals := values - expected).all():
        return None
    normal = replace(found.before, level=float(np.nanmean(expected + 0 * residuals)))
    then = replace(found.after, level=normal.level + found.after.level - found.before.level)
    change = _measured(replace(found, before=normal, after=then), normal.level + residuals, least)
    # A fault that shows in only a part of a cycle would pass for noise.
    return change if change and change.kind == found.kind else None


def _measured(found: ChannelChange, values: Floats, least: float) -> ChannelChange | None:
    """Where the channel is now, if that is surely `least` or more from its normal."""
    count = np.count_nonzero(~np.isnan(values))
    if count < _LEAST_READINGS:
        return None
    before, after = found.before, Summary(*map(float, summarise(values)))
    shift, widening = after.level - before.level, after.spread - before.spread
    error = _STANDARD_ERRORS * after.spread / sqrt(count)
    kind: Kind
    # A channel that is calmer over these readings than in its life has slower swings of its own.
    if abs(shift) - error - 2 * max(-widening, 0) >= least:
        kind = "level_up" if shift > 0 else "level_down"
    elif abs(widening) - error >= least and (widening > 0 or found.kind == "spread_down"):
        kind = "spread_up" if widening > 0 else "spread_down"
    else:
        return None
    change = replace(found, kind=kind, after=after)
    growth = distance_of(change) / (distance_of(found) or least)
    return replace(change, size=min(found.size * growth, LARGEST_SIZE))
