"""What one partition's forwarding needs outside its state. None of it is saved."""

from collections import deque
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from okaff_service.pipeline.groups.forwarding import Outgoing
from okaff_service.pipeline.groups.records import Release


class Sent(NamedTuple):
    """The readings that one step has forwarded."""

    clock_ms: float  # the partition's clock afterwards
    at_ms: float
    bulk: int


@dataclass
class ForwardingGate:
    """The worker's `Repartitioner` sets it, and the partition's next batch obeys it."""

    # Of an input partition. It is paused while it may read no records.
    most_records: float = inf
    stops_at_unkeyed: bool = False  # then a reading with no key needs the topic first
    has_stopped: bool = False
    outgoing: list[Outgoing] = field(default_factory=list)
    records_read: int = 0  # those that gave `outgoing`
    bulk_a_record: float = 1.0
    ahead: deque[Sent] = field(default_factory=deque)  # what slower partitions have yet to reach

    # Of a repartition topic's partition: when it had read up to each offset, oldest first.
    read_at: deque[tuple[float, int]] = field(default_factory=deque)
    settled: tuple[float, int] = (0, 0)  # the latest of those by which all inputs had forwarded
    released: tuple[Release, int] | None = None  # its latest, and the offset that it had reached

    @property
    def is_open(self) -> bool:
        return self.most_records >= 1 and not self.has_stopped
