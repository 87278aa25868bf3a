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
from okaff_service.runtime.checkpoints.format import Lineage, Tally
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.metadata import Marker
from okaff_service.runtime.delivery.partition import Gap, OwnedPartition
from okaff_service.runtime.delivery.ports import Lookup, PartitionsUnavailable, Topic
from okaff_service.runtime.delivery.processing.watermarks import WatermarkTracker
from okaff_service.runtime.delivery.settings import ConfigByTopic

logger = logging.getLogger(__name__)

_PHASES: tuple[str, ...] = get_args(Phase)


@dataclass(frozen=True)
class _Survey:
    origin: Origin
    config: PipelineConfig
    topic: Topic
    low: int
    high: int
    files: list[CheckpointName]

    @property
    def own_files(self) -> list[CheckpointName]:
        """With no marker to say so, files from before the topic had an id may be another's."""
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
        marker = Marker.parse(committed.metadata) if committed else None
        if marker is not None and not topic.has_id:
            # During an upgrade, some brokers know the id and some do not.
            topic = replace(topic, id=marker.topic_id)
        origin = topic.origin(number)
        low, high = self.log.bounds(origin.partition_id)
        files = self.archive.names(origin)
        survey = _Survey(origin, self.configs(topic.name), topic, low, high, files)
        if committed is None:
            return self._without_offset(survey, recreated)
        if marker is None:
            return self._after_reset(survey, min(max(committed.offset, low), high))
        if not topic.may_be(marker.topic_id):
            return self._after_recreation(survey)
        if survey.may_be_recreated(committed.offset):
            why = f"the committed offset {committed.offset} lies past the log's end"
            return self._after_loss(survey, high, high, why)
        partition = self._continue_lineage(survey, marker, committed.offset)
        partition.previous_owner = marker.owner
        if committed.offset <= high:
            partition.tracker.inherit(committed.offset, marker.heard_until_ms, marker.arrived_by_ms)
        return partition

    def _without_offset(self, survey: _Survey, recreated: bool) -> OwnedPartition:
        usable = [n for n in survey.own_files if not survey.may_be_recreated(n.next_offset)]
        if (loaded := self._load_newest(survey, usable)) is not None:
            survey.warn(
                f"the group has no offset; resuming from the checkpoint at {loaded.next_offset}, "
                "so alarms may repeat with their old ids"
            )
            start = min(max(loaded.next_offset, survey.low), survey.high)
            return self._go_on_at(survey, loaded, start, "the log does not reach the checkpoint")
        if survey.files:  # so the group is not new
            why = "the group has no offset and no checkpoint is usable"
            return self._after_loss(survey, survey.low, survey.low, why)
        if self._was_added(survey):
            return self._new_lineage(survey, survey.low, survey.low)
        if recreated or self.archive.knows_namesake(survey.origin):
            return self._after_recreation(survey)
        start = (
            survey.low if survey.topic.appeared or self.start_from == "earliest" else survey.high
        )
        return self._new_lineage(survey, start, start)

    def _after_reset(self, survey: _Survey, start: int) -> OwnedPartition:
        """A state that has read past `start` would take the same readings twice."""
        why = "its offset was set from outside"
        moved_back = any(name.next_offset > start for name in survey.own_files)
        if not moved_back and (loaded := self._load_newest(survey, survey.own_files)):
            return self._go_on_at(survey, loaded, start, why)
        if survey.files and start > 0:  # so there was a state, and it cannot be rebuilt
            self.metrics.gaps.inc()
        survey.warn(f"{why}; learning afresh from {start}")
        return self._new_lineage(survey, start, start)

    def _after_recreation(self, survey: _Survey) -> OwnedPartition:
        return self._after_loss(survey, survey.low, survey.low, "the topic has been recreated")

    def _was_added(self, survey: _Survey) -> bool:
        """Whether the group is older than the partition, and so owes it every record."""
        topic, number = survey.origin.partition_id
        first = self.log.committed(PartitionId(topic, 0)) if number else None
        marker = Marker.parse(first.metadata) if first else None
        if marker is None or number < marker.lineage.partitions:
            return False
        survey.warn("it has been added to the topic; streams whose keys moved to it warm up again")
        return True

    def _continue_lineage(self, survey: _Survey, marker: Marker, committed: int) -> OwnedPartition:
        lineage = marker.lineage
        earlier = [name for name in survey.files if name.next_offset <= committed]
        loaded = self._load_newest(survey, [n for n in earlier if n.lineage_id == lineage.id])
        if loaded is None and lineage.inherited:
            others = [name for name in earlier if name.lineage_id != lineage.id]
            loaded = self._load_newest(survey, others, lambda other: _are_related(other, lineage))
        if loaded is None:
            return self._without_checkpoint(survey, marker, committed)

        if committed > survey.high:
            why = f"the committed offset {committed} lies past the log's end"
        elif loaded.next_offset < survey.low:
            why = f"retention has removed offsets below {survey.low}"
        elif loaded.lineage.id != lineage.id:
            why = "no checkpoint since its last command, gap or change of settings is usable"
        else:
            return _resume(survey, loaded, committed, self._branch(lineage), marker)
        start = min(max(loaded.next_offset, survey.low), survey.high)
        silent_to = min(max(committed, start), survey.high)
        partition = self._over_gap(survey, loaded, start, silent_to, why, marker)
        if committed > survey.high:  # what is missing comes after the replay, and not before it
            partition.gap = Gap(_known_until_ms(loaded, marker), inf)
        return partition

    def _without_checkpoint(
        self, survey: _Survey, marker: Marker, committed: int
    ) -> OwnedPartition:
        lineage = marker.lineage
        first = min(lineage.first_offset, committed)  # a log that lost its end took the offset back
        if committed > survey.high:
            why = f"the committed offset {committed} lies past the log's end"
        elif first < survey.low:
            why = f"no checkpoint is usable and retention has removed offsets below {survey.low}"
        elif lineage.inherited or marker.settings != survey.config.fingerprint():
            if first == committed and not lineage.inherited:
                return self._new_lineage(survey, committed, committed)  # nothing had been learned
            why = "no checkpoint is usable, and there was a command, a gap or a change of settings"
        else:
            empty = PartitionProcessor(survey.origin, survey.config)
            loaded = Loaded(empty, lineage, first, Tally(first), survey.origin.topic_id)
            return _resume(survey, loaded, committed, self._fresh(survey, first), marker)
        start = min(max(first, survey.low), survey.high)
        return self._after_loss(survey, start, min(max(start, committed), survey.high), why)

    def _load_newest(
        self,
        survey: _Survey,
        names: list[CheckpointName],
        is_wanted: Callable[[Lineage], bool] = lambda _: True,
    ) -> Loaded | None:
        loaded = self.archive.load_newest(survey.origin, names, is_wanted)
        if loaded is not None:
            # A file holds no registry's address or password, so replay borrows ours.
            loaded.processor.use_schemas(survey.config.schemas)
        return loaded

    def _go_on_at(self, survey: _Survey, loaded: Loaded, start: int, why: str) -> OwnedPartition:
        """Publish from `start`, with no replay. It is a gap unless the checkpoint is just there."""
        if start == loaded.next_offset:
            return _resume(survey, loaded, start)
        return self._over_gap(survey, loaded, start, start, why)

    def _over_gap(
        self,
        survey: _Survey,
        loaded: Loaded,
        start: int,
        silent_to: int,
        why: str,
        marker: Marker | None = None,
    ) -> OwnedPartition:
        """The state of the checkpoint reads on at `start`."""
        survey.warn(
            f"{why}; going on from the checkpoint at {loaded.next_offset}, "
            f"reading from {start}, and publishing from {silent_to}"
        )
        self.metrics.gaps.inc()
        partition = _resume(survey, loaded, silent_to, marker=marker)
        partition.begin_lineage(self._branch(loaded.lineage))
        partition.gap_from_offset = min(loaded.next_offset, start)
        partition.next_offset, partition.tally, partition.committed_tally = (
            start,
            Tally(start),
            None,
        )
        if start != loaded.next_offset:
            partition.gap = Gap(_known_until_ms(loaded, marker))
        return partition

    def _after_loss(self, survey: _Survey, start: int, silent_to: int, why: str) -> OwnedPartition:
        survey.warn(f"{why}; learning afresh from {start}, and publishing from {silent_to}")
        self.metrics.gaps.inc()
        return self._new_lineage(survey, start, silent_to)

    def _new_lineage(self, survey: _Survey, start: int, silent_to: int) -> OwnedPartition:
        return OwnedPartition(
            PartitionProcessor(survey.origin, survey.config),
            self._fresh(survey, start),
            next_offset=start,
            committed_offset=silent_to,
            lineage_committed=False,
            listed=survey.files,
            tally=Tally(start),
            quiet_from=dict.fromkeys(_PHASES, silent_to),
            end_offset=survey.high,
            saved_offset=start,  # an empty state needs no file
        )

    def _fresh(self, survey: _Survey, start: int) -> Lineage:
        return Lineage(self.new_id(), start, survey.topic.partitions)

    def _branch(self, lineage: Lineage) -> Lineage:
        return replace(lineage, id=self.new_id(), inherited=True)


def _are_related(one: Lineage, other: Lineage) -> bool:
    """A branch keeps every other field of the lineage that it came from."""
    return replace(one, id=other.id, inherited=other.inherited) == other


def _known_until_ms(loaded: Loaded, marker: Marker | None) -> float:
    """The time up to which the checkpoint is known to hold everything that was sent."""
    if marker and marker.heard_until_ms is not None and marker.tally == loaded.tally:
        return marker.heard_until_ms
    saved_ms = loaded.watermark.now_ms if loaded.watermark else -inf
    return saved_ms if saved_ms > -inf else loaded.processor.state.clock.now_ms or 0


def _resume(
    survey: _Survey,
    loaded: Loaded,
    committed: int,
    if_compacted: Lineage | None = None,
    marker: Marker | None = None,
) -> OwnedPartition:
    tally, expected = loaded.tally, marker.tally if marker else None
    if expected is not None and loaded.next_offset <= expected.since_offset:
        tally = Tally(expected.since_offset)
    comparable = expected is not None and expected.since_offset == tally.since_offset
    in_place = loaded.topic_id == survey.origin.topic_id
    told = marker.quiet_from or {} if marker else {}
    quiet_from = {phase: min(told.get(phase, committed), committed) for phase in _PHASES}
    # An ancestor's state lacks a command or new settings, which may have been meant to quiet it.
    is_own = marker is not None and marker.lineage.id == loaded.lineage.id
    return OwnedPartition(
        loaded.processor,
        loaded.lineage,
        next_offset=loaded.next_offset,
        committed_offset=committed,
        lineage_committed=True,
        listed=survey.files,
        tally=tally,
        committed_tally=expected if comparable else None,
        lineage_if_compacted=if_compacted,
        quiet_from=quiet_from,
        untold_phases=frozenset(
            phase for phase in _PHASES if is_own and quiet_from[phase] <= loaded.next_offset
        ),
        end_offset=survey.high,
        saved_offset=loaded.next_offset if in_place else None,
        tracker=WatermarkTracker(loaded.watermark),
    )
