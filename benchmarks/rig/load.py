"""Seeded readings of a fleet of scalar sensors, a few of which change."""

import time
from collections.abc import Iterator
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
# More of each stream at once would take gigabytes.
_READINGS_AT_ONCE = 200
_DAY_MS, _MINUTE_MS = 86_400_000, 60_000
# The fleet's readings are timed 1 ms apart, from long enough ago that they never reach the present.
_BEGAN_AGO_MS = _DAY_MS
# Half the height of a daily cycle, in standard deviations of the noise.
_SWING_SIGMAS = 5.0
# A stream's first days pass at one reading in so many minutes, or they would take too long to send.
_FIRST_DAYS_MINUTES = 20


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
        streams = self._draw(among or len(self._levels), count, keys)
        rows = np.flatnonzero(self._rng.random(count) < 1 / change_every)
        return self._read(streams, rows.tolist())

    def first_readings(self, readings_each: int, spread: int) -> Iterator[Readings]:
        """On average each stream has `spread` more, so that their periodic work is spread out."""
        for left in range(readings_each, 0, -_READINGS_AT_ONCE):
            yield self.in_turn(range(len(self._levels)), min(left, _READINGS_AT_ONCE))
        yield self.at_random(spread * len(self._levels), "uniform")

    def _draw(self, streams: int, count: int, keys: Keys) -> Numbers:
        return draw_streams(self._rng, streams, count, keys)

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


class DailySensors(Sensors):
    """They report in turn, each once a minute, and each has a daily cycle with its own phase."""

    def __init__(self, streams: int, seed: int = 0) -> None:
        super().__init__(streams, seed)
        self._phases = self._rng.random(streams)
        self._began_ms, self._turns = self._now_ms - 7 * _DAY_MS, 0

    def first_readings(self, readings_each: int, spread: int) -> Iterator[Readings]:
        """They span enough days for a calendar, and the streams begin at different times."""
        streams = len(self._levels)
        minutes = _FIRST_DAYS_MINUTES * np.arange(readings_each + spread)
        turns = minutes[:, None] * streams + np.arange(streams)
        begun = np.arange(len(minutes))[:, None] >= self._rng.integers(spread + 1, size=streams)
        self._turns = int(turns[-1, -1]) + 1
        yield self._dated(super()._read(turns[begun] % streams, []), turns[begun])

    def _draw(self, streams: int, count: int, keys: Keys) -> Numbers:
        return (self._turns + np.arange(count)) % streams

    def _read(self, streams: Numbers, rows_to_change: list[int]) -> Readings:
        turns = self._turns + np.arange(len(streams))
        self._turns += len(streams)
        return self._dated(super()._read(streams, rows_to_change), turns)

    def _dated(self, noise: Readings, turns: Numbers) -> Readings:
        times_ms = self._began_ms + turns * _MINUTE_MS // len(self._levels)
        cycle = np.sin(2 * np.pi * (times_ms % _DAY_MS / _DAY_MS + self._phases[noise.streams]))
        return noise._replace(values=noise.values + _SWING_SIGMAS * cycle, times_ms=times_ms)


def draw_streams(rng: np.random.Generator, streams: int, count: int, keys: Keys) -> Numbers:
    """Under Zipf, the k-th stream has a share of c/k."""
    if keys == "uniform":
        return rng.integers(streams, size=count)
    shares = 1 / np.arange(1, streams + 1)
    return rng.choice(streams, count, p=shares / shares.sum())
