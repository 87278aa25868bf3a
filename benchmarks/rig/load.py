"""Seeded readings of a fleet of scalar sensors, a few of which change."""

import time
from math import inf
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Floats

Keys = Literal["uniform", "Zipf"]
KEYS: tuple[Keys, ...] = ("uniform", "Zipf")
Numbers = NDArray[np.int64]

STEP_SIGMAS = 8.0
# A detector that is still learning a stream, at first or after an alarm, would miss a change.
CALM_READINGS = 60
# The fleet's readings are timed 1 ms apart, from long enough ago that they never reach the present.
_BEGAN_AGO_MS = 86_400_000


class Readings(NamedTuple):
    streams: Numbers
    values: Floats
    times_ms: Numbers
    changed_rows: list[int]


def stream_id(number: int) -> str:
    return f"sensor/{number}"


class Sensors:
    """Standard normal noise around a level that a change moves up, and the next one back."""

    def __init__(self, streams: int, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)
        self._levels = np.zeros(streams)
        self._calm = np.zeros(streams, np.int64)  # readings since each stream's last change
        self._now_ms = round(time.time() * 1e3) - _BEGAN_AGO_MS

    def in_turn(self, streams: range, readings_each: int) -> Readings:
        return self._read(np.tile(np.array(streams), readings_each), [])

    def step_together(self, streams: range) -> None:
        self._levels[streams] = STEP_SIGMAS - self._levels[streams]
        self._calm[streams] = 0

    def at_random(
        self, count: int, keys: Keys, change_every: float = inf, among: int | None = None
    ) -> Readings:
        """Readings of the first `among` streams."""
        streams = draw_streams(self._rng, among or len(self._levels), count, keys)
        rows = np.flatnonzero(self._rng.random(count) < 1 / change_every)
        return self._read(streams, rows.tolist())

    def _read(self, streams: Numbers, rows_to_change: list[int]) -> Readings:
        values = self._levels[streams] + self._rng.normal(size=len(streams))
        changed_rows = []
        for row in rows_to_change:
            stream = streams[row]
            own = np.flatnonzero(streams == stream)
            earlier = int(own.searchsorted(row))
            if self._calm[stream] + earlier >= CALM_READINGS:
                step = -STEP_SIGMAS if self._levels[stream] else STEP_SIGMAS
                values[own[earlier:]] += step
                self._levels[stream] += step
                self._calm[stream] = -earlier
                changed_rows.append(row)
        np.add.at(self._calm, streams, 1)
        times_ms = self._now_ms + np.arange(len(streams))
        self._now_ms += len(streams)
        return Readings(streams, values, times_ms, changed_rows)


def draw_streams(rng: np.random.Generator, streams: int, count: int, keys: Keys) -> Numbers:
    """Under Zipf, the k-th stream has a share of c/k."""
    if keys == "uniform":
        return rng.integers(streams, size=count)
    shares = 1 / np.arange(1, streams + 1)
    return rng.choice(streams, count, p=shares / shares.sum())
