"""Two solar plants of 22 inverters and a weather station each, with their real outages.

Solar Power Generation Data, on Kaggle. The labels are a rule of ours. An inverter's series has its
power, the median of the plant's inverters at that time, and the irradiance.
"""

import csv
import errno
import gzip
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.quality.series import DAY, Alarms, Method, Series, seconds
from benchmarks.quality.variant import TIMED, Variant
from okaff_core.arrays import Flags, Floats, Ints, median_of_present, only

_ZONE, _ZONE_S = "+05:30", 19_800
_STEP_S = 900
_LEARNING_DAYS = 3
_OUTAGE_SUN, _OUTAGE_READINGS = 0.2, 4
"""An outage is so many readings in a row at 0, while the irradiance is over that."""
_LAG_SUN, _LAG_READINGS, _LAG_SHARE = 0.1, 2, 0.8
"""A healthy day has no such run under that share of the upper quartile of the inverters."""
_LOW_SHARE, _LOW_DEVIATIONS, _LOW_READINGS = 0.3, 6, 3
"""The median comparison pages when so many readings in a row are low by both of those."""

_LOCAL = replace(TIMED, timezone=_ZONE)
GROUPED = Variant(config=_LOCAL, context=(1, 2), peers=(1, -1, -1))


class FleetScore(NamedTuple):
    outage_days: int
    paged: int
    healthy_days: int
    false: int


class _Inverter(NamedTuple):
    series: Series
    outage_days: Ints
    healthy_days: Ints


@dataclass(frozen=True)
class Fleet:
    inverters: Sequence[_Inverter]

    @classmethod
    def load(cls, folder: Path) -> "Fleet":
        if not (paths := sorted(folder.glob("*.csv.gz"))):
            raise FileNotFoundError(errno.ENOENT, "no plants", str(folder))
        return cls([one for path in paths for one in _inverters(*_read_plant(path))])

    @property
    def series(self) -> list[Series]:
        return [one.series for one in self.inverters]

    def score(self, method: Method) -> FleetScore:
        scores = [
            FleetScore(
                outage_days=len(one.outage_days),
                paged=int(np.isin(one.outage_days, _day(alarms.pages)).sum()),
                healthy_days=len(one.healthy_days),
                false=int(np.isin(_day(alarms.times), one.healthy_days).sum()),
            )
            for one, alarms in zip(self.inverters, method(self.series), strict=True)
        ]
        return FleetScore(*np.sum(scores, axis=0).tolist())


def alone(series: Sequence[Series]) -> list[Alarms]:
    return Variant(config=_LOCAL)([Series(times, values[:, :1]) for times, values in series])


def median_comparison(series: Sequence[Series]) -> list[Alarms]:
    """Expects the median, times the inverter's usual ratio to it in the days of learning."""
    alarms = []
    for times, values in series:
        own, typical, _ = values.T
        learned = (times < times[0] + _LEARNING_DAYS * DAY) & (typical > 0) & (own > 0)
        expected = typical * np.median(own[learned] / typical[learned])
        deviation = 1.48 * np.median(np.abs(own - expected)[learned])
        low = expected - own > np.maximum(_LOW_SHARE * expected, _LOW_DEVIATIONS * deviation)
        alarms.append(Alarms.at(times[np.diff(_runs(low, _LOW_READINGS) * 1, prepend=0) > 0]))
    return alarms


def _read_plant(path: Path) -> tuple[Floats, Floats, Floats]:
    """Every quarter of an hour, with the power (times, inverters) and the irradiance then."""
    with gzip.open(path, "rt", newline="") as file:
        rows = list(csv.DictReader(file))
    when = np.array([seconds(row["timestamp"]) for row in rows])
    places = ((when - when.min()) // _STEP_S).astype(np.int64)
    names, sensors = np.unique([row["sensor"] for row in rows], return_inverse=True)
    power, sun = np.full((2, places.max() + 1, len(names)), np.nan)
    for table, column in ((power, "power"), (sun, "irradiance")):
        table[places, sensors] = [float(row[column] or "nan") for row in rows]
    times = when.min() + _STEP_S * np.arange(len(power))
    return times, power[:, ~np.isnan(power).all(axis=0)], np.fmax.reduce(sun, axis=1)


def _inverters(times: Floats, power: Floats, sun: Floats) -> list[_Inverter]:
    heard = np.count_nonzero(~np.isnan(power), axis=1)
    typical, upper = only(heard >= 3, median_of_present(power)), np.full(len(times), np.nan)
    upper[heard > 0] = np.nanquantile(power[heard > 0], 0.75, axis=1)
    days = _day(times)
    scored, inverters = np.unique(days)[_LEARNING_DAYS:], []
    for own in power.T:
        out = _runs((own == 0) & (sun > _OUTAGE_SUN), _OUTAGE_READINGS)
        lags = _runs((own < _LAG_SHARE * upper) & (sun > _LAG_SUN), _LAG_READINGS)
        sent = ~np.isnan(own)
        series = Series(times[sent], np.c_[own, typical, sun][sent])
        inverters.append(
            _Inverter(series, np.intersect1d(scored, days[out]), np.setdiff1d(scored, days[lags]))
        )
    return inverters


def _runs(flags: Flags, length: int) -> Flags:
    """Marks each place that ends so many marked ones in a row."""
    return np.asarray(sliding_window_view(np.pad(flags, (length - 1, 0)), length).all(axis=1))


def _day(times: Floats) -> Ints:
    return ((times + _ZONE_S) // DAY).astype(np.int64)
