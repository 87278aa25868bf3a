"""The authors' `okaff` package is the oracle, fed our frequencies and our bandwidth."""

from statistics import NormalDist

import numpy as np
import okaff
import pytest

from okaff_core import Bank, Config
from okaff_core.okaff.theory import covariance_spectrum, gaussian_moments

BURN_IN = 50
# We hold features and their sums in float32; the authors use float64 throughout.
STATISTIC_TOLERANCE = 5e-5
FACTOR_TOLERANCE = 5e-6


def bandwidth_of(sample):
    pairs = [np.sum((a - b) ** 2) for i, a in enumerate(sample) for b in sample[:i]]
    return np.sqrt(np.median(pairs) / 2)


def authors_detector(bank, readings):
    frequencies = bank.frequencies.astype(float) / bandwidth_of(readings[:BURN_IN])

    def features(x):
        phases = frequencies @ x
        return np.concatenate([np.cos(phases), np.sin(phases)]) / np.sqrt(len(phases))

    return okaff.OKAFF(feat_func=features)


def changing_stream(dim, seed):
    readings = np.random.default_rng(seed).normal(size=(5_000, dim))
    readings[1_000:2_000] += 3
    readings[2_000:3_000] *= 2.5
    readings[4_000:] *= 0.3
    return readings


@pytest.mark.parametrize("dim", [1, 20])
def test_statistic_and_forgetting_factor_follow_the_authors(dim):
    readings = changing_stream(dim, seed=dim)
    bank = Bank(dim, Config(rule="adaptive", limit=1_000))
    authors = authors_detector(bank, readings)
    ours, theirs = [], []
    for index, reading in enumerate(readings):
        bank.update(["s"], [reading])
        statistic = authors.update_stat(reading)
        if index >= BURN_IN - 1:
            state = bank.state("s")
            ours.append((state.statistic, state.forgetting_factor))
            theirs.append((statistic, authors.lambda_t))
    errors = np.abs(np.subtract(ours, theirs)).max(axis=0)
    assert errors[0] < STATISTIC_TOLERANCE
    assert errors[1] < FACTOR_TOLERANCE
    assert min(factor for _, factor in ours) < 0.97, "the changes must move the factor"


def authors_first_alarm(bank, readings):
    detector, sample = authors_detector(bank, readings), readings[:BURN_IN]
    centre, sigma = okaff.okaff_gaussian_theory_moments(
        1 / (2 * bandwidth_of(sample) ** 2), np.atleast_2d(np.cov(sample.T)), 0.999
    )
    band = okaff.OKAFFAdaptiveThreshold(
        alpha=0.1,
        quantile=NormalDist().cdf(bank.config.limit),
        t0=BURN_IN,
        initialization="theory_A_SV",
        theory_A=centre,
        theory_SV=sigma,
    )
    for index, reading in enumerate(readings):
        if index == BURN_IN:
            band.alpha = 0.01
            if bank.config.rule == "fixed":
                band.freeze()
        if band.update(detector.update_stat(reading)) and index >= BURN_IN:
            return index
    return None


@pytest.mark.parametrize("rule", ["adaptive", "fixed"])
@pytest.mark.parametrize(("dim", "limit"), [(1, 2.17), (20, 1.405)])
def test_first_alarms_agree_with_the_authors(rule, dim, limit):
    for seed in range(8):
        readings = changing_stream(dim, seed)[:1_200]
        bank = Bank(dim, Config(rule=rule, limit=limit, seed=seed))
        first = bank.update(["s"] * len(readings), readings)[0]
        assert first.index == authors_first_alarm(bank, readings), f"seed {seed}"


@pytest.mark.parametrize("dim", [1, 20, 80])
def test_closed_forms_agree_with_the_authors(dim):
    sample = np.random.default_rng(dim).normal(size=(BURN_IN, dim)) * np.linspace(0.5, 2, dim)
    bandwidth = bandwidth_of(sample)
    ours = gaussian_moments(covariance_spectrum(sample[None] / bandwidth)[0], 0.999)
    theirs = okaff.okaff_gaussian_theory_moments(
        1 / (2 * bandwidth**2), np.atleast_2d(np.cov(sample.T)), 0.999
    )
    assert ours == pytest.approx(theirs, rel=1e-9)
