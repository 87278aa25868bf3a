"""The worker: one loop that keeps state, offsets and published events in step.

1. Process records in bounded pieces, and hold the events of each finished batch.
2. Commit the events with the offsets: promptly if there are events, else about once a second.
3. Checkpoint a partition only when nothing of it is uncommitted.
4. On assignment, load a checkpoint in the background, and replay to the committed offset without
   publishing.
5. On revocation commit and checkpoint. Then, and on loss, forget the partition entirely.
6. Apply new settings and commands as `committing/reconfigurer.py` says.
7. Let streams follow their records to other partitions, as `moving/__init__.py` says.
8. Delete other lineages' files only after a commit of our own.

It starts no thread and touches the world only through its ports, so a test can step it.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from math import inf
from operator import itemgetter

from okaff_service.metrics import Metrics
from okaff_service.pipeline import Action, Applied, Intent, PipelineConfig
from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.commands import CommandQueue
from okaff_service.runtime.delivery.committing.committer import Committer
from okaff_service.runtime.delivery.committing.reconfigurer import Reconfigurer
from okaff_service.runtime.delivery.committing.saver import Saver
from okaff_service.runtime.delivery.moving.changes import Changes
from okaff_service.runtime.delivery.moving.finder import check_all
from okaff_service.runtime.delivery.moving.mover import Mover
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.peers import Call, FileList, LineageFiles, Peers, Reply
from okaff_service.runtime.delivery.ports import LogUnavailable, Ports
from okaff_service.runtime.delivery.processing.fetching import pause, throttle
from okaff_service.runtime.delivery.processing.runner import BatchRunner
from okaff_service.runtime.delivery.processing.scheduler import Scheduler
from okaff_service.runtime.delivery.processing.watermarks import EndOffsetPoller
from okaff_service.runtime.delivery.readiness import ReadinessCheck
from okaff_service.runtime.delivery.repartitioning.repartitioner import Repartitioner
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.restoring.hand_over import HandOver
from okaff_service.runtime.delivery.restoring.loader import RETRY_AFTER_S, Loader
from okaff_service.runtime.delivery.settings import ConfigByTopic, DeliverySettings
from okaff_service.runtime.delivery.view import PartitionView

logger = logging.getLogger(__name__)

_MAX_PENDING_EVENTS = 10_000
"""If commits keep failing, held events are dropped past this many. A replay makes them again."""


class Worker:
    """Call `step` from one thread. Others may use it as a `WatchedWorker`."""

    def __init__(
        self,
        ports: Ports,
        settings: DeliverySettings,
        configs: ConfigByTopic,
        owner: str,
        metrics: Metrics,
        peers: Peers | None = None,
    ) -> None:
        # Every assigned partition; None until its state is loaded.
        self.partitions: dict[PartitionId, OwnedPartition | None] = {}
        peers = peers or Peers()
        self.peer_key = peers.key
        self._log = ports.log
        self._clock = ports.clock
        self._wall_clock = ports.wall_clock
        self._limits = ports.limits
        self.reporter = Reporter(metrics, ports.clock, ports.wall_clock)
        archive = Archive(ports.store, ports.new_id)
        self._saver = Saver(ports, settings, archive, self.reporter)
        self._commands = CommandQueue(ports.clock, metrics)
        self._repartitioner = Repartitioner(ports, configs, self.reporter)
        configs = self._repartitioner.config_of
        self._mover = Mover(ports, peers, owner, self.partitions, self._commands, self.reporter)
        moves = Changes(ports, self._commands)
        self._reconfigurer = Reconfigurer(configs, self._commands, self._saver, ports.new_id, moves)
        self._hand_over = HandOver(peers, ports.store, archive, owner)
        self._loader = Loader(ports, self._hand_over, settings.start_from, metrics)
        self._end_offsets = EndOffsetPoller(ports.log, ports.loading, ports.clock, ports.wall_clock)
        self._scheduler = Scheduler(ports.clock, ports.limits)
        self._runner = BatchRunner(
            self._scheduler,
            ports.clock,
            ports.limits,
            self.reporter,
            self._config_of,
            self._go_live,
            self._pause,
            self._guard,
            self._mover.screen,
        )
        self._committer = Committer(ports, settings, owner, self.reporter)
        self._readiness = ReadinessCheck(ports.log, self._loader, self._committer, ports.clock)

        # The latest checkpoint of each partition that was revoked, for as long as it may be needed.
        self._left: dict[PartitionId, CheckpointName] = {}
        # The partitions on which the detector has raised an exception. Only these copy each stream
        # before its readings so as to survive another, since copying is slow.
        self._guarded: set[PartitionId] = set()
        self._stepped_at = ports.clock()
        self._connected = False
        self._connect_at = -inf

    def step(self) -> None:
        """Poll once, and do bounded work. Raises `ServiceError` if the worker cannot go on."""
        self._stepped_at = self._clock()
        self._connect()
        self._follow_topics()
        self._repartitioner.find_topics(self.loaded())
        self._restore()
        self._poll()
        self._repartitioner.set_gates(self.loaded())
        self._runner.run(self.loaded())
        self._repartitioner.forward(self.loaded())
        self._unload(self._repartitioner.stranded(self.loaded()))
        self._advance_watermarks()
        throttle(self._log, self.loaded(), self._limits.waiting_bytes, self._clock())
        self._mover.step()

        self._show_committed()
        to_change = self._reconfigurer.wanted(self.loaded())
        to_save = self._saver.next_due(self.loaded())
        out_of_range = [partition for partition in self.loaded() if partition.fetch.out_of_range]
        awaited = bool(to_change or out_of_range) or (to_save is not None and to_save.batch is None)
        behind = self._scheduler.is_behind()
        if self._committer.is_due(self.loaded(), awaited=awaited, behind=behind):
            self._commit()
        if to_save is not None and to_save.may_checkpoint:
            self._saver.save_in_background(to_save)
        self._restore_again(out_of_range)
        self._apply_changes(to_change)

    def reload(self, configs: ConfigByTopic) -> None:
        """Call it between steps. Each partition changes over at its next committed offset."""
        self._repartitioner.configs = configs
        for partition in self.loaded():
            partition.outdated = True

    def command(
        self, partition: PartitionId, action: Action, stream: str, intent: Intent | None = None
    ) -> Future[Applied]:
        return self._commands.submit(partition, action, stream, intent or Intent())

    def move(
        self, partition: PartitionId, stream: str, to: PartitionId, new_id: str
    ) -> Future[Applied]:
        return self._commands.submit_move(partition, stream, to, new_id)

    def take_call(self, call: Call) -> Future[Reply]:
        return self._mover.submit(call)

    def files(self, lineage: LineageFiles) -> FileList:
        return self._hand_over.files(lineage)

    def read_file(self, name: CheckpointName) -> bytes:
        return self._hand_over.read(name)

    def stop(self) -> None:
        """Commit, checkpoint and leave the group."""
        self._hand_over.is_stopping = True
        self.on_revoked(list(self.partitions))
        self._mover.stop()
        self._log.close()

    def abort(self) -> None:
        """After an error, drop the partitions with no commit, and keep no peer waiting."""
        self.on_lost(list(self.partitions))
        self._mover.stop()

    def wait_for_next_owners(self, sleep: Callable[[float], None]) -> None:
        """After `stop`, while the API is up, for as long as others may need this worker's files."""
        idle_workers = self._mover.idle_workers()
        self._hand_over.wait_for_next_owners(self._left, idle_workers, self._clock, sleep)

    def loaded(self) -> list[OwnedPartition]:
        return [partition for partition in self.partitions.copy().values() if partition]

    def views(self) -> dict[PartitionId, PartitionView | None]:
        assigned = sorted(self.partitions.copy().items(), key=itemgetter(0))
        return {key: PartitionView(loaded) if loaded else None for key, loaded in assigned}

    def since_last_step_s(self) -> float:
        return self._clock() - self._stepped_at

    def problem(self) -> str | None:
        """Why the worker is not ready, or None if it is."""
        return self._readiness.problem(self.partitions.copy())

    def troubles(self) -> list[str]:
        """Why some topics or partitions are not watched, though the worker may be ready."""
        return self._readiness.troubles(self.partitions.copy())

    def on_assigned(self, partitions: Sequence[PartitionId]) -> None:
        for key in partitions:
            self.partitions[key] = None
        self._readiness.joined = True
        if partitions:
            self._readiness.begin_start_up()
        self.reporter.metrics.rebalances.inc()
        self.reporter.metrics.moves.labels("assigned").inc(len(partitions))

    def on_revoked(self, partitions: Sequence[PartitionId]) -> None:
        self._commit()
        leaving = [partition for partition in self.loaded() if partition.id in partitions]
        self._saver.save_and_wait(partition for partition in leaving if partition.may_checkpoint)
        for partition in leaving:
            if (offset := partition.files.saved_offset) is not None and partition.next_offset:
                place = partition.processor.origin.topic_id, partition.id.number
                self._left[partition.id] = CheckpointName(*place, partition.lineage.id, offset, "")
        self._forget(partitions, "revoked")

    def on_lost(self, partitions: Sequence[PartitionId]) -> None:
        self._readiness.joined = False
        self._forget(partitions, "lost")

    def _config_of(self, topic: str) -> PipelineConfig:
        return self._reconfigurer.configs(topic)

    def _connect(self) -> None:
        if self._connected or self._clock() < self._connect_at:
            return
        try:
            self._log.connect(self)
        except LogUnavailable as error:
            self._readiness.cannot_connect = str(error)
            self.reporter.warn("connect", str(error))
            self._connect_at = self._clock() + RETRY_AFTER_S
        else:
            self._connected = True
            self._readiness.cannot_connect = None

    def _follow_topics(self) -> None:
        """Restore the partitions whose state was made under an id that their topic has lost."""
        if (topics := self._log.take_described_topics()) and self._connected:
            self._mover.added.note(topics)
        if ids := {topic.name: topic.id for topic in topics if topic.has_id}:
            origins = [p.processor.origin for p in self.loaded() if p.id.topic in ids]
            self._unload(o.partition_id for o in origins if o.topic_id != ids[o.topic])

    def _restore(self) -> None:
        if not self._connected:
            return
        if unusable := self._log.unusable_topics():
            self.reporter.warn("topics", f"not every input is read: {'; '.join(unusable)}")
        for key in [key for key, loaded in self.partitions.items() if loaded is None]:
            if not self._repartitioner.is_settled(key.topic):
                continue
            if partition := self._loader.load(key, self._config_of(key.topic)):
                partition.files.saved_at_s = self._wall_clock()
                partition.peer_key = self.peer_key
                partition.processor.guarded = key in self._guarded
                self.partitions[key] = partition
                self._log.fetch_from(key, partition.next_offset)
                # After a gap, going live waits for the first fetch, which shows when the gap ended.
                if partition.next_offset == partition.committed_offset and not partition.replay.gap:
                    self._go_live(partition)
        for failure in self._loader.failures().values():
            self.reporter.warn("restore", failure)

    def _poll(self) -> None:
        fetches = self._log.poll(self._scheduler.poll_timeout_s(self.loaded()))
        self._scheduler.polled(sum(len(fetched.records) for fetched in fetches.values()))
        for key, fetched in fetches.items():
            if partition := self.partitions.get(key):
                partition.receive(fetched)

    def _advance_watermarks(self) -> None:
        trackers = {
            key: loaded.tracker if loaded else None for key, loaded in self.partitions.items()
        }
        self._end_offsets.poll(trackers, self._connected and not self._log.problem())
        now_ms = self._wall_clock() * 1e3
        for partition in self.loaded():
            partition.advance_watermark(now_ms)

    def _pause(self, partition: OwnedPartition, reason: str) -> None:
        pause(self._log, partition, self._clock())
        partition.fetch.stuck_because = f"{partition.id} is paused: {reason}"
        self.reporter.warn("paused", partition.fetch.stuck_because)

    def _guard(self, partition: OwnedPartition) -> None:
        """Restore the partition, in the mode that rejects a record on which the detector fails."""
        logger.exception("%s: the detector failed, so it is restored", partition.id)
        self._guarded.add(partition.id)
        self._unload([partition.id])

    def _go_live(self, partition: OwnedPartition) -> None:
        """End the replay: from here on, the partition's events are published."""
        expected, branch = partition.replay.expected_count, partition.replay.lineage_if_compacted
        if expected is not None and branch is not None and partition.record_count != expected:
            self.reporter.metrics.gaps.inc()
            logger.warning(
                "%s: its state holds %d records where the committed one held %d, as after "
                "compaction; going on without the others",
                *(partition.id, partition.record_count.records, expected.records),
            )
            partition.begin_lineage(branch)
        partition.close_gap(self._wall_clock() * 1e3)
        # A commit may come at once, and must pass on what the last owner knew of the time.
        partition.advance_watermark(self._wall_clock() * 1e3)
        partition.update_episodes(self._clock())
        self._reconfigurer.after_replay(partition)
        check_all(partition)
        partition.replaying = False
        self._repartitioner.set_gates([partition])
        logger.info(
            "%s: watching from offset %d with %d streams",
            partition.id,
            partition.next_offset,
            len(partition.processor.streams.channels),
        )

    def _commit(self) -> None:
        moved = [partition for partition in self.loaded() if partition.is_in_next_commit]
        result = self._committer.commit(moved)
        if result.outcome == "committed":
            for partition in moved:
                self._saver.discard_other_lineages(partition)
            if moved and all(p and p.claimed for p in self.partitions.values()):
                self._readiness.end_start_up()
        elif result.outcome == "unknown":
            # Only Kafka knows whether the commit took effect. Connecting again ends the open
            # transaction, and the restore then reads which offsets were committed.
            self._connected = False
            self._unload(list(self.partitions))
        elif not result.gone and sum(len(p.pending) for p in moved) > _MAX_PENDING_EVENTS:
            self._unload(partition.id for partition in moved)
        for key in result.gone:  # each would fail every later commit
            self._unload([key])
            self._loader.hold_back(key, f"{key} is missing or forbidden")
        self._show_committed()

    def _show_committed(self) -> None:
        """Update the episodes before answering commands, so that an answer's effect is visible."""
        now = self._clock()
        for partition in self.loaded():
            partition.update_episodes(now)
        self._commands.review(self.partitions)

    def _committed(self, partitions: Iterable[OwnedPartition]) -> list[OwnedPartition]:
        return [p for p in partitions if self.partitions.get(p.id) is p and not p.needs_commit]

    def _apply_changes(self, partitions: Iterable[OwnedPartition]) -> None:
        # A checkpoint that has just begun may be reading straight from the state.
        committed = [p for p in self._committed(partitions) if p.is_between_batches]
        for partition in committed:
            if not self._reconfigurer.apply_changes(partition):
                self._unload([partition.id])
            if not self._scheduler.has_time():
                break
        if committed:
            self._commit()

    def _restore_again(self, out_of_range: list[OwnedPartition]) -> None:
        """What they have read may be gone from the log, so it is committed and saved first."""
        if committed := self._committed(out_of_range):
            self._saver.save_and_wait(p for p in committed if p.may_checkpoint)
            self._unload(partition.id for partition in committed)

    def _unload(self, partitions: Iterable[PartitionId]) -> None:
        """Drop their state but keep them assigned, so that the next step restores them."""
        for key in partitions:
            if self.partitions.get(key) is not None:
                self.partitions[key] = None
                self._log.stop_fetching(key)

    def _forget(self, partitions: Sequence[PartitionId], change: str) -> None:
        self.reporter.metrics.moves.labels(change).inc(len(partitions))
        self._loader.forget(partitions)
        self._committer.forget(partitions)
        self._guarded.difference_update(partitions)
        for key in partitions:
            self.partitions.pop(key, None)
        self._commands.review(self.partitions)
