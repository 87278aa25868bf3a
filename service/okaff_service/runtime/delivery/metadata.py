"""The note stored with each committed offset."""

from typing import Self

from pydantic import BaseModel, ValidationError

from okaff_service.runtime.checkpoints.format import Lineage, RecordCount


class OffsetMetadata(BaseModel, frozen=True):
    """Says which state the offset belongs to. Unknown fields are ignored, so it can grow."""

    topic_id: str
    lineage: Lineage
    settings: str  # the config's fingerprint
    owner: str  # the HTTP address of the worker that committed
    tally: RecordCount | None = None  # earlier releases kept none
    # By phase, the offset from which no such alarm has been published. Earlier releases kept none.
    quiet_from: dict[str, int] | None = None
    # Everything sent before this time has been read. A next owner that lags judges silence by it.
    heard_until_ms: int | None = None
    # Everything below the offset had arrived by this time, which dates what a next owner replays.
    arrived_by_ms: int | None = None

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None if something else committed the offset, such as an operator's reset."""
        try:
            return cls.model_validate_json(text)
        except ValidationError:
            return None
