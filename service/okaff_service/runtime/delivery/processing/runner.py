"""Work through the scheduled partitions' batches, piece by piece, until records or time run out.

The detector's fixed cost is most of a small batch's, so small batches share one pass of it.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import inf

from okaff_core.engine.pool import Update, has_shared_storage, share_storage, update_together
from okaff_service.events import RejectEvent
from okaff_service.ingest import DecoderUnavailable
from okaff_service.pipeline import DetectorFailed
from okaff_service.runtime.delivery.partition import OwnedPartition, Screen
from okaff_service.runtime.delivery.ports import Clock, Fetched
from okaff_service.runtime.delivery.processing.scheduler import Scheduler
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.settings import ConfigByTopic, Limits

logger = logging.getLogger(__name__)

_SHARE_STORAGE_EVERY_S = 10.0
"""The seconds between moves of the banks into shared storage, for which detection must wait."""

_MOST_SHARED_BYTES = 128 << 20
"""The most bytes of state that are moved into shared storage, which bounds that wait."""

_MOST_COPIED_CHANNELS = 600
"""A bank outside shared storage joins a pass only with at most this many channels.

Its streams are copied in and out, and for more that costs as much as a pass of its own.
"""

_FULL_CHANNELS = 3_000
"""A pass runs once it has this many channels, since it is one piece of work and must be short."""

_FULL_VALUES = 30_000
"""A pass also runs once it has this many values, for the same reason."""


class SharedPass:
    """Partitions that wait to share a call of the detector. Nothing else may change them."""

    def __init__(self) -> None:
        self._members: list[tuple[OwnedPartition, Update]] = []
        self._channels = self._values = 0
        self._storage_shared_at = -inf

    def __bool__(self) -> bool:
        return bool(self._members)

    @property
    def is_full(self) -> bool:
        return self._channels >= _FULL_CHANNELS or self._values >= _FULL_VALUES

    def share_storage(self, partitions: Sequence[OwnedPartition], now: float) -> None:
        """Move the banks into shared storage if that is due. Pass every loaded partition.

        No partition may be waiting in the pass.
        """
        if now - self._storage_shared_at >= _SHARE_STORAGE_EVERY_S:
            self._storage_shared_at = now
            with _locked(partitions):
                banks = (bank for p in partitions for bank in p.processor.streams.banks.values())
                share_storage(banks, _MOST_SHARED_BYTES)

    def add(self, partition: OwnedPartition) -> bool:
        """Add the partition if its next piece is a small call of the detector, and say so."""
        batch = partition.batch
        if batch is None or (update := batch.update) is None:
            return False
        channels = update.streams * update.bank.dim
        most = _FULL_CHANNELS if has_shared_storage(update.bank) else _MOST_COPIED_CHANNELS
        if channels > most or update.values.size > _FULL_VALUES:
            return False
        self._members.append((partition, update))
        self._channels += channels
        self._values += update.values.size
        batch.in_shared_pass = True
        return True

    @contextmanager
    def run(self) -> Iterator[list[OwnedPartition]]:
        """Call the detector for all members, and yield them with their locks held.

        Each must finish its piece inside the block, so that no reader sees it half updated.
        """
        members, self._members, self._channels, self._values = self._members, [], 0, 0
        with _locked(partition for partition, _ in members):
            try:
                update_together([update for _, update in members])
            except MemoryError:
                raise
            except Exception:
                logger.exception("a shared pass failed")
            yield [partition for partition, _ in members]


@contextmanager
def _locked(partitions: Iterable[OwnedPartition]) -> Iterator[None]:
    with ExitStack() as locks:
        for partition in partitions:
            locks.enter_context(partition.lock)
        yield


_PartitionCall = Callable[[OwnedPartition], None]


@dataclass
class BatchRunner:
    scheduler: Scheduler
    clock: Clock
    limits: Limits
    reporter: Reporter
    configs: ConfigByTopic
    go_live: _PartitionCall  # called when a replay reaches the committed offset
    pause: Callable[[OwnedPartition, str], None]  # when records cannot be had or decoded for now
    guard: _PartitionCall  # when the detector has raised
    screen: Screen  # before a live batch
    _shared_pass: SharedPass = field(default_factory=SharedPass)

    def run(self, partitions: Sequence[OwnedPartition]) -> None:
        self._shared_pass.share_storage(partitions, self.clock())
        for partition in self.scheduler.schedule(partitions):
            partition.fetch.waiting = partition.fetch.waiting or Fetched()
            self._attempt(self._work, partition)
            if self._shared_pass.is_full:
                self._run_shared_pass()
        self._run_shared_pass()

    def _run_shared_pass(self) -> None:
        while self._shared_pass:
            started_at = self.clock()
            with self._shared_pass.run() as members:
                share_s = (self.clock() - started_at) / len(members)
                piece = partial(self._do_piece, shared_s=share_s)
                sound = [partition for partition in members if self._attempt(piece, partition)]
            for partition in sound:
                if self._goes_on(partition, one_batch=True):
                    self._attempt(self._work, partition)

    def _attempt(self, step: _PartitionCall, partition: OwnedPartition) -> bool:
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
        # A batch that is left from an earlier step is not followed by another. A checkpoint needs
        # a step that ends between two batches, and might otherwise never get one.
        one_batch = partition.batch is not None
        self._do_piece(partition)
        while self._goes_on(partition, one_batch=one_batch):
            self._do_piece(partition)

    def _goes_on(self, partition: OwnedPartition, *, one_batch: bool) -> bool:
        if partition.batch is None:
            self._note_progress(partition, partition.fetch.waiting or Fetched())
            if one_batch or not partition.has_work:
                return False
        return self.scheduler.has_time() and not self._shared_pass.add(partition)

    def _do_piece(self, partition: OwnedPartition, shared_s: float = 0.0) -> None:
        started_at = self.clock() - shared_s
        if batch := partition.batch:
            partition.advance(batch)
        elif not (batch := partition.begin_batch(self.limits.batch_bytes, self.screen)):
            return
        batch.worked_s += self.clock() - started_at
        if partition.batch is not None:
            return
        if partition.replaying:
            self.reporter.metrics.replayed.inc(len(batch.records))
            alarms = (e for e in batch.outcome.events if not isinstance(e, RejectEvent))
            partition.hold(
                [a for a in alarms if a.phase in partition.replay.unpublished_phases], batch.records
            )
        else:
            partition.hold(batch.outcome.events, batch.records)
            topic = partition.id.topic
            self.reporter.processed(topic, batch.outcome, batch.worked_s)
            if not partition.processor.origin.forwarded_from:
                self.reporter.check_decoding(topic, self.configs(topic), batch.records)

    def _note_progress(self, partition: OwnedPartition, fetched: Fetched) -> None:
        """Between batches, go live at the committed offset, and skip to the log's end if there."""
        # Transaction markers and compaction leave holes, so the record just below the committed
        # offset may never come.
        upcoming = fetched.records[0][0] if fetched.records else fetched.end_offset or 0
        goal = partition.committed_offset
        if partition.replaying and max(partition.next_offset, upcoming) >= goal:
            partition.next_offset = goal
            self.go_live(partition)
        if not fetched.records:
            partition.fetch.waiting = None
            partition.fetch.out_of_range |= fetched.out_of_range
            if fetched.end_offset is not None:
                partition.fetch.stuck_because = None
                partition.next_offset = max(partition.next_offset, fetched.end_offset)
                partition.fetch.behind_at_ms = None
            if fetched.error is not None:
                self.pause(partition, fetched.error)
