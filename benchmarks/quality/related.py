"""Sensors that move together: six weeks as recorded, and copies in which one parts from the rest.

house: Candanedo, Feldheim and Deramaix. stations: Zhang, Chen and others, Beijing Multi-Site
Air-Quality Data. turbine: the Wind Turbine Scada Dataset, with its real stops left in. water and
weather are those of `cycles`. Each file is one stream, and the faults are ours.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.quality.cycles import (
    LEARNING_DAYS,
    ONSET_DAYS,
    SPAN,
    STRETCHES,
    Fault,
    Stretch,
    settled_rate,
)
from benchmarks.quality.series import (
    DAY,
    Alarms,
    Figures,
    Method,
    Series,
    count_within,
    csv_files,
    means_by_source,
    read_series,
)
from okaff_core.arrays import Floats, Ints

SOURCES = ("related/house", "related/stations", "related/turbine", "cycles/water", "cycles/weather")
FAULTS = ("loss", "offset", "drift", "detached")

_DEADLINE_S = 3 * DAY
_STRIDE_S = 14 * DAY
"""Stretches overlap, since most recordings are too short to give many that do not."""
_LEAST_DAYS = 41
"""A stretch must have readings on so many dates."""
_LEAST_INFLATION = 5
"""A channel's variance inflation factor is this where the others explain four fifths of it."""
_MOST_ABSENT = 0.1
"""The share of its values that the faulty channel may lack."""


@dataclass(frozen=True)
class Related:
    stretches: Sequence[tuple[Stretch, int]]
    """Each with the channel in which its faults are planted."""

    @classmethod
    def load(cls, sources: Sequence[Path], seed: int) -> "Related":
        rng, stretches = np.random.default_rng(seed), []
        for source in sources:
            usable = list(_usable_stretches(source))
            for place in rng.permutation(len(usable))[:STRETCHES]:
                start, series, channel = usable[place]
                faults = {kind: _plant(kind, start, series, channel, rng) for kind in FAULTS}
                stretches.append((Stretch(source.name, start, series, faults), channel))
        return cls(stretches)

    @property
    def series(self) -> list[Series]:
        return [one for stretch, _ in self.stretches for one in stretch.series]

    def score(self, method: Method) -> dict[str, Figures]:
        alarms = iter(method(self.series))
        return means_by_source(
            (one.source, _figures(one, channel, alarms)) for one, channel in self.stretches
        )


def _usable_stretches(source: Path) -> Iterator[tuple[float, Series, int]]:
    """A stretch comes once for each channel that follows the others and is nearly complete."""
    for path in csv_files(source):
        (times, values), _ = read_series(path)
        count = (times[-1] - times[0] - SPAN) // _STRIDE_S + 1
        for start in times[0] + _STRIDE_S * np.arange(count):
            series = Series(times[start <= times], values[start <= times]).before(start + SPAN)
            if len(np.unique(series.times // DAY)) < _LEAST_DAYS:
                continue
            absent = np.isnan(series.values).mean(axis=0)
            for channel in _followers(series.before(start + LEARNING_DAYS * DAY).values):
                if absent[channel] <= _MOST_ABSENT:
                    yield start, series, int(channel)


def _followers(values: Floats) -> Ints:
    """The channels whose ranks the others explain well, in the rows that have every value."""
    complete = values[~np.isnan(values).any(axis=1)]
    ranks = np.array([_centred_ranks(channel) for channel in complete.T])
    # The ranks of a constant channel are all 0, and so are its correlations.
    units = ranks / np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1e-9)
    return np.flatnonzero(np.linalg.pinv(units @ units.T).diagonal() >= _LEAST_INFLATION)


def _centred_ranks(values: Floats) -> Floats:
    """Equal values share the mean of their ranks."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - len(values)) / 2


def _plant(
    kind: str, start: float, series: Series, channel: int, rng: np.random.Generator
) -> Fault:
    times, own = series.times, series.values[:, channel]
    onset, sign = start + DAY * rng.uniform(*ONSET_DAYS), rng.choice([-1, 1])
    past = own[(times < onset) & ~np.isnan(own)]
    faulty: Floats
    match kind:
        case "loss":
            floor = np.quantile(past, 0.01)
            faulty = floor + (own - floor) / 2
        case "offset":
            faulty = own + sign * past.std()
        case "drift":
            faulty = own + 2 * sign * past.std() * np.minimum((times - onset) / (4 * DAY), 1)
        case "detached":
            faulty = own[times.searchsorted(times - 14 * DAY)]
        case _:
            raise ValueError(f"there is no fault {kind!r}")
    values, deadline = series.values.copy(), onset + _DEADLINE_S
    values[onset <= times, channel] = faulty[onset <= times]
    return Fault(onset, deadline, Series(times, values).before(deadline))


def _figures(stretch: Stretch, channel: int, alarms: Iterator[Alarms]) -> Figures:
    """Takes the alarms of the untouched series, then those of each copy."""
    dim = stretch.untouched.values.shape[1]
    settled, found = settled_rate(next(alarms).times, stretch.start) / dim, {}
    for kind, fault in stretch.faults.items():
        own = next(alarms)
        # When two channels part, nothing says which of them is at fault.
        right = own.times if dim == 2 else own.times[own.channels == channel]
        found[kind] = float(count_within(right, fault.onset, fault.deadline) > 0)
    return found | {"found": sum(found.values()) / len(found), "settled": settled}
