"""The JSON that is stored as the metadata of each committed offset."""

from typing import Self

from pydantic import BaseModel, ValidationError

from okaff_service.runtime.checkpoints.format import Lineage, RecordCount


class OffsetMetadata(BaseModel, frozen=True):
    """Says which state the offset belongs to.

    The field names are stored in Kafka and must not change. Unknown fields are ignored, and those
    with a default are missing from what earlier releases stored.
    """

    topic_id: str
    lineage: Lineage
    settings: str  # the config's fingerprint
    owner: str  # the HTTP address of the worker that committed
    # How many records the state had read, by which a replay sees that some have been removed.
    tally: RecordCount | None = None
    # By phase, the offset from which no such alarm has been published.
    quiet_from: dict[str, int] | None = None
    # Everything sent before this time has been read. The next owner judges silence by it until it
    # has caught up.
    heard_until_ms: int | None = None
    # Everything below the offset had arrived by this time, which dates what a next owner replays.
    arrived_by_ms: int | None = None
    # The owner moves streams only for a caller that knows this, and so can read the offsets.
    peer_key: str | None = None
    # About the Kafka timestamp of the latest records read, by which partitions keep in step.
    clock_ms: int | None = None

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None if something else committed the offset, such as an operator's reset."""
        try:
            return cls.model_validate_json(text)
        except ValidationError:
            return None
