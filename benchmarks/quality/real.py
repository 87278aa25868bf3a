"""The table on public labelled data, beside peers and beside detectors that know nothing."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import okaff
from river import base, drift

from benchmarks.quality import datasets
from benchmarks.quality.datasets import Recording
from benchmarks.tables import Row, Section, verdict
from okaff_core import Config, Detector
from okaff_core.arrays import Floats

Alarms = list[tuple[int, int]]
"""The index of each alarm, and of the change that it reports."""
Method = Callable[[Floats], Alarms]


def ours(readings: Floats) -> Alarms:
    alarms = Detector(readings.shape[1], Config()).update_many(readings)
    return [(alarm.index, alarm.change_index) for alarm in alarms]


def authors(readings: Floats) -> Alarms:
    """With the package's defaults. Raises ValueError on a flat burn-in."""
    counted_from_one = okaff.detect_multiple_changes(readings).get("detected_change_point", [])
    return [(int(place) - 1, int(place) - 1) for place in counted_from_one]


def river(make: Callable[[], base.DriftDetector]) -> Method:
    """One detector a channel, with its defaults, on values scaled by the first 50."""

    def detect(readings: Floats) -> Alarms:
        scaled = (readings - readings[:50].mean(axis=0)) / np.where(
            np.ptp(readings[:50], axis=0) > 0, readings[:50].std(axis=0), 1
        )
        found = set()
        for channel in scaled.T.tolist():
            detector = make()
            for index, value in enumerate(channel):
                detector.update(value)
                if detector.drift_detected:
                    found.add(index)
        return [(index, index) for index in sorted(found)]

    return detect


def timer(readings: Floats) -> Alarms:
    """As many alarms as ours, evenly spaced."""
    places = np.linspace(0, len(readings), len(ours(readings)) + 2)[1:-1]
    return [(int(place), int(place)) for place in places]


METHODS: dict[str, Method] = {
    "**this, default settings**": ours,
    "the authors' `okaff`": authors,
    "river ADWIN": river(drift.ADWIN),
    "river Page-Hinkley": river(drift.PageHinkley),
    "a timer, as many alarms as ours": timer,
    "never alarming": lambda readings: [],
}


def _totals(method: Method, recordings: Sequence[Recording]) -> tuple[int, int, int]:
    """Windows found, alarms outside them, and recordings on which the method failed."""
    found = outside = failures = 0
    for recording in recordings:
        try:
            alarms = method(recording.readings)
        except ValueError:
            failures += 1
            continue
        hits, misses = recording.score(index for index, _ in alarms)
        found, outside = found + hits, outside + misses
    return found, outside, failures


def section(folder: Path) -> Section:
    valve, free = datasets.skab(folder, "valve1"), datasets.skab(folder, "anomaly-free")
    nab, tcpd = datasets.nab(folder), datasets.tcpd(folder)

    def rows(rng: np.random.Generator) -> Iterator[Row]:
        for name, method in METHODS.items():
            (found, false, _), (_, noise, _) = _totals(method, valve), _totals(method, free)
            windows, outside, failures = _totals(method, nab)
            f1 = np.mean(
                [
                    datasets.f1_score(marks, (change for _, change in method(series.readings)))
                    for series, marks in tcpd
                ]
            )
            yield [name, *map(str, (found, false, noise, windows, outside, failures)), f"{f1:.3f}"]
            if method is ours:
                met = (found >= 45, false <= 25, noise <= 15, windows >= 12, outside <= 80)
                verdicts = map(verdict, (*met, not failures, bool(f1 >= 0.7)))
                targets = ("≥ 45", "≤ 25", "≤ 15", "≥ 12", "≤ 80", "0", "≥ 0.70")
                yield ["target", *map("{}: {}".format, targets, verdicts)]

    changes, windows = (sum(len(r.windows) for r in group) for group in (valve, nab))
    header = [
        *("detector", f"SKAB found, of {changes}", "SKAB false", "SKAB anomaly-free"),
        *(f"NAB found, of {windows}", "NAB outside", "NAB files failed", "TCPD F1"),
    ]
    return Section("Public labelled data.", header, [rows])
