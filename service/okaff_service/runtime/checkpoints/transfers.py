"""What a partition remembers of streams on their way to it or from it.

It is saved beside the state, and changes only together with the lineage. No record changes it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from okaff_service.pipeline.snapshot import Arrays
from okaff_service.records import PartitionId

ARRAYS_FOLDER = "transfers/"


@dataclass(frozen=True)
class Transfer:
    """Streams that have left a partition. Until another has committed them, this is their state."""

    id: str
    to: PartitionId
    ids: Mapping[str, str]  # by the id that each had, the one that it is to have
    names: frozenset[str]  # by which other partitions will ask for them
    at_ms: float
    payload: bytes = field(repr=False)  # a checkpoint of just these streams


@dataclass(frozen=True, eq=False)
class Transfers:
    outgoing: tuple[Transfer, ...] = ()
    # The ids of the latest transfers that it has taken in, since one may be offered again.
    received: tuple[str, ...] = ()
    # When each stream left that may have had an alert, which is now another partition's to end.
    departed_ms: Mapping[str, float] = field(default_factory=dict)
    # When an operator gave each of these ids' streams another. Its sensor may use it a while more.
    retired_ms: Mapping[str, float] = field(default_factory=dict)

    def save(self) -> tuple[dict[str, Any], Arrays]:
        data = {
            "outgoing": [
                [t.id, t.to, dict(t.ids), sorted(t.names), t.at_ms] for t in self.outgoing
            ],
            "received": self.received,
            "departed_ms": dict(self.departed_ms),
            "retired_ms": dict(self.retired_ms),
        }
        payloads = {ARRAYS_FOLDER + t.id: np.frombuffer(t.payload, np.uint8) for t in self.outgoing}
        return data, payloads

    @classmethod
    def load(cls, data: dict[str, Any], arrays: Arrays) -> Self:
        """It takes its own arrays out of `arrays`."""
        outgoing = []
        for own_id, to, ids, names, at_ms in data["outgoing"]:
            payload = arrays.pop(ARRAYS_FOLDER + own_id).tobytes()
            outgoing.append(
                Transfer(own_id, PartitionId(*to), ids, frozenset(names), at_ms, payload)
            )
        return cls(
            tuple(outgoing), tuple(data["received"]), data["departed_ms"], data["retired_ms"]
        )
