"""Take a command to the worker that has its stream, and wait until it would survive a crash."""

import asyncio

from fastapi import HTTPException
from starlette.concurrency import run_in_threadpool

from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import Command, CommandResult
from okaff_service.outputs.api.peer_protocol import (
    LocationsPartial,
    PeerCommand,
    PeerCommandResult,
    Scope,
)
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.api.remote.client import PeerFailed
from okaff_service.outputs.api.remote.fan_out import FanOut, Responses
from okaff_service.runtime.delivery.commands import ANSWER_WITHIN_S, CommandFailed, UnknownStream
from okaff_service.runtime.delivery.view import WatchedWorker

COMMAND_WITHIN_S = ANSWER_WITHIN_S + 15
"""Seconds to wait for a command. The worker gives up sooner, unless a call to Kafka blocks it."""
_IN_DOUBT = "The command may have taken effect: look at the stream before you repeat it."


class CommandRouter:
    def __init__(self, worker: WatchedWorker, view: WorkerView, fan_out: FanOut) -> None:
        self._worker = worker
        self._view = view
        self._fan_out = fan_out

    async def submit(self, command: Command) -> CommandResult:
        """Apply it on each partition that has the id. Raises `HTTPException` or `CannotTell`."""
        stream, scope = command.stream, Scope(command.topic)
        own = await run_in_threadpool(self._view.locations, stream, scope)
        responses = await self._fan_out.query(own, scope, "/peer/locations", {"id": stream})
        locations = [where for partial in responses.partials for where in partial.locations]
        topics = sorted({partition.topic for partition in locations})
        if len(topics) > 1:
            raise HTTPException(409, f"{stream!r} is on the topics {', '.join(topics)}: name one")
        if any(partition.topic not in topics for partition in responses.missing):
            raise CannotTell(responses.missing_reason())
        results = []
        for partition in locations:
            addressed = PeerCommand(
                group=self._view.group, partition=partition, action=command.action, stream=stream
            )
            if partition in own.locations:
                result = await self.apply(addressed)
            else:
                result = await self._forward(addressed, responses)
            if result.outcome == "failed":
                raise HTTPException(503, result.detail, {"Retry-After": "1"})
            if result.outcome != "unknown":
                results.append(result)
        if not results:
            raise HTTPException(404, f"no stream has the id {stream!r}")
        result = max(results, key=lambda result: result.outcome == "changed")
        return CommandResult(
            action=command.action,
            stream=stream,
            topic=topics[0],
            changed=result.outcome == "changed",
            detail=result.detail,
        )

    async def _forward(
        self, command: PeerCommand, responses: Responses[LocationsPartial]
    ) -> PeerCommandResult:
        url = responses.owners.urls.get(command.partition, "")
        try:
            return await self._fan_out.client.post(
                url, "/peer/command", command, PeerCommandResult, COMMAND_WITHIN_S
            )
        except PeerFailed as failure:
            owner = f"The owner of {responses.name(command.partition)}"
            return _failed(f"{owner} {failure}. {_IN_DOUBT}")

    async def apply(self, command: PeerCommand) -> PeerCommandResult:
        """Apply it on this worker. Either action also ends the alerts of a lost state."""
        if command.group != self._view.group:
            return _failed("Nothing was changed: the owner's address has gone to another group.")
        partition, lost = command.partition, self._view.lost_alerts
        if lost is None or not lost.has_lost(partition, command.stream):
            return await self._apply_to_state(command)
        done = ["Its alerts from before the state was lost are resolved."]
        state = self._worker.views().get(partition)
        if state is None or state.remembers(command.stream):
            result = await self._apply_to_state(command)
            if result.outcome == "failed":
                return result
            if result.outcome == "changed":
                done.append(result.detail)
        if not await run_in_threadpool(lost.end_lost, partition, command.stream):
            return _failed(f"The worker cannot save its alerts, and its log says why. {_IN_DOUBT}")
        return PeerCommandResult(outcome="changed", detail=" ".join(done))

    async def _apply_to_state(self, command: PeerCommand) -> PeerCommandResult:
        future = self._worker.command(command.partition, command.action, command.stream)
        try:
            applied = await asyncio.wait_for(asyncio.wrap_future(future), COMMAND_WITHIN_S)
        except TimeoutError:
            fate = "Nothing was changed." if future.cancel() else _IN_DOUBT
            return _failed(f"The worker did not answer in time. {fate}")
        except UnknownStream as failure:
            return PeerCommandResult(outcome="unknown", detail=str(failure))
        except CommandFailed as failure:
            return _failed(str(failure))
        return PeerCommandResult(
            outcome="changed" if applied.changed else "unchanged", detail=applied.detail
        )


def _failed(detail: str) -> PeerCommandResult:
    return PeerCommandResult(outcome="failed", detail=detail)
