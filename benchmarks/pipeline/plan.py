"""Where a run takes place, and how large it is."""

import sys
from typing import NamedTuple

from benchmarks.rig.kafka import Broker
from benchmarks.rig.processes import Cores


class Size(NamedTuple):
    streams: int
    rounds: int
    fewer_rounds: int  # for all but the throughput
    latency_changes: int
    memory_streams: tuple[int, ...]


FULL = Size(10_000, 5, 2, 350, (10_000, 100_000, 1_000_000))
QUICK = Size(10_000, 2, 1, 50, (10_000, 100_000))


class Plan(NamedTuple):
    broker: Broker
    cores: Cores
    peers: tuple[str, ...]
    size: Size


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
