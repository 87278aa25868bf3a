"""What checkpoints write under the default settings, in a large fleet that keeps changing."""

import shutil
import time

from benchmarks.pipeline.contender import Contender
from benchmarks.pipeline.plan import Plan, say
from benchmarks.rig.kafka import young_fleet
from benchmarks.rig.workers import Served
from benchmarks.tables import print_table

STREAMS = 100_000
_READINGS_A_SECOND = 1_000
_WRITES = 3


def run(plan: Plan) -> None:
    """Timed from the end of one write to the end of a later one."""
    say(f"disk: {STREAMS:,} streams")
    settings = plan.broker.settings("disk")
    feed, sensors = young_fleet(settings, STREAMS)
    with Served(settings) as worker:
        worker.resume(plan.cores.measured)
        Contender(worker, settings, feed, plan.cores.measured).wait_for(feed.ends)

        def next_write() -> tuple[float, float]:
            def written() -> float:
                feed.send(sensors.at_random(_READINGS_A_SECOND // 5, "uniform"))
                return worker.metrics()["okaff_checkpoint_written_bytes_total"][0]

            before = written()
            worker.wait_until(lambda: written() > before, every_s=0.2)
            return time.monotonic(), written()

        (began_at, before), *_, (ended_at, after) = (next_write() for _ in range(_WRITES + 1))
    shutil.rmtree(settings.state_dir)
    each_s, each_mb = (ended_at - began_at) / _WRITES, (after - before) / _WRITES / 1e6
    print_table(
        f"Checkpoints of {STREAMS:,} streams on {settings.partitions} partitions.",
        ["a file", "written a second", "a partition is saved every"],
        [
            [
                f"{each_mb:.0f} MB",
                f"{each_mb / each_s:.1f} MB",
                f"{each_s * settings.partitions:.0f} s",
            ]
        ],
    )
