"""Collect the other workers' parts of an answer.

No key is hashed to find its partition, since producers differ in how they do that. Each partition
is spoken for by one worker at most, so one that changes hands is never counted twice.
"""

import asyncio
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypedDict

from starlette.concurrency import run_in_threadpool

from okaff_service.outputs.api.models import Place
from okaff_service.outputs.api.peer_protocol import AnyShare, Covered, Scope, Scoped, Share
from okaff_service.outputs.api.remote.client import PeerFailed, Peers
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.directory import Directory, Owners
from okaff_service.runtime.delivery.ports import LogUnavailable

# After so long, the owners that Kafka named last time will do.
_KAFKA_WITHIN_S = 1.0


class CannotTell(Exception):
    """The answer may lie in a partition that nobody speaks for just now."""


class _Gaps(TypedDict):
    topics: list[str]
    missing: list[Place]
    missing_partitions: list[int]
    missing_reason: str | None
    stale_reason: str | None


@dataclass
class Gathered(Generic[AnyShare]):
    owners: Owners
    shares: list[AnyShare]
    missing: dict[PartitionId, str] = field(default_factory=dict)  # what is wrong with its owner

    def name(self, partition: PartitionId) -> str:
        of_topic = f" of {partition.topic}" if len(self.owners.topics) > 1 else ""
        return f"partition {partition.number}{of_topic}"

    def reason(self) -> str | None:
        if not self.missing:
            return None
        first = min(self.missing)
        return f"the owner of {self.name(first)} {self.missing[first]}"

    def gaps(self) -> _Gaps:
        return {
            "topics": [topic.name for topic in self.owners.topics],
            "missing": [Place(topic=p.topic, partition=p.number) for p in sorted(self.missing)],
            "missing_partitions": sorted({partition.number for partition in self.missing}),
            "missing_reason": self.reason(),
            "stale_reason": next((s.stale_reason for s in self.shares if s.stale_reason), None),
        }


class Gatherer:
    def __init__(self, directory: Directory, peers: Peers) -> None:
        self.peers = peers
        self._directory = directory
        self._last_owners: Owners | None = None

    async def gather(
        self, own: AnyShare, scope: Scope, route: str, parameters: Mapping[str, Any]
    ) -> Gathered[AnyShare]:
        """Raises `CannotTell`. Every share that it gives has `covered`."""
        owners, ours = await self._owners(), _ids(own)
        wanted = [p for p in owners.partition_ids() if p in scope and p not in ours]
        gathered = Gathered(owners, [own], dict.fromkeys(wanted, "is not known yet"))
        by_owner = defaultdict(list)
        for partition in wanted:
            if partition in owners.urls:
                by_owner[owners.urls[partition]].append(partition)

        async def ask(url: str, partitions: list[PartitionId]) -> None:
            asked = {**parameters, **Scoped.parameters(partitions)}
            try:
                share = await self.peers.ask(url, route, asked, type(own))
                share = _with_topics(share, partitions[0].topic)
                # An old address may since have gone to a worker of another group or topic.
                if share.group != own.group or not _is_of(share, partitions, owners):
                    raise PeerFailed(f"at {url} has given way to another group's worker")
            except PeerFailed as failure:
                gathered.missing |= dict.fromkeys(partitions, str(failure))
                return
            gathered.shares.append(share)
            why = f"at {url} is replaying it, or has let it go"
            gathered.missing |= dict.fromkeys(partitions, why)
            for partition in _ids(share):
                del gathered.missing[partition]

        await asyncio.gather(*(ask(url, partitions) for url, partitions in by_owner.items()))
        return gathered

    async def _owners(self) -> Owners:
        last = self._last_owners
        reading = asyncio.ensure_future(run_in_threadpool(self._directory.owners))
        await asyncio.wait([reading], timeout=_KAFKA_WITHIN_S if last else None)
        if last and not reading.done():
            return last
        try:
            owners = self._last_owners = reading.result()
        except LogUnavailable as error:
            raise CannotTell(str(error)) from None
        return owners


def _ids(share: Share) -> set[PartitionId]:
    return {PartitionId(place.topic, place.partition) for place in share.covered or ()}


def _with_topics(share: AnyShare, topic: str) -> AnyShare:
    """A worker that names no topics reads just one."""
    if share.covered is not None:
        return share
    covered = [Covered(topic=topic, partition=n, topic_id=share.topic_id) for n in share.partitions]
    return share.model_copy(update={"covered": covered})


def _is_of(share: Share, asked: list[PartitionId], owners: Owners) -> bool:
    topics = {topic.name: topic for topic in owners.topics}
    return _ids(share) <= set(asked) and all(
        place.topic_id is None or topics[place.topic].may_be(place.topic_id)
        for place in share.covered or ()
    )


def only_topic(share: Share) -> str:
    """For the streams of a worker that reads one topic, and does not say which in each."""
    return share.covered[0].topic if share.covered else ""
