"""Where a run takes place, how large it is, and the fleets that its parts share."""

import sys
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from typing import NamedTuple

from benchmarks.pipeline.fleet import Fleet, aged_fleet
from benchmarks.rig.kafka import Broker
from benchmarks.rig.load import Keys
from benchmarks.rig.processes import Cores

STREAMS: dict[Keys, int] = {"uniform": 10_000, "Zipf": 1_000}
USUAL_PARTITIONS, MANY_PARTITIONS = 6, 200


class Size(NamedTuple):
    rounds: int
    latency_changes: int
    watch_s: float
    memory_streams: tuple[int, ...]


FULL = Size(3, 200, 15, (10_000, 100_000, 1_000_000))
QUICK = Size(1, 50, 8, (10_000, 100_000))


@dataclass
class Plan:
    broker: Broker
    cores: Cores
    peers: tuple[str, ...]
    size: Size
    cleanup: ExitStack
    _fleets: dict[str, Fleet] = field(default_factory=dict)

    def fleet(self, keys: Keys, partitions: int = USUAL_PARTITIONS) -> Fleet:
        """Made on first use, and paused between uses."""
        name = f"{keys}-{partitions}".lower()
        if name not in self._fleets:
            made = self.own_fleet(name, keys, STREAMS[keys], partitions)
            self._fleets[name] = self.cleanup.enter_context(made)
        return self._fleets[name]

    def own_fleet(
        self,
        name: str,
        keys: Keys,
        streams: int,
        partitions: int = USUAL_PARTITIONS,
        module: str = "okaff_service",
    ) -> AbstractContextManager[Fleet]:
        say(f"{name}: preparing {streams:,} streams")
        settings = self.broker.settings(name, partitions=partitions)
        return aged_fleet(settings, self.cores.measured, keys, streams, module)

    def check_fleets(self) -> None:
        """This also keeps them in their groups, which a long pause would not."""
        for fleet in self._fleets.values():
            fleet.check()

    def drop_fleets(self) -> None:
        self.cleanup.close()
        self._fleets.clear()


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
