"""What a person may ask of a bank: what is open, what was expected, and to accept a change."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, HOUR, Watched, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")

FAULTS = {
    "step": lambda values, on: values + 12 * on,
    "noisier": lambda values, on: values * (1 + 7 * on),
    "stuck": lambda values, on: values * (1 - on),
}


@pytest.mark.parametrize("start", [200, 900])
@pytest.mark.parametrize("fault", FAULTS)
def test_an_accepted_fault_is_normal_and_a_new_one_is_told(fault, start):
    values = FAULTS[fault](noise(start + 1_600), during(start + 1_600, (start, np.inf)))
    values[-50:] += 100
    bank = Watched(values[: start + 100]).bank
    assert bank.episode_indexes() == {0: bank.state(0).episode.index}
    assert bank.accept(0)
    assert (bank.episode_indexes(), bank.accept(0)) == ({}, None)
    alarms = bank.update([0] * 1_500, values[start + 100 :])
    assert (alarms[0].phase, alarms[0].change_index) == ("opened", start + 1_550)


def test_what_is_expected_is_the_level_from_before_the_episode():
    bank = Watched(60 + noise(900) + 20 * during(900, (500, 900))).bank
    level, spread = bank.expected(0, [np.nan, 5])
    assert level == pytest.approx(np.full((2, 1), 60), abs=0.2)
    assert spread == pytest.approx(np.ones((2, 1)), abs=0.2)


def test_what_is_expected_follows_the_day():
    seconds = times(11 * 48, HOUR / 2)
    wave = 50 + 10 * np.sin(2 * np.pi * seconds / DAY)
    bank = Watched((wave + 0.3 * noise(len(wave)))[:-48], seconds[:-48]).bank
    level, spread = bank.expected(0, seconds[-48:])
    assert level[:, 0] == pytest.approx(wave[-48:], abs=1.2)
    assert spread.max() < 1.2


def test_the_papers_rules_expect_the_burn_in():
    bank = Bank(1, Config(rule="gaussian", burn_in=50, features=8))
    bank.update(["s"] * 49, 7 + noise(49))
    assert np.isnan(bank.expected("s", [0])).all()
    bank.update(["s"], [7])
    assert np.ravel(bank.expected("s", [0])) == pytest.approx([7, 1], abs=0.3)


def test_the_latest_readings_pass_over_a_copy():
    bank = Watched([1, 2, 2, 3], [10, 20, 20, 30]).bank
    seconds, values = bank.latest(0, 4)
    np.testing.assert_array_equal(seconds, [np.nan, 10, 20, 30])
    np.testing.assert_array_equal(values[:, 0], [np.nan, 1, 2, 3])


def test_a_block_that_raises_is_undone():
    bank = Watched(noise(100)).bank
    before = bank.state(0)

    def fail():
        with bank.undone_on_error([0, 1]):
            bank.update([0, 1], [5, 5])
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fail()
    assert (bank.keys(), bank.state(0)) == ([0], before)
