"""Days of fridges' power, by Papaioannou and others, and copies in which we jam the compressor."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.quality.series import HOUR, Method, Series, count_within, csv_files, read_series

_STEP_S = 60.0
_ONSET_ROW = 900
_DEADLINE_S = 4 * HOUR


class Day(NamedTuple):
    untouched: Series
    stopped: Series
    running_on: Series


class FridgeScore(NamedTuple):
    days: int
    false: int
    stops: int
    run_ons: int


@dataclass(frozen=True)
class Fridges:
    days: Sequence[Day]

    @classmethod
    def load(cls, folder: Path, seed: int) -> "Fridges":
        rng = np.random.default_rng(seed)
        return cls([_day(read_series(path)[0], rng) for path in csv_files(folder)])

    @property
    def series(self) -> list[Series]:
        return [series for day in self.days for series in day]

    def score(self, method: Method) -> FridgeScore:
        alarms = (own.times for own in method(self.series))
        false = stops = run_ons = 0
        for day in self.days:
            onset = day.untouched.times[_ONSET_ROW]
            false += len(next(alarms))
            stops += count_within(next(alarms), onset, onset + _DEADLINE_S) > 0
            run_ons += count_within(next(alarms), onset, onset + _DEADLINE_S) > 0
        return FridgeScore(len(self.days), false, stops, run_ons)


def _day(recorded: Series, rng: np.random.Generator) -> Day:
    """A jammed compressor replays the day's own readings of that state, to keep their noise."""
    power = recorded.values[:, 0]
    times = recorded.times[0] + _STEP_S * np.arange(len(power))
    past = power[:_ONSET_ROW][~np.isnan(power[:_ONSET_ROW])]
    running = past > np.quantile(past, 0.9) / 2
    copies = []
    for state in (past[~running], past[running]):
        jammed = power.copy()
        jammed[_ONSET_ROW:] = np.resize(np.roll(state, rng.integers(99)), len(power) - _ONSET_ROW)
        copies.append(Series(times, jammed[:, None]))
    return Day(Series(times, recorded.values), *copies)
