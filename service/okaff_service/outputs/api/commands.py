"""Take a command to the worker that has its stream, and wait until it would survive a crash."""

import asyncio
from typing import Literal

from fastapi import HTTPException
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from okaff_service.events import Contract
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.outputs.api.group import Answers, Group, Query
from okaff_service.outputs.api.models import Command, CommandResult
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.http_call import CallFailed
from okaff_service.pipeline import Action
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.commands import ANSWER_WITHIN_S, CommandFailed, UnknownStream
from okaff_service.runtime.delivery.view import PartitionView

COMMAND_WITHIN_S = ANSWER_WITHIN_S + 15
"""Seconds to wait for a command. The worker gives up sooner, unless a call to Kafka blocks it."""
_IN_DOUBT = "The command may have taken effect: look at the stream before you repeat it."


class PeerCommand(Contract):
    """A command on its way to the owner of the stream's partition."""

    group: str
    partition: PartitionId
    action: Action
    stream: str


class PeerCommandResult(Contract):
    outcome: Literal["changed", "unchanged", "unknown", "failed"]
    detail: str = Field(max_length=10_000)


class CommandRouter:
    def __init__(self, group: Group, alerts: WorkerAlerts) -> None:
        self._group = group
        self._alerts = alerts
        # A command should not wait behind readers of the page, so this is not throttled.
        self.locations = Query("locations", str, list[PartitionId], self._locate, throttled=False)

    def _locate(self, partitions: list[PartitionView], stream: str) -> list[PartitionId]:
        """The partitions that know the stream, even if it was evicted or has only lost alerts."""
        has_lost = self._alerts.has_lost
        return [p.id for p in partitions if p.remembers(stream) or has_lost(p.id, stream)]

    async def submit(self, command: Command) -> CommandResult:
        """Apply it on each partition that has the id. Raises `HTTPException` or `CannotTell`."""
        stream = command.stream
        answers = await self._group.ask(self.locations, stream, command.topic)
        locations = [partition for partial in answers.partials for partition in partial]
        topics = sorted({partition.topic for partition in locations})
        if len(topics) > 1:
            raise HTTPException(409, f"{stream!r} is on the topics {', '.join(topics)}: name one")
        if any(partition.topic not in topics for partition in answers.missing):
            raise CannotTell(answers.missing_reason())
        results = []
        for partition in locations:
            addressed = PeerCommand(
                group=self._group.name, partition=partition, action=command.action, stream=stream
            )
            result = await self._deliver(addressed, answers)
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

    async def _deliver(
        self, command: PeerCommand, answers: Answers[list[PartitionId]]
    ) -> PeerCommandResult:
        if command.partition in answers.partials[0]:
            return await self.apply(command)
        url = answers.owners.urls.get(command.partition, "")
        try:
            return await self._group.client.post(
                url, "command", command, PeerCommandResult, COMMAND_WITHIN_S
            )
        except CallFailed as failure:
            return _failed(f"The owner of {answers.name(command.partition)} {failure}. {_IN_DOUBT}")

    async def apply(self, command: PeerCommand) -> PeerCommandResult:
        """Apply it on this worker. Either action also ends the alerts of a lost state."""
        if command.group != self._group.name:
            return _failed("Nothing was changed: the owner's address has gone to another group.")
        partition = command.partition
        if not self._alerts.has_lost(partition, command.stream):
            return await self._apply_to_state(command)
        done = ["Its alerts from before the state was lost are resolved."]
        state = self._group.worker.views().get(partition)
        if state is None or state.remembers(command.stream):
            result = await self._apply_to_state(command)
            if result.outcome == "failed":
                return result
            if result.outcome == "changed":
                done.append(result.detail)
        if not await run_in_threadpool(self._alerts.end_lost, partition, command.stream):
            return _failed(f"The worker cannot save its alerts, and its log says why. {_IN_DOUBT}")
        return PeerCommandResult(outcome="changed", detail=" ".join(done))

    async def _apply_to_state(self, command: PeerCommand) -> PeerCommandResult:
        future = self._group.worker.command(command.partition, command.action, command.stream)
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
