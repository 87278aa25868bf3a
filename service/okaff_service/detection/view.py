"""What those outside may know of a partition's streams. Nothing here changes them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf

from okaff_core import Episode, Overview, StreamState
from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.detection import open_episodes
from okaff_service.detection.episodes import EpisodeKind, OpenEpisode
from okaff_service.detection.kept import KeptAlarm
from okaff_service.detection.streams import Names, Streams
from okaff_service.detection.watermark import Watermark
from okaff_service.detection.withheld import WHYS, Why
from okaff_service.events import AlarmEvent
from okaff_service.preparing import Role
from okaff_service.records import NO_TIMESTAMP

__all__ = ["EpisodeKind", "Figures", "KeptAlarm", "OpenEpisode", "StreamsView", "Watermark"]


@dataclass(frozen=True)
class Figures:
    """The main figures of one bank's streams, a row for each."""

    overview: Overview
    seen_ms: Ints  # or NO_TIMESTAMP
    silent: Flags


class StreamsView:
    """Every answer is a copy. A method that takes a stream raises KeyError if there is none."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams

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
        return self.knows(stream) or stream in self._streams.lost

    def ids(self) -> list[str]:
        """Oldest first. It takes one step of the interpreter, so it needs no lock."""
        return list(self._streams.channels)

    def newest(self, count: int) -> list[str]:
        return list(islice(reversed(self._streams.channels), count))

    def channels(self, stream: str) -> Names:
        return self._streams.channels[stream]

    def roles(self, stream: str) -> tuple[Role, ...]:
        """What the detector is given of each channel."""
        return self._streams.roles(stream)

    def instance(self, stream: str) -> str | None:
        """The labels of the process or pod that sends it now, which its id leaves out."""
        known = self._streams.past.instances.get(stream)
        return (known["labels"] or None) if known else None

    def state(self, stream: str) -> StreamState:
        return self._streams.bank_of(stream).state(stream)

    def episode_id(self, stream: str, episode: Episode) -> str | None:
        """The id of the episode's first published alarm, if it has had one."""
        note = self._streams.episodes.get(stream)
        opening = note["opening"] if note and note["index"] == episode.index else None
        return opening["id"] if opening else None

    def decided_episodes(self) -> list[OpenEpisode]:
        """The open ones that the records alone decide: published changes, and dead channels."""
        return open_episodes.decided(self._streams)

    def open_episodes(
        self, watermark: Watermark, decided: Iterable[OpenEpisode] | None = None
    ) -> list[OpenEpisode]:
        """With the streams that are silent by then, whose dead channels go without saying.

        `decided` stands in for `decided_episodes()`.
        """
        silent = open_episodes.silent(self._streams, watermark)
        wholly = {episode.stream for episode in silent}
        decided = self.decided_episodes() if decided is None else decided
        return [e for e in decided if e.kind != "silent" or e.stream not in wholly] + silent

    def is_silent(self, stream: str, watermark: Watermark) -> bool:
        return self._streams.is_silent(stream, watermark)

    def timeout_ms(self, stream: str) -> float:
        """For how long it may go unheard; inf if it is never missed."""
        return float(self._streams.limits_ms(self._streams.facts.rows_of([stream]))[0])

    def heard_ms(self, ids: list[str], watermark: Watermark) -> Floats:
        """When each one's latest reading came, as its silence would be dated."""
        streams, rows = self._streams, self._streams.facts.rows_of(ids)
        return watermark.shown_ms(
            streams.seen_offset.by_row()[rows], streams.seen_ms.by_row()[rows]
        )

    def expected(self, stream: str, times_ms: Floats) -> tuple[Floats, Floats]:
        """The normal level and spread at those times, each (n, channels); NaN where unknown."""
        return self._streams.bank_of(stream).expected(stream, times_ms)

    def withheld(self, stream: str, state: StreamState) -> dict[Why, int]:
        """The detector's counts, and those of the alarms that settings held back."""
        counts = dict.fromkeys(WHYS, 0)
        counts.update(state.withheld.items())
        counts.update(self._streams.suppressed.get(stream, {}).items())
        return counts

    def recent_readings(self, stream: str) -> tuple[Floats, Floats]:
        """Those that the detector holds, oldest first: times in ms (n) and values (n, channels)."""
        return self._streams.bank_of(stream).recent(stream)

    def count(self, stream: str) -> int:
        return self._streams.bank_of(stream).count(stream)

    def counted_readings(self, stream: str, count: int) -> tuple[Floats, Floats]:
        """As `recent_readings`, but reaching past copies and late ones. NaN for any lacking."""
        return self._streams.bank_of(stream).latest(stream, count)

    def seen_ms(self, stream: str) -> int | None:
        """The Kafka timestamp of the latest reading, if it has one."""
        seen_ms = self._streams.seen_ms[stream]
        return None if seen_ms == NO_TIMESTAMP else seen_ms

    def last_alarm(self, stream: str) -> AlarmEvent | None:
        text = self._streams.last_alarm.get(stream)
        return AlarmEvent.model_validate_json(text) if text else None

    def kept_alarms(self, stream: str | None = None) -> list[KeptAlarm]:
        """The last of `stream` is among them, even if others have pushed it out."""
        streams, kept = self._streams, list(self._streams.recent_alarms)
        if stream and (text := streams.last_alarm.get(stream)):
            if (raised_ms := streams.last_alarm_ms[stream]) == -inf:
                own = KeptAlarm.of_release(text)
            else:
                own = KeptAlarm(None if raised_ms == NO_TIMESTAMP else raised_ms, stream, text)
            kept += [] if own in kept else [own]
        return kept

    def alarms_lost_until_ms(self) -> float | None:
        """Every alarm that was raised after this is still kept. None if all are."""
        return self._streams.recent_alarms.lost_until_ms

    def overviews(self) -> Iterator[Overview]:
        return (bank.overview() for bank in self._streams.banks.values())

    def figures(self, watermark: Watermark) -> list[Figures]:
        streams, figures = self._streams, []
        for overview in self.overviews():
            rows = streams.facts.rows_of(overview.keys)
            seen_ms = streams.seen_ms.by_row()[rows]
            figures.append(Figures(overview, seen_ms, streams.are_silent(rows, watermark)))
        return figures
