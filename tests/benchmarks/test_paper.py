"""The protocols and the scoring of `make bench-paper`."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper import __main__ as command
from benchmarks.paper import adaptive, referee, tcpd
from benchmarks.paper.alternatives import FAMILIES
from benchmarks.paper.curves import Curve
from benchmarks.paper.estimates import Estimate
from benchmarks.paper.protocol import Experiment, Outcomes, run_lengths
from benchmarks.quality.delays import PAPER_ROWS
from benchmarks.quality.signals import feed
from okaff_core import Bank, Config, Detector


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def test_runs_that_share_frequencies_count_as_one_piece_of_evidence():
    banks = [np.full(50, 1.0), np.full(50, 3.0)]
    assert Estimate.of(banks).error == pytest.approx(1)
    assert Estimate.of([np.concatenate(banks)]).error == pytest.approx(99**-0.5)


def test_a_distance_counts_both_errors():
    assert Estimate(mean=20, error=3, deviation=0, runs=0).distance(10, 4) == 2
    never = Estimate.of([np.zeros(500)])
    assert never.share_distance(0, 500) == 0
    assert Estimate.of([np.arange(500) < 1]).share_distance(0, 500) < 1


def test_the_two_studies_treat_a_miss_differently():
    outcomes = Outcomes([np.array([2, np.inf]), np.array([4, 6, 8.0])], streams=4)
    assert outcomes.delay_of_successes().mean == 5
    assert outcomes.delay_with_misses().mean == 204
    shares = outcomes.successes(), outcomes.false_alarms(), outcomes.failures()
    assert [share.mean for share in shares] == [4 / 8, 3 / 8, 1 / 8]


@pytest.mark.parametrize(("most", "last"), [(40, 40), (39, np.inf)])
def test_a_run_length_starts_at_one_and_ends_at_the_first_alarm(most, last, rng):
    bank = Bank(1, Config(rule="adaptive", restart=False))
    feed(bank, range(3), np.zeros((60, 3, 1)))
    jumps = np.array([1, 33, 40])

    def draw(rng, shape):
        numbers = bank.overview().count - 60 + np.arange(1, shape[0] + 1)[:, None]
        return 1.0 * (numbers >= jumps[bank.keys()])[..., None]

    assert run_lengths(bank, draw, most, rng).tolist() == [1, 33, last]


def test_a_curve_is_read_on_logarithmic_axes_and_not_beyond_its_ends():
    arls = [Estimate.of([np.full(2, arl)]) for arl in (100, 10_000)]
    curve = Curve(arls, [Outcomes([np.full(2, delay)], 2) for delay in (4.0, 16.0)])
    assert curve.delay_at(1_000) == pytest.approx(8)
    assert np.isnan(curve.delay_at(20_000))


def test_sparse_changes_and_mixtures_are_the_papers(rng):
    _, sparse_mean, _, sparse_variance, mixture, *_ = FAMILIES[20]
    shape = (1, 20_000, 20)
    means = sparse_mean.change(3)(rng, shape)[0].mean(axis=0)
    assert means == pytest.approx([3] * 5 + [0] * 15, abs=0.05)
    variances = sparse_variance.change(4)(rng, shape)[0].var(axis=0)
    assert variances == pytest.approx([4] * 5 + [1] * 15, rel=0.05)
    # A whole reading comes from one component, so hardly any lies between the two.
    powers = (mixture.change(0.9)(rng, shape)[0] ** 2).mean(axis=1)
    assert np.mean(powers > 2.2) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("dim", [1, 20])
def test_a_published_delay_is_reproduced(dim, rng):
    _, draw, published = PAPER_ROWS[dim][2]
    (outcomes,) = Experiment(dim, adaptive.CONFIGS[dim], 5, 30).outcomes([draw], rng)
    assert outcomes.delay_of_successes().mean == pytest.approx(published, rel=0.1)


def test_band_distances_give_the_alarms_of_any_limit_and_agree_with_the_authors(rng):
    series = [rng.standard_normal(shape) for shape in ((90, 1), (140, 2), (120, 1))]
    for readings in series:
        readings[70:] += 2
    config = Config(rule="adaptive", step_size=0.01, threshold_rate=0.05, restart=False, seed=3)
    for readings, distances in zip(series, tcpd.band_distances(series, config), strict=True):
        alarms = Detector(readings.shape[1], replace(config, limit=1.6)).update_many(readings)
        assert len(alarms) > 1
        assert np.flatnonzero(distances > 1.6).tolist() == [alarm.index for alarm in alarms]
        theirs = list(referee.AS_WRITTEN.distances(readings, config, rng))
        assert distances == pytest.approx(theirs, abs=1e-3)


def test_the_best_setting_is_chosen_and_every_index_outside_the_band_counts():
    distances = np.zeros(100)
    distances[[60, 61, 90]] = 3, 3, 2
    # The higher limits leave 0, 60 and 61 as guesses, of which two match.
    assert tcpd.best_f1([{60}], [np.zeros(100), distances]) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--only", "tcpd"], "needs --data"), (["--data", "."], "lacks tcpd/annotations.json")],
)
def test_missing_data_is_named(arguments, message, monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["paper", *arguments])
    with pytest.raises(SystemExit, match="2"):
        command.main()
    assert message in capsys.readouterr().err
