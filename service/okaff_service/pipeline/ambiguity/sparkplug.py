"""Read Sparkplug's payloads in the light of their edge nodes' births and deaths.

Each metric is a stream, `GROUP/NODE/DEVICE/NAME`, or `.../#ALIAS` until a birth names it.

A node reports a metric only when it changes. So while the node sends anything, its other metrics
are kept alive. One that used to change often and has stopped is given its last value again, as if
it were polled, or a flow that falls to exactly 0 would be a single odd reading.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from okaff_service.ingest import DecodingSettings, Reading, Rejected
from okaff_service.ingest.fields import FieldReader
from okaff_service.ingest.formats.frames import FrameReader
from okaff_service.ingest.formats.sparkplug import (
    SEQ_COUNT,
    Metric,
    Payload,
    is_measurement,
    source_of,
    typed,
)
from okaff_service.ingest.keys import KeyReader
from okaff_service.ingest.readings import MAX_NAME_LENGTH, KeepAlive
from okaff_service.ingest.roles import is_channel
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline.ambiguity.edge_node import (
    LONGEST_REORDER_MS,
    Device,
    Node,
    copy_of,
    definition_of,
    device_size,
    is_bare_node_birth,
    is_news,
    is_of_earlier_session,
    new_device,
    node_size,
    with_definitions,
)
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.cadence import LEAST_PAUSE_S
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR
from okaff_service.pipeline.streams.eviction import READINGS_TO_ESTABLISH
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable

MOST_DEFINITIONS = 200_000
"""A partition keeps so many aliases, types and devices. The nodes heard longest ago give way."""

_PAUSE_KEPT = 0.99
"""A metric's longest pause shrinks to this share at each value, so that an outage is forgotten."""


class Tag(NamedTuple):
    """What is noted of a metric's stream. Checkpoints hold these in this order."""

    node: str
    device: str
    name: str
    value: float | bool | str | None  # the current one, or None if that is null or bad
    time_ms: float  # of that
    values: int  # how many it has had, as far as that matters
    pause_ms: float  # the longest of late
    repeated_ms: float  # when it was last given its value again


@dataclass
class Effects:
    """What a payload leads to."""

    readings: list[Reading] = field(default_factory=list)
    keep_alives: list[KeepAlive] = field(default_factory=list)
    dead: list[str] = field(default_factory=list)
    flaw: Rejected | None = None
    notice: str | None = None


class SparkplugNodes(Part):
    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._streams = streams
        self._tags: dict[str, Sequence[Any]] = table.notes("sparkplug_tags")
        # In the order in which they were last heard. A node has no row, so these are no notes.
        self._nodes: dict[str, Node] = {}
        self._definitions = 0
        # The streams by node, and then by device and whether they still go by an alias.
        self._by_node: dict[str, dict[tuple[str, bool], set[str]]] = {}
        # By node, the streams that stayed on another partition when some of its others came here.
        self._left_behind: dict[str, list[str]] = {}
        # In a state that has only some streams, as one that is being moved, all that it had.
        self._saved_streams: dict[str, list[str]] = {}
        self._reader: tuple[Profiles, FieldReader] | None = None

    def learn(self, reading: Reading, sent_ms: int) -> dict[str, Successors]:
        """Take in the payload if it is a birth. Returns the renames that must precede `read`."""
        name, now_ms, payload = _parts(reading, sent_ms)
        node = self._heard(name)
        metrics = list(map(Metric._make, payload.metrics))
        if payload.kind == "BIRTH" or is_bare_node_birth(payload, node, metrics):
            if not payload.device:
                self._begin_session(node, payload, now_ms)
            self._set(node, payload.device, new_device(born_ms=now_ms))
        elif payload.kind == "DEATH":
            return {}
        known = node["devices"].get(payload.device) or new_device()
        if defined := [m for m in metrics if m.name and is_news(m, known)]:
            self._set(node, payload.device, with_definitions(known, defined))
        renames = dict(self._renames(name, payload.device, defined)) if defined else {}
        while self._definitions > MOST_DEFINITIONS and (oldest := next(iter(self._nodes))) != name:
            self._definitions -= node_size(self._nodes.pop(oldest))
        return renames

    def read(self, reading: Reading, sent_ms: int, settings: DecodingSettings) -> Effects:
        """The caller must drop the notes of those streams that it does not admit."""
        name, now_ms, payload = _parts(reading, sent_ms)
        node, effects = self._nodes[name], Effects()
        self._left_behind.pop(name, None)  # They have been looked for before this batch.
        device = node["devices"].get(payload.device) or new_device()
        is_bare_death = not payload.kind and not payload.metrics and payload.seq is None
        if payload.kind == "DEATH" or (is_bare_death and payload.bd_seq is not None):
            self._count(name, node, payload, effects)
            effects.dead = self._bury(name, node, payload, now_ms)
            return effects
        metrics = list(map(Metric._make, payload.metrics))
        is_live = not metrics or not all(metric.is_historical for metric in metrics)
        if is_live and is_of_earlier_session(payload, node, device, now_ms):
            return effects
        self._count(name, node, payload, effects)
        if device["is_dead"]:
            if not is_live:
                return effects
            self._set(node, payload.device, device | {"is_dead": False})  # Its birth was lost.
        fields = self._fields(settings)
        fields.flaws.clear()
        effects.readings = fields.each(
            metrics, lambda metric: self._take(fields, name, payload, metric, reading[1], now_ms)
        )
        effects.flaw = next(iter(fields.flaws), None)
        if is_live:
            self._renew(fields, name, reading[1], now_ms, effects)
        return effects

    def streams_of(self, readings: list[Reading]) -> Iterator[tuple[str, Names]]:
        """Each reading's stream and channels, or those that its payload would give."""
        for name, _, names, values in readings:
            if not isinstance(payload := values[0], Payload):
                yield name, names
                continue
            devices = self._nodes[name]["devices"] if name in self._nodes else {}
            for metric in map(Metric._make, payload.metrics):
                own, datatype = definition_of(metric, devices, payload.device)
                stream = f"{source_of(name, payload.device)}/{own}"
                is_number = metric.value is not None and type(metric.value) is not str
                if is_number and is_measurement(own, datatype) and self._is_watched(stream, own):
                    yield stream, (own,)
            # An unchanged metric is in no payload, but must follow the others.
            yield from ((stream, ()) for stream in self._left_behind.get(name, ()))

    def stream_of_alias(self, provisional: str) -> str | None:
        """The stream here that a partition which has not seen the birth would call so."""
        source, mark, rest = provisional.rpartition("/#")
        alias, slash, member = rest.partition("/")
        node, _, device = source.rpartition("/")
        for name, own in ((source, ""), (node, device)) if mark else ():
            if name in self._nodes:
                metric = Metric("", alias, slash + member, 0, None, None, False, 0)
                stream = f"{source}/{definition_of(metric, self._nodes[name]['devices'], own)[0]}"
                if stream in self._streams.channels:
                    return stream
        return None

    def added(self, stream: str) -> None:
        if tag := self._tags.get(stream):
            self._by_node.setdefault(tag[0], {}).setdefault(_kind(tag), set()).add(stream)

    def forget(self, stream: str) -> None:
        if tag := self._tags.get(stream):
            self._unlist(stream, tag)

    def renamed(self, old: str, successors: Successors) -> None:
        for stream in filter(self._tags.__contains__, successors):
            self._unlist(old, self._tags[stream])
            self.added(stream)

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        """A node's births follow its streams, unless it has been born here since."""
        for stream in streams:
            self.added(stream)
        for name in sorted({self._tags[stream][0] for stream in streams if stream in self._tags}):
            if there := source._nodes.get(name):
                node, known = self._heard(name), self._streams.channels
                theirs = source._saved_streams.get(name, ())
                self._left_behind[name] = [stream for stream in theirs if stream not in known]
                if node["bd_seq"] is None:
                    node["bd_seq"] = there["bd_seq"]
                for device, own in there["devices"].items():
                    if node["devices"].get(device, new_device())["born_ms"] is None:
                        self._set(node, device, own)

    def save(self) -> dict[str, Any]:
        nodes = [
            [name, copy_of(node), [stream for stream, _ in self._tags_of(name)]]
            for name, node in self._nodes.items()
        ]
        return {"sparkplug_nodes": nodes} if nodes else {}

    def load(self, saved: dict[str, Any]) -> None:
        nodes = saved.get("sparkplug_nodes", ())
        self._nodes = {name: copy_of(node) for name, node, _ in nodes}
        self._saved_streams = {
            name: streams
            for name, _, streams in nodes
            if not all(map(self._tags.__contains__, streams))
        }
        self._definitions = sum(map(node_size, self._nodes.values()))
        for stream in self._tags:
            self.added(stream)

    def _unlist(self, stream: str, tag: Sequence[Any]) -> None:
        index = self._by_node.get(tag[0], {})
        (own := index.get(_kind(tag), set())).discard(stream)
        if not own:
            index.pop(_kind(tag), None)
        if not index:
            self._by_node.pop(tag[0], None)

    def _heard(self, name: str) -> Node:
        if (node := self._nodes.pop(name, None)) is None:
            node = Node(bd_seq=None, seq=None, renewed_ms=None, devices={})
            self._definitions += 1
        self._nodes[name] = node
        return node

    def _set(self, node: Node, name: str, device: Device | None) -> None:
        if (old := node["devices"].pop(name, None)) is not None:
            self._definitions -= device_size(old)
        # One node alone may not pass the limit either.
        if device is not None and (
            self._definitions + device_size(device) <= MOST_DEFINITIONS
            or node_size(node) + device_size(device) <= MOST_DEFINITIONS
        ):
            node["devices"][name] = device
            self._definitions += device_size(device)

    def _begin_session(self, node: Node, payload: Payload, now_ms: float) -> None:
        """Aliases hold for one session, but a device's birth may have overtaken its node's."""
        node["bd_seq"], node["seq"] = payload.bd_seq, None
        for name, device in list(node["devices"].items()):
            if device["born_ms"] is None or device["born_ms"] < now_ms:
                self._set(
                    node, name, new_device() | {"is_dead": True} if device["is_dead"] else None
                )

    def _renames(
        self, node: str, device: str, defined: list[Metric]
    ) -> Iterator[tuple[str, Successors]]:
        """Each stream that has gone by one of these aliases, with its name or else forgotten."""
        known = self._nodes[node]["devices"].get(device) or new_device()
        aliases, taken = {metric.alias for metric in defined}, set()
        for stream, tag in self._tags_of(node, [(device, True)]):
            alias, slash, member = tag.name.partition("/")
            if alias[1:] not in aliases:
                continue
            name = known["names"].get(alias[1:], alias) + slash + member
            new, datatype = f"{source_of(node, device)}/{name}", known["types"].get(name, 0)
            # An integer that was read with the wrong sign or width has taught the wrong normal.
            is_sound = is_measurement(name, datatype) and typed(tag.value, datatype, 0) == tag.value
            is_free = new not in self._streams.channels and new not in taken
            if is_sound and is_free and self._is_watched(new, name):
                taken.add(new)
                self.forget(stream)
                self._tags[stream] = list(tag._replace(name=name))
                yield stream, {new: {tag.name: name}}
            else:
                yield stream, {}

    def _is_watched(self, stream: str, name: str) -> bool:
        profiles = self._streams.profiles
        choice = profiles[profiles.number_for(stream, (name,))].choice
        return len(stream) <= MAX_NAME_LENGTH and is_channel(name, choice, [name] * ("." in name))

    def _count(self, name: str, node: Node, payload: Payload, effects: Effects) -> None:
        if payload.seq is None or (payload.kind == "DEATH" and not payload.device):
            return
        if node["seq"] is not None and (payload.seq - node["seq"]) % SEQ_COUNT > 1:
            effects.notice = (
                f"the messages of the Sparkplug edge node {name!r} skip from seq {node['seq']} to "
                f"{payload.seq}, so a birth or a death may be missed: have the bridge forward all "
                "of the node's topics, in order"
            )
        node["seq"] = payload.seq

    def _bury(self, name: str, node: Node, payload: Payload, now_ms: float) -> list[str]:
        """The streams that a death silences: none if it is that of an earlier session."""
        if payload.device:
            born_ms = node["devices"].get(payload.device, new_device())["born_ms"]
            if born_ms is not None and 0 < born_ms - now_ms <= LONGEST_REORDER_MS:
                return []
        elif None not in (payload.bd_seq, node["bd_seq"]) and payload.bd_seq != node["bd_seq"]:
            return []
        own = [(payload.device, False), (payload.device, True)] if payload.device else None
        dead = dict(self._tags_of(name, own))
        for stream, tag in dead.items():
            self._tags[stream] = list(tag._replace(value=None))
        for device in sorted({tag.device for tag in dead.values()}):
            self._set(node, device, node["devices"].get(device, new_device()) | {"is_dead": True})
        return list(dead)

    def _take(
        self,
        fields: FieldReader,
        node: str,
        payload: Payload,
        metric: Metric,
        payload_ms: float,
        now_ms: float,
    ) -> list[Reading]:
        """`payload_ms` is `NO_OWN_TIME_MS` where `now_ms` is only the Kafka timestamp."""
        name, datatype = definition_of(metric, self._nodes[node]["devices"], payload.device)
        if not is_measurement(name, datatype):
            return []
        source, time_ms = source_of(node, payload.device), metric.time_ms or now_ms
        stream, value = f"{source}/{name}", typed(metric.value, datatype, metric.field_type)
        tag = Tag._make(noted) if (noted := self._tags.get(stream)) else None
        # The detector would take a long run of older values for a clock that has been set back.
        if metric.is_historical and tag and time_ms <= tag.time_ms:
            return []
        readings = fields.read_item(source, name, value, metric.time_ms or payload_ms)
        if tag is None and readings:
            tag = Tag(node, payload.device, name, None, time_ms, 0, 0.0, time_ms)
        if tag is not None:
            is_pause = tag.value is not None and payload.kind != "BIRTH"
            pause_ms = max((time_ms - tag.time_ms) * is_pause, _PAUSE_KEPT * tag.pause_ms)
            values = min(tag.values + is_pause, READINGS_TO_ESTABLISH)
            current = value if readings else None
            self._tags[stream] = [*tag[:3], current, time_ms, values, pause_ms, time_ms]
        return readings

    def _renew(
        self, fields: FieldReader, name: str, payload_ms: float, now_ms: float, effects: Effects
    ) -> None:
        """Keep the node's unchanged metrics alive, as rarely as no timeout can pass between."""
        node = self._nodes[name]
        if (last_ms := node["renewed_ms"]) and abs(now_ms - last_ms) < LEAST_PAUSE_S * 1e3:
            return
        node["renewed_ms"], heard = now_ms, {reading[0] for reading in effects.readings}
        for stream, tag in self._tags_of(name):
            # A metric that its device's latest birth has left out is gone.
            born_ms = node["devices"].get(tag.device, new_device())["born_ms"]
            is_gone = born_ms is not None and tag.name not in node["devices"][tag.device]["types"]
            if stream in heard or tag.value is None or (is_gone and tag.time_ms < (born_ms or 0)):
                continue
            has_stopped = now_ms - tag.time_ms > OVERDUE_FACTOR * tag.pause_ms > 0
            is_due = now_ms - tag.repeated_ms >= tag.pause_ms / 2
            if has_stopped and is_due and tag.values == READINGS_TO_ESTABLISH:
                source = source_of(name, tag.device)
                effects.readings += fields.read_item(source, tag.name, tag.value, payload_ms)
                self._tags[stream] = list(tag._replace(repeated_ms=now_ms))
            else:
                effects.keep_alives.append(KeepAlive(stream, payload_ms, is_split=False))

    def _tags_of(
        self, node: str, kinds: list[tuple[str, bool]] | None = None
    ) -> list[tuple[str, Tag]]:
        """A stream that an operator has given another id gets no more of the node's readings."""
        index = self._by_node.get(node, {})
        found = set[str]().union(*(index.get(kind, ()) for kind in kinds or index))
        streams = sorted(filter(self._tags.__contains__, found))
        tags = ((stream, Tag._make(self._tags[stream])) for stream in streams)
        return [(s, tag) for s, tag in tags if s == f"{source_of(node, tag.device)}/{tag.name}"]

    def _fields(self, settings: DecodingSettings) -> FieldReader:
        profiles = self._streams.profiles
        if self._reader is None or self._reader[0] is not profiles:
            keys = KeyReader(FrameReader(None))
            self._reader = profiles, FieldReader(settings, profiles.choices(), keys)
        return self._reader[1]


def _parts(reading: Reading, sent_ms: int) -> tuple[str, float, Payload]:
    node, time_ms, _, (payload,) = reading
    assert isinstance(payload, Payload)
    return node, float(sent_ms if time_ms == NO_OWN_TIME_MS else time_ms), payload


def _kind(tag: Sequence[Any]) -> tuple[str, bool]:
    """Where a node's index has it."""
    return tag[1], tag[2].startswith("#")
