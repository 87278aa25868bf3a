"""Write checkpoints without holding up detection. A failed write is reported and tried again."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.format import Checkpoint
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.settings import DeliverySettings, Limits

_PREPARED_PER_STEP_BYTES = 4 << 20
"""The bytes of memory touched in one step of the worker, few enough not to delay detection."""

_ALIGNMENT_BYTES = 64
"""Each copied array starts at a multiple of a cache line's size, which suits every NumPy type."""


class CopySpace:
    """Memory for a checkpoint's copy of the state, made ready ahead of the copy.

    The system hands out new memory a page at a time, on its first use. On a virtual machine that
    can take far longer than the copy itself, and detection would stand still for all of it at once.
    """

    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._ready_bytes = self._used_bytes = 0

    def prepare(self, size_bytes: int) -> bool:
        """Touch a little more memory, and return whether all is ready.

        Earlier copies must no longer be in use.
        """
        size_bytes = max(size_bytes, self._used_bytes)
        if size_bytes > len(self._memory):
            # The extra quarter is room to grow, and costs nothing until it is touched.
            self._memory, self._ready_bytes = np.empty(size_bytes * 5 // 4, np.uint8), 0
        if self._ready_bytes < size_bytes:
            end = min(self._ready_bytes + _PREPARED_PER_STEP_BYTES, size_bytes)
            self._memory[self._ready_bytes : end] = 0
            self._ready_bytes = end
        self._used_bytes = 0
        return self._ready_bytes >= size_bytes

    def copy(self, array: NDArray[Any]) -> NDArray[Any]:
        """What does not fit gets new memory, and the next `prepare` makes room for it."""
        start = self._used_bytes
        self._used_bytes += -(-array.nbytes // _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES
        if self._used_bytes > len(self._memory):
            return array.copy()
        copy = self._memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        copy[...] = array
        return copy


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
        self,
        archive: Archive,
        executor: Executor,
        clock: Clock,
        settings: DeliverySettings,
        limits: Limits,
        reporter: Reporter,
    ) -> None:
        self._archive = archive
        self._executor = executor
        self._clock = clock
        self._interval_s = settings.checkpoint_interval_s
        self._bytes_per_s = settings.checkpoint_mb_per_s * 1e6
        self._most_copied_bytes = limits.copy_bytes
        self._reporter = reporter
        self._tried_at: dict[PartitionId, float] = {}
        self._last_tried_at = clock()
        self._writing: _Write | None = None
        self._overdue: Future[bool] | None = None  # a write that was waited for in vain
        self._space = CopySpace()

    def next_due(self, partitions: Sequence[OwnedPartition]) -> OwnedPartition | None:
        """The changed partition that has waited longest, if a checkpoint is due."""
        if not self._is_idle() or not partitions:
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
        if now - self._last_tried_at < max(costs_s, spacing_s):
            return None
        return (
            chosen
            if self._is_too_large_to_copy(chosen) or self._space.prepare(state_bytes)
            else None
        )

    def save_in_background(self, partition: OwnedPartition) -> None:
        """Call only with what `next_due` has just returned."""
        partition.files.writing_in_place = self._is_too_large_to_copy(partition)
        self._writing = self._submit(partition, in_place=partition.files.writing_in_place)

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
        if partition.files.saved_offset is None:
            return
        stale = [name for name in partition.files.listed if name.lineage_id != partition.lineage.id]
        superseded, partition.files.superseded, partition.files.listed = (
            partition.files.superseded,
            set(),
            [],
        )
        if stale:
            self._executor.submit(self._discard, partial(self._archive.discard, stale))
        if superseded:
            job = partial(self._archive.discard_lineages, partition.processor.origin, superseded)
            self._executor.submit(self._discard, job)

    def _is_too_large_to_copy(self, partition: OwnedPartition) -> bool:
        return partition.processor.state.size_bytes() > self._most_copied_bytes

    def _is_idle(self) -> bool:
        if (write := self._writing) is not None:
            if write.saved.done():
                write.saved.result()  # a bug in the writer must not pass unseen
                write.partition.files.writing_in_place, self._writing = False, None
            elif (
                write.partition.files.writing_in_place and self._clock() - write.began_at >= WAIT_S
            ):
                self._give_up(write)
                write.partition.files.writing_in_place = False
        return self._writing is None and (self._overdue is None or self._overdue.done())

    def _give_up(self, write: _Write) -> None:
        write.cancelled.set()
        self._overdue = write.saved
        self._reporter.warn("slow disk", f"checkpoints were not written within {WAIT_S:.0f} s")

    def _submit(self, partition: OwnedPartition, *, in_place: bool) -> _Write:
        began_at = self._last_tried_at = self._tried_at[partition.id] = self._clock()
        checkpoint = partition.checkpoint((lambda array: array) if in_place else self._space.copy)
        self._reporter.state_copied(self._clock() - began_at)
        cancelled = Event()
        saved = self._executor.submit(self._write, partition, checkpoint, cancelled)
        return _Write(partition, began_at, saved, cancelled)

    def _write(self, partition: OwnedPartition, checkpoint: Checkpoint, cancelled: Event) -> bool:
        started_at = self._clock()
        try:
            size_bytes = self._archive.save(checkpoint, lambda: not cancelled.is_set())
        except OSError as error:
            self._reporter.checkpoint_failed(error)
            return False
        if checkpoint.lineage == partition.lineage:
            partition.files.saved_offset = checkpoint.next_offset
        self._reporter.checkpoint_written(partition, size_bytes, self._clock() - started_at)
        return True

    def _discard(self, job: Callable[[], None]) -> None:
        try:
            job()
        except OSError as error:
            self._reporter.warn("discard", f"cannot delete old checkpoints: {error}")
