"""The resident memory of one worker, as its fleet grows from almost nothing."""

import shutil
import time
from dataclasses import dataclass
from statistics import median

from benchmarks.pipeline.contender import Contender
from benchmarks.pipeline.fleet import AGED_READINGS, CHANGE_EVERY
from benchmarks.pipeline.plan import Plan, say
from benchmarks.rig.kafka import YOUNG_READINGS, Feed
from benchmarks.rig.load import Readings, Sensors
from benchmarks.rig.workers import Served
from benchmarks.tables import print_table
from okaff_service.outputs.page.stream_buffer import LENGTH as HISTORY_READINGS

# A longer backlog would fill the consumer's buffers, whose size has nothing to do with the fleet's.
BURST_READINGS = 20_000
TRAFFIC_READINGS = 5_000


@dataclass
class Growing:
    worker: Served
    contender: Contender
    sensors: Sensors
    streams: int = 0

    def grow(self, streams: int, readings_each: int) -> None:
        numbers, values, times_ms, _ = self.sensors.in_turn(
            range(self.streams, streams), readings_each
        )
        for start in range(0, len(numbers), BURST_READINGS):
            burst = slice(start, start + BURST_READINGS)
            self._send(Readings(numbers[burst], values[burst], times_ms[burst], []))
        self.streams = streams
        self.contender.wait_for(self.contender.feed.ends)
        if (held := sum(self.worker.metrics()["okaff_streams"])) != streams:
            raise RuntimeError(f"the worker holds {held:,.0f} streams, not {streams:,}")

    def resident_bytes(self) -> float:
        """The median under traffic, from now until each partition has been saved anew."""
        began_at, samples = time.time(), []
        interval_s = self.contender.settings.checkpoint_interval_s
        while time.time() < began_at + interval_s or self._least_saved_at() < began_at:
            traffic = self.sensors.at_random(
                TRAFFIC_READINGS, "uniform", CHANGE_EVERY, self.streams
            )
            self._send(traffic)
            samples.append(self.worker.resident_bytes())
        return median(samples)

    def _send(self, readings: Readings) -> None:
        """At most one burst waits behind the one that is being read."""
        feed = self.contender.feed
        earlier_ends = feed.ends
        feed.send(readings)
        feed.end_with_a_reject()
        self.contender.wait_for(earlier_ends)

    def _least_saved_at(self) -> float:
        return min(self.worker.metrics()["okaff_partition_checkpoint_timestamp_seconds"])


def run(plan: Plan) -> None:
    plan.drop_fleets()  # their memory may be needed
    largest = max(plan.size.memory_streams)
    # At the default rate, a million streams would take over ten minutes to be saved once.
    settings = plan.broker.settings(
        "memory", max_partition_channels=largest, checkpoint_mb_per_s=1e4
    )
    rows = []
    with Served(settings) as worker:
        worker.resume(plan.cores.measured)
        contender = Contender(worker, settings, Feed(settings), plan.cores.measured)
        fleet = Growing(worker, contender, Sensors(largest))
        # Enough to fill the page's histories, and for the buffers of a busy worker to grow.
        fleet.grow(settings.history_streams, 4 * HISTORY_READINGS)
        few, base_bytes = fleet.streams, fleet.resident_bytes()
        for streams in plan.size.memory_streams:
            say(f"memory: {streams:,} streams")
            # Only the smallest fleet can be aged in the time.
            is_smallest = streams == plan.size.memory_streams[0]
            fleet.grow(streams, AGED_READINGS if is_smallest else YOUNG_READINGS)
            total_bytes = fleet.resident_bytes()
            each_bytes = (total_bytes - base_bytes) / (streams - few)
            sizes = (f"{size / 1e6:,.0f} MB" for size in (total_bytes, worker.peak_bytes()))
            rows.append([f"{streams:,}", *sizes, f"{each_bytes:,.0f} B"])
    shutil.rmtree(settings.state_dir)
    print_table(
        f"Resident memory of one worker. With {few} streams it took {base_bytes / 1e6:.0f} MB.",
        ["streams", "in all", "peak so far", "for each added stream"],
        rows,
    )
