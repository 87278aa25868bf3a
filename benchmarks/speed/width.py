"""What a channel costs, in state and in time, in streams whose channels predict each other."""

import time
from statistics import median

import numpy as np

from benchmarks import tables
from benchmarks.speed.timing import GROUP, TIMED, related_readings
from okaff_core import Bank
from okaff_core.arrays import Floats

DIMS = (1, 20, 200, 2_000)
CHANNELS = 2_000
"""Each bank has so many in all, so that every row shares its fixed costs among as many."""
_STEP_S = 60.0
"""A stream this slow is never idle, so that every period is tested."""
_ROUND_READINGS = 384
"""The relations are fitted once in so many readings, so every round holds a fit."""
_LEARNING_ROUNDS, _TIMED_ROUNDS = 4, 3


def _related_share(bank: Bank, times: Floats, values: Floats) -> float:
    """The share of channels whose expected spread narrows when the others' values are given."""
    narrower = [
        bank.expected(key, times, values)[1] < bank.expected(key, times)[1]
        for key in bank.keys()[:20]
    ]
    return float(np.mean(narrower))


def row(dim: int, streams: int) -> tables.Row:
    rng, bank, costs = np.random.default_rng(0), Bank(dim, TIMED), []
    keys = np.tile(np.arange(streams), _ROUND_READINGS).tolist()
    for steps in np.arange((_LEARNING_ROUNDS + _TIMED_ROUNDS) * _ROUND_READINGS).reshape(
        -1, _ROUND_READINGS
    ):
        values, times = related_readings(rng, len(keys), dim), _STEP_S * steps.repeat(streams)
        started = time.process_time()
        bank.update(keys, values, times)
        costs.append(1e6 * (time.process_time() - started) / len(keys))
    cost_us, size = median(costs[_LEARNING_ROUNDS:]), bank.nbytes / streams
    return [
        *(f"{count:,.0f}" for count in (dim, streams, size, size / dim)),
        f"{cost_us:,.1f}",
        f"{cost_us / dim:.2f}",
        f"{_related_share(bank, times[-1:], values[-1:]):.0%}",
    ]


def report() -> None:
    tables.print_table(
        f"State and time by a stream's channels, which move together in groups of {GROUP}. "
        f"Each stream has a reading a minute, and {_ROUND_READINGS} in each batch.",
        [
            *("channels", "streams", "bytes a stream", "bytes a channel", "µs a reading"),
            *("µs a reading and channel", "channels with a relation"),
        ],
        (row(dim, CHANNELS // dim) for dim in DIMS),
    )
