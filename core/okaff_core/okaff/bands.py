"""The band that each of the paper's rules keeps around the statistic."""

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.config import Config
from okaff_core.engine.run import Run
from okaff_core.okaff.forgetting import Trace
from okaff_core.okaff.theory import anytime_bound
from okaff_core.state.table import Field, State

BURN_IN_RATE = 0.1
"""During the burn-in the band follows the statistic at this rate, so that it settles in time."""

BAND_FIELDS = {
    # The band is its centre, plus or minus L times its unit.
    "band_centre": Field(),
    "band_unit": Field(),
    "band_variance": Field(),
    # For `anytime`: theta, and the sums of the raw weights' first four powers.
    "mean_kernel": Field(),
    "weight_powers": Field((4,)),
}


def move_band(
    state: State, run: Run, trace: Trace, age: Ints, config: Config
) -> tuple[Floats, Floats]:
    """The band's centre and unit at each row of a run that starts at `age`. Updates `state`."""
    # A run is all burn-in or all monitoring.
    burning_in = age[0] < config.burn_in
    if config.rule == "anytime":
        centres, units = _theorem_band(state, run, trace.factor, age)
    elif config.rule == "adaptive" or (config.rule == "fixed" and burning_in):
        rate = BURN_IN_RATE if burning_in else config.threshold_rate
        centres, units = _running_band(state, run, trace.statistic, rate)
    else:
        return run.per_row(state["band_centre"]), run.per_row(state["band_unit"])
    state.update(band_centre=run.latest(centres), band_unit=run.latest(units))
    return centres, units


def _running_band(state: State, run: Run, statistics: Floats, rate: float) -> tuple[Floats, Floats]:
    kept = np.full_like(statistics, 1 - rate)
    centres = run.decay(state["band_centre"], kept, rate * statistics)
    # Equal to the paper's second moment less the squared first, without the cancellation.
    gaps = statistics - run.shift(state["band_centre"], centres, np.empty_like(centres))
    variances = run.decay(state["band_variance"], kept, rate * kept * gaps * gaps)
    state["band_variance"] = run.latest(variances)
    return centres, np.sqrt(variances)


def _theorem_band(state: State, run: Run, factors: Floats, age: Ints) -> tuple[Floats, Floats]:
    decays = _four_powers(factors)
    sums = run.decay(state["weight_powers"], decays, np.ones_like(decays))
    state["weight_powers"] = run.latest(sums)
    powers = (sums / _four_powers(sums[:, 0]))[:, 1:]
    readings = run.per_row(age) + run.step + 1.0
    squares = powers[:, 0]
    centres = squares + (1 - squares) * run.per_row(state["mean_kernel"])
    return centres, anytime_bound(powers, readings)


def _four_powers(values: Floats) -> Floats:
    squares = values * values
    return np.stack([values, squares, squares * values, squares * squares], axis=-1)
