"""Each formula against an independent, slower way to the same number."""

import numpy as np
import pytest

from okaff_core import Config, Detector
from okaff_core.detectors.quick.gradual import ramp_advantage
from okaff_core.engine.run import Run
from okaff_core.okaff.features import (
    fourier_features,
    gaussian_frequencies,
    median_bandwidth,
    squared_distances,
)
from okaff_core.okaff.forgetting import Forgetting
from okaff_core.okaff.theory import gaussian_moments
from okaff_core.state.table import Table


def fresh_state(features, streams=1, factor=0.999):
    table = Table(Forgetting.fields(1, features))
    table.grow(streams)
    table["forgetting_factor"][:] = factor
    return Forgetting(table, np.arange(streams))


def direct_cost(features, factor):
    """The last reading's cost, from the definition of the weighted mean."""
    weights = factor ** np.arange(len(features) - 1)[::-1]
    return np.sum((weights @ features[:-1] / weights.sum() - features[-1]) ** 2)


@pytest.mark.parametrize("factor", [0.5, 0.9, 0.99])
def test_cost_and_gradient_agree_with_finite_differences(factor):
    points = np.random.default_rng(0).normal(size=(120, 3))
    points[80:] += 1
    features = fourier_features(points, gaussian_frequencies(3, 64, seed=0))
    unit, step_size = features.astype(float) / 8, 1e-6
    for step in (2, 10, 79, 85, 119):
        state, seen = fresh_state(64, factor=factor), unit[: step + 1]
        state.absorb(Run(np.array([step])), [features[:step].copy()], step_size=0)
        trace = state.absorb(Run(np.array([1])), [features[[step]]], step_size)
        gradient = (factor - state.forgetting_factor[0]) / step_size
        slope = (direct_cost(seen, factor + 1e-6) - direct_cost(seen, factor - 1e-6)) / 2e-6
        assert gradient == pytest.approx(slope, rel=1e-3, abs=2e-5)
        assert trace.cost[0] == pytest.approx(direct_cost(seen, factor), abs=1e-5)


@pytest.mark.parametrize("dim", [1, 20])
def test_feature_kernel_approaches_the_gaussian_kernel(dim):
    count = 20_000
    points = np.random.default_rng(1).normal(size=(30, dim)) / np.sqrt(dim)
    features = fourier_features(points, gaussian_frequencies(dim, count, seed=0))
    exact = np.exp(-np.sum((points[:, None] - points) ** 2, axis=-1) / 2)
    assert np.abs(features @ features.T / count - exact).max() < 4 / np.sqrt(2 * count)


@pytest.mark.parametrize("spectrum", [[1.1], [0.6, 0.3, 0.1]])
def test_closed_forms_agree_with_monte_carlo(spectrum):
    factor, runs, length = 0.8, 6_000, 45
    rng = np.random.default_rng(2)
    points = rng.normal(size=(runs, length, len(spectrum))) * np.sqrt(spectrum)
    weights = factor ** np.arange(length) * (1 - factor)
    statistics = [
        weights @ np.exp(-np.sum((run[:, None] - run) ** 2, axis=-1) / 2) @ weights
        for run in points
    ]
    centre, sigma = gaussian_moments(np.array(spectrum), factor)
    assert np.mean(statistics) == pytest.approx(centre, abs=4 * sigma / np.sqrt(runs))
    assert np.std(statistics) == pytest.approx(sigma, rel=0.04)


@pytest.mark.parametrize(
    ("sample", "squared_bandwidth"),
    [([0, 1, 3], 2), ([5] * 9 + [7], 2), ([5] * 10, 0)],
    ids=["spread out", "mostly equal", "flat"],
)
def test_median_heuristic(sample, squared_bandwidth):
    distances = squared_distances(np.array(sample, float).reshape(1, -1, 1))
    assert median_bandwidth(distances)[0] ** 2 == pytest.approx(squared_bandwidth)


def test_anytime_band_is_the_theorems_bound():
    readings = np.random.default_rng(3).normal(size=200)
    detector = Detector(1, Config(rule="anytime", step_size=0))
    detector.update_many(readings)
    weights = 0.999 ** np.arange(200)
    weights /= weights.sum()
    price = 7 * np.log(2) + 2 * np.log(8) + np.log(2 * np.pi**2 / 0.15)
    bound = np.sqrt(np.sum(weights**2 * (4 - 3 * weights) ** 2) / 2 * price)
    gaps = np.subtract.outer(readings[:50], readings[:50])[np.triu_indices(50, 1)] ** 2
    theta, delta = np.mean(np.exp(-gaps / np.median(gaps))), np.sum(weights**2)
    (band,) = detector.state.thresholds
    centre = delta + (1 - delta) * theta
    assert (band.lower, band.upper) == pytest.approx((centre - bound, centre + bound), rel=1e-5)


@pytest.mark.parametrize("size", [3, 11, 12, 96])
def test_ramp_advantage_agrees_with_least_squares(size):
    values = np.random.default_rng(size).normal(size=size) + np.arange(size) / 10

    def explained(shape):
        return np.corrcoef(shape, values)[0, 1] ** 2 * values.var() * size

    since = [np.arange(size) - start for start in range(size - 1)]
    ramps = [explained(steps.clip(0)) for steps in since[: max(size - 10, 1)]]
    steps = [explained(steps.clip(0, 1)) for steps in since]
    padded = np.r_[np.full(96 - size, np.nan), values]
    assert ramp_advantage(padded[None])[0] == pytest.approx(max(ramps) - max(steps))
