"""How long a worker with 100,000 streams takes to restart, and how long a checkpoint stalls it.

It runs the real worker on a Kafka node of its own (Java 17 and Maven), with default settings but
for an unlimited rate of checkpoints, so that several fall in the time.
Beside each figure is what the machine needs, in the same run, for the bare work on the same bytes.
"""

import statistics
import time
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from benchmarks.rig.kafka import PATIENCE_S, Feed, running_broker, young_fleet
from benchmarks.rig.load import Sensors
from benchmarks.rig.workers import seconds, step_until
from okaff_service.outputs.api.server import HttpServer
from okaff_service.runtime.delivery.processing.scheduler import SHORTEST_LINGER_S, Scheduler
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.service import running_worker
from okaff_service.settings import Settings

READINGS_A_STEP = 200
RESTARTS = 3
WATCH_S = 12.0


@contextmanager
def started(settings: Settings) -> Iterator[tuple[Worker, float]]:
    """A ready worker, and the seconds that it took from its assignment."""
    with running_worker(settings, HttpServer("127.0.0.1", 0)) as worker:
        step_until(worker, lambda: worker.partitions)
        assigned_at = time.perf_counter()
        step_until(worker, lambda: not worker.problem())
        yield worker, time.perf_counter() - assigned_at


def step_times(worker: Worker, feed: Feed, sensors: Sensors) -> list[float]:
    """Seconds for each step under a light load, whatever the writing thread takes included.

    Polls return at once, or their waits would be taken for stalls.
    """
    times_s = []
    deadline = time.monotonic() + WATCH_S
    with patch.object(Scheduler, "poll_timeout_s", return_value=0):
        while time.monotonic() < deadline:
            feed.send(sensors.at_random(READINGS_A_STEP, "uniform"))
            time.sleep(SHORTEST_LINGER_S)
            times_s.append(seconds(worker.step))
    return times_s


def measure(settings: Settings, streams: int) -> None:
    feed, sensors = young_fleet(settings, streams)
    never_saving = settings.model_copy(update={"checkpoint_interval_s": 10 * PATIENCE_S})
    with started(never_saving) as (worker, _):
        step_until(
            worker, lambda: sum(p.committed_offset for p in worker.loaded()) == feed.readings
        )
        plain = step_times(worker, feed, sensors)
    with started(settings) as (worker, _):
        before = set(settings.state_dir.rglob("*.ckpt"))
        saving = step_times(worker, feed, sensors)
        written = len(set(settings.state_dir.rglob("*.ckpt")) - before)
        if not written:
            raise RuntimeError("no checkpoint was written while the steps were timed")

    restarts_s = []
    for _ in range(RESTARTS):
        with started(settings) as (worker, took_s):
            restarts_s.append(took_s)
            restored = sum(len(p.processor.streams.channels) for p in worker.loaded())
            if restored != streams:
                raise RuntimeError(f"only {restored:,} streams came back")

    newest = {path.parent: path for path in sorted(settings.state_dir.rglob("*.ckpt"))}.values()
    read_s = seconds(lambda: [len(path.read_bytes()) for path in newest])
    sizes = [path.stat().st_size for path in newest]
    block = np.ones(max(sizes), np.uint8)
    copy_s = statistics.median(seconds(block.copy) for _ in range(5))
    restart_s, usual_s = max(restarts_s), statistics.median(plain)
    stall_s = max(saving) - usual_s
    print(f"{streams:,} streams on {settings.partitions} partitions, {sum(sizes) / 1e6:.0f} MB")
    print(
        f"  assignment to ready  {restart_s:6.2f} s   worst of {RESTARTS}; "
        f"{restart_s / read_s:.1f}x reading the files"
    )
    print(
        f"  checkpoint stall     {stall_s * 1e3:6.0f} ms  longest step, {written} checkpoints, "
        f"less the usual {usual_s * 1e3:.0f} ms; {stall_s / copy_s:.1f}x copying one file"
    )
    print(f"  for comparison       {(max(plain) - usual_s) * 1e3:6.0f} ms  with no checkpoints")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=100_000)
    parser.add_argument("--partitions", type=int, default=Settings().partitions)
    arguments = parser.parse_args()
    with running_broker() as broker:
        settings = broker.settings(
            "restart", partitions=arguments.partitions, checkpoint_mb_per_s=1e4
        )
        measure(settings, arguments.streams)


if __name__ == "__main__":
    main()
