"""Create the repartition topics, send readings there, and keep the input partitions in step.

1. An input partition's batch gives readings to forward. They are published like its events, in the
   commit of its offset, so they arrive exactly once.
2. A partition that is far ahead of the slowest is paused, which bounds what waits in step 3.
3. The owner of a repartition topic's partition writes a `Release` to it whenever all inputs have
   got far enough. Only that record lets the readings go on, so a replay sees the same.

Steps 2 and 3 read clocks. They decide when a reading goes on, and not in which order.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from math import inf
from operator import itemgetter
from zlib import crc32

from pydantic_core import to_json

from okaff_service.pipeline import PipelineConfig
from okaff_service.pipeline.config import Forwards
from okaff_service.pipeline.groups.membership import why_unmatched
from okaff_service.pipeline.groups.merging import MOST_HELD
from okaff_service.pipeline.groups.records import POSITION, Forwarded, Release, bulk, pack
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import (
    InternalRecord,
    LogUnavailable,
    PartitionsUnavailable,
    Ports,
    Topic,
)
from okaff_service.runtime.delivery.repartitioning.gate import Sent
from okaff_service.runtime.delivery.repartitioning.progress import InputProgress
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.settings import ConfigByTopic

logger = logging.getLogger(__name__)

MOST_AHEAD = MOST_HELD * 4 // 5
"""The inputs may be this many small readings ahead of the slowest, which leaves a margin."""

_ASK_AGAIN_S = 60.0
"""A topic that was refused is asked for again after this many seconds, in case of a new grant."""

_OFFSETS_KEPT = 64
"""A partition remembers this many offsets that it had reached. Later ones replace the last."""

_UNMATCHED_AFTER_S = 60.0
"""A pattern that has matched nothing this many seconds after the first readings gets a warning."""

_NO_TIMESTAMP_MS = -(2**62)
"""A `Release` up to this time lets no reading go on by its timestamp."""


class Repartitioner:
    """Never blocks. Call it from the worker's thread; any thread may call `config_of`."""

    def __init__(self, ports: Ports, configs: ConfigByTopic, reporter: Reporter) -> None:
        self.configs = configs
        self._ports, self._reporter = ports, reporter
        self._progress = InputProgress(ports)
        # By name, the input topics; and by the name of its input, each repartition topic.
        self._inputs: dict[str, Topic] = {}
        self._topics: dict[str, Topic] = {}
        self._creating: dict[str, Future[None]] = {}
        self._refused_at: dict[str, float] = {}
        self._forwarding: dict[str, tuple[PipelineConfig, PipelineConfig]] = {}
        self._unmatched: dict[object, tuple[list[str], float]] = {}

    def config_of(self, topic: str) -> PipelineConfig:
        """A repartition topic has the settings of its input."""
        for name, internal in self._topics.items():
            if internal.name == topic:
                return self.configs(name)
        config, forwards = self.configs(topic), self._forwards(topic)
        if forwards == "none":
            return config
        given, made = self._forwarding.get(topic, (None, config))
        if given is not config or made.forwards != forwards:
            made = replace(config, forwards=forwards)
            self._forwarding[topic] = config, made
        return made

    def is_settled(self, topic: str) -> bool:
        """Whether the repartition topics that the topic's settings need exist, or were refused."""
        return not any(map(self._is_awaited, self._needed(topic)))

    def find_topics(self, partitions: Sequence[OwnedPartition]) -> None:
        """Take note of the topics that exist, and create those that are needed."""
        known = self._ports.log.known_topics()
        self._inputs = {topic.name: topic for topic in known if not topic.forwarded_from}
        self._topics = {topic.forwarded_from: topic for topic in known if topic.forwarded_from}
        wanted = {name for topic in self._inputs for name in self._needed(topic)}
        wanted.update(p.id.topic for p in partitions if p.gate.has_stopped)
        self._create(wanted)

    def set_gates(self, partitions: Sequence[OwnedPartition]) -> None:
        """Before the partitions work, decide how much each may read."""
        for partition in partitions:
            if not partition.processor.origin.forwarded_from:
                self._set_gate(partition)

    def forward(self, partitions: Sequence[OwnedPartition]) -> None:
        """After the partitions have worked, and before they are committed."""
        live = [partition for partition in partitions if not partition.replaying]
        self._check_patterns(live)
        for partition in live:
            self._send(partition)
        if not self._topics:
            return
        fed = {name for topic in self._topics for name in self._feeding(topic)}
        keys = [key for name in sorted(fed) for key in self._inputs[name].partition_ids()]
        hurried = any(p.gate.most_records < 1 and p.waiting_records for p in live)
        if keys and self._progress.poll(keys, hurried=hurried):
            for partition in live:
                if source := partition.processor.origin.forwarded_from:
                    self._release(partition, self._feeding(source))

    def stranded(self, partitions: Sequence[OwnedPartition]) -> list[PartitionId]:
        """The partitions that have readings for a topic that is gone, and so must be restored.

        Their records would fail every commit, and without them the readings would be lost.
        """
        counts = {topic.name: topic.partitions for topic in self._topics.values()}
        return [
            p.id
            for p in partitions
            if p.gate.outgoing
            or any(r.partition.number >= counts.get(r.partition.topic, 0) for r in p.internal)
        ]

    def _forwards(self, topic: str) -> Forwards:
        if topic not in self._topics or (own := self._inputs.get(topic)) is None:
            return "none"
        return "all" if own.partitions > 1 else "groups"

    def _needed(self, topic: str) -> list[str]:
        """The inputs whose repartition topics its settings need. Context may serve any group."""
        if (own := self._inputs.get(topic)) is None:
            return []
        watching = self.configs(topic).watching
        if any(table.context for table in watching.groups):
            return list(self._inputs)
        return [topic] if watching.groups or (watching.repartition and own.partitions > 1) else []

    def _feeding(self, topic: str) -> list[str]:
        """The inputs that forward to its repartition topic."""
        return self._needed(topic) or [topic] * (topic in self._inputs)

    def _is_awaited(self, topic: str) -> bool:
        return topic not in self._topics and topic not in self._refused_at

    def _create(self, wanted: set[str]) -> None:
        now = self._ports.clock()
        for topic, creating in list(self._creating.items()):
            if not creating.done():
                continue
            del self._creating[topic]
            try:
                creating.result()
            except PartitionsUnavailable as refusal:
                self._refused_at[topic] = now
                self._reporter.warn(
                    "repartition",
                    f"{refusal}. Until then each stream of {topic} is judged alone, and apart on "
                    "each partition that has its records",
                )
            except LogUnavailable as error:
                self._reporter.warn("repartition-later", f"{topic} waits: {error}")
        wanted |= self._refused_at.keys() & self._inputs.keys()
        for topic in wanted - self._topics.keys() - self._creating.keys():
            if now - self._refused_at.get(topic, -inf) >= _ASK_AGAIN_S:
                create = self._ports.log.create_repartition_topic
                self._creating[topic] = self._ports.loading.submit(create, topic)
        for topic in self._refused_at.keys() & self._topics.keys():
            del self._refused_at[topic]

    def _set_gate(self, partition: OwnedPartition) -> None:
        gate, topic, config = partition.gate, partition.id.topic, partition.processor.config
        is_awaited = any(map(self._is_awaited, self._needed(topic)))
        # A topic that has been deleted is created again, and nothing is read meanwhile.
        is_lost = config.forwards != "none" and self._is_awaited(topic)
        is_outdated = not (is_awaited or is_lost) and config.forwards != self._forwards(topic)
        partition.outdated |= is_outdated
        own = self._inputs.get(topic)
        is_split = partition.id.number > 0 or (own is not None and own.partitions > 1)
        may_forward = is_split and topic not in self._refused_at
        gate.stops_at_unkeyed = may_forward and config.forwards != "all"
        gate.has_stopped = (gate.has_stopped and gate.stops_at_unkeyed) or is_lost
        if partition.replaying:
            gate.most_records, gate.stops_at_unkeyed, gate.has_stopped = inf, False, False
        elif is_awaited or is_outdated or is_lost:
            gate.most_records = 0
        else:
            gate.most_records = inf if config.forwards == "none" else self._most_records(partition)

    def _most_records(self, partition: OwnedPartition) -> float:
        """How many records it may read before it is too far ahead."""
        gate, topics = partition.gate, self._feeding(partition.id.topic)
        if gate.ahead:
            until_ms, sent_before_ms = self._progress.forwarded(topics)
            # A clock may go back. The slowest partition must go on, since all others wait for it.
            if gate.ahead[-1].clock_ms <= until_ms:
                gate.ahead.clear()
            while gate.ahead and (
                gate.ahead[0].clock_ms <= until_ms or gate.ahead[0].at_ms < sent_before_ms
            ):
                gate.ahead.popleft()
        share = MOST_AHEAD / sum(self._inputs[name].partitions for name in topics)
        left = share - sum(sent.bulk for sent in gate.ahead)
        if left <= 0:
            return 0
        return max(left / gate.bulk_a_record, 1) if gate.bulk_a_record else inf

    def _send(self, partition: OwnedPartition) -> None:
        """Pack the partition's outgoing readings into records, which its next commit publishes."""
        gate, origin = partition.gate, partition.processor.origin
        size = bulk(map(itemgetter(1), gate.outgoing))
        if gate.records_read:
            gate.bulk_a_record, gate.records_read = size / gate.records_read, 0
        if not gate.outgoing or origin.topic not in self._topics:
            return
        by_key: defaultdict[tuple[str | None, bool], list[Forwarded]] = defaultdict(list)
        for key, reading in gate.outgoing:
            by_key[key, reading.use == "context"].append(reading)
        by_partition: defaultdict[PartitionId, list[Forwarded]] = defaultdict(list)
        for (key, is_context), readings in by_key.items():
            for target in targets_of(self._topics, None if is_context else origin.topic, key):
                by_partition[target] += readings
        for target, readings in by_partition.items():
            values = pack(origin, sorted(readings, key=POSITION), partition.lineage.id)
            partition.internal += [InternalRecord(target, value) for value in values]
        clock_ms = partition.clock_ms or -inf
        gate.ahead.append(Sent(clock_ms, self._ports.wall_clock() * 1e3, size))
        gate.outgoing = []

    def _release(self, partition: OwnedPartition, topics: list[str]) -> None:
        """Add a `Release` to the partition's next commit, if that would let any reading go on."""
        gate, now_ms = partition.gate, self._ports.wall_clock() * 1e3
        partition.tracker.forwarded_before_ms = self._progress.complete_before_ms(topics)
        until_ms, sent_before_ms = self._progress.settled(topics)
        if not gate.read_at or gate.read_at[-1][1] != partition.next_offset:
            if len(gate.read_at) == _OFFSETS_KEPT:
                gate.read_at.pop()
            gate.read_at.append((now_ms, partition.next_offset))
        while gate.read_at and gate.read_at[0][0] < sent_before_ms:
            gate.settled = gate.read_at.popleft()
        settled_at_ms, settled_offset = gate.settled
        # An input that wants a stream back reads nothing until that stream's readings have gone on.
        for request in partition.moves.requests.values():
            if request.to.topic in self._inputs:
                settled_offset = max(settled_offset, request.end_offset or 0)
        # More readings may yet come with the very timestamp of a partition's clock.
        release = Release(
            int(max(until_ms - 1, _NO_TIMESTAMP_MS)), settled_offset, int(settled_at_ms)
        )
        if partition.internal or gate.released == (release, partition.next_offset):
            return
        state = partition.processor.state
        earliest = state.merger.earliest()
        is_due = earliest and (
            earliest.until_ms <= release.until_ms or earliest.below_offset < release.below_offset
        )
        if is_due or state.aligner.has_left_over():
            gate.released = release, partition.next_offset
            partition.internal.append(InternalRecord(partition.id, to_json(release)))

    def _check_patterns(self, partitions: Sequence[OwnedPartition]) -> None:
        """Warn once of each pattern that fits nothing. Other workers' streams are not seen."""
        fed = [
            p for p in partitions if p.gate.records_read and p.processor.config.forwards != "none"
        ]
        for partition in fed:
            membership, now = partition.processor.streams.profiles.membership, self._ports.clock()
            patterns, since = self._unmatched.get(membership.tables) or (
                membership.unmatched(()),
                now,
            )
            if patterns:
                streams = {reading.stream for _, reading in partition.gate.outgoing}
                patterns = list(set(patterns).intersection(membership.unmatched(streams)))
            if patterns and now - since >= _UNMATCHED_AFTER_S:
                for pattern in patterns:
                    logger.warning("so far in this worker's partitions, %s", why_unmatched(pattern))
                patterns = []
            self._unmatched = {membership.tables: (patterns, since)}


def targets_of(
    topics: Mapping[str, Topic], input_topic: str | None, key: str | None
) -> Iterator[PartitionId]:
    """The partitions of repartition topics that get a reading. `topics` is by input topic.

    With no `input_topic` it goes to every topic, and with no `key` to every partition.
    """
    for name, topic in topics.items():
        if input_topic in (None, name):
            if key is None:
                yield from topic.partition_ids()
            else:
                yield PartitionId(topic.name, crc32(key.encode()) % topic.partitions)
