"""Take a command to the worker that has its stream, and wait until it would survive a crash."""

import asyncio
from typing import Literal

from fastapi import HTTPException
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from okaff_service.events import Contract
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.outputs.api.group import Answers, Group, Query
from okaff_service.outputs.api.models import Command, CommandAction, CommandResult
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.http_call import CallFailed
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.commands import ANSWER_WITHIN_S, CommandFailed, UnknownStream
from okaff_service.runtime.delivery.view import PartitionView

COMMAND_WITHIN_S = ANSWER_WITHIN_S + 15
"""Seconds to wait for a command. The worker gives up sooner, unless a call to Kafka blocks it."""
_IN_DOUBT = "The command may have taken effect: look at the stream before you repeat it."
_REPLACED = "It replaces what had been learned under that id."


class PeerCommand(Contract):
    """A command on its way to the owner of the stream's partition."""

    group: str
    partition: PartitionId
    action: CommandAction
    stream: str
    # For a move, the partition and the id that the stream is to have.
    to: tuple[PartitionId, str] | None = None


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
        topics = sorted(set(map(answers.owners.input_topic, locations)))
        if len(topics) > 1:
            raise HTTPException(409, f"{stream!r} is on the topics {', '.join(topics)}: name one")
        if any(answers.owners.input_topic(key) not in topics for key in answers.missing):
            raise CannotTell(answers.missing_reason())
        results, targets = [], []
        if command.to is not None and topics:
            targets = await self._locate_target(command.to, topics[0])
        for partition in locations:
            to = None if command.to is None else (min(targets, default=partition), command.to)
            addressed = PeerCommand(
                group=self._group.name,
                partition=partition,
                action=command.action,
                stream=stream,
                to=to,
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
            detail=f"{result.detail} {_REPLACED}" if targets else result.detail,
        )

    async def _locate_target(self, stream: str, topic: str) -> list[PartitionId]:
        """Where a move's new id has begun to send, if it has."""
        answers = await self._group.ask(self.locations, stream, topic)
        if answers.missing:
            raise CannotTell(answers.missing_reason())
        return [partition for partial in answers.partials for partition in partial]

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
        """Apply it on this worker. Accept and reset also end the alerts of a lost state."""
        if command.group != self._group.name:
            return _failed("Nothing was changed: the owner's address has gone to another group.")
        partition = command.partition
        if command.action == "move" or not self._alerts.has_lost(partition, command.stream):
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
        worker, partition, stream = self._group.worker, command.partition, command.stream
        if command.action != "move":
            future = worker.command(partition, command.action, stream)
        elif command.to is not None:
            future = worker.move(partition, stream, *command.to)
        else:
            return _failed("Nothing was changed: the move names no new id.")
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
