"""Decide what state a newly assigned partition starts from, and how far it must replay.

A gap in the log costs the missing records, not the state: the partition goes on from its newest
sound checkpoint. No replay could rebuild a state that has skipped records, so it is a branch of the
checkpoint's lineage. A fresh `Lineage` always means that the state is lost, which leaves three
causes: no sound file, a recreated topic, and offsets that were moved back to read records again.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import get_args

from okaff_core.results import Phase
from okaff_service.metrics import Metrics
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.records import Origin, PartitionId
from okaff_service.runtime.checkpoints.archive import Archive, Loaded
from okaff_service.runtime.checkpoints.format import Lineage, RecordCount
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.metadata import OffsetMetadata
from okaff_service.runtime.delivery.partition import (
    CheckpointFiles,
    FetchState,
    Gap,
    OwnedPartition,
    Replay,
)
from okaff_service.runtime.delivery.ports import Lookup, PartitionsUnavailable, Topic
from okaff_service.runtime.delivery.processing.watermarks import WatermarkTracker
from okaff_service.runtime.delivery.settings import ConfigByTopic

logger = logging.getLogger(__name__)

_PHASES: tuple[str, ...] = get_args(Phase)


@dataclass(frozen=True)
class _Situation:
    """What Kafka and the state folder say about the partition that is being restored."""

    origin: Origin
    config: PipelineConfig
    topic: Topic
    low: int  # the first offset still in the log
    high: int  # the offset after the log's last record
    files: list[CheckpointName]

    @property
    def own_files(self) -> list[CheckpointName]:
        """The files under the topic's present id.

        Those from before it had an id may be another topic's, unless offset metadata names them.
        """
        return [name for name in self.files if name.topic_id == self.origin.topic_id]

    def may_be_recreated(self, offset: int) -> bool:
        """Only an id tells a log that has lost its end from a new topic of the same name."""
        return offset > self.high and not self.topic.has_id

    def warn(self, text: str) -> None:
        logger.warning("%s: %s", self.origin.partition_id, text)


@dataclass(frozen=True)
class Restorer:
    log: Lookup
    archive: Archive
    configs: ConfigByTopic
    start_from: str
    new_id: Callable[[], str]
    metrics: Metrics

    def restore(self, topic: Topic, number: int, *, recreated: bool) -> OwnedPartition:
        """Changes nothing outside. After `LogUnavailable` or OSError, try again later.

        `recreated` says that this worker has known the topic under another id.
        """
        if number >= topic.partitions:
            raise PartitionsUnavailable("the topic no longer has this partition")
        committed = self.log.committed(PartitionId(topic.name, number))
        metadata = OffsetMetadata.parse(committed.metadata) if committed else None
        if metadata is not None and not topic.has_id:
            # During an upgrade, some brokers know the id and some do not.
            topic = replace(topic, id=metadata.topic_id)
        origin = topic.origin(number)
        low, high = self.log.bounds(origin.partition_id)
        files = self.archive.names(origin)
        situation = _Situation(origin, self.configs(topic.name), topic, low, high, files)
        if committed is None:
            return self._without_offset(situation, recreated)
        if metadata is None:
            return self._after_reset(situation, min(max(committed.offset, low), high))
        if not topic.may_be(metadata.topic_id):
            return self._after_recreation(situation)
        if situation.may_be_recreated(committed.offset):
            why = f"the committed offset {committed.offset} lies past the log's end"
            return self._after_loss(situation, high, high, why)
        partition = self._continue_lineage(situation, metadata, committed.offset)
        partition.takeover.previous_owner = metadata.owner
        if committed.offset <= high:
            partition.tracker.inherit(
                committed.offset, metadata.heard_until_ms, metadata.arrived_by_ms
            )
        return partition

    def _without_offset(self, situation: _Situation, recreated: bool) -> OwnedPartition:
        usable = [n for n in situation.own_files if not situation.may_be_recreated(n.next_offset)]
        if (loaded := self._load_newest(situation, usable)) is not None:
            situation.warn(
                f"the group has no offset; resuming from the checkpoint at {loaded.next_offset}, "
                "so alarms may repeat with their old ids"
            )
            start = min(max(loaded.next_offset, situation.low), situation.high)
            return self._go_on_at(situation, loaded, start, "the log does not reach the checkpoint")
        if situation.files:  # so the group is not new
            why = "the group has no offset and no checkpoint is usable"
            return self._after_loss(situation, situation.low, situation.low, why)
        if self._was_added(situation):
            return self._new_lineage(situation, situation.low, situation.low)
        if recreated or self.archive.has_earlier_topic(situation.origin):
            return self._after_recreation(situation)
        start = (
            situation.low
            if situation.topic.appeared or self.start_from == "earliest"
            else situation.high
        )
        return self._new_lineage(situation, start, start)

    def _after_reset(self, situation: _Situation, start: int) -> OwnedPartition:
        """Restore after an operator has set the offset.

        A state that has read past `start` would take the same readings twice, so it is not used.
        """
        why = "its offset was set from outside"
        moved_back = any(name.next_offset > start for name in situation.own_files)
        if not moved_back and (loaded := self._load_newest(situation, situation.own_files)):
            return self._go_on_at(situation, loaded, start, why)
        if situation.files and start > 0:  # so there was a state, and it cannot be rebuilt
            self.metrics.gaps.inc()
        situation.warn(f"{why}; learning afresh from {start}")
        return self._new_lineage(situation, start, start)

    def _after_recreation(self, situation: _Situation) -> OwnedPartition:
        return self._after_loss(
            situation, situation.low, situation.low, "the topic has been recreated"
        )

    def _was_added(self, situation: _Situation) -> bool:
        """Whether the partition was added after the group began, and so is read from its start."""
        topic, number = situation.origin.partition_id
        first = self.log.committed(PartitionId(topic, 0)) if number else None
        metadata = OffsetMetadata.parse(first.metadata) if first else None
        if metadata is None or number < metadata.lineage.partitions:
            return False
        situation.warn(
            "it has been added to the topic; streams whose keys moved to it warm up again"
        )
        return True

    def _continue_lineage(
        self, situation: _Situation, metadata: OffsetMetadata, committed: int
    ) -> OwnedPartition:
        lineage = metadata.lineage
        earlier = [name for name in situation.files if name.next_offset <= committed]
        loaded = self._load_newest(situation, [n for n in earlier if n.lineage_id == lineage.id])
        if loaded is None and lineage.inherited:
            others = [name for name in earlier if name.lineage_id != lineage.id]
            loaded = self._load_newest(
                situation, others, lambda other: _are_related(other, lineage)
            )
        if loaded is None:
            return self._without_checkpoint(situation, metadata, committed)

        if committed > situation.high:
            why = f"the committed offset {committed} lies past the log's end"
        elif loaded.next_offset < situation.low:
            why = f"retention has removed offsets below {situation.low}"
        elif loaded.lineage.id != lineage.id:
            why = "no checkpoint since its last command, gap or change of settings is usable"
        else:
            return _resume(situation, loaded, committed, self._branch(lineage), metadata)
        start = min(max(loaded.next_offset, situation.low), situation.high)
        publish_from = min(max(committed, start), situation.high)
        partition = self._over_gap(situation, loaded, start, publish_from, why, metadata)
        # The missing records come after the replay, and not before it.
        if committed > situation.high:
            partition.replay.gap = Gap(_known_until_ms(loaded, metadata), inf)
        return partition

    def _without_checkpoint(
        self, situation: _Situation, metadata: OffsetMetadata, committed: int
    ) -> OwnedPartition:
        lineage = metadata.lineage
        # If the log once lost its end, the committed offset may lie before the lineage's first.
        first = min(lineage.first_offset, committed)
        if committed > situation.high:
            why = f"the committed offset {committed} lies past the log's end"
        elif first < situation.low:
            why = f"no checkpoint is usable and retention has removed offsets below {situation.low}"
        elif lineage.inherited or metadata.settings != situation.config.fingerprint():
            if first == committed and not lineage.inherited:
                return self._new_lineage(
                    situation, committed, committed
                )  # nothing had been learned
            why = "no checkpoint is usable, and there was a command, a gap or a change of settings"
        else:
            empty = PartitionProcessor(situation.origin, situation.config)
            loaded = Loaded(empty, lineage, first, RecordCount(first), situation.origin.topic_id)
            return _resume(situation, loaded, committed, self._fresh(situation, first), metadata)
        start = min(max(first, situation.low), situation.high)
        return self._after_loss(situation, start, min(max(start, committed), situation.high), why)

    def _load_newest(
        self,
        situation: _Situation,
        names: list[CheckpointName],
        is_wanted: Callable[[Lineage], bool] = lambda _: True,
    ) -> Loaded | None:
        loaded = self.archive.load_newest(situation.origin, names, is_wanted)
        if loaded is not None:
            # A file holds no registry's address or password, so replay borrows ours.
            loaded.processor.use_schemas(situation.config.schemas)
        return loaded

    def _go_on_at(
        self, situation: _Situation, loaded: Loaded, start: int, why: str
    ) -> OwnedPartition:
        """Publish from `start`, with no replay. It is a gap unless the checkpoint is just there."""
        if start == loaded.next_offset:
            return _resume(situation, loaded, start)
        return self._over_gap(situation, loaded, start, start, why)

    def _over_gap(
        self,
        situation: _Situation,
        loaded: Loaded,
        start: int,
        publish_from: int,
        why: str,
        metadata: OffsetMetadata | None = None,
    ) -> OwnedPartition:
        """Keep the checkpoint's state, and skip to `start` as a new branch of its lineage."""
        situation.warn(
            f"{why}; going on from the checkpoint at {loaded.next_offset}, "
            f"reading from {start}, and publishing from {publish_from}"
        )
        self.metrics.gaps.inc()
        partition = _resume(situation, loaded, publish_from, metadata=metadata)
        partition.begin_lineage(self._branch(loaded.lineage))
        partition.takeover.gap_from_offset = min(loaded.next_offset, start)
        partition.next_offset, partition.record_count = start, RecordCount(start)
        partition.replay.expected_count = None
        if start != loaded.next_offset:
            partition.replay.gap = Gap(_known_until_ms(loaded, metadata))
        return partition

    def _after_loss(
        self, situation: _Situation, start: int, publish_from: int, why: str
    ) -> OwnedPartition:
        situation.warn(f"{why}; learning afresh from {start}, and publishing from {publish_from}")
        self.metrics.gaps.inc()
        return self._new_lineage(situation, start, publish_from)

    def _new_lineage(self, situation: _Situation, start: int, publish_from: int) -> OwnedPartition:
        return OwnedPartition(
            PartitionProcessor(situation.origin, situation.config),
            self._fresh(situation, start),
            next_offset=start,
            committed_offset=publish_from,
            lineage_committed=False,
            record_count=RecordCount(start),
            quiet_from=dict.fromkeys(_PHASES, publish_from),
            fetch=FetchState(end_offset=situation.high),
            files=CheckpointFiles(situation.files, saved_offset=start),  # empty, so needs no file
        )

    def _fresh(self, situation: _Situation, start: int) -> Lineage:
        return Lineage(self.new_id(), start, situation.topic.partitions)

    def _branch(self, lineage: Lineage) -> Lineage:
        return replace(lineage, id=self.new_id(), inherited=True)


def _are_related(one: Lineage, other: Lineage) -> bool:
    """A branch keeps every other field of the lineage that it came from."""
    return replace(one, id=other.id, inherited=other.inherited) == other


def _known_until_ms(loaded: Loaded, metadata: OffsetMetadata | None) -> float:
    """The time up to which the checkpoint is known to hold everything that was sent."""
    if metadata and metadata.heard_until_ms is not None and metadata.tally == loaded.record_count:
        return metadata.heard_until_ms
    saved_ms = loaded.watermark.now_ms if loaded.watermark else -inf
    return saved_ms if saved_ms > -inf else loaded.processor.state.clock.now_ms or 0


def _resume(
    situation: _Situation,
    loaded: Loaded,
    committed: int,
    if_compacted: Lineage | None = None,
    metadata: OffsetMetadata | None = None,
) -> OwnedPartition:
    """A partition that has the loaded state, and will replay from there to `committed`."""
    record_count, expected = loaded.record_count, metadata.tally if metadata else None
    if expected is not None and loaded.next_offset <= expected.since_offset:
        record_count = RecordCount(expected.since_offset)
    comparable = expected is not None and expected.since_offset == record_count.since_offset
    in_place = loaded.topic_id == situation.origin.topic_id
    published = metadata.quiet_from or {} if metadata else {}
    quiet_from = {phase: min(published.get(phase, committed), committed) for phase in _PHASES}
    # Only the committed lineage's own state may publish what a replay raises. An ancestor's state
    # lacks a command or new settings, which may have been meant to stop those very alarms.
    is_own = metadata is not None and metadata.lineage.id == loaded.lineage.id
    return OwnedPartition(
        loaded.processor,
        loaded.lineage,
        next_offset=loaded.next_offset,
        committed_offset=committed,
        lineage_committed=True,
        record_count=record_count,
        quiet_from=quiet_from,
        replay=Replay(
            expected_count=expected if comparable else None,
            lineage_if_compacted=if_compacted,
            unpublished_phases=frozenset(
                phase for phase in _PHASES if is_own and quiet_from[phase] <= loaded.next_offset
            ),
        ),
        fetch=FetchState(end_offset=situation.high),
        files=CheckpointFiles(situation.files, loaded.next_offset if in_place else None),
        tracker=WatermarkTracker(loaded.watermark),
    )
