"""Check now and then for a topic that was recreated, and for a stream on several partitions."""

from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import suppress
from itertools import cycle, islice

from okaff_service.records import PartitionId
from okaff_service.runtime.background import PeriodicTask
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import (
    Clock,
    LogUnavailable,
    Lookup,
    PartitionsUnavailable,
)
from okaff_service.runtime.delivery.reporter import Reporter

LOOK_EVERY_S = 10.0
"""The seconds between checks, and so about the longest that a recreated topic goes unnoticed."""

_IDS_SAMPLED = 20
"""Stream ids sampled from a partition. A few will do, as unkeyed messages spread every stream."""

_PARTITIONS_SAMPLED = 6
"""Partitions sampled in one check. They are taken in rotation, to bound the cost of a check."""


class TopicCheck:
    """Never blocks. Call it from the thread that changes the partitions."""

    def __init__(self, log: Lookup, executor: Executor, clock: Clock, reporter: Reporter) -> None:
        self._log = log
        self._executor = executor
        self._reporter = reporter
        self._next_sampled = 0
        self._task = PeriodicTask[dict[str, str]](LOOK_EVERY_S, clock)
        self._task.postpone()  # a restore has only just read the topics' ids

    def outdated(self, partitions: Sequence[OwnedPartition]) -> list[PartitionId]:
        """The partitions whose state was made under an id that their topic no longer has."""
        names = {partition.id.topic for partition in partitions}
        if names and self._task.start_if_due(lambda: self._executor.submit(self._topic_ids, names)):
            self._find_split_stream(partitions)
        if (asked := self._task.take_finished()) is None:
            return []
        try:
            ids = asked.result()
        except LogUnavailable:
            return []  # the reader reports a lost broker
        origins = (partition.processor.origin for partition in partitions)
        return [o.partition_id for o in origins if ids.get(o.topic, o.topic_id) != o.topic_id]

    def _topic_ids(self, names: set[str]) -> dict[str, str]:
        topics = []
        for name in sorted(names):
            with suppress(PartitionsUnavailable):  # the log reports it, and leaves it out
                topics.append(self._log.topic(name))
        return {topic.name: topic.id for topic in topics if topic.has_id}

    def _find_split_stream(self, partitions: Sequence[OwnedPartition]) -> None:
        views = {p.id: p.streams() for p in partitions}
        sources = islice(
            cycle(views),
            self._next_sampled,
            self._next_sampled + min(len(views), _PARTITIONS_SAMPLED),
        )
        self._next_sampled = (self._next_sampled + _PARTITIONS_SAMPLED) % len(views)
        sampled = [(s, source) for source in sources for s in views[source].newest(_IDS_SAMPLED)]
        for other, view in views.items():
            for stream, source in sampled:
                if source != other and source.topic == other.topic and stream in view:
                    self._reporter.stream_is_split(stream, (source.number, other.number))
                    return
