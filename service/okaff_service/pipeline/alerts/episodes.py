"""The records of an episode: the alert that a partition keeps, and the entry that it lists."""

from collections.abc import Callable, Iterable
from hashlib import blake2b
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

from okaff_core import SEVERITIES, ChannelChange, FiredTest
from okaff_core.results import EndedBy, Kind, Reason, Severity
from okaff_service.events import AlarmEvent, NamedChange
from okaff_service.setting_types import Filter

EpisodeKind = Literal[Kind, "silent"]
Why = Literal[Reason, Filter]  # something was withheld by the detector, or by a setting

NO_CHANGE = -1
"""The `index` of an alert whose stream has broken a bound, while the detector has no episode."""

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


class Told(TypedDict):
    """The farthest that an episode's alarms have put a channel, in one kind of change."""

    channel: str
    kind: Kind
    distance: float  # in the channel's units, as are the next two
    level: float
    spread: float  # its usual variation
    size: float


class Alert(TypedDict):
    """What a partition knows of a stream's episode beyond the detector: what was published.

    It is *firing* once it has an `opening`. Before that it is *pending* if an opening waits, and
    else *held back*. It goes when its episode ends. A checkpoint of an earlier release may hold one
    whose episode ended with no alarm, so compare `index` with the detector's before use.

    A broken bound makes it fire too. It then goes when both the bound and the detector are done.
    """

    index: int  # the detector's `episode_index`
    opening: Opening | None
    pending: Pending | None
    held_by: Filter | None  # the setting that kept back its opening
    change_index: int
    change_time: float | None
    patterned: list[str]  # channels that may have no one normal level
    # Earlier releases kept neither of these two, so see `completed`.
    severity: NotRequired[Severity]  # the highest so far, before `max_severity`
    told: NotRequired[list[Told]]
    # Only bounds keep it firing. What the detector has, if anything, is pending or held back.
    bounds_only: NotRequired[bool]
    occurrence: NotRequired[int]  # if a bound opened it
    # How a change of other channels ended meanwhile, if that was no recovery.
    unrecovered: NotRequired[EndedBy]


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
    alarm: str | None = None  # the id of a change's latest alarm

    @property
    def latest(self) -> str:
        """It changes when the episode worsens, so a command can name what its sender saw."""
        if self.alarm:
            return self.alarm
        since_s = self.since_ms and self.since_ms // 1e3
        identity = repr((self.stream, self.id, since_s, self.channels))
        return blake2b(identity.encode(), digest_size=16).hexdigest()


class EpisodeCache:
    """Episodes are listed several times a second and seldom change, so the last list is reused."""

    def __init__(self) -> None:
        self._made: dict[tuple[Any, ...], ListedEpisode] = {}

    def made(
        self, make: Callable[..., ListedEpisode], arguments: Iterable[tuple[Any, ...]]
    ) -> list[ListedEpisode]:
        made = self._made = {own: self._made.get(own) or make(*own) for own in arguments}
        return list(made.values())


def new_alert(index: int, change_index: int, change_time: float | None) -> Alert:
    return Alert(
        index=index,
        opening=None,
        pending=None,
        held_by=None,
        change_index=change_index,
        change_time=change_time,
        patterned=[],
        severity="minor",
        told=[],
    )


def completed(alert: Alert, last_alarm: Callable[[], AlarmEvent | None]) -> Alert:
    """With the fields that an earlier release did not keep, from the stream's latest alarm."""
    if "told" in alert:
        return alert
    if last := alert["opening"] and last_alarm():
        told = [told_of(change, change.name) for change in last.channels]
        return alert | {"severity": last.severity, "told": told}
    return alert | {"severity": "minor", "told": []}


def without_change(alert: Alert, ended_by: EndedBy, bounded: Iterable[str]) -> Alert:
    """The detector's episode has ended, but bounds on these channels are still broken."""
    rest = alert | {"index": NO_CHANGE, "pending": None, "held_by": None, "bounds_only": True}
    others = {told["channel"] for told in alert.get("told", ())}.difference(bounded)
    if others and ended_by != "recovery" and not alert.get("bounds_only"):
        rest["unrecovered"] = ended_by
    return rest | {"told": [], "patterned": []}


def unpublished(alert: Alert, held_by: Filter) -> Alert | None:
    """What is left once its end is published, while the detector goes on following a change."""
    if alert["index"] == NO_CHANGE:
        return None
    rest = new_alert(alert["index"], alert["change_index"], alert["change_time"])
    if alert.get("bounds_only"):
        rest |= {"pending": alert["pending"], "told": alert.get("told", [])}
        held_by = alert["held_by"] or held_by
    return rest | {"held_by": held_by, "patterned": alert["patterned"]}


def told_of(change: ChannelChange | NamedChange, name: str) -> Told:
    before, after = change.before, change.after
    distance = max(abs(after.level - before.level), abs(after.spread - before.spread))
    return Told(
        channel=name,
        kind=change.kind,
        distance=distance,
        level=after.level,
        spread=before.spread,
        size=change.size,
    )


def farthest(changes: Iterable[Told]) -> list[Told]:
    """One for each channel and kind."""
    ordered = sorted(changes, key=lambda t: (t["channel"], t["kind"], t["distance"], t["size"]))
    return list({(told["channel"], told["kind"]): told for told in ordered}.values())


def highest(*severities: Severity) -> Severity:
    return max(severities, key=SEVERITIES.index)


def is_patterned(change: ChannelChange, test: FiredTest) -> bool:
    """Whether `before` may hold only for that moment, and not for later readings."""
    return bool(change.expected_from) or test.name in _TESTS_OF_PATTERNS
