"""Look now and then for what no single record shows: a recreated topic, or a stream split up."""

from collections.abc import Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from itertools import cycle, islice

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import (
    Clock,
    LogUnavailable,
    Lookup,
    PartitionsUnavailable,
)
from okaff_service.runtime.delivery.reporter import Reporter

LOOK_EVERY_S = 10.0
# Messages without a key spread every stream over every partition, so a few ids are enough.
_IDS_SAMPLED = 20
_HOMES_SAMPLED = 6


class TopicCheck:
    """Never blocks. Call it from the thread that changes the partitions."""

    def __init__(self, log: Lookup, executor: Executor, clock: Clock, reporter: Reporter) -> None:
        self._log = log
        self._executor = executor
        self._clock = clock
        self._reporter = reporter
        self._looked_at = clock()
        self._next_home = 0
        self._asking: Future[dict[str, str]] | None = None

    def outdated(self, partitions: Sequence[OwnedPartition]) -> list[PartitionId]:
        """The partitions whose state is under an id that their topic no longer goes by."""
        if self._asking is None and partitions and self._clock() - self._looked_at >= LOOK_EVERY_S:
            self._looked_at = self._clock()
            self._asking = self._executor.submit(self._topic_ids, {p.id.topic for p in partitions})
            self._find_split_stream(partitions)
        if self._asking is None or not self._asking.done():
            return []
        asked, self._asking = self._asking, None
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
        homes = islice(
            cycle(views), self._next_home, self._next_home + min(len(views), _HOMES_SAMPLED)
        )
        self._next_home = (self._next_home + _HOMES_SAMPLED) % len(views)
        sampled = [(s, home) for home in homes for s in views[home].newest(_IDS_SAMPLED)]
        for other, view in views.items():
            for stream, home in sampled:
                if home != other and home.topic == other.topic and stream in view:
                    self._reporter.stream_is_split(stream, (home.number, other.number))
                    return
