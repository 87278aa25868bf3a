"""A calm stream is reviewed rarely, and misses nothing for it."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, Watched, during, noise, times
from tests.core.test_determinism import bits_of, saved_and_loaded

START, LENGTH = 12_345, 16_000
RARE = 1e8


def is_idle(bank):
    return bank.to_arrays()["pace_idle"].tolist()


@pytest.mark.parametrize(("step_s", "idle"), [(1, True), (60, False)])
def test_only_a_quick_stream_grows_idle(step_s, idle):
    assert is_idle(Watched(noise(3_000), times(3_000, step_s), arl=RARE).bank) == [idle]


@pytest.mark.parametrize(
    ("kind", "fault", "delay"),
    [
        ("level_up", lambda values, on: values + 3 * on, 20),
        ("spread_up", lambda values, on: values * (1 + 3 * on), 30),
        ("stuck", lambda values, on: np.where(on, 0.1, values), 40),
    ],
)
def test_a_fault_in_an_idle_stream_is_told_at_once_and_so_is_its_end(kind, fault, delay):
    values = fault(noise(LENGTH), during(LENGTH, (START, START + 3_000)))
    seconds = times(LENGTH, 1)
    assert is_idle(Watched(values[:START], seconds[:START], arl=RARE).bank) == [True]
    opened, *_, recovered = Watched(values, seconds, arl=RARE).alarms
    assert (opened.channels[0].kind, recovered.phase) == (kind, "recovered")
    assert 0 < opened.index - START < delay
    assert 0 < recovered.index - START - 3_000 < 200


def test_a_new_level_that_straddles_the_outlier_bounds_goes_idle():
    values = noise(9_000) + 8 * during(9_000, (1_500, np.inf))
    bank = Watched(values[:5_000], arl=RARE).bank
    reviewed = set()
    for part in np.split(values[5_000:], 40):
        bank.update([0] * len(part), part)
        reviewed.add(bank.to_arrays()["pace_reviewed"].item())
    assert len(reviewed) < 10


def test_an_idle_episode_is_accepted_after_as_many_readings():
    values = noise(LENGTH) + 8 * during(LENGTH, (3_000, np.inf))
    watched = Watched(values[:12_000], arl=RARE)
    assert (is_idle(watched.bank), watched.state.episode is None) == ([True], False)
    assert Watched(values, arl=RARE).state.episode is None


@pytest.mark.long
def test_an_idle_stream_learns_its_day_from_the_blocks_that_it_reviews():
    seconds = times(4 * DAY // 5, 5)
    wave = 3 * np.sin(2 * np.pi * seconds / DAY)
    bank = Watched(wave + noise(len(wave)), seconds, arl=RARE).bank
    level, _ = bank.expected(0, seconds[::720])
    assert level[:, 0] == pytest.approx(wave[::720], abs=0.5)


@pytest.mark.parametrize("per_reading", [2e-4, 7e-4])
def test_a_drift_that_reviews_would_follow_is_no_alarm_for_their_being_rare(per_reading):
    count, streams = 7_000, 20
    values = noise(count, streams) + per_reading * np.maximum(np.arange(count) - 500, 0)[:, None]
    alarms = Bank(1, Config(arl=RARE)).update(list(range(streams)) * count, values.ravel())
    assert [alarm for alarm in alarms if alarm.test.name in ("level_up", "level_down")] == []


def test_a_ramp_that_is_under_way_as_a_stream_grows_idle_is_told():
    count, streams = 1_500, 100
    values = noise(count, streams) + 0.003 * np.maximum(np.arange(count) - 600, 0)[:, None]
    alarms = Bank(1).update(list(range(streams)) * count, values.ravel())
    assert len({alarm.key for alarm in alarms}) == streams


def test_idle_streams_that_are_live_are_reviewed_together_as_the_hour_turns():
    bank = Watched(noise(9_000), times(9_000, 1), arl=RARE).bank
    assert bank.to_arrays()["pace_reviewed"].tolist() == [7_200]


def test_a_slow_wave_is_no_likelier_to_alarm_for_being_idle():
    count, streams = 10_000, 24
    phases = 2 * np.pi * (np.arange(count)[:, None] / DAY + np.arange(streams) / streams)
    bank = Bank(1, Config(time_unit="s"))
    values = (10 * np.sin(phases) + noise(count, streams)).ravel()
    alarms = bank.update(list(range(streams)) * count, values, times(count, 1).repeat(streams))
    assert sum(is_idle(bank)) > streams / 2
    assert sum(alarm.phase == "opened" for alarm in alarms) <= count * streams / bank.config.arl


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.mostly_long
def test_long_runs_give_the_same_bits_under_any_split_and_in_any_company(dim):
    rng, count = np.random.default_rng(dim), 40_000
    keys = rng.choice(20, size=count, p=[0.3, 0.2, 0.16] + [0.02] * 17)
    values = rng.normal(size=(count, dim)) + 9 * during(count, (20_000, 33_000))[:, None]
    values[keys == 1] += np.linspace(0, 9, np.count_nonzero(keys == 1))[:, None]
    values[rng.random(values.shape) < 0.001] = 50
    batch = keys, values, times(count, 0.3), (rng.random(values.shape) > 0.05) | (keys[:, None] < 1)
    whole, bank, alone = (Bank(dim, Config(time_unit="s")) for _ in range(3))
    alarms, found, first, idled = whole.update(*batch), [], 0, 0
    while first < count:
        last = first + int(rng.choice([1, 30, 700, 5_000]))
        found += bank.update(*(column[first:last] for column in batch))
        bank, first, idled = saved_and_loaded(bank), last, max(idled, sum(is_idle(bank)))
    alone.update(*(column[keys == 2] for column in batch))
    assert (found, len(alarms) >= 20, idled >= 3) == (alarms, True, True)
    assert all(bits_of(bank, key) == bits_of(whole, key) for key in range(20))
    assert bits_of(alone, 2) == bits_of(whole, 2)
