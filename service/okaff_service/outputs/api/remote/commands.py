"""Take a command to the worker that has its stream, and wait until it would outlive a crash."""

import asyncio

from fastapi import HTTPException
from starlette.concurrency import run_in_threadpool

from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import Command, CommandResult
from okaff_service.outputs.api.peer_protocol import HomesShare, Order, Receipt, Scope
from okaff_service.outputs.api.remote.client import PeerFailed
from okaff_service.outputs.api.remote.fan_out import CannotTell, Gathered, Gatherer
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.commands import ANSWER_WITHIN_S, CommandFailed, UnknownStream
from okaff_service.runtime.delivery.view import WatchedWorker

# The worker gives up sooner, unless a call to Kafka holds it.
COMMAND_WITHIN_S = ANSWER_WITHIN_S + 15
_IN_DOUBT = "The command may have taken effect: look at the stream before you repeat it."


class Commands:
    def __init__(self, worker: WatchedWorker, view: WorkerView, gatherer: Gatherer) -> None:
        self._worker = worker
        self._view = view
        self._gatherer = gatherer

    async def carry_out(self, command: Command) -> CommandResult:
        """On each partition that has the id. Raises `HTTPException` or `CannotTell`."""
        stream, scope = command.stream, Scope(command.topic)
        own = await run_in_threadpool(self._view.homes, stream, scope)
        gathered = await self._gatherer.gather(own, scope, "/peer/homes", {"id": stream})
        homes = [home for share in gathered.shares for home in share.homes]
        topics = sorted({home.topic for home in homes})
        if len(topics) > 1:
            raise HTTPException(409, f"{stream!r} is on the topics {', '.join(topics)}: name one")
        if any(partition.topic not in topics for partition in gathered.missing):
            raise CannotTell(gathered.reason())
        receipts = []
        for home in homes:
            order = Order(group=own.group, action=command.action, stream=stream, **dict(home))
            receipt = await self._deliver(order, gathered, here=home in own.homes)
            if receipt.outcome == "failed":
                raise HTTPException(503, receipt.detail, {"Retry-After": "1"})
            if receipt.outcome != "unknown":
                receipts.append(receipt)
        if not receipts:
            raise HTTPException(404, f"no stream has the id {stream!r}")
        receipt = max(receipts, key=lambda receipt: receipt.outcome == "changed")
        return CommandResult(
            action=command.action,
            stream=stream,
            topic=topics[0],
            changed=receipt.outcome == "changed",
            detail=receipt.detail,
        )

    async def _deliver(self, order: Order, gathered: Gathered[HomesShare], here: bool) -> Receipt:
        if here:
            return await self.apply(order)
        partition = PartitionId(order.topic, order.partition)
        url = gathered.owners.urls.get(partition, "")
        try:
            return await self._gatherer.peers.tell(
                url, "/peer/command", order, Receipt, COMMAND_WITHIN_S
            )
        except PeerFailed as failure:
            return _failed(f"The owner of {gathered.name(partition)} {failure}. {_IN_DOUBT}")

    async def apply(self, order: Order) -> Receipt:
        """On this worker."""
        if order.group != self._view.group:
            return _failed("Nothing was changed: the owner's address has gone to another group.")
        partition, lost = PartitionId(order.topic, order.partition), self._view.lost_alerts
        if lost is None or not lost.has_lost(partition, order.stream):
            return await self._apply_to_state(partition, order)
        done = ["Its alerts from before the state was lost are resolved."]
        state = self._worker.views().get(partition)
        if state is None or state.remembers(order.stream):
            receipt = await self._apply_to_state(partition, order)
            if receipt.outcome == "failed":
                return receipt
            if receipt.outcome == "changed":
                done.append(receipt.detail)
        if not await run_in_threadpool(lost.end_lost, partition, order.stream):
            return _failed(f"The worker cannot save its alerts, and its log says why. {_IN_DOUBT}")
        return Receipt(outcome="changed", detail=" ".join(done))

    async def _apply_to_state(self, partition: PartitionId, order: Order) -> Receipt:
        future = self._worker.command(partition, order.action, order.stream)
        try:
            applied = await asyncio.wait_for(asyncio.wrap_future(future), COMMAND_WITHIN_S)
        except TimeoutError:
            fate = "Nothing was changed." if future.cancel() else _IN_DOUBT
            return _failed(f"The worker did not answer in time. {fate}")
        except UnknownStream as failure:
            return Receipt(outcome="unknown", detail=str(failure))
        except CommandFailed as failure:
            return _failed(str(failure))
        return Receipt(outcome="changed" if applied.changed else "unchanged", detail=applied.detail)


def _failed(detail: str) -> Receipt:
    return Receipt(outcome="failed", detail=detail)
