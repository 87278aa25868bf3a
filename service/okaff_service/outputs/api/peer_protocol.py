"""What workers send to each other under /peer/. Only workers of one release need to agree on it.

A worker answers a query from its own partitions alone, with a *partial* result. The worker that was
asked by the user merges the partials.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Generic, Literal, Self, TypeVar

from pydantic import Field, model_validator

from okaff_core.results import Severity
from okaff_service.events import AlarmEvent, Contract
from okaff_service.outputs.api.models import EpisodeSummary, Status, StreamDetail
from okaff_service.pipeline import Action
from okaff_service.pipeline.view import EpisodeKind
from okaff_service.records import PartitionId


@dataclass(frozen=True)
class Scope:
    """The partitions that a query is about. None sets no limit."""

    topic: str | None = None
    partitions: frozenset[PartitionId] | None = None

    def __contains__(self, partition: PartitionId) -> bool:
        return self.topic in (None, partition.topic) and (
            self.partitions is None or partition in self.partitions
        )


class PeerQuery(Contract):
    """The parameter that tells a peer which of its partitions to answer for."""

    partitions: list[str]
    """Each is TOPIC:NUMBER:NUMBER..., which keeps the URL short when there are many."""

    @classmethod
    def of(cls, partitions: Iterable[PartitionId]) -> Self:
        numbers = defaultdict(list)
        for topic, number in partitions:
            numbers[topic].append(str(number))
        return cls(partitions=[":".join([topic, *own]) for topic, own in numbers.items()])

    def scope(self) -> Scope:
        named = frozenset(
            PartitionId(topic, int(number))
            for topic, *numbers in (text.split(":") for text in self.partitions)
            for number in numbers
            if number.isdecimal() and len(number) < 10
        )
        return Scope(partitions=named)


class Coverage(Contract):
    """What a partial result speaks for."""

    group: str
    partitions: list[tuple[PartitionId, str]]
    """Those in the scope that are live on the worker, each with the id of its topic."""
    stale_reason: str | None

    def partition_ids(self) -> set[PartitionId]:
        return {partition for partition, _ in self.partitions}


class Partial(Contract):
    coverage: Coverage


AnyPartial = TypeVar("AnyPartial", bound=Partial)
AnyDetail = TypeVar("AnyDetail", bound=StreamDetail)


class StreamColumns(Contract):
    """Streams' summaries by column, since a late page needs thousands from each peer."""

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
    def _have_one_length(self) -> Self:
        if len({len(column) for _, column in self}) > 1:
            raise ValueError("the columns differ in length")
        return self


class StreamsPartial(Partial):
    columns: StreamColumns
    """The first `offset` + `limit` that match."""
    total: int
    statuses: dict[Status, int]


class StreamPartial(Partial, Generic[AnyDetail]):
    found: list[AnyDetail]
    """There are several if the id is on several partitions."""


class LocationsPartial(Partial):
    locations: list[PartitionId]
    """The partitions that know a stream, even if it has been evicted or has only lost alerts."""


class EpisodesPartial(Partial):
    episodes: list[EpisodeSummary]
    """The first `offset` + `limit` that match."""
    total: int
    kinds: dict[EpisodeKind, int]
    severities: dict[Severity, int]


RaisedAlarm = tuple[datetime | None, AlarmEvent]
"""An alarm, after the Kafka timestamp of the record that raised it."""


class AlarmsPartial(Partial):
    alarms: list[RaisedAlarm]
    lost_until: datetime | None
    """When the latest alarm that is no longer kept was raised."""


class PeerCommand(Contract):
    """A command on its way to the owner of the stream's partition."""

    group: str
    partition: PartitionId
    action: Action
    stream: str


class PeerCommandResult(Contract):
    outcome: Literal["changed", "unchanged", "unknown", "failed"]
    detail: str = Field(max_length=10_000)
