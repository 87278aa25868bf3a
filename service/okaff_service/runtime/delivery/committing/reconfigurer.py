"""Change a partition's state from outside the log: for new settings, a command or a move.

No replay can make such a change again, so:

1. Make it at the committed offset, with nothing of the partition uncommitted.
2. Begin a new lineage, and save its checkpoint.
3. Let the next commit name that lineage, and publish the ends of the episodes that the change has
   ended. Until then, a crash leaves the old lineage in force, with those episodes open.
4. Only then answer a command, and delete the old lineage's files.

A state that has been carried over a gap in the log takes the same steps.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from okaff_service.events import AlarmEvent
from okaff_service.pipeline import Applied, EpisodeChanged
from okaff_service.runtime.delivery.commands import (
    CommandQueue,
    NotApplied,
    Outdated,
    QueuedCommand,
    UnknownStream,
)
from okaff_service.runtime.delivery.committing.saver import Saver
from okaff_service.runtime.delivery.moving.changes import Changes
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.settings import ConfigByTopic

logger = logging.getLogger(__name__)

_NO_DISK = "Nothing was changed: the worker cannot write a checkpoint, and its log says why."
_BUG = "Nothing was changed: the command failed, and the worker's log says how."


@dataclass
class Reconfigurer:
    configs: ConfigByTopic
    queue: CommandQueue
    saver: Saver
    new_id: Callable[[], str]
    moves: Changes

    def wanted(self, partitions: Iterable[OwnedPartition]) -> list[OwnedPartition]:
        """The partitions to change once they are committed. Those with commands come first.

        A step may have time for only one, so of the others that whose last move is oldest does.
        """
        asked = self.queue.wanted()
        able = (p for p in partitions if p.is_between_batches and not p.replaying)
        due = [p for p in able if p.outdated or p.id in asked or self.moves.is_due(p)]
        return sorted(due, key=lambda p: (p.id not in asked, p.moves.changed_at))

    def apply_changes(self, partition: OwnedPartition) -> bool:
        """Returns False if a failed change has left the state unusable, so it must be restored."""
        if partition.outdated:
            self.adopt_settings(partition)
            return True
        if not (commands := self.queue.take(partition.id)):
            return self._move_streams(partition)
        # With the old state on disk, a change that cannot be saved is undone by loading that.
        if partition.needs_checkpoint and not self.saver.save_and_wait([partition]):
            self._refuse(commands, _NO_DISK)
            return True
        return self._run_commands(partition, commands)

    def after_replay(self, partition: OwnedPartition) -> None:
        """Take up the worker's settings, and save a state that was carried over a gap."""
        if not partition.lineage_committed and not partition.lineage.inherited:
            # A new lineage must be committed before another can branch from it. So any change of
            # settings since the restore began is taken up later, as after a reload.
            partition.outdated = True
            return
        restored_as = partition.lineage
        self.adopt_settings(partition)
        if partition.lineage is restored_as and not partition.lineage_committed:
            self.saver.save_and_wait([partition])

    def adopt_settings(self, partition: OwnedPartition) -> None:
        old, new = partition.processor.config, self.configs(partition.id.topic)
        partition.outdated = False
        ended: list[AlarmEvent] = []
        if old != new:
            with partition.lock:
                partition.processor = partition.processor.reconfigured(new, ended)
        partition.hold_ends(ended)
        if ended or old.fingerprint() != new.fingerprint():
            logger.info("%s: moving its streams to the new settings", partition.id)
            # If the disk fails, detection goes on, and the old lineage's files stay meanwhile.
            self._branch(partition)

    def _run_commands(self, partition: OwnedPartition, commands: list[QueuedCommand]) -> bool:
        done: dict[QueuedCommand, Applied] = {}
        partition.episodes.frozen = partition.open_episodes()
        try:
            for command in commands:
                if applied := self._apply(partition, command):
                    done[command] = applied
        except Exception:
            logger.exception("%s: a command failed, so it is restored", partition.id)
            self._refuse(commands, _BUG)
            return False
        if not any(applied.changed for applied in done.values()):
            for command, applied in done.items():
                self.queue.succeed(command, applied)
        elif self._branch(partition):
            for command, applied in done.items():
                partition.hold_ends(applied.events)
                self.queue.await_commit(command, applied, partition)
        else:
            self._refuse(commands, _NO_DISK)
            return False
        return True

    def _move_streams(self, partition: OwnedPartition) -> bool:
        began_at, before = self.moves.ports.clock(), partition.transfers
        commands = self.moves.take_commands(partition)
        is_safe = not partition.needs_checkpoint or self.moves.is_recently_saved(partition)
        if not (is_safe or self.saver.save_and_wait([partition])):
            self._refuse(commands, _NO_DISK)
            self.moves.ended(partition, began_at, failed=True)
            return True
        partition.episodes.frozen = partition.open_episodes()
        try:
            ends = self.moves.apply(partition, commands)
            why = None if partition.transfers is before or self._branch(partition) else _NO_DISK
        except Exception:
            logger.exception("%s: a move failed, so it is restored", partition.id)
            why = _BUG
        self.moves.ended(partition, began_at, failed=why is not None)
        if why is not None:
            self._refuse(commands, why)
            return False
        partition.hold_ends(ends)
        for command in commands:
            if not command.answer.done():
                applied = Applied(True, f"Its state has moved to {command.new_id!r}.")
                self.queue.await_commit(command, applied, partition)
        return True

    def _apply(self, partition: OwnedPartition, command: QueuedCommand) -> Applied | None:
        is_known = command.intent.is_pattern or partition.streams().remembers(command.stream)
        if command.action == "move" or not is_known:
            self.queue.fail(command, UnknownStream(f"There is no stream {command.stream!r}."))
            return None
        watermark = partition.tracker.watermark
        try:
            with partition.lock:
                processor = partition.processor
                return processor.command(command.action, command.stream, watermark, command.intent)
        except EpisodeChanged as refusal:
            self.queue.fail(command, Outdated(str(refusal)))
            return None

    def _branch(self, partition: OwnedPartition) -> bool:
        """Returns whether the new lineage is on disk."""
        partition.begin_lineage(replace(partition.lineage, id=self.new_id(), inherited=True))
        return self.saver.save_and_wait([partition])

    def _refuse(self, commands: list[QueuedCommand], why: str) -> None:
        for command in commands:
            if not command.answer.done():
                self.queue.fail(command, NotApplied(why))
