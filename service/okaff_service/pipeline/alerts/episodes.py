"""The records of an episode: the alert that a partition keeps, and the entry that it lists."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypedDict

from okaff_core import ChannelChange, FiredTest
from okaff_core.results import Kind, Reason, Severity
from okaff_service.setting_types import Filter

EpisodeKind = Literal[Kind, "silent"]
Why = Literal[Reason, Filter]  # something was withheld by the detector, or by a setting

_TESTS_OF_PATTERNS = frozenset(
    {"level_short", "level_long", "standstill", "swing", "floor", "slope", "starts", "spell"}
)
"""These find a change that can lie wholly within the usual range of a cycle or a trend."""


class Opening(TypedDict):
    """Of the first alarm of an episode that was published."""

    id: str
    kind: Kind
    time_ms: float | None


class Pending(TypedDict):
    """An opening that waits for a live reading, or until `min_duration_s` has passed."""

    event: str  # as JSON
    due_ms: float | None
    # For each channel: its name, a level, and +1 or -1 for the side of that level that is away.
    edges: list[list[str | float]]


class Alert(TypedDict):
    """What a partition knows of a stream's episode beyond the detector: what was published.

    It is *firing* once it has an `opening`. Before that it is *pending* if an opening waits, and
    else *held back*. It goes when its episode ends. A checkpoint of an earlier release may hold one
    whose episode ended with no alarm, so compare `index` with the detector's before use.
    """

    index: int  # the detector's `episode_index`
    opening: Opening | None
    pending: Pending | None
    held_by: Filter | None  # the setting that kept back its opening
    change_index: int
    change_time: float | None
    patterned: list[str]  # channels that may have no one normal level


class ListedEpisode(NamedTuple):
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
    group: str | None = None


class EpisodeCache:
    """Episodes are listed several times a second and seldom change, so the last list is reused."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], ListedEpisode] = {}

    def made(
        self, make: Callable[..., ListedEpisode], arguments: Iterable[tuple[Any, ...]]
    ) -> list[ListedEpisode]:
        made = self._made = {own: self._made.get(own) or make(*own) for own in arguments}
        return list(made.values())


def is_patterned(change: ChannelChange, test: FiredTest) -> bool:
    """Whether `before` may hold only for that moment, and not for later readings."""
    return bool(change.expected_from) or test.name in _TESTS_OF_PATTERNS
