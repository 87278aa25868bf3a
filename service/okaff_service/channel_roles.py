"""The ways in which a channel can be watched."""

from typing import Literal, TypeVar, get_args

from okaff_core.arrays import Floats

Role = Literal[
    "level", "angle", "rate_per_second", "rate_per_hour", "rate_per_reading", "period_total"
]
# Checkpoints hold a role by its place here.
ROLES: tuple[Role, ...] = get_args(Role)
LEVEL, ANGLE, PER_SECOND, PER_HOUR, PER_READING, PERIOD_TOTAL = range(len(ROLES))

Figure = TypeVar("Figure", float, Floats)


def unit_of(role: Role) -> str:
    """What follows a figure, such as " per hour"."""
    if role.startswith("rate"):
        return role.removeprefix("rate").replace("_", " ")
    return "°" if role == "angle" else ""


def subject_of(name: str, role: Role) -> str:
    """What a sentence calls the channel."""
    return f"the rate of {name}" if role.startswith("rate") else name


def shown(role: Role, level: Figure) -> Figure:
    """One of the detector's levels as people know it: an angle as a bearing from 0 to 360."""
    # The first remainder of a tiny negative number is 360.
    return level % 360 % 360 if role == "angle" else level
