"""Where a run takes place, and how large it is."""

import sys
from dataclasses import dataclass

from benchmarks.rig.kafka import Broker
from benchmarks.rig.processes import Cores


@dataclass(frozen=True)
class Plan:
    broker: Broker
    cores: Cores
    streams: int
    rounds: int
    latency_s: float
    fleet_sizes: tuple[int, ...]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
