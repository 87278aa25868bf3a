"""What those outside may know of a partition's streams. Nothing here changes them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from okaff_core import Episode, Overview, StreamState
from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.book import RecentAlarm
from okaff_service.pipeline.alerts.episodes import EpisodeKind, ListedEpisode, Why
from okaff_service.pipeline.alerts.feedback import Dismissal, GivenCommand
from okaff_service.pipeline.alerts.withheld import WHYS
from okaff_service.pipeline.evidence.picture import Picture
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import PartitionState
from okaff_service.records import NO_TIMESTAMP
from okaff_service.setting_types import Patterns

__all__ = ["EpisodeKind", "Figures", "ListedEpisode", "RecentAlarm", "StreamsView", "Watermark"]


@dataclass(frozen=True)
class Figures:
    """The main figures of one bank's streams, a row for each."""

    overview: Overview
    seen_ms: Ints  # or NO_TIMESTAMP
    silent: Flags


class StreamsView:
    """Every answer is a copy. A method that takes a stream raises KeyError if there is none."""

    def __init__(self, state: PartitionState) -> None:
        self._state, self._streams = state, state.streams

    def __len__(self) -> int:
        return len(self._streams.channels)

    def __contains__(self, stream: str) -> bool:
        """A new stream is here once its bank has it, which may be later in its batch."""
        streams = self._streams
        return self.knows(stream) and stream in streams.banks.get(streams.key_of(stream), ())

    def knows(self, stream: str) -> bool:
        """Whether it is among the `ids`. Like them, this needs no lock."""
        return stream in self._streams.channels

    def remembers(self, stream: str) -> bool:
        """Whether it is known, or was evicted while silent. This needs no lock."""
        return self.knows(stream) or self._state.silence.was_evicted(stream)

    def ids(self) -> list[str]:
        """Oldest first. It takes one step of the interpreter, so it needs no lock."""
        return list(self._streams.channels)

    def newest(self, count: int) -> list[str]:
        return list(islice(reversed(self._streams.channels), count))

    def channels(self, stream: str) -> Names:
        return self._streams.channels[stream]

    def own_channels(self, stream: str) -> Names:
        """Without those that its group adds."""
        added = self._streams.added_channels(stream)
        return tuple(name for name in self.channels(stream) if name not in added)

    def group(self, stream: str) -> str | None:
        """The id of its group of peers, which is that of the group's own stream too."""
        return self._streams.group_of(stream)

    def roles(self, stream: str) -> tuple[Role, ...]:
        """What the detector is given of each channel."""
        return self._state.transforms.roles(stream)

    def state_names(self, stream: str) -> dict[str, list[str]]:
        """For each channel that holds named states, their names by number."""
        return self._state.resolver.state_names(stream)

    def instance(self, stream: str) -> str | None:
        """The labels of the process or pod that sends it now, which its id leaves out."""
        return self._state.instances.labels(stream)

    def former_id(self, stream: str) -> str | None:
        """The id that it had before it was renamed. None if there is no such stream."""
        return self._streams.renamed_from.get(stream)

    def former_ids(self) -> set[str]:
        return set(self._streams.renamed_from.values())

    def state(self, stream: str) -> StreamState:
        state = self._streams.bank_of(stream).state(stream)
        if (episode := state.episode) is None:
            return state
        severity = self._streams.capped(stream, episode.severity)
        return replace(state, episode=replace(episode, severity=severity))

    def episode_id(self, stream: str, episode: Episode) -> str | None:
        """The id of the episode's first published alarm, if it has had one."""
        alert = self._state.alerts.of(stream)
        opening = alert["opening"] if alert and alert["index"] == episode.index else None
        return opening["id"] if opening else None

    def decided_episodes(self) -> list[ListedEpisode]:
        """The open ones that the records alone decide: published changes, and dead channels."""
        state = self._state
        return self._capped(state.silent_channels.open_episodes() + state.alerts.open_episodes())

    def open_episodes(
        self, watermark: Watermark, decided: Iterable[ListedEpisode] | None = None
    ) -> list[ListedEpisode]:
        """With the streams that are silent by then, whose dead channels go without saying.

        `decided` stands in for `decided_episodes()`.
        """
        silent = self._capped(self._state.silence.open_episodes(watermark))
        wholly = {episode.stream for episode in silent}
        decided = self.decided_episodes() if decided is None else decided
        listed = [e for e in decided if e.kind != "silent" or e.stream not in wholly] + silent
        if not self._streams.profiles.membership:
            return listed
        return [
            e._replace(group=self.group(e.stream)) if self.knows(e.stream) else e for e in listed
        ]

    def _capped(self, episodes: list[ListedEpisode]) -> list[ListedEpisode]:
        """Changes too, since a reload may have lowered `max_severity` after their latest alarm."""
        if not self._streams.profiles.has_caps:
            return episodes
        return [e._replace(severity=self._streams.capped(e.stream, e.severity)) for e in episodes]

    def commands(self, stream: str) -> list[GivenCommand]:
        """The latest that changed something, newest first."""
        return self._state.feedback.commands(stream)

    def dismissed(self, stream: str) -> list[Dismissal]:
        return self._state.feedback.dismissed(stream)

    def accepted_silence(self, stream: str) -> GivenCommand | None:
        """The command that accepted the stream's silence, if it has not sent since."""
        silence = self._state.silence
        accepted = self._state.feedback.accepted_silence(stream, silence.seen_ms[stream])
        return accepted if accepted and silence.is_excused(stream) else None

    def accepted_silences(self) -> list[str]:
        """The streams that have an `accepted_silence`."""
        return list(filter(self.accepted_silence, self._state.feedback.ever_silent()))

    def matching(self, pattern: str) -> list[str]:
        """The ids that it `remembers` and that match. This needs no lock."""
        ids = [*self.ids(), *self._state.silence.evicted()]
        return sorted(filter(Patterns([pattern]).first, ids))

    def is_silent(self, stream: str, watermark: Watermark) -> bool:
        return self._state.silence.is_silent(stream, watermark)

    def timeout_ms(self, stream: str) -> float:
        """For how long it may go unheard; inf if it is never missed."""
        return float(self._state.silence.timeouts_ms(self._state.table.slots_of([stream]))[0])

    def heard_ms(self, ids: list[str], watermark: Watermark) -> Floats:
        """When each one's latest reading came, as its silence would be dated."""
        return self._state.silence.heard_ms(self._state.table.slots_of(ids), watermark)

    def expected(self, stream: str, times_ms: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The normal level and spread of those readings. All are (n, channels); NaN is unknown."""
        return self._streams.bank_of(stream).expected(stream, times_ms, values)

    def withheld(self, stream: str, state: StreamState) -> dict[Why, int]:
        """The detector's counts, and those of the alarms that settings held back."""
        counts = dict.fromkeys(WHYS, 0)
        counts.update(state.withheld.items())
        counts.update(self._state.alerts.suppressed(stream).items())
        return counts

    def recent_readings(self, stream: str) -> tuple[Floats, Floats]:
        """Those that the detector holds, oldest first: times in ms (n) and values (n, channels)."""
        return self._streams.bank_of(stream).recent(stream)

    def count(self, stream: str) -> int:
        return self._streams.bank_of(stream).count(stream)

    def picture(self, stream: str, alarm_id: str) -> Picture | None:
        """Of a recent alarm, or of the first or the latest alarm of an open episode."""
        return self._state.pictures.find(stream, alarm_id)

    def seen_ms(self, stream: str) -> int | None:
        """The Kafka timestamp of the latest reading, if it has one."""
        seen_ms = self._state.silence.seen_ms[stream]
        return None if seen_ms == NO_TIMESTAMP else seen_ms

    def last_alarm(self, stream: str) -> AlarmEvent | None:
        return self._state.alerts.last_alarm(stream)

    def recent_alarms(self, stream: str | None = None) -> list[RecentAlarm]:
        """The last of `stream` is among them, even if others have pushed it out."""
        return self._state.alerts.recent(stream)

    def alarms_lost_until_ms(self) -> float | None:
        """Every alarm that was raised after this is still among the recent. None if all are."""
        return self._state.alerts.dropped_until_ms

    def overviews(self) -> Iterator[Overview]:
        return (bank.overview() for bank in self._streams.banks.values())

    def figures(self, watermark: Watermark) -> list[Figures]:
        silence, figures = self._state.silence, []
        for overview in self.overviews():
            slots = self._state.table.slots_of(overview.keys)
            seen_ms = silence.seen_ms.by_slot[slots]
            figures.append(Figures(overview, seen_ms, silence.are_silent(slots, watermark)))
        return figures
