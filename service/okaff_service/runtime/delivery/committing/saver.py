"""Write checkpoints without holding up detection. A failed write is reported and tried again."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from threading import Event

import numpy as np

from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.format import Checkpoint
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Ports
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.settings import DeliverySettings

WAIT_S = 15.0
"""The most seconds that detection waits for the disk. Past that, the next owner replays more."""

_SPREAD = 0.75
"""Checkpoints are spread over this share of the interval, since one burst would delay alarms."""

_FILES_AN_INTERVAL = 20
"""A file has a fixed cost, so with more partitions than this each is saved less often."""


@dataclass(frozen=True)
class _Write:
    partition: OwnedPartition
    began_at: float
    saved: Future[bool]
    # It is set when the worker stops waiting and may change the state. The write then fails.
    cancelled: Event


class Saver:
    """One write is in flight at a time, so a slow disk cannot pile up copies in memory."""

    def __init__(
        self, ports: Ports, settings: DeliverySettings, archive: Archive, reporter: Reporter
    ) -> None:
        self._ports = ports
        self._clock = ports.clock
        self._interval_s = settings.checkpoint_interval_s
        self._bytes_per_s = settings.checkpoint_mb_per_s * 1e6
        self._archive = archive
        self._reporter = reporter
        self._tried_at: dict[PartitionId, float] = {}
        self._last_tried_at = ports.clock()
        self._writing: _Write | None = None
        self._overdue: Future[bool] | None = None  # a write that was waited for in vain

    def next_due(self, partitions: Sequence[OwnedPartition]) -> OwnedPartition | None:
        """The changed partition that has waited longest, if a checkpoint is due."""
        if not self._is_idle():
            return None
        now = self._clock()
        changed = [partition for partition in partitions if partition.needs_checkpoint]
        chosen = min(changed, key=lambda p: self._tried_at.setdefault(p.id, now), default=None)
        if chosen is None or now - self._tried_at[chosen.id] < self._interval_s:
            return None
        state_bytes = chosen.processor.state.size_bytes()
        # The wait for a write's bytes comes before it, so that the rate is never exceeded.
        costs_s = max(state_bytes, chosen.files.saved_bytes) / self._bytes_per_s
        spacing_s = _SPREAD * self._interval_s / min(len(partitions), _FILES_AN_INTERVAL)
        return chosen if now - self._last_tried_at >= max(costs_s, spacing_s) else None

    def save_in_background(self, partition: OwnedPartition) -> None:
        """Call only with what `next_due` has just returned."""
        is_too_large = partition.processor.state.size_bytes() > self._ports.limits.copy_bytes
        partition.files.writing_in_place = is_too_large
        self._writing = self._submit(partition, in_place=is_too_large)

    def save_and_wait(self, partitions: Iterable[OwnedPartition]) -> bool:
        """Returns whether all were saved.

        A disk that hangs must not cost the worker its place in the group.
        """
        if self._overdue is not None and not self._overdue.done():
            return False
        deadline, all_saved = self._clock() + WAIT_S, True
        for partition in partitions:
            write = self._submit(partition, in_place=True)
            try:
                all_saved &= write.saved.result(max(deadline - self._clock(), 0))
            except TimeoutError:
                self._give_up(write)
                return False
        return all_saved

    def discard_other_lineages(self, partition: OwnedPartition) -> None:
        """Delete the files of lineages that are no longer in force.

        Call it only after a commit, which proves that this worker's lineage has replaced them.
        Until that has a file of its own, those of its ancestors are all that a crash would leave.
        """
        files = partition.files
        if files.saved_offset is None:
            return
        if stale := [name for name in files.listed if name.lineage_id != partition.lineage.id]:
            self._ports.writing.submit(self._discard, partial(self._archive.discard, stale))
        if files.superseded:
            origin = partition.processor.origin
            job = partial(self._archive.discard_lineages, origin, files.superseded)
            self._ports.writing.submit(self._discard, job)
        files.superseded, files.listed = set(), []

    def _is_idle(self) -> bool:
        if (write := self._writing) is not None:
            files = write.partition.files
            if write.saved.done():
                write.saved.result()  # a bug in the writer must not pass unseen
                files.writing_in_place, self._writing = False, None
            elif files.writing_in_place and self._clock() - write.began_at >= WAIT_S:
                self._give_up(write)
                files.writing_in_place = False
        return self._writing is None and (self._overdue is None or self._overdue.done())

    def _give_up(self, write: _Write) -> None:
        write.cancelled.set()
        self._overdue = write.saved
        self._reporter.warn("slow disk", f"checkpoints were not written within {WAIT_S:.0f} s")

    def _submit(self, partition: OwnedPartition, *, in_place: bool) -> _Write:
        began_at = self._last_tried_at = self._tried_at[partition.id] = self._clock()
        checkpoint = partition.checkpoint((lambda array: array) if in_place else np.copy)
        self._reporter.metrics.copy_seconds.observe(self._clock() - began_at)
        cancelled = Event()
        saved = self._ports.writing.submit(self._write, partition, checkpoint, cancelled)
        return _Write(partition, began_at, saved, cancelled)

    def _write(self, partition: OwnedPartition, checkpoint: Checkpoint, cancelled: Event) -> bool:
        started_at, metrics, files = self._clock(), self._reporter.metrics, partition.files
        try:
            size_bytes = self._archive.save(checkpoint, lambda: not cancelled.is_set())
        except OSError as error:
            metrics.checkpoint_failures.inc()
            text = f"cannot write a checkpoint, but detection goes on: {error}"
            self._reporter.warn("checkpoint", text)
            return False
        if checkpoint.lineage == partition.lineage:
            files.saved_offset = checkpoint.next_offset
        files.saved_at_s, files.saved_bytes = self._ports.wall_clock(), size_bytes
        metrics.write_seconds.observe(self._clock() - started_at)
        metrics.checkpoints.inc()
        metrics.checkpoint_bytes.inc(size_bytes)
        return True

    def _discard(self, job: Callable[[], None]) -> None:
        try:
            job()
        except OSError as error:
            self._reporter.warn("discard", f"cannot delete old checkpoints: {error}")
