"""Decode messages one by one, and keep what the decoder made of their fields."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

from okaff_service.ingest import Decoder, Reading
from okaff_service.ingest.formats.sparkplug import NAMESPACE
from okaff_service.ingest.roles import Roles, why_no_channel
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline import PipelineConfig
from okaff_service.pipeline.profiles import Profiles
from okaff_service.records import Record

_MOST_FIELDS = 500_000
"""A survey keeps so many fields in all, which bounds its memory."""

_MOST_REMEDIES = 3
"""About so many are kept, since each is tried on the whole sample."""

_Route = tuple[bytes, int]  # a record's key and partition


class Seen(NamedTuple):
    """One mapping of fields, by their dotted paths."""

    fields: dict[str, Any]
    roles: Roles
    form: str  # of its message, such as "Debezium insert"
    time_ms: float | None  # None if the Kafka timestamp dates it, or its message is rejected
    is_read: bool
    is_of_items: bool  # then the fields are not the message's own
    envelope: dict[str, Any]  # the text beside its payload, if it has an envelope


class Survey:
    def __init__(self, config: PipelineConfig) -> None:
        self.settings, self.angles = config.decoding, config.watching.angles
        self.streams: defaultdict[str, list[Seen]] = defaultdict(list)
        self.forms: Counter[str] = Counter()  # of the messages that gave readings
        self.doubled: Counter[tuple[str, str]] = Counter()  # messages, by stream and channel
        self.unwatched: Counter[str] = Counter()  # how often each such field of an item changed
        # The streams that would stay split, each with two of its keys and partitions.
        self.scattered: dict[str, tuple[_Route, _Route]] = {}
        self._routes: dict[str, _Route] = {}
        self._repartitions = config.watching.repartition
        self.remedies: dict[str, dict[str, str]] = {}  # what might read rejected lists, once each
        self._unwatched_last: dict[tuple[str, str, str], float] = {}
        self._decoder = Decoder(config.decoding, Profiles(config).choices(), config.schemas)
        self._fields_left = _MOST_FIELDS

    def add(self, record: Record, partition: int = 0) -> None:
        """Raises `DecoderUnavailable`."""
        readings, trace = self._decoder.examine(record[2], record[3])
        form = ", ".join(dict.fromkeys(trace.forms)) or "JSON"
        self.forms.update([form] if readings else [])
        # Records with no key, and those keyed by Sparkplug's topics, are repartitioned anyway.
        if (key := record[2]) and not self._repartitions and NAMESPACE not in key:
            for stream, *_ in readings:
                if (route := self._routes.setdefault(stream, (key, partition))) != (key, partition):
                    self.scattered.setdefault(stream, (route, (key, partition)))
        if len(self.remedies) < _MOST_REMEDIES:
            self.remedies |= {repr(remedy): remedy for remedy in trace.remedies[:_MOST_REMEDIES]}
        if trace.is_of_items:
            self.doubled.update(_doubled(readings))
        for stream, item, name, value in trace.unwatched:
            if self._fields_left > 0 and not why_no_channel(name):
                before = self._unwatched_last.get((stream, item, name), value)
                self.unwatched[name] += before != value
                self._unwatched_last[stream, item, name] = value
        own: list[Reading | None] = list(readings)
        if len(own) != len(trace.fields):  # channels were split, or some parts had none
            own = [readings[0] if readings else None] * len(trace.fields)
        for (stream, fields, roles), reading in zip(trace.fields, own, strict=True):
            if self._fields_left <= 0:
                return
            self._fields_left -= 1 + len(fields)
            if reading and not trace.is_of_items and not fields.keys() >= set(reading[2]):
                stream = reading[0]  # The decoder has since named it by its metric.
            time_ms = None if reading is None or reading[1] == NO_OWN_TIME_MS else reading[1]
            how = reading is not None, trace.is_of_items, trace.envelope
            self.streams[stream].append(Seen(fields, roles, form, time_ms, *how))

    def all_seen(self) -> list[Seen]:
        return [seen for own in self.streams.values() for seen in own]


def _doubled(readings: list[Reading]) -> list[tuple[str, str]]:
    """The channels to which one message's items give several values for one time."""
    counts = Counter((stream, ms, name) for stream, ms, names, _ in readings for name in names)
    doubled = (
        (stream, name.removesuffix("#2"))
        for (stream, time_ms, name), count in counts.items()
        if (count > 1 and time_ms != NO_OWN_TIME_MS)
        or (name.endswith("#2") and (stream, time_ms, name[:-2]) in counts)
    )
    return list(dict.fromkeys(doubled))
