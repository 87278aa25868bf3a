"""The alarm of a bound that is broken, or that has recovered."""

from math import inf, isnan

import numpy as np

from okaff_core import Alarm, Bank, ChannelChange, FiredTest, Summary
from okaff_core.explain import LARGEST_SIZE
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.bounds import Crossing, allowed
from okaff_service.pipeline.alerts.events import AlarmSource, named
from okaff_service.pipeline.alerts.summary import time_in_words
from okaff_service.pipeline.settings import BoundSettings, Comparison


def bound_event(
    source: AlarmSource, bank: Bank, row: int, crossing: Crossing, was_low: bool = False
) -> AlarmEvent:
    """`row` is its stream's latest reading. `was_low` says from which side it recovers."""
    stream, time_ms = source.rows.streams[row], float(source.rows.times_ms[row])
    state, settings, value = bank.state(stream), crossing.bound.settings, crossing.value
    names = source.state.streams.channels[stream]
    column = names.index(settings.channel)
    low, high = allowed(settings.below, settings.above)
    is_low = value < low if crossing.is_broken else was_low
    limit, normal, spread = low if is_low else high, np.nan, np.nan
    # What the detector expects of a rate or an angle is in other units than the reading.
    if source.state.transforms.roles(stream)[column] == "level" and not isnan(time_ms):
        levels, spreads = bank.expected(stream, [time_ms], source.rows.values[[row]])
        normal, spread = float(levels[0, column]), float(spreads[0, column])
    is_known = crossing.is_broken and low <= normal <= high and 0 < spread < inf
    before = Summary(normal, spread) if is_known else Summary(limit, 0.0)
    change = ChannelChange(
        index=column,
        kind="level_down" if is_low == crossing.is_broken else "level_up",
        before=before,
        after=Summary(value, 0.0),
        size=min(abs(value - normal) / spread, LARGEST_SIZE) if is_known else 0.0,
    )
    alarm = Alarm(
        key=stream,
        index=state.count - 1,
        change_index=max(state.count - crossing.readings, 0),
        time=None if isnan(time_ms) else time_ms,
        change_time=crossing.began_ms,
        statistic=state.statistic,
        forgetting_factor=state.forgetting_factor,
        test=FiredTest("bound", value, limit),
        channels=(change,),
        row=row,
        phase="opened" if crossing.is_broken else "recovered",
        severity=settings.severity if crossing.is_broken else "minor",
        ended_by=None if crossing.is_broken else "recovery",
    )
    event = source.event(alarm, None, tested=False)
    since = f"reading {event.change_index}"
    if event.dated:
        zone = source.state.streams.profile_of(stream).zone
        since = time_in_words(event.changed_at, event.detected_at, zone)
    as_sent: tuple[Role, ...] = ("level",)
    channels = [named(change, names, as_sent * len(names))]
    summary = _sentence(settings, crossing, "below" if is_low else "above", limit, since)
    return event.model_copy(update={"channels": channels, "summary": summary})


def in_words(comparison: Comparison) -> str:
    """For example "above 0.2"."""
    limits = {"above": comparison.above, "below": comparison.below}
    parts = [f"{side} {limit:.15g}" for side, limit in limits.items() if limit is not None]
    return (" and " if comparison.is_between else " or ").join(parts)


def why_unused(bound: BoundSettings) -> str:
    channels = f"{bound.channel!r}" + (f" and {bound.when.channel!r}" if bound.when else "")
    return f"a bound holds on no stream: none that matches {bound.match!r} has {channels}"


def _sentence(bound: BoundSettings, crossing: Crossing, side: str, limit: float, since: str) -> str:
    # A value is rounded unless that would put it on the wrong side of the limit.
    value, rounded = crossing.value, float(f"{crossing.value:.4g}")
    is_fair = abs(rounded - value) < abs(value - limit) / 10
    now = f"it is {rounded if is_fair else value:.15g}"
    if not crossing.is_broken:
        return f"{bound.channel} has been back within its bound since {since}: {now}"
    when = f", while {bound.when.channel} was {in_words(bound.when)}" if bound.when else ""
    return f"{bound.channel} has been {side} its bound of {limit:.15g} since {since}{when}: {now}"
