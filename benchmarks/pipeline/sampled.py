"""The `okaff` command under a sampling profiler. Each SIGUSR1 prints the seconds so far as JSON.

A timer interrupts the main thread, and the processor time that it has used since the last
interruption goes to the stage that it is in. Linux counts the other threads' time.
"""

import gc
import json
import signal
import sys
import threading
import time
from collections import defaultdict
from functools import cache
from pathlib import Path
from types import CodeType, FrameType

from benchmarks.rig.processes import cpu_seconds
from okaff_service.cli import main

INTERVAL_S = 0.002
REPORT_PREFIX = "stages: "
# The first that matches any frame counts, since the history and checkpoints call the core too.
STAGES = {
    "commit": ("committing/committer.py", "Worker._commit:"),
    "checkpoints: copying": ("committing/saver.py",),
    "the page's history": ("outputs/page/",),
    "detect": ("okaff_core/",),
    "decode": ("okaff_service/ingest/", "PartitionProcessor.decode:"),
    "prepare": ("pipeline/transforms/channels.py",),
    "consume": ("runtime/kafka/",),
    "routing and bookkeeping": ("",),
}
COLLECTING = "garbage collection"
_NAMES = list(STAGES)


@cache
def _rank(code: CodeType) -> int:
    place = f"{code.co_qualname}:{code.co_filename}"
    return next(n for n, marks in enumerate(STAGES.values()) if any(m in place for m in marks))


class Sampler:
    def __init__(self) -> None:
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._used_s = time.thread_time()
        self._collecting = False

    def sample(self, _: int, frame: FrameType | None) -> None:
        if self._collecting:
            return
        rank = len(_NAMES) - 1
        while frame is not None:
            rank, frame = min(rank, _rank(frame.f_code)), frame.f_back
        self._charge(_NAMES[rank])

    def time_collection(self, phase: str, _: object) -> None:
        """Python's collector would be charged to whichever stage happened to set it off."""
        if threading.current_thread() is not threading.main_thread():
            return
        if phase == "start":
            self.sample(0, sys._getframe())
        else:
            self._charge(COLLECTING)
        self._collecting = phase == "start"

    def _charge(self, stage: str) -> None:
        before_s, self._used_s = self._used_s, time.thread_time()
        self._seconds[stage] += self._used_s - before_s

    def report(self, *_: object) -> None:
        seconds = {name: self._seconds[name] for name in (*_NAMES, COLLECTING)}
        writers = [t.native_id for t in threading.enumerate() if t.name.startswith("checkpoint")]
        tasks = Path("/proc/self/task")
        seconds["checkpoints: writing"] = sum(cpu_seconds(tasks / str(id_)) for id_ in writers)
        seconds["librdkafka's threads"] = sum(
            cpu_seconds(task) for task in tasks.iterdir() if _is_librdkafka(task)
        )
        seconds["other threads"] = time.process_time() - sum(seconds.values())
        print(REPORT_PREFIX + json.dumps(seconds), flush=True)


def _is_librdkafka(task: Path) -> bool:
    try:
        return (task / "comm").read_text().startswith("rdk:")
    except OSError:
        return False  # a short-lived thread has gone


if __name__ == "__main__":
    sampler = Sampler()
    gc.callbacks.append(sampler.time_collection)
    signal.signal(signal.SIGALRM, sampler.sample)
    signal.signal(signal.SIGUSR1, sampler.report)
    signal.setitimer(signal.ITIMER_REAL, INTERVAL_S, INTERVAL_S)
    sys.exit(main())
