"""Readings with their times, as they are read from a file and given to a detector."""

import csv
import errno
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints

HOUR = 3_600
DAY = 24 * HOUR

_CLOCKS = ("timestamp", "datetime")
_FAULT_LABELS = ("label", "anomaly")
_LABELS = (*_FAULT_LABELS, "changepoint")
# For files with no clock. It is part of the protocol, as it decides where their days begin.
_FIRST_SECOND = 1.6e9


class Series(NamedTuple):
    times: Floats
    """In seconds."""
    values: Floats
    """As (readings, channels), with NaN where a value is absent."""

    def before(self, end: float) -> "Series":
        return Series(self.times[self.times < end], self.values[self.times < end])


class Alarms(NamedTuple):
    """What a detector made of one series. An alarm that ends an episode is not among `times`."""

    times: Floats
    channels: Ints
    """The channel that each alarm names first, or -1 if the detector names none."""
    pages: Floats
    """The times of the alarms that would reach a pager."""
    recoveries: Floats
    """The times at which the readings were said to be back to normal."""

    @classmethod
    def at(cls, times: Iterable[float]) -> "Alarms":
        """Those of a detector that gives no channel, no severity and no recovery."""
        when = np.array([*times], float)
        return cls(when, np.full(len(when), -1), when, np.empty(0))


Method = Callable[[Sequence[Series]], list[Alarms]]
Figures = Mapping[str, float]


def means_by_source(cases: Iterable[tuple[str, Figures]]) -> dict[str, Figures]:
    """The mean of each source's figures, and last the mean of those. A case may lack a figure."""
    by_source: dict[str, list[Figures]] = {}
    for source, figures in cases:
        by_source.setdefault(source, []).append(figures)
    means = {source: _mean(figures) for source, figures in by_source.items()}
    return means | {"mean": _mean(list(means.values()))}


def _mean(rows: Sequence[Figures]) -> Figures:
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: fmean(row[name] for row in rows if name in row) for name in names}


def count_within(alarms: Floats, start: float, end: float) -> int:
    return int(np.count_nonzero((start <= alarms) & (alarms < end)))


def seconds(stamp: str) -> float:
    """A time with no zone is taken as UTC, so that the machine's own zone changes nothing."""
    moment = datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def csv_files(folder: Path) -> list[Path]:
    if not (paths := sorted(folder.rglob("*.csv"))):
        raise FileNotFoundError(errno.ENOENT, "no CSV files", str(folder))
    return paths


def read_table(path: Path, delimiter: str) -> tuple[list[str], list[list[str]]]:
    with path.open(newline="") as file:
        header, *rows = filter(None, csv.reader(file, delimiter=delimiter))
    return header, rows


def read_series(path: Path, delimiter: str = ",", step_s: float = 1) -> tuple[Series, Flags]:
    """With the rows that are labelled as faulty. `step_s` is for a file that has no clock."""
    header, rows = read_table(path, delimiter)
    times, faulty = _FIRST_SECOND + step_s * np.arange(len(rows)), np.zeros(len(rows), np.bool_)
    channels = []
    for name, cells in zip(header, zip(*rows, strict=True), strict=True):
        if name in _CLOCKS:
            times = np.array([seconds(cell) for cell in cells])
        elif name in _FAULT_LABELS:
            faulty = np.array(cells, float) > 0
        elif name not in _LABELS:
            channels.append([float(cell or "nan") for cell in cells])
    return Series(times, np.column_stack(channels)), faulty
