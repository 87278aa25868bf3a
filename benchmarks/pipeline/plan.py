"""Where a run takes place, how large it is, and the fleets that its parts share."""

import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from benchmarks.pipeline.fleet import Fleet, Load, aged_fleet
from benchmarks.rig.kafka import Broker
from benchmarks.rig.processes import Cores

USUAL_PARTITIONS, MANY_PARTITIONS = 6, 200


class Size(NamedTuple):
    rounds: int
    latency_changes: int
    watch_s: float
    memory_streams: tuple[int, ...]


FULL = Size(3, 1_100, 15, (10_000, 100_000, 1_000_000))
QUICK = Size(1, 100, 8, (10_000, 100_000))


@dataclass
class Plan:
    broker: Broker
    cores: Cores
    peers: tuple[str, ...]
    size: Size
    cleanup: ExitStack
    _fleets: dict[tuple[Load, int], Fleet] = field(default_factory=dict)
    _numbers: Iterator[int] = field(default_factory=count)

    def fleet(self, load: Load, partitions: int = USUAL_PARTITIONS) -> Fleet:
        """Made on first use, and paused between uses."""
        if (load, partitions) not in self._fleets:
            made = self.own_fleet(load, partitions)
            self._fleets[load, partitions] = self.cleanup.enter_context(made)
        return self._fleets[load, partitions]

    def own_fleet(
        self,
        load: Load,
        partitions: int = USUAL_PARTITIONS,
        module: str = "okaff_service",
    ) -> AbstractContextManager[Fleet]:
        say(f"preparing {load.streams:,} streams on {partitions} partitions")
        settings = self.broker.settings(f"fleet-{next(self._numbers)}", partitions=partitions)
        return aged_fleet(settings, self.cores.measured, load, module)

    def check_fleets(self) -> None:
        """This also keeps them in their groups, which a long pause would not."""
        for fleet in self._fleets.values():
            fleet.check()

    def drop_fleets(self) -> None:
        self.cleanup.close()
        self._fleets.clear()


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
