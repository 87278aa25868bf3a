"""`okaff serve` with a fleet that is past its warm-up, and the traffic for it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from typing import NamedTuple

from benchmarks.pipeline.contender import Contender
from benchmarks.pipeline.figures import Round
from benchmarks.rig.kafka import Feed
from benchmarks.rig.load import DailySensors, Keys, Readings, Sensors
from benchmarks.rig.workers import Served
from okaff_service.settings import Settings

# Every stream begins with so many readings, which is past the warm-up.
AGED_READINGS = 220
# The last of those: as many as the slowest peer needs to warm up.
PEER_WARM_UP_READINGS = 50
CHANGE_EVERY = 20_000
# More of each, on average and at random, so that the streams' periodic work is spread out.
_SPREAD_READINGS = 30
_FIRST_ROUND_READINGS = 100_000


class Load(NamedTuple):
    keys: Keys
    streams: int
    change_every: float = CHANGE_EVERY  # readings, on average
    extra_age: int = 0  # readings of each stream, before the others
    sensors: type[Sensors] = Sensors


EVEN = Load("uniform", 10_000)
DAILY = EVEN._replace(sensors=DailySensors)
SETTLED_EVEN = EVEN._replace(extra_age=1_000)
ZIPF = Load("Zipf", 1_000)
QUIET_ZIPF = ZIPF._replace(change_every=inf)


class Fleet:
    """Each round reads the topic to its end.

    A consumer with a backlog takes as much from each partition, so a round that stopped short
    would leave out most of a busy partition's costly readings.
    """

    def __init__(self, worker: Served, contender: Contender, load: Load) -> None:
        self.worker = worker
        self.contender = contender
        self.feed = contender.feed
        self.keys, self.streams, self.change_every, self.extra_age, _ = load
        self.sensors = load.sensors(load.streams)
        self.warm_up = self.feed.ends, self.feed.ends  # where a peer's begins and ends
        self._rate = 0.0

    def age(self) -> None:
        """Through Kafka, as any other readings, so that every stage has seen them."""
        everyone, feed = range(self.streams), self.feed
        self.resume()
        self.worker.wait_until(self.worker.is_ready, every_s=0.1)
        first = self.extra_age + AGED_READINGS - PEER_WARM_UP_READINGS
        for readings in self.sensors.first_readings(first, _SPREAD_READINGS):
            feed.send(readings)
        begins = feed.ends
        feed.send(self.sensors.in_turn(everyone, PEER_WARM_UP_READINGS))
        self.warm_up = begins, feed.ends
        self.contender.wait_for(feed.ends)
        self.contender.pause()
        self.read(self.traffic(_FIRST_ROUND_READINGS))

    def resume(self) -> None:
        self.worker.resume(self.contender.core)

    def traffic(self, count: int, change_every: int | None = None) -> Readings:
        return self.sensors.at_random(count, self.keys, change_every or self.change_every)

    def round(self, change_every: int | None = None) -> Round:
        """It lasts about one checkpoint interval, and so holds its share of checkpoints."""
        count = int(self._rate * self.contender.settings.checkpoint_interval_s)
        return self.read(self.traffic(count, change_every))

    def read(self, readings: Readings) -> Round:
        self.feed.send(readings)
        self.feed.end_with_a_reject()
        measured = self.contender.timed()
        self._rate = measured.rate
        return measured

    def check(self) -> None:
        """It must have given each reading to a detector once, and have saved its state."""
        self.resume()
        metrics = self.worker.metrics()
        self.contender.pause()
        wanted = {
            "okaff_readings_total": self.feed.readings,
            "okaff_replayed_records_total": 0,
            "okaff_checkpoint_failures_total": 0,
        }
        for name, count in wanted.items():
            if metrics[name] != [count]:
                raise RuntimeError(f"{name} is {metrics[name][0]:,.0f} and should be {count:,}")
        if metrics["okaff_checkpoints_total"] == [0]:
            raise RuntimeError("the worker wrote no checkpoint")


@contextmanager
def aged_fleet(settings: Settings, core: int, load: Load, module: str) -> Iterator[Fleet]:
    """A paused worker at the end of its topic."""
    with Served(settings, module) as worker:
        fleet = Fleet(worker, Contender(worker, settings, Feed(settings), core), load)
        fleet.age()
        yield fleet
    shutil.rmtree(settings.state_dir, ignore_errors=True)
