"""The checkpoint file format.

    8 bytes   OKAFFCKP
    32 bytes  SHA-256 of everything after it
    4 bytes   format version, little-endian
    8 bytes   length of the header
    header    JSON: topic id and name, partition, lineage, next offset, record count, watermark,
              transfers, the state's plain data, and the name, type and shape of each array
    arrays    their bytes in C order, one after another

The arrays are bare so that neither writing nor reading copies them: a copy holds Python's
interpreter lock, and so would stop detection.

The first three fields stay in place in every version, so that damage is never taken for a file
from a newer release.
"""

import json
import struct
from bisect import bisect_left
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_service.pipeline import Snapshot
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.records import Record
from okaff_service.runtime.checkpoints.migrations import VERSION, migrated
from okaff_service.runtime.checkpoints.transfers import Transfers

MAGIC = b"OKAFFCKP"
_CHECKED_FROM = len(MAGIC) + sha256().digest_size
_PREAMBLE = struct.Struct("<IQ")


class DamagedCheckpoint(Exception):
    """The bytes are not those that were written."""


class NewerCheckpoint(Exception):
    """The file is sound, but only a newer release can read it."""


@dataclass(frozen=True)
class Lineage:
    """One unbroken history of a partition's state."""

    id: str
    first_offset: int
    # How many partitions the topic had then, which tells a partition added later from a new group.
    partitions: int
    # It began with state carried over from other settings, which replay alone cannot rebuild.
    # `first_offset` is then its ancestor's, so that relearning still counts every reading.
    inherited: bool = False
    # The id of its first ancestor, which a branch made with `replace` keeps. A partition whose root
    # has changed has lost its state. Earlier releases kept none, so it is left out of comparisons.
    root: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", self.root or self.id)


@dataclass(frozen=True)
class RecordCount:
    """How many records a state has read from an offset on.

    It shows when compaction has removed records from a replay. Offsets cannot, since transactions
    leave holes too.
    """

    since_offset: int
    records: int = 0

    def after(self, records: list[Record]) -> "RecordCount":
        earlier = bisect_left(records, self.since_offset, key=itemgetter(0))
        return RecordCount(self.since_offset, self.records + len(records) - earlier)


@dataclass(frozen=True)
class Checkpoint:
    topic_id: str
    partition: int
    lineage: Lineage
    next_offset: int
    snapshot: Snapshot
    record_count: RecordCount | None = None  # earlier releases kept none
    topic: str | None = None  # its name, which is only for people
    watermark: Watermark | None = None  # when its records arrived; earlier releases kept none
    is_migrated: bool = False  # it was read from a file in an earlier format
    transfers: Transfers = field(default_factory=Transfers)


def encode(checkpoint: Checkpoint) -> list[memoryview]:
    """The file's bytes in pieces, most of them views of the snapshot."""
    transfers, payloads = checkpoint.transfers.save()
    arrays = checkpoint.snapshot.arrays | payloads
    lineage = asdict(checkpoint.lineage)
    # The root is stored beside the lineage, whose own fields are the same in every version.
    root = lineage.pop("root")
    header = json.dumps(
        {
            "topic_id": checkpoint.topic_id,
            "topic": checkpoint.topic,
            "partition": checkpoint.partition,
            "lineage": lineage,
            "lineage_root": root,
            "next_offset": checkpoint.next_offset,
            "tally": checkpoint.record_count and asdict(checkpoint.record_count),
            "watermark": checkpoint.watermark and checkpoint.watermark.to_json(),
            "transfers": transfers,
            "state": checkpoint.snapshot.data,
            "arrays": [[name, array.dtype.str, array.shape] for name, array in arrays.items()],
        }
    ).encode()
    pieces = [
        memoryview(_PREAMBLE.pack(VERSION, len(header))),
        memoryview(header),
        *(array.ravel().view(np.uint8).data for array in arrays.values()),
    ]
    checksum = sha256()
    for piece in pieces:
        checksum.update(piece)
    return [memoryview(MAGIC + checksum.digest()), *pieces]


def verify(data: bytes) -> None:
    """Raise `DamagedCheckpoint` or `NewerCheckpoint` unless this release can read the bytes."""
    if not data.startswith(MAGIC) or len(data) < _CHECKED_FROM + _PREAMBLE.size:
        raise DamagedCheckpoint("it does not begin as a checkpoint does")
    if sha256(memoryview(data)[_CHECKED_FROM:]).digest() != data[len(MAGIC) : _CHECKED_FROM]:
        raise DamagedCheckpoint("its checksum is wrong")
    version, _ = _PREAMBLE.unpack_from(data, _CHECKED_FROM)
    if version > VERSION:
        raise NewerCheckpoint(f"its format is version {version}; this release reads {VERSION}")


def decode(data: bytes) -> Checkpoint:
    """Migrated if it is old. Raises as `verify` does. The arrays are read-only views of `data`."""
    verify(data)
    header_start = _CHECKED_FROM + _PREAMBLE.size
    version, header_bytes = _PREAMBLE.unpack_from(data, _CHECKED_FROM)
    header_end = header_start + header_bytes
    try:
        header = json.loads(data[header_start:header_end])
        arrays = _arrays(header["arrays"], memoryview(data)[header_end:])
        transfers = Transfers.load(own, arrays) if (own := header.get("transfers")) else Transfers()
        snapshot = migrated(Snapshot(header["state"], arrays), version)
        lineage = Lineage(**header["lineage"], root=header.get("lineage_root", ""))
        record_count = RecordCount(**header["tally"]) if header.get("tally") else None
        watermark = Watermark.from_json(saved) if (saved := header.get("watermark")) else None
        place = header["topic_id"], header["partition"], lineage, header["next_offset"]
        topic, is_migrated = header.get("topic"), version < VERSION
        return Checkpoint(*place, snapshot, record_count, topic, watermark, is_migrated, transfers)
    except (ValueError, LookupError, TypeError) as error:
        raise DamagedCheckpoint(f"its contents are malformed: {error!r}") from error


def _arrays(layout: list[Any], data: memoryview) -> dict[str, NDArray[Any]]:
    arrays, start = {}, 0
    for name, dtype, shape in layout:
        # NumPy refuses to make Python objects from a buffer, so a file cannot hold code.
        arrays[name] = np.frombuffer(data, dtype, prod(shape), start).reshape(shape)
        start += arrays[name].nbytes
    return arrays
