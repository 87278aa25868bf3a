"""Contenders that take batches of noise, timed in turn."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from benchmarks.rig.load import Keys, draw_streams
from okaff_core import Config
from okaff_core.arrays import Floats

ROUNDS = 9
YOUNG = 320
"""Past the default rule's refits, and the point at which it trusts a channel to be steady."""
OLD = 5_120
"""From here on, a calm stream is reviewed as rarely as it ever will be."""
_ROUND_READINGS = 64
GROUP = 4
"""So many neighbouring channels measure one quantity, where channels are related."""
_NOISE = 0.2
"""Each such channel's own noise, in standard deviations of that quantity."""

TIMED = Config(time_unit="s")
_EPOCH_S = 1_700_000_000.0

Consumer = Callable[[list[int], Floats, Floats], object]
Work = list[tuple[list[int], Floats, Floats]]


def related_readings(rng: np.random.Generator, rows: int, dim: int) -> Floats:
    quantities = rng.normal(size=(rows, -(-dim // GROUP)))
    return quantities.repeat(GROUP, axis=1)[:, :dim] + _NOISE * rng.normal(size=(rows, dim))


@dataclass
class Contender:
    """Takes `batches` of `rows` readings a round."""

    consume: Consumer
    dim: int
    streams: int
    rows: int
    batches: int = 1
    keys: Keys = "uniform"
    step_s: float = 1.0
    """The mean time between one stream's readings."""
    related: bool = False
    """Whether its channels predict each other."""
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    now_s: float = _EPOCH_S

    def times(self, rows: int) -> Floats:
        times: Floats = self.now_s + np.arange(1, rows + 1) * (self.step_s / self.streams)
        self.now_s = float(times[-1])
        return times

    def values(self, rows: int) -> Floats:
        if self.related:
            return related_readings(self.rng, rows, self.dim)
        return self.rng.normal(size=(rows, self.dim))

    def work(self) -> Work:
        return [
            (
                draw_streams(self.rng, self.streams, self.rows, self.keys).tolist(),
                self.values(self.rows),
                self.times(self.rows),
            )
            for _ in range(self.batches)
        ]

    def cost_us(self) -> float:
        """Processor time for one reading."""
        work, started = self.work(), time.process_time()
        for batch in work:
            self.consume(*batch)
        return 1e6 * (time.process_time() - started) / (self.rows * self.batches)


def in_turn(contenders: Sequence[Contender], rounds: int = ROUNDS) -> list[tuple[float, ...]]:
    """Each contender's cost in each round, after a round that is not counted."""
    costs = [[contender.cost_us() for contender in contenders] for _ in range(rounds + 1)]
    return list(zip(*costs[1:], strict=True))


def aged(contender: Contender, readings: int) -> Contender:
    """Its streams have had at least so many readings, and their reviews fall due at random."""
    rng, streams = np.random.default_rng(1), np.arange(contender.streams)
    rounds = -(-readings // _ROUND_READINGS)
    extra = streams.repeat(rng.integers(32, size=len(streams)))
    for keys in (extra, *[np.tile(streams, _ROUND_READINGS)] * rounds):
        if len(keys):
            values = contender.values(len(keys))
            contender.consume(keys.tolist(), values, contender.times(len(keys)))
    return contender
