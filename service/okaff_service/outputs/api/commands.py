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
from okaff_service.pipeline import Intent
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.commands import (
    ANSWER_WITHIN_S,
    CommandFailed,
    Outdated,
    UnknownStream,
)
from okaff_service.runtime.delivery.view import PartitionView
from okaff_service.setting_types import Patterns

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
    intent: Intent = Intent()


class PeerCommandResult(Contract):
    outcome: Literal["changed", "unchanged", "unknown", "outdated", "failed"]
    detail: str = Field(max_length=10_000)
    # The streams that a pattern has matched, and those of them that it has changed.
    matched: int = 0
    affected: int = 0


class CommandRouter:
    def __init__(self, group: Group, alerts: WorkerAlerts) -> None:
        self._group = group
        self._alerts = alerts
        # A command should not wait behind readers of the page, so this is not throttled.
        self.locations = Query("locations", str, list[PartitionId], self._locate, throttled=False)
        self.matches = Query("matches", str, list[PartitionId], self._match, throttled=False)

    def _locate(self, partitions: list[PartitionView], stream: str) -> list[PartitionId]:
        """The partitions that know the stream, even if it was evicted or has only lost alerts."""
        lost = self._alerts.lost_streams
        return [p.id for p in partitions if p.remembers(stream) or stream in lost(p.id)]

    def _match(self, partitions: list[PartitionView], pattern: str) -> list[PartitionId]:
        """As `_locate`, for any stream that matches."""
        return [p.id for p in partitions if p.has_match(pattern) or self._lost(p.id, pattern)]

    def _lost(self, partition: PartitionId, pattern: str) -> list[str]:
        return list(filter(Patterns([pattern]).first, self._alerts.lost_streams(partition)))

    async def submit(self, command: Command) -> CommandResult:
        """Apply it on each partition that has the id. Raises `HTTPException` or `CannotTell`."""
        stream, intent = command.target, command.intent(self._group.now_ms())
        query = self.matches if intent.is_pattern else self.locations
        answers = await self._group.ask(query, stream, command.topic)
        locations = [partition for partial in answers.partials for partition in partial]
        topics = sorted(set(map(answers.owners.input_topic, locations)))
        if len(topics) > 1:
            raise HTTPException(409, f"{stream!r} is on the topics {', '.join(topics)}: name one")
        missing = set(map(answers.owners.input_topic, answers.missing))
        # An id is on one partition of a topic, but a pattern's streams may be on any.
        if missing if intent.is_pattern else missing.difference(topics):
            raise CannotTell(answers.missing_reason())
        deliveries, targets = [], []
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
                intent=intent,
            )
            deliveries.append(addressed)
        if intent.is_pattern:  # Each waits for a commit, so they wait together.
            results = await asyncio.gather(*(self._deliver(own, answers) for own in deliveries))
            result = _of_pattern(stream, results)
        else:
            result = await self._deliver_in_turn(stream, deliveries, answers)
        return CommandResult(
            action=command.action,
            stream=stream,
            topic=topics[0],
            changed=result.outcome == "changed",
            detail=f"{result.detail} {_REPLACED}" if targets else result.detail,
            matched=result.matched if intent.is_pattern else 1,
            affected=result.affected if intent.is_pattern else int(result.outcome == "changed"),
        )

    async def _deliver_in_turn(
        self, stream: str, deliveries: list[PeerCommand], answers: Answers[list[PartitionId]]
    ) -> PeerCommandResult:
        results = []
        for addressed in deliveries:
            result = await self._deliver(addressed, answers)
            if result.outcome == "failed":
                raise HTTPException(503, result.detail, {"Retry-After": "1"})
            results.append(result)
        for outcome in ("changed", "outdated", "unchanged"):
            for result in (own for own in results if own.outcome == outcome):
                if outcome == "outdated":
                    raise HTTPException(409, result.detail)
                return result
        raise HTTPException(404, f"no stream has the id {stream!r}")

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
        partition, stream, intent = command.partition, command.stream, command.intent
        lost = [stream] if stream in self._alerts.lost_streams(partition) else []
        lost = self._lost(partition, stream) if intent.is_pattern else lost
        # A command that is meant for one episode, or one sort of them, leaves all else alone.
        if command.action in ("move", "dismiss") or intent.episode or intent.only or not lost:
            return await self._apply_to_state(command)
        done, matched, affected = ["Its alerts from before the state was lost are resolved."], 0, 0
        state = self._group.worker.views().get(partition)
        if state is None or intent.is_pattern or state.remembers(stream):
            result = await self._apply_to_state(command)
            if result.outcome == "failed":
                return result
            if result.outcome == "changed":
                done.append(result.detail)
            matched, affected = result.matched, result.affected
        if not await run_in_threadpool(self._alerts.end_lost, partition, *lost):
            return _failed(f"The worker cannot save its alerts, and its log says why. {_IN_DOUBT}")
        matched += sum(not (state and state.remembers(own)) for own in lost)
        affected = min(affected + len(lost), matched)
        return PeerCommandResult(
            outcome="changed", detail=" ".join(done), matched=matched, affected=affected
        )

    async def _apply_to_state(self, command: PeerCommand) -> PeerCommandResult:
        worker, partition, stream = self._group.worker, command.partition, command.stream
        if command.action != "move":
            future = worker.command(partition, command.action, stream, command.intent)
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
        except Outdated as failure:
            return PeerCommandResult(outcome="outdated", detail=str(failure))
        except CommandFailed as failure:
            return _failed(str(failure))
        return PeerCommandResult(
            outcome="changed" if applied.changed else "unchanged",
            detail=applied.detail,
            matched=applied.matched,
            affected=applied.affected,
        )


def _of_pattern(pattern: str, results: list[PeerCommandResult]) -> PeerCommandResult:
    """All the partitions' results as one."""
    matched, affected = sum(r.matched for r in results), sum(r.affected for r in results)
    if failed := [result for result in results if result.outcome == "failed"]:
        where = f"It failed on {len(failed)} of {len(results)} partitions"
        detail = f"{where}, and changed {affected} streams on the others. {failed[0].detail}"
        raise HTTPException(503, detail, {"Retry-After": "1"})
    if not matched:
        raise HTTPException(404, f"no stream's id matches {pattern!r}")
    return PeerCommandResult(
        outcome="changed" if affected else "unchanged",
        detail=f"Streams that match: {matched}. Changed: {affected}.",
        matched=matched,
        affected=affected,
    )


def _failed(detail: str) -> PeerCommandResult:
    return PeerCommandResult(outcome="failed", detail=detail)
