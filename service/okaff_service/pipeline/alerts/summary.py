"""An alarm in one sentence."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from math import floor, log10

from okaff_core import FiredTest
from okaff_core.results import Phase
from okaff_service.channel_roles import subject_of, unit_of
from okaff_service.events import ChannelChange
from okaff_service.pipeline.alerts.episodes import is_of_calendar
from okaff_service.pipeline.alerts.state_words import is_of_states, of_state

_LEVELS = ("level_up", "level_down")
_SPREADS = ("spread_up", "spread_down")
_AGAINST_EXPECTED = {
    "level_up": "high",
    "level_down": "low",
    "spread_up": "noisier than usual",
    "spread_down": "steadier than usual",
}


@dataclass(frozen=True)
class Context:
    """What a sentence needs beside the change itself."""

    phase: Phase = "opened"
    test: FiredTest | None = None  # if its figures are of this channel
    patterned: bool = False  # the channel's normal is a cycle
    states: Sequence[str] = ()  # the names of its values, if it has them


_PLAIN = Context()


def summarise(
    change: ChannelChange, changed_at: datetime, detected_at: datetime, context: Context = _PLAIN
) -> str:
    """For example "flow fell from 32.1 to 28.4 at 10:24:07", with the day if it is another."""
    day = "" if changed_at.date() == detected_at.date() else f" on {changed_at.date()}"
    return _sentence(change, f"{changed_at.time().isoformat('seconds')}{day}", context)


def summarise_undated(change: ChannelChange, change_index: int, context: Context = _PLAIN) -> str:
    return _sentence(change, f"reading {change_index}", context)


def _sentence(change: ChannelChange, when: str, context: Context) -> str:
    name = subject_of(change.name, change.watched_as)
    if is_of_states(change, context.states):
        return f"{name} {of_state(change, context.states, context.phase, when)}"
    if context.phase == "recovered":
        return f"{name} {_return(change, when, context.patterned)}"
    worse = " got worse: it" if context.phase == "worsened" else ""
    return f"{name}{worse} {_departure(change, when, context.test)}"


def _return(change: ChannelChange, when: str, patterned: bool) -> str:
    if patterned:  # the figures are of the time when it left, and may be far from today's
        return f"returned to its usual pattern at {when}"
    old, new = _figures(change)
    if change.kind in _LEVELS:
        how = f"from {old} to {new}"
    elif change.kind in _SPREADS and _spreads_agree(change):
        how = f"from {old} to {new} around {_level(change)}"
    else:
        how = f"around {_level(change)}"
    return f"returned to normal, {how}, at {when}"


def _departure(change: ChannelChange, when: str, test: FiredTest | None) -> str:
    plain = f"{_what_happened(change)} at {when}"
    if test is None:
        return plain
    if is_of_calendar(test) and change.kind in _AGAINST_EXPECTED:
        (old, new), how = _figures(change), _AGAINST_EXPECTED[change.kind]
        return f"has been {how} since {when}: {new}, where {old} was expected at that time"
    match test.name:
        case "spell":
            return (
                f"has stayed at {_level(change)} since {when}: {test.value:,.0f} readings, where "
                f"its cycle should move on within {test.limit:,.0f}"
            )
        case "duty_level" if change.kind in _LEVELS:
            return f"{plain}, which is neither level of its usual cycle"
        case "standstill":
            return f"{plain}, and has stood still for {test.value:,.0f} readings"
        case "overstay":
            return f"{plain}, and has stayed away longer than usual: {test.value:,.0f} readings"
    return plain


def _what_happened(change: ChannelChange) -> str:
    old, new = _figures(change)
    match change.kind:
        case "level_up" | "level_down" if change.watched_as == "angle":
            return f"turned from {old} to {new}"
        case "level_up":
            return f"rose from {old} to {new}"
        case "level_down":
            return f"fell from {old} to {new}"
        case "spread_up" if _spreads_agree(change):
            return f"became noisier, from {old} to {new},"
        case "spread_down" if _spreads_agree(change):
            return f"became steadier, from {old} to {new},"
        case "spread_up":  # the paper's rules measure this about the old level
            old, new = _tell_apart(change, change.before.level, change.after.level)
            return f"strayed from {old} to about {new}"
        case "stuck":
            return f"got stuck on {_level(change)}"
    return f"changed its pattern around {_level(change)}"


def _spreads_agree(change: ChannelChange) -> bool:
    old, new = change.before.spread, change.after.spread
    return new > old if change.kind == "spread_up" else new < old


def _figures(change: ChannelChange) -> tuple[str, str]:
    """Before and after, of whichever the kind is about."""
    if change.kind in _SPREADS:
        old, new = _tell_apart(change, change.before.spread, change.after.spread)
        return f"±{old}", f"±{new}"
    return _tell_apart(change, change.before.level, change.after.level)


def _level(change: ChannelChange) -> str:
    resolution = max(change.before.spread, change.after.spread)
    return _rounded(change.after.level, resolution) + unit_of(change.watched_as)


def _tell_apart(change: ChannelChange, before: float, after: float) -> tuple[str, str]:
    gap, unit = abs(after - before), unit_of(change.watched_as)
    return _rounded(before, gap) + unit, _rounded(after, gap) + unit


def _rounded(value: float, resolution: float) -> str:
    """Three significant digits, or as many as it takes to show two digits of `resolution`."""
    if value == 0:
        return "0"
    magnitude = floor(log10(abs(value)))
    digits = 3
    if 0 < resolution < abs(value):
        digits = min(max(digits, magnitude - floor(log10(resolution)) + 2), 17)
    if -5 < magnitude < 15:
        return f"{value:.{max(digits - 1 - magnitude, 0)}f}"
    return f"{value:.{digits}g}"
