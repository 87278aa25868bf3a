"""Runs detectors on the sets of real sensors, on all cores. No detector runs a series twice."""

import hashlib
import multiprocessing
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from benchmarks.quality.cycles import Cycles
from benchmarks.quality.episodes import Episodes
from benchmarks.quality.fleet import Fleet
from benchmarks.quality.fridges import Fridges
from benchmarks.quality.labelled import LAYOUTS, Labelled
from benchmarks.quality.related import SOURCES, Related
from benchmarks.quality.series import Alarms, Method, Series

SETS = ("cycles", "episodes", "related", *LAYOUTS, "fridges", "inverters")

Scores = Mapping[str, Mapping[str, Any]]
"""By detector, and then by set. Each set has its own kind of score."""

_jobs: list[tuple[Method, list[Series]]] = []
"""Forked workers inherit these, as a method cannot be pickled."""


class SensorSet(Protocol):
    @property
    def series(self) -> list[Series]: ...

    def score(self, method: Method) -> Any: ...


class Sensors:
    def __init__(self, sets: Mapping[str, SensorSet]) -> None:
        self._sets = sets
        self._alarms: dict[tuple[str, bytes], Alarms] = {}

    @classmethod
    def load(cls, folder: Path, sets: Collection[str], seed: int) -> "Sensors":
        return cls({name: _load(name, folder, seed) for name in SETS if name in sets})

    def score(self, detectors: Mapping[str, Method], sets: Sequence[str]) -> Scores:
        """A detector is known by its name, from one call to the next."""
        digests = {name: [_digest(one) for one in self._sets[name].series] for name in sets}
        distinct = {
            digest: one
            for name in sets
            for digest, one in zip(digests[name], self._sets[name].series, strict=True)
        }
        self._run(detectors, distinct)

        def score(detector: str, name: str) -> Any:
            alarms = [self._alarms[detector, digest] for digest in digests[name]]
            return self._sets[name].score(lambda series: alarms)

        return {detector: {name: score(detector, name) for name in sets} for detector in detectors}

    def _run(self, detectors: Mapping[str, Method], series: Mapping[bytes, Series]) -> None:
        parts = []
        for detector in detectors:
            new = {key: one for key, one in series.items() if (detector, key) not in self._alarms}
            parts += [(detector, part) for part in _parts(new)]
        # The largest go first, so that the cores finish at about the same time.
        parts.sort(key=lambda part: -sum(series[key].values.size for key in part[1]))
        _jobs[:] = [(detectors[name], [series[key] for key in keys]) for name, keys in parts]
        with multiprocessing.get_context("fork").Pool() as pool:
            results = pool.map(_run_job, range(len(parts)), chunksize=1)
        for (detector, keys), alarms in zip(parts, results, strict=True):
            self._alarms |= {(detector, key): own for key, own in zip(keys, alarms, strict=True)}


def _load(name: str, folder: Path, seed: int) -> SensorSet:
    match name:
        case "cycles":
            return Cycles.load(folder / "cycles", seed)
        case "episodes":
            return Episodes.load(folder / "cycles", seed)
        case "related":
            return Related.load([folder / source for source in SOURCES], seed)
        case "fridges":
            return Fridges.load(folder / name, seed)
        case "inverters":
            return Fleet.load(folder / name)
        case _:
            return Labelled.load(folder / name, LAYOUTS[name])


def _digest(series: Series) -> bytes:
    return hashlib.sha256(series.times.tobytes() + series.values.tobytes()).digest()


def _parts(series: Mapping[bytes, Series]) -> list[list[bytes]]:
    """Series of one width run together, which is cheaper, unless they exceed one core's share."""
    by_width: dict[int, list[bytes]] = {}
    for key, one in series.items():
        by_width.setdefault(one.values.shape[1], []).append(key)
    total, parts = sum(one.values.size for one in series.values()), []
    for keys in by_width.values():
        size = sum(series[key].values.size for key in keys)
        count = min(-(-size * (os.cpu_count() or 1) // total), len(keys))
        parts += [keys[first::count] for first in range(count)]
    return parts


def _run_job(place: int) -> list[Alarms]:
    method, series = _jobs[place]
    return method(series)
