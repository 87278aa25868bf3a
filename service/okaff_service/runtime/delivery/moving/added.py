"""Producers may use a topic's new partitions before the group reads them.

The streams that they send there would be missed where they were. So the time until every partition
has an owner counts as an outage, for all of that input topic's.
"""

from collections import Counter

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.directory import Owners
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Ports, Topic

_MOVING_MS = 10_000
"""The outage goes on for so long, while the new owners ask for their streams."""

_LONGEST_MS = 300_000
"""A partition that has no owner after so long is in trouble, and holds back no more silences."""


class AddedPartitions:
    """It is true while some have no owner. A new repartition topic counts too."""

    def __init__(self, ports: Ports) -> None:
        self._ports = ports
        # Both are by input topic: its partitions, and since when some have been new.
        self._counts: dict[str, int] = {}
        self._since_ms: dict[str, float] = {}

    def __bool__(self) -> bool:
        return bool(self._since_ms)

    def note(self, topics: list[Topic]) -> None:
        """Take a description of all the topics."""
        counts, at_start = Counter[str](), Counter[str]()
        for topic in topics:
            name = topic.origin(0).input_topic
            counts[name] += topic.partitions
            if name not in self._counts:
                at_start[name] += sum(map(self._is_old, topic.partition_ids()))
        for name, count in counts.items():
            if 0 < self._counts.get(name, at_start[name]) < count:
                self._since_ms.setdefault(name, self._ports.wall_clock() * 1e3)
        self._counts |= counts

    def hold_back_silence(self, live: list[OwnedPartition], owners: Owners) -> None:
        now_ms = self._ports.wall_clock() * 1e3
        for name, since_ms in list(self._since_ms.items()):
            own = [p for p in live if p.processor.origin.input_topic == name]
            for tracker in (partition.tracker for partition in own):
                tracker.watermark = tracker.watermark.with_outages((since_ms, now_ms + _MOVING_MS))
            owned = {key for key in owners.urls if owners.input_topic(key) == name}
            is_read = len(owned.union(partition.id for partition in own)) >= self._counts[name]
            if is_read or now_ms - since_ms > _LONGEST_MS:
                del self._since_ms[name]

    def _is_old(self, partition: PartitionId) -> bool:
        return not self._ports.log.has_appeared(partition)
