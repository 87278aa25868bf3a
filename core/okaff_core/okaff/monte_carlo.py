"""Chooses L for one of the paper's rules, by simulating streams that do not change."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from okaff_core.arrays import Floats
from okaff_core.config import Config, whole_number
from okaff_core.engine.bank import Bank
from okaff_core.engine.batch import checked_values

_CANDIDATES = np.geomspace(1e-3, 1e5, 20_000)
"""The values of L that are tried. Neighbours differ by about a thousandth."""
_NEVER = 1e6
"""The simulation runs with this L, at which no stream alarms and so none restarts."""
_LONGEST_RUN = 10
"""Runs are cut off at this many times the wanted ARL, which bounds the time taken."""


@dataclass(frozen=True)
class Calibration:
    limit: float
    arl: float
    """The mean run length at `limit` in the simulation."""
    unfinished_runs: int
    """Runs that were cut off before they alarmed. If there are any, the true ARL is higher."""


def calibrate_limit(
    arl: float,
    dim: int,
    config: Config,
    *,
    reference: ArrayLike | None = None,
    runs: int = 400,
    progress: Callable[[float], object] = lambda share: None,
) -> Calibration:
    """The smallest L at which the mean run length, from the end of the burn-in, reaches `arl`.

    Streams are standard normal, or are pieced together from `reference` (n, dim), readings with
    no change in them. `progress` is told the rough share of the work that is done.
    """
    if config.limit is None:
        raise ValueError(f"the {config.rule} rule has no L to choose: it takes arl directly")
    if not 2 <= arl <= 1e9:
        raise ValueError(f"arl must be a number from 2 to 1e9, not {arl!r}")
    # The bands do not depend on L, so one pass that never alarms serves every candidate.
    bank = Bank(dim, replace(config, limit=_NEVER))
    active = np.arange(whole_number("runs", runs, 10, 1_000_000))
    rng = np.random.default_rng(config.seed)
    if reference is None:
        readings = _gaussian(runs, dim, rng)
    else:
        readings = _resampled(checked_values(reference, None, dim), runs, config.burn_in, rng)
    for _ in range(config.burn_in):
        bank.update(active, next(readings))

    # `survivals[i]` counts the steps at which candidate i is the smallest yet to alarm in a run.
    survivals, highest = np.zeros(len(_CANDIDATES) + 1), np.zeros(runs)
    for step in range(1, int(_LONGEST_RUN * arl)):
        bank.update(active, next(readings)[active])
        highest[active] = np.maximum(highest[active], bank.overview().score[active] * _NEVER)
        np.add.at(survivals, _CANDIDATES.searchsorted(highest[active]), 1)
        lengths = 1 + survivals[:-1].cumsum() / runs
        choice = min(int(lengths.searchsorted(arl)), len(_CANDIDATES) - 1)
        # The choice can only fall from here, so a run that has passed it has no more to say.
        active = active[highest[active] <= _CANDIDATES[choice]]
        progress((min(step / arl, 1) + 1 - len(active) / runs) / 2)
        if not len(active):
            break
    return Calibration(float(_CANDIDATES[choice]), float(lengths[choice]), len(active))


def _gaussian(runs: int, dim: int, rng: np.random.Generator) -> Iterator[Floats]:
    while True:
        yield rng.standard_normal((runs, dim))


def _resampled(
    reference: Floats, runs: int, burn_in: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Random blocks rather than single rows, to keep the dependence between neighbours."""
    size = len(reference)
    if size < 2 * burn_in:
        raise ValueError(f"the reference has {size} readings, and needs at least {2 * burn_in}")
    if (reference == reference[0]).all():
        raise ValueError("the reference is constant, so no L would ever give a false alarm")
    rows = rng.integers(size, size=runs)
    while True:
        yield reference[rows]
        jumps = (rng.random(runs) < size**-0.5) | (rows == size - 1)
        rows = np.where(jumps, rng.integers(size, size=runs), rows + 1)
