"""A processor for each partition, joined in memory as a group of workers is through Kafka."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline import Outcome, PartitionProcessor, PipelineConfig
from okaff_service.pipeline.config import Forwards
from okaff_service.pipeline.groups.merging import MOST_HELD, Arrival, merge_order
from okaff_service.pipeline.moves import (
    Heard,
    drop_streams,
    export_streams,
    have_left,
    import_streams,
)
from okaff_service.records import PartitionId, Record
from okaff_service.runtime.delivery.ports import Topic
from okaff_service.runtime.delivery.repartitioning.repartitioner import targets_of

Fetched = Mapping[PartitionId, list[Record]]
"""The next records of some partitions, from about the same stretch of time."""

_HELD_OF_A_TOPIC = MOST_HELD // 5
"""A topic's partitions are read in step, so fewer of its readings need wait than of a file's."""

_MOST_WAITS = 8
"""In one batch, a partition waits so often for streams that are still on another. Producers change
their partitions seldom, so more would only be spent on streams that never settle."""


class Partitions:
    """`topics` are the inputs, and a repartition topic for each."""

    def __init__(
        self, topics: list[Topic], configs: Mapping[str, PipelineConfig], *, is_file: bool
    ) -> None:
        self._is_file = is_file
        self._internal = {topic.forwarded_from: topic for topic in topics if topic.forwarded_from}
        self._held: list[tuple[PartitionId, Arrival]] = []
        self.processors: dict[PartitionId, PartitionProcessor] = {}
        for topic in topics:
            config = configs[topic.forwarded_from or topic.name]
            if not topic.forwarded_from:
                with_groups: Forwards = "groups" if config.watching.groups else "none"
                config = replace(config, forwards="all" if topic.partitions > 1 else with_groups)
            for key in topic.partition_ids():
                self.processors[key] = PartitionProcessor(topic.origin(key.number), config)

    @property
    def held_readings(self) -> int:
        return len(self._held)

    def take(self, batch: Fetched, rows: Callable[[], int]) -> Iterator[Outcome]:
        """`rows` says how many forwarded readings to take through the detector at once."""
        for attempt in range(_MOST_WAITS + 1):
            decoded = {key: self.processors[key].decode(own) for key, own in batch.items()}
            waits = self._move_streams(batch, decoded, may_wait=attempt < _MOST_WAITS)
            for key, records in batch.items():
                if key not in waits:
                    yield self._work(key, records, decoded[key])
                elif some := records[: waits[key]]:
                    yield self._work(key, some, self.processors[key].decode(some))
            if not (batch := {key: batch[key][number:] for key, number in waits.items()}):
                break
        kept = MOST_HELD if self._is_file else _HELD_OF_A_TOPIC
        if len(self._held) > 2 * kept:
            yield from self._release(kept, rows)

    def finish(self, rows: Callable[[], int]) -> Iterator[Outcome]:
        """At the end of the input, no reading has anything left to wait for."""
        yield from self._release(0, rows)
        for key, processor in self.processors.items():
            if processor.origin.forwarded_from:
                yield self._align(key, [], last=True)

    def _work(self, key: PartitionId, records: list[Record], decoded: Decoded) -> Outcome:
        processor, outcome = self.processors[key], Outcome()
        for _ in processor.work(records, decoded, outcome):
            continue
        for group_key, reading in outcome.outgoing:
            arrival = Arrival(reading, processor.origin, reading.offset)
            topic = None if reading.use == "context" else key.topic
            self._held += [(to, arrival) for to in targets_of(self._internal, topic, group_key)]
        return outcome

    def _release(self, kept: int, rows: Callable[[], int]) -> Iterator[Outcome]:
        """Take out the earliest forwarded readings, until only so many are left."""
        held = self._held
        held.sort(key=_by_own_time if self._is_file else _by_timestamp)
        while len(held) > kept:
            count, arrivals = min(rows(), len(held) - kept), defaultdict(list)
            for key, arrival in held[:count]:
                arrivals[key].append(arrival)
            del held[:count]
            yield from map(self._align, arrivals, arrivals.values())

    def _align(self, key: PartitionId, arrivals: list[Arrival], last: bool = False) -> Outcome:
        outcome = Outcome()
        for _ in self.processors[key].work_aligned(arrivals, outcome, last):
            continue
        return outcome

    def _move_streams(
        self, batch: Fetched, decoded: Mapping[PartitionId, Decoded], *, may_wait: bool
    ) -> dict[PartitionId, int]:
        """Carry the state of each stream that has changed its partition.

        Returns, by partition, the number of the first record whose stream has yet to finish on
        another.
        """
        if self._is_file:
            return {}
        new = {key: self.processors[key].streams_in(decoded[key], new_only=True) for key in batch}
        if not any(new.values()):
            return {}
        waits: dict[PartitionId, int] = {}
        for key, source in self.processors.items():
            coming = source.streams_in(decoded[key], new_only=False) if key in batch else {}
            for target in (other for other in batch if other != key and other.topic == key.topic):
                records, known = batch[target], source.state.places.find_all(new[target])
                heard = {}
                for name, (first, last) in new[target].items():
                    if name in coming:
                        if may_wait and batch[key][coming[name][1]][1] <= records[first][1]:
                            waits[target] = min(first, waits.get(target, first))
                    elif name in known:
                        heard[known[name]] = Heard(records[first][1], records[last][1])
                offset, now_ms = records[0][:2]
                if heard and (moving := sorted(have_left(source, heard, now_ms))):
                    snapshot, ids = export_streams(source, moving), {own: own for own in moving}
                    drop_streams(source, moving)
                    own = self.processors[target]
                    import_streams(own, snapshot, ids, source.origin, offset, now_ms)
        return waits


def _by_own_time(held: tuple[PartitionId, Arrival]) -> tuple[Any, ...]:
    """A file may have one sensor after another."""
    return held[1].reading.dated_ms(), held[1].reading.stream


def _by_timestamp(held: tuple[PartitionId, Arrival]) -> tuple[Any, ...]:
    return merge_order(held[1])
