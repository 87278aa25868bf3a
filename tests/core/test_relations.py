"""Channels that predict each other: which one is named, and what is not told at all."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, HOUR, Watched, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")


def wandering(count, seed=0, inertia=0.99):
    values = noise(count, seed=seed) * (1 - inertia**2) ** 0.5
    for row in range(1, count):
        values[row] += inertia * values[row - 1]
    return values


def turbine(count=4_000, seed=0):
    """Wind, the power that it gives, and a channel that has nothing to do with either."""
    wind = 9 + 2 * wandering(count, seed, 0.98)
    power = 1_000 * np.tanh(wind / 10) + 8 * noise(count, seed=seed + 1)
    return np.c_[wind + 0.05 * noise(count, seed=seed + 2), power, wandering(count, seed + 3, 0.9)]


def set_point_and_flow(count=5_000, seed=0):
    rng = np.random.default_rng(seed)
    set_point = np.resize(rng.permutation([20.0, 30, 35, 45, 60]).repeat(230), count)
    flow = set_point.copy()
    for row in range(1, count):
        flow[row] += 0.5 * (flow[row - 1] - set_point[row])
    return np.c_[set_point, flow + 0.4 * noise(count, seed=seed)]


@pytest.mark.parametrize("seed", range(3))
def test_a_channel_that_parts_from_the_others_is_named_with_its_predictor(seed):
    values = turbine(seed=seed)
    values[:, 1] -= 90 * during(4_000, (3_000, 3_400))
    opened, recovered = [a for a in Watched(values).alarms if a.index > 1_500]
    (change,) = opened.channels
    assert (change.index, change.kind, change.expected_from[0]) == (1, "level_down", 0)
    assert change.before.level - change.after.level == pytest.approx(90, abs=25)
    assert 3_000 <= opened.index < 3_110
    assert (recovered.ended_by, 3_400 < recovered.index < 3_700) == ("recovery", True)


def test_what_is_expected_goes_by_the_other_channels():
    values = turbine()
    bank = Watched(values[:3_000]).bank
    level, spread = bank.expected(0, np.zeros(100), values[2_900:3_000])
    assert np.median(np.abs(level[:, 1] - values[2_900:3_000, 1])) < 12
    assert spread[:, 1].max() < 15
    assert bank.expected(0, [0])[1][0, 1] > 50


@pytest.mark.parametrize("context", [[0], []], ids=["as context", "with no setting"])
def test_a_flow_that_follows_its_set_point_is_quiet_until_it_falls_short(context):
    values, bank = set_point_and_flow(), Bank(2)
    values[4_500:, 1] -= 3
    bank.add(0)
    bank.set_context(0, context)
    alarms = [a for a in bank.update([0] * 5_000, values) if a.phase != "recovered"]
    (alarm,) = [a for a in alarms if a.index > 2_000 and 1 in [c.index for c in a.channels]]
    assert 4_500 < alarm.index < 4_530
    assert alarm.channels[0].expected_from == (0,)
    assert not context or alarms == [alarm]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_a_relation_stays_in_use_while_its_channels_learn_a_wider_range(seed):
    values = set_point_and_flow(10_300, seed)
    values[10_000:, 1] -= 3
    first, *_ = [
        a for a in Watched(values, times(10_300, 10)).raised(2_000) if a.channels[0].index == 1
    ]
    assert (10_000 < first.index < 10_030, first.channels[0].expected_from) == (True, (0,))


def test_channels_that_repeat_one_quantity_do_not_worsen_its_rise():
    power = 80 + 1.5 * noise(4_002) + 40 * during(4_002, (3_000, 4_002))
    values = np.c_[power[2:].round(1), 16.7 * power[2:], 16.7 * power[1:-1], 16.7 * power[:-2]]
    sensor = Watched(values + 0.02 * noise(4_000, 4, seed=1), times(4_000, 60))
    assert sensor.phases == ["opened"]


def test_channels_that_fail_together_are_told_once():
    common = 80 + noise(3_000) + 40 * during(3_000, (2_000, 3_000))
    values = common[:, None] * [1, 2, 3, 4] + 0.05 * noise(3_000, 4, seed=1)
    (alarm,) = Watched(values).alarms
    assert (alarm.change_index, alarm.severity) == (2_000, "critical")


def test_a_power_cut_is_told_though_the_channels_still_agree():
    seconds = times(12 * 24, HOUR)
    load = 50 + 20 * np.sin(2 * np.pi * seconds / DAY) + 2 * noise(len(seconds))
    values = load[:, None] * [1, 0.5] + 0.2 * noise(len(seconds), 2, seed=1)
    values[-8:] = 0
    first, *_ = Watched(values, seconds).raised(after=7 * 24)
    assert (first.channels[0].kind, first.severity != "minor") == ("level_down", True)
    assert len(seconds) - 8 < first.index <= len(seconds) - 5


def test_a_predictor_beyond_all_that_was_seen_blames_nobody():
    wind = 5 + wandering(3_000, inertia=0.9) + 0.1 * (np.arange(3_000) - 2_800).clip(0)
    values, bank = np.c_[wind, 10 * np.minimum(wind, 12) + noise(3_000, seed=1)], Bank(2)
    bank.add(0)
    bank.set_context(0, [0])
    assert bank.update([0] * 3_000, values) == []


def test_a_relation_outlives_a_change_of_channels():
    values, wider = turbine(), Bank(4)
    values[3_100:, 1] -= 90
    wider.take(0, Watched(values[:3_000]).bank, [None, 2, 1, 0])
    first, *_ = wider.update([0] * 400, np.c_[np.ones(400), values[3_000:3_400, ::-1]])
    assert (first.channels[0].index, first.channels[0].expected_from[0]) == (2, 3)


def test_making_a_faulty_channel_context_ends_its_episode():
    bank = Watched(noise(600, 2) + [0, 9] * during(600, (500, 600))[:, None]).bank
    assert bank.set_context(0, [0]) is None
    assert bank.set_context(0, [1]).ended_by == "settings"
    assert bank.update([0] * 200, noise(200, 2, seed=1) + np.array([0, 50])) == []
    with pytest.raises(ValueError, match="a channel must be a whole number from 0 to 1"):
        bank.set_context(0, [2])


def test_the_state_of_a_wide_stream_grows_with_its_channels_and_not_their_square():
    sizes = {}
    for dim in (200, 2_000):
        (bank := Bank(dim, Config())).add(0)
        sizes[dim] = bank.nbytes / dim
    assert sizes[2_000] <= sizes[200]
