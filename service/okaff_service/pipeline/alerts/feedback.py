"""What operators have said of a stream: their commands, and the changes that they dismissed.

A dismissal is a `min_change` for one channel of one stream, and one kind of change. The detector
follows such a change as it does any other, so it is still published if it grows.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypedDict

from okaff_core import ChannelChange
from okaff_core.results import Kind
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts.episodes import EpisodeKind, ListedEpisode, Told
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.profiles import Profile, distance_of
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.setting_types import Filter

Action = Literal["accept", "dismiss", "reset"]
Sort = Literal["change", "silence"]

COMMANDS_KEPT = 5
"""A stream remembers so many of its latest commands."""

_LARGER = 1.5
"""A change is clearly larger than a dismissed one from this many times its distance."""

_ROUGH_SPREADS = 2.0
"""It must also be so many usual variations larger, since an alarm's first figures are rough."""

_ROUGH_NOISE = 2.0
"""The first readings of wide noise may look like a level, or like this many times its limit."""


@dataclass(frozen=True)
class Intent:
    """What comes with a command, beyond its action and its stream."""

    by: str | None = None
    reason: str | None = None
    at_ms: float | None = None  # by the wall clock of the worker that was asked
    is_pattern: bool = False  # whether the stream is given as one
    episode: str | None = None  # the `latest` of the one episode that is meant
    only: Sort | None = None

    def event_fields(self) -> dict[str, object]:
        """What the event that ends an episode says of the command."""
        at = None if self.at_ms is None else to_datetime(self.at_ms)
        return {"by": self.by, "reason": self.reason, "commanded_at": at}


class Ended(TypedDict):
    kind: EpisodeKind
    id: str | None
    summary: str


class GivenCommand(TypedDict):
    action: Action
    by: str | None
    reason: str | None
    at_ms: float | None
    ended: list[Ended]


class Dismissal(TypedDict):
    change: Told
    command: GivenCommand


def given(action: Action, intent: Intent, ended: Sequence[ListedEpisode]) -> GivenCommand:
    episodes = [Ended(kind=own.kind, id=own.id, summary=own.summary) for own in ended]
    return GivenCommand(
        action=action, by=intent.by, reason=intent.reason, at_ms=intent.at_ms, ended=episodes
    )


def limit_of(change: Told) -> float:
    """The distance beyond which a change like this dismissed one is published."""
    return max(_LARGER * change["distance"], change["distance"] + _ROUGH_SPREADS * change["spread"])


class Filters(NamedTuple):
    """A stream's settings and its dismissals. The methods are as in `Profile`."""

    profile: Profile
    dismissals: Sequence[Dismissal]

    def least_change(self, change: ChannelChange, name: str) -> tuple[float, Filter]:
        least, like = self.profile.least_change(change, name), self._like(change.kind, name)
        own = limit_of(like) if like else 0.0
        if self.may_be_noise(change, name):  # Anything that is then measured goes by `filter_of`.
            own = _ROUGH_SPREADS * change.before.spread
        return (own, "dismissed") if own > least[0] else least

    def filter_of(self, change: ChannelChange, name: str) -> Filter | None:
        if why := self.profile.filter_of(change, name):
            return why
        if (like := self._like(change.kind, name)) is None or distance_of(change) > limit_of(like):
            return None
        # A change of timing alone, such as a shorter cycle, has a size but no distance.
        is_larger = not like["distance"] and change.size > _LARGER * like["size"] + _ROUGH_SPREADS
        return None if is_larger else "dismissed"

    def may_be_noise(self, change: ChannelChange, name: str) -> bool:
        """Whether an alarm's figures may be those of dismissed noise. A recheck will tell."""
        noise = self._like("spread_up", name)
        if noise is None or change.kind not in ("level_up", "level_down", "spread_up"):
            return False
        return change.before.spread > 0 and distance_of(change) <= _ROUGH_NOISE * limit_of(noise)

    def _like(self, kind: Kind, name: str) -> Told | None:
        changes = (dismissal["change"] for dismissal in self.dismissals)
        return next((c for c in changes if (c["channel"], c["kind"]) == (name, kind)), None)


class Feedback(Part):
    def __init__(self, table: StreamTable) -> None:
        self._commands: dict[str, list[GivenCommand]] = table.notes("commands")
        self._dismissed: dict[str, list[Dismissal]] = table.notes("dismissed")
        # The Kafka timestamp of the stream's last reading before the silence, and the command.
        self._silences: dict[str, tuple[int, GivenCommand]] = table.notes("accepted_silences")

    @property
    def has_dismissed(self) -> bool:
        return bool(self._dismissed)

    def commands(self, stream: str) -> list[GivenCommand]:
        return self._commands.get(stream, [])

    def dismissed(self, stream: str) -> list[Dismissal]:
        return self._dismissed.get(stream, [])

    def accepted_silence(self, stream: str, seen_ms: int) -> GivenCommand | None:
        since_ms, command = self._silences.get(stream, (None, None))
        return command if since_ms == seen_ms else None

    def ever_silent(self) -> list[str]:
        """The streams that have had a silence accepted. They may have sent since."""
        return list(self._silences)

    def record(self, stream: str, command: GivenCommand) -> None:
        self._commands[stream] = [command, *self.commands(stream)][:COMMANDS_KEPT]

    def record_silence(self, stream: str, seen_ms: int, command: GivenCommand) -> None:
        self._silences[stream] = seen_ms, command

    def dismiss(self, stream: str, changes: Sequence[Told], command: GivenCommand) -> None:
        """Of each channel and kind, the largest is kept."""
        every = [*self.dismissed(stream), *(Dismissal(change=c, command=command) for c in changes)]
        every.sort(key=lambda own: limit_of(own["change"]))
        kept = {(own["change"]["channel"], own["change"]["kind"]): own for own in every}
        self._put(stream, [kept[key] for key in sorted(kept)])

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        """A dismissal is measured from a normal, and in a role, that may no longer hold."""
        own = self.dismissed(stream)
        self._put(stream, [each for each in own if each["change"]["channel"] not in channels])

    def reset(self, stream: str) -> None:
        self._dismissed.pop(stream, None)
        self._silences.pop(stream, None)

    def renamed(self, old: str, successors: Successors) -> None:
        for stream, names in successors.items():
            own: list[Dismissal] = [
                each | {"change": each["change"] | {"channel": names[name]}}
                for each in self.dismissed(stream)
                if (name := each["change"]["channel"]) in names
            ]
            self._put(stream, own)

    def _put(self, stream: str, dismissals: list[Dismissal]) -> None:
        if dismissals:
            self._dismissed[stream] = dismissals
        else:
            self._dismissed.pop(stream, None)
