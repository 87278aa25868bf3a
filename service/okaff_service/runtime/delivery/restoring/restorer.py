"""Decide what state a newly assigned partition starts from, and how far it must replay.

A gap in the log costs the missing records, not the state: the partition goes on from its newest
sound checkpoint. No replay could rebuild a state that has skipped records, so it is a branch of the
checkpoint's lineage. A fresh `Lineage` always means that the state is lost, which leaves three
causes: no sound file, a recreated topic, and offsets that were moved back to read records again.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import get_args

from okaff_core.results import Phase
from okaff_service.metrics import Metrics
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.archive import Loaded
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
from okaff_service.runtime.delivery.peers import PeerRefuses, PeerUnavailable
from okaff_service.runtime.delivery.ports import PartitionsUnavailable, Ports, Topic
from okaff_service.runtime.delivery.processing.watermarks import WatermarkTracker
from okaff_service.runtime.delivery.restoring.hand_over import HandOver

logger = logging.getLogger(__name__)

_PHASES: tuple[str, ...] = get_args(Phase)
_RECREATED = "the topic has been recreated"

_SHORT_REPLAY_RECORDS = 50_000
"""To replay so many records is quicker than to ask the last owner, who may be dead, for a file."""


class Restorer:
    """One attempt to restore one partition, which changes nothing in Kafka, and deletes no file.

    Making and using it may block. After `LogUnavailable`, `PeerUnavailable` or OSError, try again
    with a new one.
    """

    def __init__(
        self,
        ports: Ports,
        hand_over: HandOver,
        metrics: Metrics,
        config: PipelineConfig,
        topic: Topic,
        number: int,
    ) -> None:
        if number >= topic.partitions:
            raise PartitionsUnavailable("the topic no longer has this partition")
        archive, self._hand_over, self._may_wait = hand_over.archive, hand_over, False
        self._ports, self._archive, self._metrics, self._config = ports, archive, metrics, config
        self._position = ports.log.committed(PartitionId(topic.name, number))
        self._metadata = OffsetMetadata.parse(self._position.metadata) if self._position else None
        if self._metadata is not None and not topic.has_id:
            # During an upgrade, some brokers know the id and some do not.
            topic = replace(topic, id=self._metadata.topic_id)
        self._topic, self._origin = topic, topic.origin(number)
        self._low, self._high = ports.log.bounds(self._origin.partition_id)
        self._files = archive.names(self._origin)
        # Files from before the topic had an id may be another topic's, unless metadata names them.
        self._own_files = [name for name in self._files if name.topic_id == topic.id]

    def restore(self, start_from: str, *, recreated: bool, may_wait: bool) -> OwnedPartition:
        """`recreated` says that this worker has known the topic under another id.

        If it `may_wait`, it fails rather than count a gap that the last owner's file would prevent.
        """
        self._may_wait = may_wait
        if self._position is None:
            return self._without_offset(start_from, recreated)
        committed, metadata = self._position.offset, self._metadata
        if metadata is None:
            return self._after_reset(self._within_log(committed))
        if not self._topic.may_be(metadata.topic_id):
            return self._after_loss(self._low, self._low, _RECREATED)
        if self._may_be_recreated(committed):
            return self._after_loss(self._high, self._high, _past_end(committed))
        partition = self._continue_lineage(metadata, committed)
        partition.previous_owner = metadata.owner
        if committed <= self._high:
            partition.tracker.inherit(committed, metadata.heard_until_ms, metadata.arrived_by_ms)
        return partition

    def _without_offset(self, start_from: str, recreated: bool) -> OwnedPartition:
        low, topic = self._low, self._topic
        usable = [name for name in self._own_files if not self._may_be_recreated(name.next_offset)]
        if loaded := self._load_newest(usable):
            self._warn(
                f"the group has no offset; resuming from the checkpoint at {loaded.next_offset}, "
                "so alarms may repeat with their old ids"
            )
            start = self._within_log(loaded.next_offset)
            return self._go_on_at(loaded, start, "the log does not reach the checkpoint")
        if self._files:  # so the group is not new
            return self._after_loss(low, low, "the group has no offset and no checkpoint is usable")
        if self._was_added():
            logger.info("%s has been added to the topic", self._origin.partition_id)
            return self._new_lineage(low, low)
        if recreated or self._archive.has_earlier_topic(self._origin):
            return self._after_loss(low, low, _RECREATED)
        # A topic that came to match a pattern while the worker ran is read from its start.
        appeared = self._ports.log.has_appeared(PartitionId(topic.name, 0))
        start = low if appeared or topic.forwarded_from or start_from == "earliest" else self._high
        return self._new_lineage(start, start)

    def _after_reset(self, start: int) -> OwnedPartition:
        """Restore after an operator has set the offset.

        A state that has read past `start` would take the same readings twice, so it is not used.
        """
        why = "its offset was set from outside"
        moved_back = any(name.next_offset > start for name in self._own_files)
        if not moved_back and (loaded := self._load_newest(self._own_files)):
            return self._go_on_at(loaded, start, why)
        if self._files and start > 0:  # so there was a state, and it cannot be rebuilt
            self._metrics.gaps.inc()
        self._warn(f"{why}; learning afresh from {start}")
        return self._new_lineage(start, start)

    def _continue_lineage(self, metadata: OffsetMetadata, committed: int) -> OwnedPartition:
        lineage = metadata.lineage
        earlier = [name for name in self._files if name.next_offset <= committed]
        loaded = self._load_newest([name for name in earlier if name.lineage_id == lineage.id])
        loaded = self._from_last_owner(metadata, committed, loaded) or loaded
        if loaded is None and lineage.inherited:
            others = [name for name in earlier if name.lineage_id != lineage.id]
            loaded = self._load_newest(others, lambda other: _are_related(other, lineage))
        if loaded is None:
            return self._without_checkpoint(metadata, committed)

        if committed > self._high:
            why = _past_end(committed)
        elif loaded.next_offset < self._low:
            why = f"retention has removed offsets below {self._low}"
        elif loaded.lineage.id != lineage.id:
            why = "no checkpoint since its last command, gap or change of settings is usable"
        else:
            return self._resume(loaded, committed, lineage_if_compacted=self._branch(lineage))
        start, publish_from = self._within_log(loaded.next_offset), self._within_log(committed)
        partition = self._over_gap(loaded, start, publish_from, why)
        # The missing records come after the replay, and not before it.
        if committed > self._high:
            partition.replay.gap = Gap(_known_until_ms(loaded, metadata), inf)
        return partition

    def _from_last_owner(
        self, metadata: OffsetMetadata, committed: int, own: Loaded | None
    ) -> Loaded | None:
        """A newer checkpoint than this worker's `own`, if it needs one and can get it."""
        lineage = metadata.lineage
        start = own.next_offset if own else lineage.first_offset
        is_unchanged = not lineage.inherited and metadata.settings == self._config.fingerprint()
        can_replay = start >= self._low and (own is not None or is_unchanged)
        if can_replay and committed - start <= (_SHORT_REPLAY_RECORDS if own else 0):
            return None
        offsets = range(start + 1 if own else 0, committed + 1)
        try:
            return self._hand_over.fetch(metadata.owner, self._origin, lineage.id, offsets)
        except PeerUnavailable as failure:
            if self._may_wait and not can_replay and not isinstance(failure, PeerRefuses):
                raise
            self._warn(f"its checkpoint is not in this state_dir, and its last owner {failure}")
            return None

    def _without_checkpoint(self, metadata: OffsetMetadata, committed: int) -> OwnedPartition:
        lineage = metadata.lineage
        # If the log once lost its end, the committed offset may lie before the lineage's first.
        first = min(lineage.first_offset, committed)
        if committed > self._high:
            why = _past_end(committed)
        elif first < self._low:
            why = f"no checkpoint is usable and retention has removed offsets below {self._low}"
        elif not lineage.inherited and metadata.settings == self._config.fingerprint():
            empty = PartitionProcessor(self._origin, self._config)
            loaded = Loaded(empty, lineage, first, RecordCount(first), self._topic.id)
            return self._resume(loaded, committed, lineage_if_compacted=self._fresh(first))
        elif not lineage.inherited and first == committed:  # so nothing had been learned
            return self._new_lineage(committed, committed)
        else:
            why = "no checkpoint is usable, and there was a command, a gap or a change of settings"
        return self._after_loss(self._within_log(first), self._within_log(committed), why)

    def _go_on_at(self, loaded: Loaded, start: int, why: str) -> OwnedPartition:
        """Publish from `start`, with no replay. It is a gap unless the checkpoint is just there."""
        if start == loaded.next_offset:
            return self._resume(loaded, start)
        return self._over_gap(loaded, start, start, why)

    def _over_gap(self, loaded: Loaded, start: int, publish_from: int, why: str) -> OwnedPartition:
        """Keep the checkpoint's state, and skip to `start` as a new branch of its lineage."""
        self._warn(
            f"{why}; going on from the checkpoint at {loaded.next_offset}, "
            f"reading from {start}, and publishing from {publish_from}"
        )
        self._metrics.gaps.inc()
        partition = self._resume(loaded, publish_from)
        partition.begin_lineage(self._branch(loaded.lineage))
        partition.gap_from_offset = min(loaded.next_offset, start)
        partition.next_offset, partition.record_count = start, RecordCount(start)
        partition.replay.expected_count = None
        if start != loaded.next_offset:
            partition.replay.gap = Gap(_known_until_ms(loaded, self._metadata))
        return partition

    def _resume(
        self, loaded: Loaded, committed: int, lineage_if_compacted: Lineage | None = None
    ) -> OwnedPartition:
        """A partition that has the loaded state, and will replay from there to `committed`."""
        # A file holds no registry's address or password, so replay borrows ours.
        loaded.processor.use_schemas(self._config.schemas)
        metadata = self._metadata
        record_count, expected = loaded.record_count, metadata.tally if metadata else None
        if expected is not None and loaded.next_offset <= expected.since_offset:
            record_count = RecordCount(expected.since_offset)
        comparable = expected is not None and expected.since_offset == record_count.since_offset
        published = metadata.quiet_from or {} if metadata else {}
        quiet_from = {phase: min(published.get(phase, committed), committed) for phase in _PHASES}
        # Only the committed lineage's own state may publish what a replay raises. An ancestor's
        # state lacks a command or new settings, which may have been meant to stop those alarms.
        is_own = metadata is not None and metadata.lineage.id == loaded.lineage.id
        quiet = (phase for phase in _PHASES if quiet_from[phase] <= loaded.next_offset)
        # An earlier release had another rule, so it may not have raised what this replay will.
        # A repeated alarm is better than a lost one.
        unpublished = frozenset((_PHASES if loaded.is_migrated else quiet) if is_own else ())
        in_place = loaded.is_on_disk and loaded.topic_id == self._topic.id
        return OwnedPartition(
            loaded.processor,
            loaded.lineage,
            next_offset=loaded.next_offset,
            committed_offset=committed,
            lineage_committed=True,
            record_count=record_count,
            quiet_from=quiet_from,
            replay=Replay(expected if comparable else None, lineage_if_compacted, unpublished),
            fetch=FetchState(end_offset=self._high),
            files=CheckpointFiles(self._files, loaded.next_offset if in_place else None),
            tracker=WatermarkTracker(loaded.watermark),
            transfers=loaded.transfers,
        )

    def _after_loss(self, start: int, publish_from: int, why: str) -> OwnedPartition:
        self._warn(f"{why}; learning afresh from {start}, and publishing from {publish_from}")
        self._metrics.gaps.inc()
        return self._new_lineage(start, publish_from)

    def _new_lineage(self, start: int, publish_from: int) -> OwnedPartition:
        return OwnedPartition(
            PartitionProcessor(self._origin, self._config),
            self._fresh(start),
            next_offset=start,
            committed_offset=publish_from,
            lineage_committed=False,
            record_count=RecordCount(start),
            quiet_from=dict.fromkeys(_PHASES, publish_from),
            fetch=FetchState(end_offset=self._high),
            files=CheckpointFiles(self._files, saved_offset=start),  # empty, so needs no file
        )

    def _load_newest(
        self, names: list[CheckpointName], is_wanted: Callable[[Lineage], bool] = lambda _: True
    ) -> Loaded | None:
        return self._archive.load_newest(self._origin, names, is_wanted)

    def _was_added(self) -> bool:
        """Whether the partition was added after the group began, and so is read from its start."""
        topic, number = self._origin.partition_id
        first = self._ports.log.committed(PartitionId(topic, 0)) if number else None
        metadata = OffsetMetadata.parse(first.metadata) if first else None
        return metadata is not None and number >= metadata.lineage.partitions

    def _may_be_recreated(self, offset: int) -> bool:
        """Only an id tells a log that has lost its end from a new topic of the same name."""
        return offset > self._high and not self._topic.has_id

    def _within_log(self, offset: int) -> int:
        return min(max(offset, self._low), self._high)

    def _fresh(self, start: int) -> Lineage:
        return Lineage(self._ports.new_id(), start, self._topic.partitions)

    def _branch(self, lineage: Lineage) -> Lineage:
        return replace(lineage, id=self._ports.new_id(), inherited=True)

    def _warn(self, text: str) -> None:
        logger.warning("%s: %s", self._origin.partition_id, text)


def _past_end(committed: int) -> str:
    return f"the committed offset {committed} lies past the log's end"


def _are_related(one: Lineage, other: Lineage) -> bool:
    """A branch keeps every other field of the lineage that it came from."""
    return replace(one, id=other.id, inherited=other.inherited) == other


def _known_until_ms(loaded: Loaded, metadata: OffsetMetadata | None) -> float:
    """The time up to which the checkpoint is known to hold everything that was sent."""
    if metadata and metadata.heard_until_ms is not None and metadata.tally == loaded.record_count:
        return metadata.heard_until_ms
    saved_ms = loaded.watermark.now_ms if loaded.watermark else -inf
    return saved_ms if saved_ms > -inf else loaded.processor.state.clock.now_ms or 0
