"""Contenders that take batches of noise, timed in turn."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from benchmarks.rig.load import Keys, draw_streams
from okaff_core import Bank, Config
from okaff_core.arrays import Floats

ROUNDS = 15
# Past the default rule's refits, and the point at which it trusts a channel to be steady.
SETTLED_READINGS = 320

Consumer = Callable[[list[int], Floats], object]


@dataclass
class Contender:
    """Takes `batches` of `rows` readings a round."""

    consume: Consumer
    dim: int
    streams: int
    rows: int
    batches: int = 1
    keys: Keys = "uniform"
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def work(self) -> list[tuple[list[int], Floats]]:
        return [
            (
                draw_streams(self.rng, self.streams, self.rows, self.keys).tolist(),
                self.rng.normal(size=(self.rows, self.dim)),
            )
            for _ in range(self.batches)
        ]

    def cost_us(self) -> float:
        """Processor time for one reading."""
        work, started = self.work(), time.process_time()
        for streams, readings in work:
            self.consume(streams, readings)
        return 1e6 * (time.process_time() - started) / (self.rows * self.batches)


def in_turn(contenders: Sequence[Contender], rounds: int = ROUNDS) -> list[tuple[float, ...]]:
    """Each contender's cost in each round, after a round that is not counted."""
    costs = [[contender.cost_us() for contender in contenders] for _ in range(rounds + 1)]
    return list(zip(*costs[1:], strict=True))


def aged_bank(dim: int, config: Config, streams: int, readings: int = SETTLED_READINGS) -> Bank:
    """Its streams have had at least so many readings, and their reviews fall due at random."""
    bank, rng = Bank(dim, config), np.random.default_rng(1)
    for _ in range(-(-readings // 32)):
        bank.update(np.tile(np.arange(streams), 32), rng.normal(size=(32 * streams, dim)))
    extra = np.arange(streams).repeat(rng.integers(32, size=streams))
    bank.update(extra, rng.normal(size=(len(extra), dim)))
    return bank
