"""A process that reads a topic in timed rounds, and stands still between them."""

import time
from dataclasses import dataclass, field

from benchmarks.pipeline.figures import Round, changes_found
from benchmarks.rig.kafka import AlarmReader, Feed, Progress
from benchmarks.rig.load import Numbers
from benchmarks.rig.processes import Child
from okaff_service.settings import Settings

# What follows a commit, such as saving state, belongs to this round and must not delay the next.
_SETTLE_S = 0.3
# Among so many, not all can be too recent.
_SURE_CHANGES = 8


@dataclass
class Contender:
    child: Child
    settings: Settings
    feed: Feed
    core: int
    progress: Progress = field(init=False)

    def __post_init__(self) -> None:
        self.progress = Progress(self.settings)

    def timed(self, window_s: float | None = None) -> Round:
        """From a commit to the first after the window.

        With no window, from the topic's old end, where it must be waiting, to the new one.
        """
        first = self.progress.offsets()
        self.child.resume(self.core)
        if window_s is not None:
            first = self._next_commit(first)
        last, began_at, cpu_s = first, time.monotonic(), self.child.cpu_s()
        while (last < self.feed.ends).any():
            last = self._next_commit(last)
            if window_s is not None and time.monotonic() - began_at >= window_s:
                break
        wall_s, cpu_s = time.monotonic() - began_at, self.child.cpu_s() - cpu_s
        self.pause()
        if window_s is not None and (last >= self.feed.ends).all():
            raise RuntimeError(f"{self.settings.group_id} ran out of readings while it was timed")
        return Round(int((last - first).sum()), wall_s, cpu_s)

    def pause(self) -> None:
        time.sleep(_SETTLE_S)
        self.child.pause()

    def has_finished(self) -> bool:
        self.child.check_alive()
        return bool((self.progress.offsets() >= self.feed.ends).all())

    def wait_for(self, offsets: Numbers) -> None:
        self.child.wait_until(lambda: (self.progress.offsets() >= offsets).all())

    def detections(self) -> str:
        """What it published for the changes that it has read. Some are too recent to be found."""
        read = self.progress.offsets()
        changes = [change for change in self.feed.changes if change.offset < read[change.partition]]
        alarms = AlarmReader(self.settings).read_to_end()
        found = changes_found(changes, alarms)
        if not found and len(changes) >= _SURE_CHANGES:
            raise RuntimeError(f"{self.settings.group_id} found none of {len(changes)} changes")
        return f"{found:,} of {len(changes):,}, in {len(alarms):,} alarms"

    def _next_commit(self, offsets: Numbers) -> Numbers:
        self.child.wait_until(lambda: (self.progress.offsets() != offsets).any())
        return self.progress.offsets()
