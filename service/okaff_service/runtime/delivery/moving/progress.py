"""How a partition's moves stand. None of it is saved, since a restored partition asks again."""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline import Snapshot
from okaff_service.pipeline.moves import Heard, Sighting
from okaff_service.records import Origin, PartitionId, Record
from okaff_service.runtime.delivery.peers import Offer, Receipt


@dataclass(eq=False)
class Inquiry:
    """One round of asking the topic's other partitions about some streams."""

    streams: dict[str, Heard]
    may_wait: bool  # for a partition that does not answer
    began_at: float
    unanswered: set[PartitionId] | None = None  # None until the partitions are known
    coming: set[str] = field(default_factory=set)
    kept: set[str] = field(default_factory=set)
    is_complete: bool = True  # no partition was given up on


@dataclass(eq=False)
class Admission:
    """A decoded batch that has new streams, and waits to hear whether they have a state."""

    records: list[Record]
    decoded: Decoded
    decoded_for: tuple[object, str]  # the processor and its lineage, with which it stays valid
    new: dict[str, Sighting]
    awaited: set[str]
    began_at: float
    inquiry: Inquiry
    # No record from this offset on may be read yet.
    barrier: int
    # If others want streams meanwhile, all the waiting records are scanned for theirs.
    scanned: dict[str, Sighting] = field(default_factory=dict)
    scanned_until: int = 0
    scanned_ms: int = -1  # the newest timestamp there


@dataclass(eq=False)
class Request:
    """A stream that is wanted elsewhere. It goes once what was sent before has been read."""

    to: PartitionId
    heard: Heard | None  # there; None for an operator's command
    end_offset: int | None = None


class Arrival(NamedTuple):
    """An offer whose payload has been verified."""

    offer: Offer
    source: Origin
    snapshot: Snapshot


@dataclass
class MoveProgress:
    admission: Admission | None = None
    # The streams here that another partition may have too, each with its `Heard.first_ms`.
    unchecked: dict[str, int] = field(default_factory=dict)
    recheck: Inquiry | None = None
    requests: dict[str, Request] = field(default_factory=dict)  # by a stream's name
    # By a transfer's id. The last has what its target said of it, and when to offer it again.
    arrivals: dict[str, Arrival] = field(default_factory=dict)
    unusable: set[str] = field(default_factory=set)
    receipts: dict[str, tuple[Receipt, float]] = field(default_factory=dict)
    # When its latest change ended, and for how long it is then to make none.
    changed_at: float = -inf
    rest_s: float = 0.0

    def is_done(self, transfer_id: str) -> bool:
        return transfer_id in self.receipts and self.receipts[transfer_id][0] == "done"
