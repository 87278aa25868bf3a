"""Sensors with daily and weekly patterns: six weeks as recorded, and copies with a fault planted.

water: Alvisi, Franchini, Marsili, Mazzoni and Salomons, Battle of Water Demand Forecasting.
solar: NREL's PVDAQ. weather: Miller and Meggers, Building Data Genome Project.
servers: Li and others, Application Server Dataset, with its incidents left in.

The faults are ours. The recordings are not certified healthy, so the count of their alarms is an
upper bound on false ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.quality.series import (
    DAY,
    HOUR,
    Figures,
    Method,
    Series,
    count_within,
    csv_files,
    means_by_source,
    read_series,
)
from okaff_core.arrays import Floats

DEADLINE_DAYS = {"offset": 1, "drift": 3, "stuck": 1, "flat": 2, "noise": 1}
STRETCHES = 24
"""Drawn from each source."""

LEARNING_DAYS, _SETTLED_DAYS, _MONTH_DAYS = 28, 14, 30
SPAN = (LEARNING_DAYS + _SETTLED_DAYS) * DAY
ONSET_DAYS = (30, 37)
_SERVER_STEP_S = 300


class Fault(NamedTuple):
    onset: float
    deadline: float
    series: Series
    """It ends at the deadline, as no later alarm counts."""


class Stretch(NamedTuple):
    source: str
    start: float
    untouched: Series
    faults: dict[str, Fault]

    @property
    def series(self) -> list[Series]:
        return [self.untouched, *(fault.series for fault in self.faults.values())]


@dataclass(frozen=True)
class Cycles:
    stretches: Sequence[Stretch]

    @classmethod
    def load(cls, folder: Path, seed: int) -> "Cycles":
        rng, stretches = np.random.default_rng(seed), []
        for source, start, series in drawn_stretches(folder, rng):
            faults = {}
            for kind, days in DEADLINE_DAYS.items():
                onset = start + DAY * rng.uniform(*ONSET_DAYS)
                deadline, planted = onset + days * DAY, plant(kind, onset, series, rng)
                faults[kind] = Fault(onset, deadline, planted.before(deadline))
            stretches.append(Stretch(source, start, series, faults))
        return cls(stretches)

    @property
    def series(self) -> list[Series]:
        return [one for stretch in self.stretches for one in stretch.series]

    def score(self, method: Method) -> dict[str, Figures]:
        alarms = (own.times for own in method(self.series))
        return means_by_source((one.source, _figures(one, alarms)) for one in self.stretches)


def drawn_stretches(folder: Path, rng: np.random.Generator) -> Iterator[tuple[str, float, Series]]:
    """With the source and start of each. A source is drawn from only when it is reached."""
    for source in sorted({path.parent for path in csv_files(folder)}):
        usable = list(_usable_stretches(source))
        for place in rng.permutation(len(usable))[:STRETCHES]:
            start, series = usable[place]
            yield source.name, start, series


def settled_rate(alarms: Floats, start: float) -> float:
    """Alarms a month, in the last two weeks of the stretch that begins at `start`."""
    return count_within(alarms, start + LEARNING_DAYS * DAY, np.inf) * _MONTH_DAYS / _SETTLED_DAYS


def plant(kind: str, onset: float, series: Series, rng: np.random.Generator) -> Series:
    """A copy with a lasting fault, which is sized by what the channel did before the onset."""
    times, values = series.times, series.values[:, 0]
    # Every kind draws both, so that a change to one kind leaves the others as they were.
    noise, sign = rng.normal(size=len(values)), rng.choice([-1, 1])
    healthy = times < onset
    past, steps = values[healthy], np.diff(values[healthy])
    spread = _spread_within_hours(times[healthy], past)
    match kind:
        case "offset":
            faulty = values + sign * 4 * spread
        case "drift":
            faulty = values + sign * 6 * spread * np.minimum((times - onset) / (3 * DAY), 1)
        case "stuck":
            faulty = np.full_like(values, past[-1])
        case "flat":
            faulty = np.quantile(past, 0.1) + noise * 0.37 * np.median(np.abs(steps[steps != 0]))
        case "noise":
            faulty = values + noise * 3 * steps.std()
        case _:
            raise ValueError(f"there is no fault {kind!r}")
    return Series(times, np.where(healthy, values, faulty)[:, None])


def _spread_within_hours(times: Floats, values: Floats) -> float:
    """The standard deviation about the median of each hour of the day."""
    hours, rest = times % DAY // HOUR, values.copy()
    for hour in np.unique(hours):
        rest[hours == hour] -= np.median(values[hours == hour])
    return float(rest.std(ddof=1))


def _usable_stretches(source: Path) -> Iterator[tuple[float, Series]]:
    """Those of single channels that lack a tenth of their readings at most, and take ten values."""
    for path in csv_files(source):
        (times, values), _ = read_series(path, step_s=_SERVER_STEP_S)
        complete = SPAN / np.median(np.diff(times))
        starts = times[0] + SPAN * np.arange((times[-1] - times[0]) // SPAN)
        for channel in values.T:
            for start in starts:
                rows = (start <= times) & (times < start + SPAN) & ~np.isnan(channel)
                if rows.sum() >= 0.9 * complete and len(np.unique(channel[rows])) >= 10:
                    yield start, Series(times[rows], channel[rows, None])


def _figures(stretch: Stretch, alarms: Iterator[Floats]) -> dict[str, float]:
    """Takes the alarms of the untouched series, then those of each copy."""
    untouched, settled = next(alarms), stretch.start + LEARNING_DAYS * DAY
    found = {
        kind: float(count_within(next(alarms), fault.onset, fault.deadline) > 0)
        for kind, fault in stretch.faults.items()
    }
    return found | {
        "found": sum(found.values()) / len(found),
        "settled": settled_rate(untouched, stretch.start),
        "learning": count_within(untouched, stretch.start, settled) * _MONTH_DAYS / LEARNING_DAYS,
    }
