"""Put a query to this worker and to the owners of the other partitions.

Each worker answers from its own live partitions with a *partial* result, and the worker that the
user asked merges them. Only workers of one release need to agree on what they send each other.

Every owner is asked, and no key is hashed to find its partition, since producers differ in how they
do that. Each partition is asked of one worker only, so one that changes hands is not counted twice.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any, Generic, TypeVar

from starlette.concurrency import run_in_threadpool

from okaff_service.events import Contract
from okaff_service.outputs.api.access.throttle import Throttle
from okaff_service.outputs.api.models import GroupList, Place
from okaff_service.outputs.api.peer_client import PeerClient
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.http_call import CallFailed
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.directory import Directory, Owners
from okaff_service.runtime.delivery.ports import Clock, LogUnavailable
from okaff_service.runtime.delivery.view import PartitionView, WatchedWorker, live_partitions

STALE_AFTER_S = 3.0
"""An answer this old is marked as stale: the broker is asked each second, and a step takes less."""
FAR_BEHIND_S = 60.0
"""A worker with a backlog is marked as stale only once it is this far behind."""
_FORWARDED_STALE_AFTER_S = 5 * STALE_AFTER_S
"""A repartition topic's time rests on several of the broker's answers in a row, so it is older."""
_OWNERS_TIMEOUT_S = 1.0
"""If Kafka takes longer to name the owners, those that it named last time are asked."""

Parameters = TypeVar("Parameters")
Partial = TypeVar("Partial")


@dataclass(frozen=True)
class Query(Generic[Parameters, Partial]):
    """A question that every worker answers at /peer/`name`. Both types travel as JSON."""

    name: str
    parameters: type[Parameters]
    partial: type[Partial]
    # It runs beside the worker's thread, so it should lock a partition only to copy from it.
    answer: Callable[[list[PartitionView], Parameters], Partial]
    throttled: bool = True


class PeerRequest(Contract, Generic[Parameters]):
    partitions: set[PartitionId]
    parameters: Parameters


class Answer(Contract, Generic[Partial]):
    """One worker's partial result, and what it speaks for."""

    partial: Partial
    group: str
    partitions: list[tuple[PartitionId, str]]
    """Those that were asked about and are live on the worker, each with the id of its topic."""
    stale_reason: str | None

    def partition_ids(self) -> set[PartitionId]:
        return {partition for partition, _ in self.partitions}


@dataclass
class Answers(Generic[Partial]):
    owners: Owners
    received: list[Answer[Partial]]  # this worker's own comes first
    # The partitions that no answer covers, each with the end of a sentence about its owner.
    missing: dict[PartitionId, str]

    @property
    def partials(self) -> list[Partial]:
        return [answer.partial for answer in self.received]

    @property
    def input_topics(self) -> list[str]:
        return [topic.name for topic in self.owners.topics if not topic.forwarded_from]

    def name(self, partition: PartitionId) -> str:
        is_plain = self.input_topics == [partition.topic]
        return f"partition {partition.number}" + ("" if is_plain else f" of {partition.topic}")

    def missing_reason(self) -> str | None:
        if not self.missing:
            return None
        first = min(self.missing)
        return f"the owner of {self.name(first)} {self.missing[first]}"

    def completeness(self) -> GroupList:
        """The fields by which a list tells its reader what it may lack."""
        missing = {(self.owners.input_topic(p), p.number) for p in self.missing}
        return GroupList(
            topics=self.input_topics,
            missing=[Place(topic=topic, partition=number) for topic, number in sorted(missing)],
            missing_partitions=sorted({partition.number for partition in self.missing}),
            missing_reason=self.missing_reason(),
            stale_reason=next((a.stale_reason for a in self.received if a.stale_reason), None),
        )


def on_topic(topic: str | None) -> Callable[[PartitionView], bool]:
    """Picks the partitions that have that input topic's streams, or all."""
    return lambda partition: topic in (None, partition.shown_id.topic)


class Group:
    """The consumer group, as one of its workers sees it."""

    def __init__(
        self,
        name: str,
        worker: WatchedWorker,
        directory: Directory,
        client: PeerClient,
        now_s: Clock,
        own_url: str | None = None,
    ) -> None:
        self._own_url = own_url
        self.name = name
        self.worker = worker
        self.client = client
        self._directory = directory
        self._now_s = now_s
        self._throttle = Throttle()
        self._last_owners: Owners | None = None

    def now_ms(self) -> float:
        """By this worker's wall clock."""
        return self._now_s() * 1e3

    async def ask(
        self, query: Query[Parameters, Partial], parameters: Parameters, topic: str | None
    ) -> Answers[Partial]:
        """Ask about one topic or all. Raises `CannotTell` if Kafka cannot name the owners."""
        own = await self.answer(query, parameters, on_topic(topic))
        return await self.ask_peers(query, parameters, topic, own)

    async def answer(
        self,
        query: Query[Parameters, Partial],
        parameters: Parameters,
        is_wanted: Callable[[PartitionView], bool],
    ) -> Answer[Partial]:
        """This worker's answer. It leaves out a partition that is replaying, and so out of date."""

        def work() -> Answer[Partial]:
            partitions = [p for p in live_partitions(self.worker) if is_wanted(p)]
            return Answer(
                partial=query.answer(partitions, parameters),
                group=self.name,
                partitions=[(partition.id, partition.topic_id) for partition in partitions],
                stale_reason=self._staleness(partitions),
            )

        return await (self._throttle.run(work) if query.throttled else run_in_threadpool(work))

    async def ask_peers(
        self,
        query: Query[Parameters, Partial],
        parameters: Parameters,
        topic: str | None,
        own: Answer[Partial],
    ) -> Answers[Partial]:
        """Add the answers for the partitions that this worker's `own` does not cover."""
        owners = await self._owners()
        topics = {topic.name: topic for topic in owners.topics}
        wanted = {p for p in owners.partition_ids() if topic in (None, owners.input_topic(p))}
        wanted -= own.partition_ids()
        answers = Answers(owners, [own], dict.fromkeys(wanted, "is not known yet"))
        by_owner = defaultdict(set)
        for partition in wanted & owners.urls.keys():
            by_owner[owners.urls[partition]].add(partition)

        async def ask(url: str, asked: set[PartitionId]) -> None:
            if url == self._own_url and self.worker.problem():
                answers.missing |= dict.fromkeys(asked, "is this worker, which is starting")
                return
            request = PeerRequest[Any](partitions=asked, parameters=parameters)
            model = Answer[query.partial]  # type: ignore[name-defined]
            try:
                answer = await self.client.post(url, query.name, request, model)
                # An old address may since have gone to a worker of another group, or of a deleted
                # topic with the same name.
                if answer.group != self.name or not all(
                    p in asked and topics[p.topic].may_be(topic_id)
                    for p, topic_id in answer.partitions
                ):
                    raise CallFailed(f"at {url} has given way to another group's worker")
            except CallFailed as failure:
                answers.missing |= dict.fromkeys(asked, str(failure))
                return
            answers.received.append(answer)
            answers.missing |= dict.fromkeys(asked, f"at {url} is replaying it, or has let it go")
            for partition in answer.partition_ids():
                del answers.missing[partition]

        await asyncio.gather(*(ask(url, asked) for url, asked in by_owner.items()))
        return answers

    async def _owners(self) -> Owners:
        last = self._last_owners
        reading = asyncio.ensure_future(run_in_threadpool(self._directory.owners))
        await asyncio.wait([reading], timeout=_OWNERS_TIMEOUT_S if last else None)
        if last and not reading.done():
            return last
        try:
            owners = self._last_owners = reading.result()
        except LogUnavailable as error:
            raise CannotTell(str(error)) from None
        return owners

    def _staleness(self, partitions: list[PartitionView]) -> str | None:
        if partitions and (idle_s := self.worker.since_last_step_s()) > STALE_AFTER_S:
            return f"a worker has read nothing from Kafka for {idle_s:.0f} s"
        for partition in partitions:
            age_s = self._now_s() - partition.watermark().now_ms / 1e3
            if partition.id != partition.shown_id:
                if _FORWARDED_STALE_AFTER_S < age_s < inf:
                    return f"forwarded readings are {age_s:.0f} s behind"
            elif partition.progress().behind_at_ms is None:
                if STALE_AFTER_S < age_s < inf:
                    return f"Kafka has not answered a worker for {age_s:.0f} s"
            elif FAR_BEHIND_S < age_s < inf:
                return f"a worker is {age_s:.0f} s behind"
        return None
