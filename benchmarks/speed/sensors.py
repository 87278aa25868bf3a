"""The detector on solar sensors, which report each 15 minutes and so are never idle."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import tables
from benchmarks.speed.ratios import first_change, speed_ratio
from benchmarks.speed.timing import TIMED, Contender, Work, in_turn
from okaff_core import Bank
from okaff_core.arrays import Floats

REAL_FILE = Path("cycles", "solar", "ac_power_sys50.csv")
STEP_S, DAY_READINGS = 900, 96
STREAMS = (1, 200)
_GENERATED_DAYS = 990
"""As many as the real sensor has."""
_AGE_DAYS = 14
"""By then a stream has learned its days and its weeks."""
_ROUND_DAYS, _ROUNDS = 7, 5
_APART_DAYS = 4
"""Each stream begins so much later in the one series, and so has weather of its own."""


def solar_file(data: Path | None, folder: Path) -> Path:
    """The real sensor's file in `data`, or else one like it, which is written in `folder`."""
    if data is not None:
        return data / REAL_FILE
    rng, shape = np.random.default_rng(0), (_GENERATED_DAYS, DAY_READINGS)
    sun = np.maximum(-np.cos(np.linspace(0, 2 * np.pi, DAY_READINGS, endpoint=False)), 0)
    overcast = rng.beta(0.6, 1.5, (_GENERATED_DAYS, 1))
    clouds = np.convolve(rng.random(np.prod(shape)), np.ones(3) / 3, "same").reshape(shape)
    values = (3_000 * sun * (1 - overcast * np.minimum(1.6 * clouds, 1))).round(1).ravel()
    times = np.datetime64("2020-01-01") + np.timedelta64(STEP_S, "s") * np.arange(len(values))
    lines = map("{}Z,{}\n".format, np.datetime_as_string(times), values.tolist())
    file = folder / "generated_solar.csv"
    file.write_text("timestamp,ac_power\n" + "".join(lines))
    return file


def _series(file: Path) -> Floats:
    """A value for each 15 minutes. The few that are missing are interpolated."""
    with file.open(newline="") as lines:
        rows = [row for row in csv.reader(lines) if row[1]][1:]
    times = [datetime.fromisoformat(time).timestamp() for time, _ in rows]
    steps = np.arange(times[0], times[-1], STEP_S)
    series: Floats = np.interp(steps, times, [float(value) for _, value in rows])
    return series


@dataclass
class _Replay(Contender):
    """Each batch is the next day of every stream."""

    series: Floats = field(kw_only=True)
    day: int = 0

    def work(self) -> Work:
        streams, work = np.arange(self.streams), []
        for day in range(self.day, self.day + self.batches):
            steps = np.arange(DAY_READINGS) + day * DAY_READINGS
            values = self.series[steps[:, None] + streams * _APART_DAYS * DAY_READINGS]
            times = self.now_s + STEP_S * steps.repeat(self.streams)
            work.append((np.tile(streams, DAY_READINGS).tolist(), values.reshape(-1, 1), times))
        self.day += self.batches
        return work


def solar_fleet(file: Path, streams: int) -> Contender:
    update, rows = Bank(1, TIMED).update, streams * DAY_READINGS
    replay = _Replay(update, 1, streams, rows, _ROUND_DAYS, series=_series(file))
    while replay.day < _AGE_DAYS:
        replay.cost_us()
    return replay


def _rows(file: Path) -> Iterator[tables.Row]:
    for streams in STREAMS:
        ours, theirs = in_turn([solar_fleet(file, streams), first_change(1)], _ROUNDS)
        costs = (f"{median(own):.1f}" for own in (ours, theirs))
        yield [str(streams), *costs, speed_ratio(theirs, ours)]


def report(file: Path) -> None:
    tables.print_table(
        f"A `Bank` of streams from {file.name}, each with a reading every 15 minutes and over "
        f"{_AGE_DAYS} days old, in batches of a day. Medians of {_ROUNDS} alternating rounds.",
        ["streams", "µs a reading", "`detect_first_change`", "our speed ÷ its"],
        _rows(file),
    )
