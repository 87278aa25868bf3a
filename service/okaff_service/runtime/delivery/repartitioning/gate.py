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

    # These fields are for an input partition, which is paused while `most_records` is below 1.
    most_records: float = inf
    # If set, a reading with no key stops the partition until it can forward such readings.
    stops_at_unkeyed: bool = False
    has_stopped: bool = False
    outgoing: list[Outgoing] = field(default_factory=list)
    records_read: int = 0  # those that gave `outgoing`
    bulk_a_record: float = 1.0
    ahead: deque[Sent] = field(default_factory=deque)  # what slower partitions have yet to reach

    # The rest are for a partition of a repartition topic.
    # This holds when it had read up to each offset, oldest first.
    read_at: deque[tuple[float, int]] = field(default_factory=deque)
    settled: tuple[float, int] = (0, 0)  # the latest of those by which all inputs had forwarded
    # Its latest `Release` and its offset at that time, so that the same one is not written twice.
    released: tuple[Release, int] | None = None

    @property
    def is_open(self) -> bool:
        return self.most_records >= 1 and not self.has_stopped
