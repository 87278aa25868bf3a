"""Carry operators' commands from any thread to the worker's, and their answers back."""

import logging
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Literal

from okaff_service.metrics import Metrics
from okaff_service.pipeline import Action, Applied, Intent
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.moving.progress import Request
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock

logger = logging.getLogger(__name__)

ANSWER_WITHIN_S = 20.0
"""A command with no commit after this many seconds fails, so its caller gets an answer."""


class CommandFailed(Exception):
    """Its text is a sentence for the operator."""


class UnknownStream(CommandFailed):
    pass


class NotApplied(CommandFailed):
    """It has had no effect, and will have none."""


class Outdated(NotApplied):
    """The episode that it names has since worsened or ended."""


class InDoubt(CommandFailed):
    """It may have taken effect, or may yet."""


@dataclass(eq=False)
class QueuedCommand:
    partition_id: PartitionId
    action: Action | Literal["move"]
    stream: str
    given_at: float
    # Where a move is to take the stream, and under which id.
    request: Request | None = None
    new_id: str = ""
    has_arrived: Callable[[], bool] = lambda: True
    intent: Intent = field(default_factory=Intent)
    answer: Future[Applied] = field(default_factory=Future)


class CommandQueue:
    """Any thread may call `submit`. Only the worker's thread may call the other methods."""

    def __init__(self, clock: Clock, metrics: Metrics) -> None:
        self._clock = clock
        self._metrics = metrics
        self._inbox: SimpleQueue[QueuedCommand] = SimpleQueue()
        self._waiting: list[QueuedCommand] = []
        # These are applied and saved, but no commit has yet named the lineage that holds them.
        self._unconfirmed: list[tuple[QueuedCommand, Applied, OwnedPartition]] = []
        # These moves are committed, and each is answered once its streams have arrived.
        self._under_way: list[tuple[QueuedCommand, Applied]] = []

    def submit(
        self, partition_id: PartitionId, action: Action, stream: str, intent: Intent
    ) -> Future[Applied]:
        command = QueuedCommand(partition_id, action, stream, self._clock(), intent=intent)
        self._inbox.put(command)
        return command.answer

    def submit_move(
        self, partition_id: PartitionId, stream: str, to: PartitionId, new_id: str
    ) -> Future[Applied]:
        request = Request(to, heard=None)
        command = QueuedCommand(partition_id, "move", stream, self._clock(), request, new_id)
        self._inbox.put(command)
        return command.answer

    def wanted(self) -> set[PartitionId]:
        """The partitions that have commands other than moves, which wait for more than a commit."""
        return {command.partition_id for command in self._waiting if not command.request}

    def moves(self, partition_id: PartitionId) -> list[tuple[QueuedCommand, Request]]:
        return [
            (c, c.request) for c in self._waiting if c.request and c.partition_id == partition_id
        ]

    def begin(self, command: QueuedCommand) -> bool:
        """Remove a command. Unless it has been cancelled, it must now be answered."""
        self._waiting.remove(command)
        return command.answer.set_running_or_notify_cancel()

    def take(self, partition_id: PartitionId) -> list[QueuedCommand]:
        """`begin` a partition's commands but for its moves, oldest first."""
        own = [c for c in self._waiting if c.partition_id == partition_id and not c.request]
        return list(filter(self.begin, own))

    def await_commit(
        self, command: QueuedCommand, applied: Applied, partition: OwnedPartition
    ) -> None:
        self._unconfirmed.append((command, applied, partition))

    def review(self, assigned: Mapping[PartitionId, OwnedPartition | None]) -> None:
        """Take in new commands, and answer all whose fate is known. Call it after each commit."""
        while not self._inbox.empty():
            self._waiting.append(self._inbox.get())
        for command in list(self._waiting):
            if (why := self._obstacle(command, assigned)) and self.begin(command):
                self.fail(command, NotApplied(f"Nothing was changed: {why}."))
        unconfirmed, self._unconfirmed = self._unconfirmed, []
        for command, applied, partition in unconfirmed:
            if partition.lineage_committed:
                self._under_way.append((command, applied))
            elif assigned.get(partition.id) is not partition or self._is_overdue(command):
                doubt = "Kafka has not confirmed it, so it may or may not take effect."
                self.fail(command, InDoubt(f"{doubt} Look at the stream before you repeat it."))
            else:
                self.await_commit(command, applied, partition)
        under_way, self._under_way = self._under_way, []
        for command, applied in under_way:
            if command.has_arrived():
                self.succeed(command, applied)
            elif self._is_overdue(command) or assigned.get(command.partition_id) is None:
                detail = f"Its state is on its way to {command.new_id!r}, and cannot be lost."
                self.succeed(command, applied._replace(detail=detail))
            else:
                self._under_way.append((command, applied))

    def succeed(self, command: QueuedCommand, applied: Applied) -> None:
        outcome = "applied" if applied.changed else "unchanged"
        self._report(command, outcome, applied.detail)
        command.answer.set_result(applied)

    def fail(self, command: QueuedCommand, failure: CommandFailed) -> None:
        self._report(command, "failed", str(failure))
        command.answer.set_exception(failure)

    def _report(self, command: QueuedCommand, outcome: str, detail: str) -> None:
        self._metrics.commands.labels(command.action, outcome).inc()
        level = logging.WARNING if outcome == "failed" else logging.INFO
        what = command.partition_id, command.action, command.stream
        by, reason = command.intent.by, command.intent.reason
        signed = f" By {by!r}, for the reason {reason!r}." if by or reason else ""
        logger.log(level, "%s: command %s on %r: %s. %s%s", *what, outcome, detail, signed)

    def _obstacle(
        self, command: QueuedCommand, assigned: Mapping[PartitionId, OwnedPartition | None]
    ) -> str | None:
        key = command.partition_id
        if key not in assigned:
            return f"this worker does not own {key}"
        if (partition := assigned[key]) is None or partition.replaying:
            return f"{key} is being restored"
        return f"{key} could not be committed in time" if self._is_overdue(command) else None

    def _is_overdue(self, command: QueuedCommand) -> bool:
        return self._clock() - command.given_at >= ANSWER_WITHIN_S
