"""An alarm in one sentence."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, tzinfo
from math import exp, floor, log10

from okaff_core.results import EndedBy, FiredTest, Phase
from okaff_service.channel_roles import subject_of, unit_of
from okaff_service.events import Behaviour, NamedChange

_LEVELS = ("level_up", "level_down")
_SPREADS = ("spread_up", "spread_down")
_AGAINST_EXPECTED = {
    "level_up": "high",
    "level_down": "low",
    "spread_up": "noisier than usual",
    "spread_down": "steadier than usual",
}
_TESTS_OF_RESIDUALS = ("level_short", "level_long", "roughness_short", "roughness_long")
"""What these find may have built up slowly, so it is told against what was expected."""
_WHY_ENDED: dict[EndedBy, str] = {
    "accept": "an operator accepted the change",
    "dismiss": "an operator dismissed it",
    "reset": "the stream was reset, and learns afresh",
    "age": "the change has lasted so long that it is now expected",
    "eviction": "the stream was forgotten",
    "settings": "the way in which the stream is watched has changed",
}

_MOST_STRAY = 0.25
"""A channel is in one state if its level is this near that number, and its spread as small."""

_NEGLIGIBLE = 1e-3
"""A figure that is a smaller share of the change than this is told as 0."""


def summarise(
    change: NamedChange,
    when: str,
    phase: Phase = "opened",
    test: FiredTest | None = None,
    *,
    patterned: bool = False,
    states: Sequence[str] = (),
    ended_by: EndedBy | None = None,
    peers_level: float | None = None,
) -> str:
    """For example "flow fell from 32.1 to 28.4 at 10:24:07".

    Give the `test` only if its figures are of this channel. It is `patterned` if its normal is a
    cycle, and `states` are the names of its values by number, if it has them. `peers_level` is
    the typical value of its peers meanwhile, if it was judged against them.
    """
    name = subject_of(change.name, change.watched_as)
    if ended_by in _WHY_ENDED:
        return f"{name} was not seen to recover: its episode ended because {_WHY_ENDED[ended_by]}"
    # A channel that began with a lone boolean may have gone on to hold any number.
    if states and all(-1 < side.level < len(states) for side in (change.before, change.after)):
        return f"{name} {_change_of_state(change, states, phase, when)}"
    if phase == "recovered":
        return f"{name} {_return(change, when, patterned)}"
    worse = " got worse: it" if phase == "worsened" else ""
    if peers_level is not None and change.kind in _LEVELS:
        return f"{name}{worse} {_unlike_peers(change, when, peers_level)}"
    return f"{name}{worse} {_departure(change, when, test)}"


def time_in_words(changed_at: datetime, detected_at: datetime | None, zone: tzinfo) -> str:
    """The time of a change and its zone, with its day unless it was detected on the same."""
    with suppress(OverflowError):  # A time at the very end of the calendar stays in UTC.
        changed_at = changed_at.astimezone(zone)
        detected_at = detected_at and detected_at.astimezone(zone)
    name = changed_at.strftime("%Z")
    # Many zones have no abbreviation, and go by an offset such as +04.
    name = name if name[0].isalpha() else f"UTC{name}"
    same_day = detected_at and detected_at.date() == changed_at.date()
    day = "" if same_day else f" on {changed_at.date()}"
    return f"{changed_at.time().isoformat('seconds')} {name}{day}"


def _change_of_state(change: NamedChange, states: Sequence[str], phase: Phase, when: str) -> str:
    """The numbers of a boolean or a named state would tell nobody anything."""
    old, new = _steady(change.before, states), _steady(change.after, states)
    if phase == "recovered":
        how = f"normal, {new}," if new else "its usual pattern"
        return f"returned to {how} at {when}"
    if new is None:
        how = f"left {old}, and has been changing, since" if old else "changed its pattern at"
        return f"{how} {when}"
    if new == old or (old is None and change.kind in ("stuck", "spread_down")):
        return f"has stayed {new} since {when}"
    return f"changed from {old} to {new} at {when}" if old else f"became {new} at {when}"


def _steady(behaviour: Behaviour, states: Sequence[str]) -> str | None:
    number = round(behaviour.level)
    is_steady = max(abs(behaviour.level - number), behaviour.spread) < _MOST_STRAY
    return states[number] if is_steady and 0 <= number < len(states) else None


def _return(change: NamedChange, when: str, patterned: bool) -> str:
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


def _departure(change: NamedChange, when: str, test: FiredTest | None) -> str:
    if change.expected_from and change.kind != "stuck":
        return _parting(change, when)
    plain = f"{_what_happened(change)} at {when}"
    if test is None:
        return plain
    (old, new), is_level = _figures(change), change.kind in _LEVELS
    against = f"{new}, where {old} was expected"
    match test.name:
        case "spell":
            return (
                f"has stayed at {_level(change)} since {when}: {test.value:,.0f} readings, where "
                f"its cycle should move on within {test.limit:,.0f}"
            )
        case "starts":
            return f"has been switching on and off more often since {when}: its cycle is shorter"
        case "floor" if is_level:
            return f"has not come down to its usual floor since {when}: its lowest is {against}"
        case "slope" if is_level:
            how = "rising" if change.kind == "level_up" else "falling"
            return f"has been {how} faster than usual since {when}: it is {against}"
        case "overstay":
            return f"{plain}, and has stayed away longer than usual: {test.value:,.0f} readings"
        case "standstill" | "range" | "level_short" | "swing" if is_level and _is_at_rest(change):
            how = "rose" if change.kind == "level_up" else "fell"
            return f"{how} to {new} at {when} and has stood still since, where {old} was expected"
        case "swing":
            # The test's value is the logarithm of the usual swing over the one that was seen.
            left = f"{exp(-abs(test.value)):.0%} of it is left"
            level = f", and it is {against}" if is_level else ""
            return f"has lost its daily swing since {when}: {left}{level}"
    if test.name in _TESTS_OF_RESIDUALS and change.kind in _AGAINST_EXPECTED:
        return f"has been {_AGAINST_EXPECTED[change.kind]} since {when}: {against} at that time"
    return plain


def _parting(change: NamedChange, when: str) -> str:
    """Of a channel that no longer agrees with those that predict it."""
    *others, last = change.expected_from
    sources = f"{', '.join(others)} and {last}" if others else last
    if change.kind in _LEVELS:
        old, new = _figures(change)
        return f"is {new}, where {old} was expected from {sources}, since {when}"
    old, new = _tell_apart(change, change.before.spread, change.after.spread)
    return f"has not followed {sources} as usual since {when}: it strays by ±{new}, and not ±{old}"


def _unlike_peers(change: NamedChange, when: str, peers_level: float) -> str:
    """It is not said to have risen or fallen, since it may be the peers that have moved."""
    (old, new), gap = _figures(change), abs(change.after.level - change.before.level)
    peers = _rounded(peers_level, gap) + unit_of(change.watched_as)
    how = f"stood still at {new}" if _is_at_rest(change) else f"been at {new}"
    return f"has {how} since {when}, while its peers were at {peers}; {old} was expected"


def _is_at_rest(change: NamedChange) -> bool:
    return change.after.spread == 0 < change.before.spread


def _what_happened(change: NamedChange) -> str:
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


def _spreads_agree(change: NamedChange) -> bool:
    old, new = change.before.spread, change.after.spread
    return new > old if change.kind == "spread_up" else new < old


def _figures(change: NamedChange) -> tuple[str, str]:
    """Before and after, of whichever the kind is about."""
    if change.kind in _SPREADS:
        old, new = _tell_apart(change, change.before.spread, change.after.spread)
        return f"±{old}", f"±{new}"
    return _tell_apart(change, change.before.level, change.after.level)


def _level(change: NamedChange) -> str:
    resolution = max(change.before.spread, change.after.spread)
    return _rounded(change.after.level, resolution) + unit_of(change.watched_as)


def _tell_apart(change: NamedChange, before: float, after: float) -> tuple[str, str]:
    gap, unit = abs(after - before), unit_of(change.watched_as)
    # The gap itself may overflow.
    least = abs(_NEGLIGIBLE * after - _NEGLIGIBLE * before)
    old, new = (0 if abs(value) < least else value for value in (before, after))
    return _rounded(old, gap) + unit, _rounded(new, gap) + unit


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
