"""Ask the owners of the other partitions for their partial results.

Every owner is asked, and no key is hashed to find its partition, since producers differ in how they
do that. Each partition is asked of one worker only, so one that changes hands is not counted twice.
"""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypedDict

from starlette.concurrency import run_in_threadpool

from okaff_service.outputs.api.models import Place
from okaff_service.outputs.api.peer_protocol import AnyPartial, Coverage, PeerQuery, Scope
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.api.remote.client import PeerClient, PeerFailed
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.directory import Directory, Owners
from okaff_service.runtime.delivery.ports import LogUnavailable

_OWNERS_TIMEOUT_S = 1.0
"""If Kafka takes longer to name the owners, those that it named last time are asked."""


class _GroupListFields(TypedDict):
    topics: list[str]
    missing: list[Place]
    missing_partitions: list[int]
    missing_reason: str | None
    stale_reason: str | None


@dataclass
class Responses(Generic[AnyPartial]):
    owners: Owners
    partials: list[AnyPartial]
    # The partitions that no partial covers, each with the end of a sentence about its owner.
    missing: dict[PartitionId, str]

    def name(self, partition: PartitionId) -> str:
        of_topic = f" of {partition.topic}" if len(self.owners.topics) > 1 else ""
        return f"partition {partition.number}{of_topic}"

    def missing_reason(self) -> str | None:
        if not self.missing:
            return None
        first = min(self.missing)
        return f"the owner of {self.name(first)} {self.missing[first]}"

    def completeness(self) -> _GroupListFields:
        """The fields by which a list tells its reader what it may lack."""
        stale_reasons = (partial.coverage.stale_reason for partial in self.partials)
        return {
            "topics": [topic.name for topic in self.owners.topics],
            "missing": [Place(topic=p.topic, partition=p.number) for p in sorted(self.missing)],
            "missing_partitions": sorted({partition.number for partition in self.missing}),
            "missing_reason": self.missing_reason(),
            "stale_reason": next(filter(None, stale_reasons), None),
        }


class FanOut:
    def __init__(self, directory: Directory, client: PeerClient) -> None:
        self.client = client
        self._directory = directory
        self._last_owners: Owners | None = None

    async def query(
        self, own: AnyPartial, scope: Scope, route: str, parameters: Mapping[str, Any]
    ) -> Responses[AnyPartial]:
        """Ask about the partitions in `scope` that this worker's `own` partial does not cover.

        Raises `CannotTell` if Kafka cannot say who owns them.
        """
        owners, covered = await self._owners(), own.coverage.partition_ids()
        wanted = [p for p in owners.partition_ids() if p in scope and p not in covered]
        responses = Responses(owners, [own], dict.fromkeys(wanted, "is not known yet"))
        by_owner = defaultdict(list)
        for partition in wanted:
            if partition in owners.urls:
                by_owner[owners.urls[partition]].append(partition)

        async def ask(url: str, partitions: list[PartitionId]) -> None:
            asked = {**parameters, **PeerQuery.of(partitions).model_dump()}
            try:
                partial = await self.client.get(url, route, asked, type(own))
                # An old address may since have gone to a worker of another group or topic.
                coverage = partial.coverage
                if coverage.group != own.coverage.group or not _fits(coverage, partitions, owners):
                    raise PeerFailed(f"at {url} has given way to another group's worker")
            except PeerFailed as failure:
                responses.missing |= dict.fromkeys(partitions, str(failure))
                return
            responses.partials.append(partial)
            why = f"at {url} is replaying it, or has let it go"
            responses.missing |= dict.fromkeys(partitions, why)
            for partition in coverage.partition_ids():
                del responses.missing[partition]

        await asyncio.gather(*(ask(url, partitions) for url, partitions in by_owner.items()))
        return responses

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


def _fits(coverage: Coverage, asked: list[PartitionId], owners: Owners) -> bool:
    """Whether it covers only what was asked for, and not a deleted topic of the same name."""
    topics = {topic.name: topic for topic in owners.topics}
    return coverage.partition_ids() <= set(asked) and all(
        topics[partition.topic].may_be(topic_id) for partition, topic_id in coverage.partitions
    )
