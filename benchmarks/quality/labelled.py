"""Recordings with one fault at most, labelled by the people who published them.

wells: Vargas and others, 3W, labelled by Petrobras's experts. skab: Katser and Kozitsin.
plant: the Tennessee Eastman simulation, by Downs and Vogel, as run by Russell, Chiang and Braatz.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import expm1
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.quality.series import Method, Series, count_within, csv_files, read_series
from okaff_core.arrays import Flags

# A fault that begins sooner leaves a detector nothing to learn from.
_LEAST_HEALTHY_ROWS = 100


class Layout(NamedTuple):
    within: int
    """A fault is found by an alarm in so many of its first rows."""
    delimiter: str = ","
    step_s: float = 1


LAYOUTS = {"wells": Layout(600), "skab": Layout(300, ";"), "plant": Layout(100, step_s=180)}


class LabelledScore(NamedTuple):
    healthy_rows: int
    false: int
    faults: int
    found: int
    by_chance: float
    """The faults that random alarms would find, at the rate of the false ones."""
    during_faults: int


@dataclass(frozen=True)
class Labelled:
    recordings: Sequence[tuple[Series, Flags]]
    within: int

    @classmethod
    def load(cls, folder: Path, layout: Layout) -> "Labelled":
        paths = csv_files(folder)
        return cls([read_series(p, layout.delimiter, layout.step_s) for p in paths], layout.within)

    @property
    def series(self) -> list[Series]:
        return [series for series, _ in self.recordings]

    def score(self, method: Method) -> LabelledScore:
        healthy = false = faults = found = during = 0
        alarms = [own.times for own in method(self.series)]
        for (series, faulty), times in zip(self.recordings, alarms, strict=True):
            rows = np.searchsorted(series.times, times).astype(float)
            onset = int(faulty.argmax()) if faulty.any() else len(faulty)
            healthy += onset
            false += count_within(rows, 0, onset)
            if faulty.any() and onset >= _LEAST_HEALTHY_ROWS:
                faults += 1
                found += count_within(rows, onset, onset + self.within) > 0
                during += count_within(rows, onset, onset + int(faulty.sum()))
        by_chance = faults * abs(expm1(-self.within * false / healthy))
        return LabelledScore(healthy, false, faults, found, by_chance, during)
