"""Decide what state a newly assigned partition starts from, and how far it must replay."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

from okaff_service.checkpoints.archive import Archive, Loaded
from okaff_service.checkpoints.format import Lineage, Tally
from okaff_service.checkpoints.store import CheckpointName
from okaff_service.delivery.hearing import Ear, Hearing
from okaff_service.delivery.marker import Marker
from okaff_service.delivery.partition import OwnedPartition
from okaff_service.delivery.ports import Lookup, Topic
from okaff_service.delivery.recipes import Recipes
from okaff_service.detection import PartitionProcessor, Recipe
from okaff_service.metrics import Metrics
from okaff_service.records import Origin, PartitionId

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Survey:
    origin: Origin
    recipe: Recipe
    topic: Topic
    low: int
    high: int
    files: list[CheckpointName]

    def warn(self, text: str) -> None:
        logger.warning("%s: %s", self.origin.partition_id, text)


@dataclass(frozen=True)
class Restorer:
    log: Lookup
    archive: Archive
    recipes: Recipes
    start_from: str
    new_id: Callable[[], str]
    metrics: Metrics

    def restore(self, topic: Topic, number: int, *, recreated: bool) -> OwnedPartition:
        """Changes nothing outside. After `LogUnavailable` or OSError, try again later.

        `recreated` says that this worker has known the topic under another id.
        """
        committed = self.log.committed(PartitionId(topic.name, number))
        marker = Marker.parse(committed.metadata) if committed else None
        if marker is not None and not topic.has_id:
            # During an upgrade, some brokers know the id and some do not.
            topic = replace(topic, id=marker.topic_id)
        origin = topic.origin(number)
        low, high = self.log.bounds(origin.partition_id)
        files = self.archive.names(origin)
        survey = _Survey(origin, self.recipes(topic.name), topic, low, high, files)
        if committed is None:
            return self._without_offset(survey, recreated)

        if marker is None:
            start = min(max(committed.offset, low), high)
            if survey.files and start > 0:  # so there was a state, and it cannot be rebuilt
                self.metrics.gaps.inc()
            survey.warn(f"its offset was set from outside; learning afresh from {start}")
            return self._new_lineage(survey, start, start)
        if not topic.may_be(marker.topic_id):
            return self._after_recreation(survey)
        if committed.offset > high:
            why = f"the committed offset {committed.offset} lies past the log's end"
            return self._after_gap(survey, high, high, why)
        partition = self._continue_lineage(survey, marker, committed.offset)
        partition.previous_owner = marker.owner
        if marker.heard_until_ms is not None and partition.lineage == marker.lineage:
            partition.ear = Ear(Hearing(marker.heard_until_ms))
        return partition

    def _without_offset(self, survey: _Survey, recreated: bool) -> OwnedPartition:
        # With no offset to say so, files from before the topic had an id may not be this topic's.
        own = [name for name in survey.files if name.topic_id == survey.origin.topic_id]
        usable = [name for name in own if survey.low <= name.next_offset <= survey.high]
        loaded = self._load_newest(survey, usable)
        if loaded is not None:
            survey.warn(
                f"the group has no offset; resuming from the checkpoint at {loaded.next_offset}, "
                "so alarms may repeat with their old ids"
            )
            return _resume(survey, loaded, loaded.next_offset, None)
        if survey.files:  # so the group is not new
            why = "the group has no offset and no checkpoint is usable"
            return self._after_gap(survey, survey.low, survey.low, why)
        if recreated:
            return self._after_recreation(survey)
        owed = survey.topic.appeared or self._was_added(survey)
        start = survey.low if owed or self.start_from == "earliest" else survey.high
        return self._new_lineage(survey, start, start)

    def _after_recreation(self, survey: _Survey) -> OwnedPartition:
        return self._after_gap(survey, survey.low, survey.low, "the topic has been recreated")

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
        usable = [
            name
            for name in survey.files
            if name.lineage_id == lineage.id and survey.low <= name.next_offset <= committed
        ]
        loaded = self._load_newest(survey, usable)
        if loaded is not None:
            return _resume(survey, loaded, committed, marker.tally)

        if lineage.first_offset < survey.low:
            why = f"no checkpoint is usable and retention has removed offsets below {survey.low}"
        elif lineage.inherited or marker.settings != survey.recipe.fingerprint():
            if lineage.first_offset == committed and not lineage.inherited:
                return self._new_lineage(survey, committed, committed)  # nothing had been learned
            why = "no checkpoint is usable and the settings have changed"
        else:
            empty = PartitionProcessor(survey.origin, survey.recipe)
            first = lineage.first_offset
            loaded = Loaded(empty, lineage, first, Tally(first), survey.origin.topic_id)
            return _resume(survey, loaded, committed, marker.tally)
        start = max(lineage.first_offset, survey.low)
        return self._after_gap(survey, start, max(start, committed), why)

    def _load_newest(self, survey: _Survey, names: list[CheckpointName]) -> Loaded | None:
        loaded = self.archive.load_newest(survey.origin, names)
        if loaded is not None:
            # A file holds no registry's address or password, so replay borrows ours.
            loaded.processor.use_schemas(survey.recipe.schemas)
        return loaded

    def _after_gap(self, survey: _Survey, start: int, silent_to: int, why: str) -> OwnedPartition:
        survey.warn(f"{why}; learning afresh from {start}, and publishing from {silent_to}")
        self.metrics.gaps.inc()
        return self._new_lineage(survey, start, silent_to)

    def _new_lineage(self, survey: _Survey, start: int, silent_to: int) -> OwnedPartition:
        return OwnedPartition(
            PartitionProcessor(survey.origin, survey.recipe),
            Lineage(self.new_id(), start, survey.topic.partitions),
            next_offset=start,
            committed_offset=silent_to,
            lineage_committed=False,
            listed=survey.files,
            tally=Tally(start),
            end_offset=survey.high,
            saved_offset=start,  # an empty state needs no file
        )


def _resume(
    survey: _Survey, loaded: Loaded, committed: int, expected: Tally | None
) -> OwnedPartition:
    tally = loaded.tally
    if expected is not None and loaded.next_offset <= expected.since_offset:
        tally = Tally(expected.since_offset)
    comparable = expected is not None and expected.since_offset == tally.since_offset
    in_place = loaded.topic_id == survey.origin.topic_id
    return OwnedPartition(
        loaded.processor,
        loaded.lineage,
        next_offset=loaded.next_offset,
        committed_offset=committed,
        lineage_committed=True,
        listed=survey.files,
        tally=tally,
        committed_tally=expected if comparable else None,
        end_offset=survey.high,
        saved_offset=loaded.next_offset if in_place else None,
    )
