"""What workers say to each other. Unknown fields are ignored and new ones have defaults, so that
releases can mix.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Literal, Self, TypeVar

from pydantic import Field, model_validator

from okaff_core.results import Severity
from okaff_service.events import AlarmEvent, Contract
from okaff_service.outputs.api.models import (
    EpisodeSummary,
    Place,
    Status,
    StreamDetail,
    StreamSummary,
)
from okaff_service.pipeline import Action
from okaff_service.pipeline.view import EpisodeKind
from okaff_service.records import PartitionId


@dataclass(frozen=True)
class Scope:
    """The partitions that a question is about."""

    topic: str | None = None
    numbers: frozenset[int] | None = None
    partitions: frozenset[PartitionId] | None = None

    def __contains__(self, partition: PartitionId) -> bool:
        return (
            self.topic in (None, partition.topic)
            and (self.numbers is None or partition.number in self.numbers)
            and (self.partitions is None or partition in self.partitions)
        )


class Scoped(Contract):
    """A scope in a query. A worker that knows of one topic alone gives and reads only numbers."""

    partition: list[int]
    of: list[str] = Field(default_factory=list)
    """Each is TOPIC:NUMBER:NUMBER..."""

    @staticmethod
    def parameters(partitions: Iterable[PartitionId]) -> dict[str, Any]:
        by_topic = defaultdict(list)
        for topic, number in partitions:
            by_topic[topic].append(number)
        return {
            "partition": sorted({n for numbers in by_topic.values() for n in numbers}),
            "of": [":".join([topic, *map(str, numbers)]) for topic, numbers in by_topic.items()],
        }

    def scope(self) -> Scope:
        if not self.of:
            return Scope(numbers=frozenset(self.partition))
        named = frozenset(
            PartitionId(topic, int(number))
            for topic, *numbers in (text.split(":") for text in self.of)
            for number in numbers
            if number.isdecimal() and len(number) < 10
        )
        return Scope(partitions=named)


class Covered(Place):
    topic_id: str | None


class Share(Contract):
    """One worker's part of an answer."""

    group: str
    covered: list[Covered] | None = None
    """Those that it speaks for: the ones asked about that are live on it."""
    topic_id: str | None
    partitions: list[int]
    """These two say the same to a worker that knows of one topic alone."""
    stale_reason: str | None = None


class StreamTable(Contract):
    """Summaries by column, since thousands cross between workers for a page of a hundred."""

    id: list[str]
    status: list[Status]
    count: list[int]
    statistic: list[float]
    forgetting_factor: list[float]
    score: list[float]
    seen_ms: list[int]
    partition: list[int]
    topic: list[str]

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("the columns differ in length")
        return self


class StreamsShare(Share):
    """The first `offset` + `limit` that match: as a `table` if one was asked for."""

    streams: list[StreamSummary]
    table: StreamTable | None = None
    total: int
    statuses: dict[Status, int] = Field(default_factory=dict)


AnyDetail = TypeVar("AnyDetail", bound=StreamDetail)


class StreamShare(Share, Generic[AnyDetail]):
    found: list[AnyDetail]


class HomesShare(Share):
    homes: list[Place]
    """Where a stream is known, if only as one that fell silent and was evicted."""


class EpisodesShare(Share):
    episodes: list[EpisodeSummary]
    """The first `offset` + `limit` that match."""
    total: int
    kinds: dict[EpisodeKind, int]
    severities: dict[Severity, int]


class AlarmsShare(Share):
    alarms: list[AlarmEvent]
    raised_at: list[datetime | None] = Field(default_factory=list)
    lost_until: datetime | None = None


AnyShare = TypeVar("AnyShare", bound=Share)


class Order(Place):
    """A command, on its way to the owner of the stream's partition."""

    group: str
    action: Action
    stream: str


class Receipt(Contract):
    outcome: Literal["changed", "unchanged", "unknown", "failed"]
    detail: str = Field(max_length=10_000)
