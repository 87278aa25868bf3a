"""One partition's turn: batches, piece by piece, until its records or the time run out."""

from collections.abc import Callable
from dataclasses import dataclass

from okaff_service.delivery.limits import Limits
from okaff_service.delivery.pace import Pace
from okaff_service.delivery.partition import OwnedPartition
from okaff_service.delivery.ports import Clock, Fetched
from okaff_service.delivery.recipes import Recipes
from okaff_service.delivery.reporter import Reporter


@dataclass(frozen=True)
class Turns:
    pace: Pace
    clock: Clock
    limits: Limits
    reporter: Reporter
    recipes: Recipes
    go_live: Callable[[OwnedPartition], None]  # called when a replay reaches the committed offset

    def take(self, partition: OwnedPartition) -> Fetched:
        """Work until the time is up, or nothing is left. Returns what it worked from."""
        fetched = partition.waiting = partition.waiting or Fetched()
        resumed = partition.begun is not None
        while True:
            self._do_piece(partition)
            if partition.begun is None:
                self._note_progress(partition, fetched)
                # A checkpoint needs a turn that ends between two batches.
                if resumed or not partition.has_work:
                    return fetched
            if not self.pace.has_time():
                return fetched

    def _do_piece(self, partition: OwnedPartition) -> None:
        started_at = self.clock()
        if begun := partition.begun:
            partition.advance(begun)
        elif not (begun := partition.begin_batch(self.limits.batch_bytes)):
            return
        begun.worked_s += self.clock() - started_at
        if partition.begun is not None:
            return
        if partition.replaying:
            self.reporter.replayed(len(begun.records))
        else:
            partition.hold(begun.outcome.events, begun.records)
            topic = partition.id.topic
            self.reporter.processed(topic, begun.outcome, begun.worked_s)
            self.reporter.look_over(topic, self.recipes(topic), begun.records)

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
            if fetched.end_offset is not None:
                partition.next_offset = max(partition.next_offset, fetched.end_offset)
                partition.behind_at_ms = None
        partition.ear.read_to(partition.next_offset)
