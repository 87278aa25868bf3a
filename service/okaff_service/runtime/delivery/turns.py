"""A round of turns: each partition's batches, piece by piece, until records or time run out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from okaff_service.events import RejectEvent
from okaff_service.ingest import DecoderUnavailable
from okaff_service.pipeline import DetectorFailed
from okaff_service.runtime.delivery.configs import ConfigByTopic
from okaff_service.runtime.delivery.limits import Limits
from okaff_service.runtime.delivery.pace import Pace
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.pooling import Pool
from okaff_service.runtime.delivery.ports import Clock, Fetched
from okaff_service.runtime.delivery.reporter import Reporter

Step = Callable[[OwnedPartition], None]


@dataclass
class Turns:
    pace: Pace
    clock: Clock
    limits: Limits
    reporter: Reporter
    configs: ConfigByTopic
    go_live: Step  # called when a replay reaches the committed offset
    pause: Callable[[OwnedPartition, str], None]  # when records cannot be had or decoded for now
    guard: Step  # when the detector has raised
    _pool: Pool = field(default_factory=Pool)

    def take(self, partitions: Sequence[OwnedPartition]) -> None:
        self._pool.lodge(partitions, self.clock())
        for partition in self.pace.turns(partitions):
            partition.waiting = partition.waiting or Fetched()
            self._attempt(self._work, partition)
            if self._pool.is_full:
                self._empty_pool()
        self._empty_pool()

    def _empty_pool(self) -> None:
        while self._pool:
            started_at = self.clock()
            with self._pool.passed() as members:
                share_s = (self.clock() - started_at) / len(members)
                piece = partial(self._do_piece, shared_s=share_s)
                sound = [partition for partition in members if self._attempt(piece, partition)]
            for partition in sound:
                if self._goes_on(partition, one_batch=True):
                    self._attempt(self._work, partition)

    def _attempt(self, step: Step, partition: OwnedPartition) -> bool:
        try:
            step(partition)
        except DecoderUnavailable as error:
            self.pause(partition, str(error))
        except DetectorFailed:
            self.guard(partition)
        else:
            return True
        return False

    def _work(self, partition: OwnedPartition) -> None:
        # A checkpoint needs a turn that ends between two batches.
        one_batch = partition.begun is not None
        self._do_piece(partition)
        while self._goes_on(partition, one_batch=one_batch):
            self._do_piece(partition)

    def _goes_on(self, partition: OwnedPartition, *, one_batch: bool) -> bool:
        if partition.begun is None:
            self._note_progress(partition, partition.waiting or Fetched())
            if one_batch or not partition.has_work:
                return False
        return self.pace.has_time() and not self._pool.admit(partition)

    def _do_piece(self, partition: OwnedPartition, shared_s: float = 0.0) -> None:
        started_at = self.clock() - shared_s
        if begun := partition.begun:
            partition.advance(begun)
        elif not (begun := partition.begin_batch(self.limits.batch_bytes)):
            return
        begun.worked_s += self.clock() - started_at
        if partition.begun is not None:
            return
        if partition.replaying:
            self.reporter.replayed(len(begun.records))
            alarms = (e for e in begun.outcome.events if not isinstance(e, RejectEvent))
            partition.hold([a for a in alarms if a.phase in partition.untold_phases], begun.records)
        else:
            partition.hold(begun.outcome.events, begun.records)
            topic = partition.id.topic
            self.reporter.processed(topic, begun.outcome, begun.worked_s)
            self.reporter.look_over(topic, self.configs(topic), begun.records)

    def _note_progress(self, partition: OwnedPartition, fetched: Fetched) -> None:
        """Between batches: go live at the committed offset, and pass the markers at the end."""
        # Markers and compaction leave holes, so the record just below that offset may never come.
        upcoming = fetched.records[0][0] if fetched.records else fetched.end_offset or 0
        goal = partition.committed_offset
        if partition.replaying and max(partition.next_offset, upcoming) >= goal:
            partition.next_offset = goal
            self.go_live(partition)
        if not fetched.records:
            partition.waiting = None
            partition.fallen_off |= fetched.out_of_range
            if fetched.end_offset is not None:
                partition.stuck_because = None
                partition.next_offset = max(partition.next_offset, fetched.end_offset)
                partition.behind_at_ms = None
            if fetched.error is not None:
                self.pause(partition, fetched.error)
