"""What a partition knows of a stream's episode that the detector does not: what was published."""

from typing import Literal, NamedTuple, TypedDict

from okaff_core import FiredTest
from okaff_core.results import Kind, Severity
from okaff_service.setting_types import Filter

EpisodeKind = Literal[Kind, "silent"]


class OpenEpisode(NamedTuple):
    """Something that is wrong now. A stream may have two: a change and a silence."""

    stream: str
    kind: EpisodeKind
    severity: Severity
    summary: str
    id: str | None  # of the event that opened it; a silence may have had none
    since_ms: float | None
    occurrence: int = 1
    size: float | None = None
    channels: tuple[str, ...] = ()  # empty if the whole stream is silent


class Opening(TypedDict):
    """Of the first alarm of an episode that was published."""

    id: str
    kind: Kind
    time_ms: float | None


class EpisodeNote(TypedDict):
    """It may outlive its episode, which can end with no alarm. So compare `index` before use."""

    index: int  # the detector's `episode_index`
    opening: Opening | None
    held_by: Filter | None  # what kept back its opening
    change_index: int
    change_time: float | None
    patterned: list[str]  # channels that left a cycle, and so have no one normal level


def is_of_calendar(test: FiredTest) -> bool:
    """Under these tests, `before` is what was expected at that time."""
    return test.name.startswith(("daily_", "weekly_"))


def is_of_pattern(test: FiredTest) -> bool:
    return is_of_calendar(test) or test.name in ("spell", "duty_level")
