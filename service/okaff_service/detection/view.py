"""What those outside may know of a partition's streams. Nothing here changes them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from okaff_core import Episode, Overview, StreamState
from okaff_core.arrays import Floats, Ints
from okaff_service.detection.streams import Names, Streams
from okaff_service.detection.withheld import WHYS, Why
from okaff_service.events import AlarmEvent
from okaff_service.preparing import Role
from okaff_service.records import NO_TIMESTAMP


@dataclass(frozen=True)
class Figures:
    """The main figures of one bank's streams, a row for each."""

    overview: Overview
    seen_ms: Ints  # or NO_TIMESTAMP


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

    def state(self, stream: str) -> StreamState:
        return self._streams.bank_of(stream).state(stream)

    def episode_id(self, stream: str, episode: Episode) -> str | None:
        """The id of the episode's first published alarm, if it has had one."""
        note = self._streams.episodes.get(stream)
        return note["id"] if note and note["index"] == episode.index else None

    def withheld(self, stream: str, state: StreamState) -> dict[Why, int]:
        """The detector's counts, and those of the alarms that settings held back."""
        counts = dict.fromkeys(WHYS, 0)
        counts.update(state.withheld.items())
        counts.update(self._streams.suppressed.get(stream, {}).items())
        return counts

    def recent_readings(self, stream: str) -> tuple[Floats, Floats]:
        """Those that the detector holds, oldest first: times in ms (n) and values (n, channels)."""
        return self._streams.bank_of(stream).recent(stream)

    def seen_ms(self, stream: str) -> int | None:
        """The Kafka timestamp of the latest reading, if it has one."""
        seen_ms = self._streams.seen_ms[stream]
        return None if seen_ms == NO_TIMESTAMP else seen_ms

    def last_alarm(self, stream: str) -> AlarmEvent | None:
        text = self._streams.last_alarm.get(stream)
        return AlarmEvent.model_validate_json(text) if text else None

    def recent_alarms(self, stream: str | None = None) -> list[str]:
        """As JSON. The last of `stream` is among them, even if others have pushed it out."""
        own = None if stream is None else self._streams.last_alarm.get(stream)
        return [*self._streams.recent_alarms, *([own] if own else [])]

    def overviews(self) -> Iterator[Overview]:
        return (bank.overview() for bank in self._streams.banks.values())

    def figures(self) -> list[Figures]:
        facts, seen_ms = self._streams.facts, self._streams.seen_ms
        return [Figures(o, seen_ms.by_row()[facts.rows_of(o.keys)]) for o in self.overviews()]
