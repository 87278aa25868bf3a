"""The table on the Turing Change Point Dataset: each series' best F1 over 80 settings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import NormalDist, fmean

import numpy as np
from tqdm import tqdm

from benchmarks.paper.protocol import Rng
from benchmarks.quality import datasets
from benchmarks.quality.datasets import PAPER_F1, Annotated, f1_score
from benchmarks.tables import Row, table
from okaff_core import Bank, Config
from okaff_core.arrays import Floats

_LIMITS = [NormalDist().inv_cdf(1 - (1 - level) / 2) for level in (0.90, 0.95, 0.99, 0.995)]
_STEP_SIZES = (1e-5, 1e-4, 1e-3, 1e-2)
_THRESHOLD_RATES = (0.005, 0.01, 0.05, 0.10, 0.20)
_DRAWS = 10
_UNREACHED_LIMIT = 1e6


def load(folder: Path) -> list[Annotated]:
    return datasets.tcpd(folder, PAPER_F1)


def _grid(seed: int) -> list[Config]:
    """The paper's settings apart from L, on one draw of frequencies."""
    return [
        Config(rule="adaptive", step_size=step_size, threshold_rate=rate, seed=seed)
        for step_size, rate in product(_STEP_SIZES, _THRESHOLD_RATES)
    ]


def band_distances(series: Sequence[Floats], config: Config) -> list[Floats]:
    """At each reading, the statistic's distance from the band's centre in standard deviations.

    It is 0 in the burn-in. With no restart the band does not depend on L, so this serves every L.
    """
    distances: list[Floats] = [np.zeros(len(readings)) for readings in series]
    for dim in {readings.shape[1] for readings in series}:
        bank = Bank(dim, replace(config, limit=_UNREACHED_LIMIT))
        keys = [key for key, readings in enumerate(series) if readings.shape[1] == dim]
        index = 0
        while keys := [key for key in keys if index < len(series[key])]:
            bank.update(keys, [series[key][index] for key in keys])
            overview = bank.overview()
            scores = dict(zip(overview.keys, overview.score, strict=True))
            for key in keys:
                distances[key][index] = scores[key] * _UNREACHED_LIMIT
            index += 1
    return distances


def best_f1(marks: list[set[int]], distances_by_setting: Sequence[Floats]) -> float:
    """Every index outside the band counts as a predicted change."""
    return max(
        f1_score(marks, np.flatnonzero(distances > limit).tolist())
        for distances, limit in product(distances_by_setting, _LIMITS)
    )


def _best_f1_of_each(series: Sequence[Annotated], seed: int) -> list[float]:
    readings = [recording.readings for recording, _ in series]
    by_series = zip(*(band_distances(readings, config) for config in _grid(seed)), strict=True)
    return [best_f1(marks, own) for (_, marks), own in zip(series, by_series, strict=True)]


def _row(name: str, draws: Floats, published: float, silent: float) -> Row:
    low, high = round(draws.min(), 4), round(draws.max(), 4)
    span = f"{low:.4f}" if low == high else f"{low:.4f} to {high:.4f}"
    mark = "" if low <= round(published, 4) <= high else "**"
    return [name, span, f"{mark}{published:.4f}{mark}", f"{silent:.4f}"]


def study(series: Sequence[Annotated], rng: Rng) -> Iterator[str]:
    seeds = rng.integers(2**63, size=_DRAWS).tolist()
    ours = np.array([_best_f1_of_each(series, seed) for seed in tqdm(seeds, "TCPD")]).T
    names = [recording.name for recording, _ in series]
    paper = [PAPER_F1[name] for name in names]
    silent = [f1_score(marks, ()) for _, marks in series]
    rows = [
        *map(_row, names, ours, paper, silent),
        _row("mean", ours.mean(axis=0), fmean(paper), fmean(silent)),
    ]
    yield table(
        f"The best F1 of 80 settings, and its range over {_DRAWS} draws of the frequencies.",
        ["series", "ours", "paper", "never alarming"],
        rows,
    )
