"""Small, seeded versions of `make bench-quality`, held to thresholds."""

import numpy as np
import pytest

from benchmarks.quality import false_alarms
from benchmarks.quality.cases import CASES
from benchmarks.quality.changes import CHANGES, is_dated
from benchmarks.quality.datasets import Recording, f1_score
from benchmarks.quality.delays import PAPER_ROWS, paper_trial
from benchmarks.quality.signals import QUIET_NOISES, Noise
from benchmarks.quality.simulated import RUNS
from okaff_core import Config

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def rng():
    return np.random.default_rng(11)


@pytest.mark.parametrize("noise", QUIET_NOISES, ids=lambda noise: noise.name)
@pytest.mark.long
def test_false_alarms_are_as_rare_as_promised(noise, rng):
    assert false_alarms.rate(noise, Config(), 300, range(1_000), rng).interval >= 50_000


@pytest.mark.parametrize(("arl", "streams"), [(500, 40), (10_000, 400)])
@pytest.mark.parametrize("dim", [1, 8])
@pytest.mark.long
def test_the_dial_sets_the_false_alarm_rate(arl, streams, dim, rng):
    rate = false_alarms.rate(Noise("", dim), Config(arl=arl), streams, range(2_000), rng)
    assert 0.5 <= rate.interval / arl <= 4


@pytest.mark.long
def test_the_default_beats_the_papers_delays_at_200_times_its_arl(rng):
    trials = [(paper_trial(draw, (40, 60, 20), Config(), rng), d) for _, draw, d in PAPER_ROWS[20]]
    assert min(trial.found for trial, _ in trials) >= 0.95
    assert sum(trial.delays.mean() <= published for trial, published in trials) >= 9


# The longest mean delay, and the least shares of runs that are found, named and dated.
CHANGE_THRESHOLDS = {
    "+1σ": (50, 0.95, 0, 0),
    "+2σ": (200, 0, 0, 0.9),
    "+3σ": (10, 0.95, 0, 0.9),
    "variance ×6": (40, 0.95, 0, 0),
    "stuck": (25, 0.95, 0, 0),
    "AR(0.9), +3σ": (200, 0.8, 0, 0.9),
    "one of 8 mixed channels, +2σ": (25, 0, 0.95, 0.9),
}


@pytest.mark.long
def test_changes_are_found_named_and_dated(rng):
    for change in CHANGES:
        delay, found, named, dated = CHANGE_THRESHOLDS[change.name]
        trial = change.trial(RUNS, rng)
        assert trial.delays.mean() <= delay, change.name
        assert trial.found >= found, change.name
        assert trial.share(change.is_named) >= named, change.name
        assert trial.share(is_dated) >= dated, change.name


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
@pytest.mark.long
def test_awkward_signals(case, rng):
    assert case.share_right(10 if case.steps > 5_000 else 30, rng) >= 0.9


def test_scoring_of_labelled_data():
    recording = Recording("", np.empty(0), windows=[(10, 20), (50, 60)], first_scored=5)
    assert recording.score([2, 9, 10, 20, 70]) == (1, 2)
    # Precision is 2/3, as one guess cannot serve twice; recall is the mean of 2/3 and 1.
    assert f1_score([{50, 52}, set()], [51, 90]) == pytest.approx(20 / 27)
