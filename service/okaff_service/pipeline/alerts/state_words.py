"""An alarm on a boolean or a named state, whose numbers would tell nobody anything."""

from collections.abc import Sequence

from okaff_core.results import Phase
from okaff_service.events import Behaviour, ChannelChange

_MOST_STRAY = 0.25
"""A channel is in one state if its level is this near that number, and its spread as small."""


def is_of_states(change: ChannelChange, states: Sequence[str]) -> bool:
    """A channel that began with a lone boolean may have gone on to hold any number."""
    levels = change.before.level, change.after.level
    return bool(states) and all(-1 < level < len(states) for level in levels)


def of_state(change: ChannelChange, states: Sequence[str], phase: Phase, when: str) -> str:
    """What follows the channel's name. A state's number is its place in `states`."""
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
