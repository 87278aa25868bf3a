"""Rename the streams that were read as plain JSON, once their messages show what they are called.

Older releases called a stream by its key, and its channels by their fields' paths, even if its
messages named a metric, a device or items. `message_format = "json"` still does. A migration or a
reload marks such streams. A message that may be theirs is then read both ways, and:

1. Each channel that it shows goes to its present stream and name, with all that it has learned.
2. The channels that it does not show stay together with the first of those, until a message does.
3. If a later message gives the same path to another series, then the stream had learned a mixture
   of series. It is forgotten, and they all warm up under their own names.

A source that sends nothing keeps its old id, and is missed under that.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self, TypedDict

from okaff_service.ingest import Reading
from okaff_service.ingest.readings import KeepAlive
from okaff_service.ingest.shapes.known import may_be_item_path
from okaff_service.pipeline.ambiguity.plain_reading import Channel, PlainReader
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.monitor import SilenceMonitor
from okaff_service.pipeline.streams.channel_changes import ABSENCES_BEFORE_DROP
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.records import Record

TRIAL_MESSAGES = 50
"""A renamed stream is checked for being a mixture during so many messages. A series that comes more
rarely than that has had little effect on what the stream learned."""


class Mark(TypedDict):
    id: str  # as plain JSON
    paths: dict[str, str]  # the plain name of each channel that a message has shown
    messages: int  # since it was marked


class Review(NamedTuple):
    """What to do before a message is routed."""

    # A stream with no successors is to be forgotten. Of an evicted one, only the silence moves.
    renames: dict[str, Successors]
    paths: dict[Channel, str]  # the plain names of the message's channels that were learned so


class PlainStreams(Part):
    def __init__(self, streams: Streams, silence: SilenceMonitor) -> None:
        self._streams, self._silence = streams, silence
        # These are not notes of the table, since a stream that is evicted while silent keeps its.
        self.marks: dict[str, Mark] = {}
        self._by_plain_id: defaultdict[str, set[str]] = defaultdict(set)

    def mark(self, streams: Iterable[str]) -> None:
        for stream in streams:
            self._set(stream, Mark(id=stream, paths={}, messages=0))

    def concern(self, readings: list[Reading]) -> bool:
        """Whether the message must be reviewed: it is of a marked stream, or of a new one."""
        known = self._streams.channels
        return any(stream in self.marks or stream not in known for stream, *_ in readings)

    def once_read(self, keep_alives: list[KeepAlive]) -> list[KeepAlive]:
        """Of a rejected message's, those of streams that were read by position before.

        Their sensors have not stopped, so an upgrade must not make them silent.
        """
        return [one for one in keep_alives if one.is_split or one.source in self.marks]

    def review(self, record: Record, readings: list[Reading], reader: PlainReader) -> Review:
        known = self._streams.channels
        plain = reader.read(record, self._channels_from)
        marked = sorted({s for plain_id in plain.ids for s in self._by_plain_id.get(plain_id, ())})
        involved = {number.now.stream for number in plain.numbers if number.now}
        paths: dict[Channel, str] = {}
        # By the channel that a plain one is now, the one that it is to be. None drops it.
        moves: dict[Channel, Channel | None] = {}
        mixtures = set()
        for path, now, named in plain.paired_with(readings):
            if named is not None:
                paths[named] = path
            is_shown = now.name in self.marks[now.stream]["paths"]
            claimed = now if is_shown else moves.setdefault(now, named)
            if named not in (None, claimed) and may_be_item_path(path):
                mixtures.add(now.stream)

        heard = dict.fromkeys(reading[0] for reading in readings)
        free = dict.fromkeys(stream for stream in heard if stream not in known)
        renames: dict[str, Successors] = {}
        for old in marked:
            if old in mixtures:
                renames[old] = {}
            elif old in involved:
                successors = self._successors(old, moves, free, stays=old in heard)
                if successors != {old: {name: name for name in known[old]}}:
                    renames[old] = successors
            elif free and old not in known and old not in heard and not self.marks[old]["paths"]:
                renames[old] = {next(iter(free)): {}}
            for new in renames.get(old, ()):
                free.pop(new, None)
        return Review(renames, paths)

    def count(self, readings: list[Reading], paths: dict[Channel, str]) -> None:
        """Take note of a reviewed message, after its renames. It may end some streams' marks."""
        shown: defaultdict[str, dict[str, str]] = defaultdict(dict)
        for stream, _, names, _ in readings:
            shown[stream].update({name: paths.get(Channel(stream, name), name) for name in names})
        for stream in filter(self.marks.__contains__, shown):
            mark = self.marks[stream]
            own, messages = shown[stream] | mark["paths"], mark["messages"] + 1
            if not all(name in own for name in self._streams.channels.get(stream, ())):
                needed = ABSENCES_BEFORE_DROP
            elif stream == mark["id"] and all(name == path for name, path in own.items()):
                needed = 0  # It is plain JSON indeed.
            else:
                needed = TRIAL_MESSAGES
            self._set(stream, Mark(id=mark["id"], paths=own, messages=messages))
            if messages >= needed:
                self.unmark(stream)

    def unmark(self, stream: str) -> None:
        if mark := self.marks.pop(stream, None):
            self._by_plain_id[mark["id"]].discard(stream)
            if not self._by_plain_id[mark["id"]]:
                del self._by_plain_id[mark["id"]]

    def forget(self, stream: str) -> None:
        if not self._silence.was_evicted(stream):
            self.unmark(stream)

    def renamed(self, old: str, successors: Successors) -> None:
        if mark := self.marks.get(old):
            self.unmark(old)
            for new, names in successors.items():
                paths = {names[name]: path for name, path in mark["paths"].items() if name in names}
                self._set(new, mark | {"paths": paths})

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        for stream in filter(source.marks.__contains__, streams):
            self._set(stream, source.marks[stream])

    def reconfigured(self, old: Profiles) -> None:
        if self._streams.profiles.stops_reading_plainly(old):
            self.mark([*self._streams.channels, *self._silence.evicted()])

    def save(self) -> dict[str, Any]:
        return {"plain_streams": dict(self.marks)}

    def load(self, saved: dict[str, Any]) -> None:
        for stream, mark in saved["plain_streams"].items():
            self._set(stream, mark)

    def _set(self, stream: str, mark: Mark) -> None:
        self.unmark(stream)
        self.marks[stream] = mark
        self._by_plain_id[mark["id"]].add(stream)

    def _channels_from(self, plain_id: str) -> dict[str, Channel]:
        """By its plain name, where each channel of that plain stream is now."""
        return {
            self.marks[stream]["paths"].get(name, name): Channel(stream, name)
            for stream in sorted(self._by_plain_id.get(plain_id, ()))
            for name in self._streams.channels.get(stream, ())
        }

    def _successors(
        self, old: str, moves: dict[Channel, Channel | None], free: dict[str, None], stays: bool
    ) -> Successors:
        """`free` has the message's new streams. A channel whose place is taken is dropped."""
        names = self._streams.channels[old]
        unmoved = {name: name for name in names if Channel(old, name) not in moves}
        successors: Successors = defaultdict(dict)
        taken = {Channel(old, name) for name in unmoved}
        for name in names:
            new = moves.get(Channel(old, name))
            if new and new not in taken and (new.stream == old or new.stream in free):
                successors[new.stream][name] = new.name
                taken.add(new)
        stays = stays or bool(self.marks[old]["paths"])
        home = old if stays else next(iter(successors or free), old)
        for name in unmoved:
            if home == old or Channel(home, name) not in taken:
                successors[home][name] = name
        return dict(successors)
