"""What a worker needs of the group's other workers, and what they say to each other.

HTTP implements `Peers`, and so can calls in memory. Only workers of one release need to agree.
"""

from collections.abc import Mapping
from concurrent.futures import Future
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.directory import Owners


class PeerUnavailable(Exception):
    """Its text ends a sentence about the other worker, which may or may not have acted."""


class PeerRefuses(PeerUnavailable):
    """It is not trusted, or may not be asked. That will last, so nothing should wait for it."""


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Question(_Message):
    """Do these partitions have any of these streams, which the asker has records of?"""

    asker: PartitionId
    input_topic: str
    partitions: list[PartitionId]
    streams: Mapping[str, tuple[int, int]]  # by name, the fields of `Heard` on the asker
    is_forwarded: bool = False  # the asker has just got their first readings from input partitions


class Answer(_Message):
    partitions: list[PartitionId]  # those that are live, and that it so speaks for
    coming: list[str]  # the asker should wait for these streams' state
    kept: list[str]  # these are there too, and stay for now


class Offer(_Message):
    """A `Transfer`. It is repeated until it is done, with the payload only when that is wanted."""

    id: str
    to: PartitionId
    ids: dict[str, str] = {}
    at_ms: float = 0
    payload: bytes | None = None


Receipt = Literal["absent", "wanted", "queued", "done", "unusable"]
"""The partition is not live there; it lacks the payload; has it; has committed it; or cannot."""


class Call(_Message):
    sender: str = ""  # the address of a worker that has no partition, and so is in no offset
    questions: list[Question] = []
    offers: list[Offer] = []


class Reply(_Message):
    """It has an entry for each of the call's, in order."""

    answers: list[Answer]
    receipts: list[Receipt]


class Address(NamedTuple):
    url: str
    key: str


class LineageFiles(_Message):
    """Names a lineage's checkpoints. Only those who can read the group's offsets know its id."""

    topic_id: str
    partition: int
    lineage_id: str


class FileList(_Message):
    files: list[tuple[CheckpointName, int]]  # each with its size in bytes
    is_stopping: bool


class Peers:
    """As it stands, this is a worker that knows of no others. Any thread may call."""

    key: str | None = None
    """It goes into the offsets' metadata, and a call must carry it."""
    patience_s = 30.0
    """For how long a batch or a restore waits for another worker."""

    def owners(self) -> Future[Owners]:
        """It may fail with `LogUnavailable`."""
        known = Future[Owners]()
        known.set_result(Owners([], {}))
        return known

    def call(self, address: Address, call: Call) -> Future[Reply]:
        """It ends within seconds, and may fail with `PeerUnavailable`."""
        refused = Future[Reply]()
        refused.set_exception(PeerRefuses("cannot be asked"))
        return refused

    # These two may block, and raise `PeerUnavailable`.

    def files(self, url: str, lineage: LineageFiles) -> FileList:
        raise PeerRefuses("cannot be asked")

    def read(self, url: str, name: CheckpointName, size_bytes: int) -> bytes:
        raise PeerRefuses("cannot be asked")
