"""Episodes open, worsen and recover, and the last word is true."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, Watched, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")


def test_each_of_four_faults_opens_an_episode_and_recovers():
    starts = [300, 900, 1_500, 2_100]
    level = sum(10 * n * during(2_700, (at, at + 300)) for n, at in enumerate(starts, 1))
    sensor = Watched(60 + level + noise(2_700))
    assert sensor.phases == ["opened", "recovered"] * 4
    assert [a.change_index for a in sensor.alarms] == list(range(300, 2_700, 300))
    opened, recovered = sensor.alarms[::2], sensor.alarms[1::2]
    assert [a.episode_index for a in recovered] == [a.index for a in opened]
    assert [a.channels[0].size for a in opened] == pytest.approx([10, 20, 30, 40], rel=0.2)
    assert {a.channels[0].kind for a in recovered} == {"level_down"}
    assert sensor.state.episode is None


def test_a_rare_dropout_is_told_each_time_with_its_occurrence():
    spans = [(at, at + 40) for at in (1_000, 4_000, 6_500, 10_000)]
    sensor = Watched((20 + noise(10_200)) * (1 - during(10_200, *spans)))
    assert sensor.phases == ["opened", "recovered"] * 4
    assert [a.occurrence for a in sensor.alarms] == [1, 1, 2, 2, 3, 3, 4, 4]
    assert {a.severity for a in sensor.alarms} == {"critical"}


@pytest.mark.parametrize("change", ["level", "spread"])
def test_a_habit_goes_quiet_and_is_told_when_it_outstays_itself(change):
    away = during(4_500, *((at, at + 100) for at in range(500, 3_000, 400)), (3_300, 4_500))
    values = noise(4_500) + 25 * away if change == "level" else noise(4_500) * (1 + 9 * away)
    sensor = Watched(values)
    assert sensor.phases[:7] == ["opened", "recovered"] * 3 + ["opened"]
    last = sensor.alarms[6]
    assert 3_500 < last.index < 3_700
    assert abs(last.change_index - 3_300) < 20
    assert sensor.state.episode.index == last.index
    assert sensor.state.withheld["familiar"] >= 3


@pytest.mark.parametrize("size", [7, 10])
def test_a_habit_that_goes_much_farther_is_told_at_once(size):
    away = size * during(4_000, *((at, at + 100) for at in range(500, 3_000, 400)))
    sensor = Watched(noise(4_000) + away + 2.5 * size * during(4_000, (3_300, 3_400)))
    (alarm,) = sensor.raised(after=1_500)
    assert 3_300 < alarm.index < 3_310


def test_the_first_start_of_a_machine_that_never_varied_is_not_critical():
    (alarm,) = Watched((6 + 0.04 * noise(400)) * during(400, (160, 400))).alarms
    assert (alarm.channels[0].kind, alarm.severity) == ("level_up", "major")


def test_a_fault_that_recurs_and_then_stops_leaves_no_episode():
    away = during(4_000, *((at, at + 100) for at in range(500, 2_100, 400)))
    assert Watched(noise(4_000) + 25 * away).phases == ["opened", "recovered"] * 3


def test_a_burst_of_noise_is_one_episode_however_it_first_looks():
    rows = np.arange(2_200)[:, None]
    spread, level = 1 + 5 * ((rows >= 1_500) & (rows < 1_800)), 8 * ((rows >= 600) & (rows < 850))
    values = level + spread * noise(2_200, 40)
    alarms = Bank(1).update(np.tile(np.arange(40), 2_200), values.ravel())
    told = [[a.phase for a in alarms if a.key == key and a.index > 1_500] for key in range(40)]
    assert told.count(["opened", "recovered"]) >= 36


def test_a_ramp_worsens_a_few_times_measured_from_where_it_began():
    sensor = Watched(60 + 0.1 * (np.arange(1_200) - 300).clip(0, 600) + 0.3 * noise(1_200))
    assert sensor.phases[0] == "opened"
    assert sensor.phases[1:] in (["worsened"] * n for n in (1, 2, 3))
    assert [a.channels[0].before.level for a in sensor.alarms] == pytest.approx(
        [60] * len(sensor.alarms), abs=0.1
    )
    assert sensor.state.episode.severity == "critical"


def test_an_episode_lasts_until_its_last_channel_is_home():
    away = np.c_[during(1_500, (500, 700)), during(1_500, (600, 1_000))]
    sensor = Watched(noise(1_500, 2) + 10 * away)
    assert sensor.phases == ["opened", "worsened", "recovered"]
    assert sensor.alarms[-1].change_index == 1_000
    midway = Watched((noise(1_500, 2) + 10 * away)[:900])
    assert [change.index for change in midway.state.episode.channels] == [1]
    assert midway.bank.overview().in_episode.tolist() == [True]


@pytest.mark.parametrize("seed", range(4))
def test_a_fault_that_returns_before_its_recovery_is_no_worse(seed):
    values = noise(900, seed=seed) - 30 * during(900, (400, 500), (530, 700))
    values[500:530] -= 14
    assert Watched(values).phases == ["opened", "recovered"]


def test_a_change_of_correlation_is_open_for_as_long_as_it_lasts():
    values = noise(2_000, 1) + 0.3 * noise(2_000, 2, seed=1)
    values[1_000:1_600, 1] *= -1
    sensor = Watched(values)
    assert sensor.phases == ["opened", "recovered"]
    assert 1_600 < sensor.alarms[1].index < 1_800


def test_a_stuck_sensor_is_never_accepted():
    live, seconds = during(3_000, (0, 500)), times(3_000, 60)
    assert Watched((2 + noise(3_000)) * live, seconds, accept_after_s=DAY).state.episode
    assert not Watched(6 * live + noise(3_000), seconds, accept_after_s=DAY).state.episode


def test_time_spent_stuck_does_not_count_toward_acceptance():
    values = (2 + noise(1_000)) * during(1_000, (0, 300))
    values[900] = 0.01
    assert Watched(values, times(1_000, 60), accept_after_s=7_200).state.episode


def test_a_lagging_channel_does_not_hasten_acceptance():
    values, seconds = noise(1_500, 2) + 6 * during(1_500, (700, 1_500))[:, None], times(1_500, 1)
    second = noise(1_500, seed=1) > 0
    second[:3] = False
    values[second, 0] = values[~second, 1] = np.nan
    assert Watched(values, seconds - DAY * second).state.episode


def test_without_restart_there_is_no_episode_to_stay_open():
    bank = Watched(noise(600) + 20 * during(600, (500, 600))).bank
    assert bank.reconfigured(Config(arl=1e6)).state(0).episode
    assert bank.reconfigured(Config(restart=False)).state(0).episode is None


def test_more_rare_events_are_a_rise_and_stay_one():
    counts = np.random.default_rng(0).poisson(0.01 + 0.24 * during(3_000, (2_000, 3_000)))
    sensor = Watched(counts)
    assert [(a.phase, a.channels[0].kind) for a in sensor.alarms] == [("opened", "level_up")]


def test_withheld_findings_are_counted_as_they_are_listed():
    sensor = Watched(noise(2_000) + 30 * (np.arange(2_000) % 200 >= 100))
    reasons = [withheld.reason for withheld in sensor.withheld]
    assert sensor.state.withheld == {r: reasons.count(r) for r in sensor.state.withheld}
    assert sensor.withheld[-1].reason == "familiar"
    assert sensor.withheld[-1].channels[0].kind.startswith("level")


def test_channels_keep_what_they_know_when_another_comes():
    narrow, wide = Bank(1), Bank(2)
    narrow.update(["a"] * 1_000, noise(1_000))
    wide.take("a", narrow, [None, 0])
    (alarm,) = wide.update(["a"] * 300, np.c_[np.full(300, 17), 30 + noise(300, seed=1)])
    assert (alarm.change_index, alarm.channels[0].index) == (1_000, 1)
    assert "a" not in narrow

    narrow.take("a", wide, [1])
    assert narrow.state("a").episode.index == alarm.index
    assert [a.phase for a in narrow.update(["a"] * 100, noise(100, seed=2))] == ["recovered"]


def test_an_episode_ends_with_the_channel_that_was_away():
    sensor, narrow = (
        Watched(noise(600, 2) + np.c_[np.zeros(600), 9 * during(600, (500, 600))]),
        Bank(1),
    )
    assert sensor.state.episode
    narrow.take(0, sensor.bank, [0])
    assert narrow.state(0).episode is None
    with pytest.raises(ValueError, match="sources must be"):
        Bank(2).take(0, narrow, [0, 1])


def restless_fleet(rng, steps, streams):
    """Each stream takes a new level and spread now and then, or freezes."""
    part = (rng.random((steps, streams)) < 0.004).cumsum(axis=0)
    levels = rng.choice([0, 0, 2, -5, 40], part.shape)
    spreads = rng.choice([1, 1, 0, 0.2, 6], part.shape)
    level, spread = (np.take_along_axis(each, part, axis=0) for each in (levels, spreads))
    return level + spread * rng.normal(size=part.shape)


@pytest.mark.long
def test_kinds_agree_with_figures_and_phases_come_in_order():
    values, bank = restless_fleet(np.random.default_rng(0), 2_500, 60), Bank(1, Config())
    alarms, opened = bank.update(np.tile(np.arange(60), 2_500), values.ravel()), {}
    assert len(alarms) > 200
    for alarm in alarms:
        assert (alarm.phase == "opened") == (alarm.key not in opened)
        assert alarm.episode_index == opened.setdefault(alarm.key, alarm.index)
        if alarm.phase == "recovered":
            del opened[alarm.key]
        for change in alarm.channels:
            before, after = change.before, change.after
            assert {
                "level_up": after.level > before.level,
                "level_down": after.level < before.level,
                "spread_up": after.spread > 1.1 * before.spread,
                "spread_down": 1.1 * after.spread < before.spread,
                "stuck": after.spread == 0 and abs(after.level - before.level) < 6 * before.spread,
                "shape": abs(after.level - before.level) <= 5 * max(before.spread, after.spread),
            }[change.kind]
    assert opened.keys() == set(np.flatnonzero(bank.overview().in_episode))


@pytest.mark.parametrize("ends_away", [True, False])
@pytest.mark.mostly_long
def test_the_last_word_is_true_whatever_came_before(ends_away):
    rng, streams = np.random.default_rng(1), 60
    trouble = restless_fleet(rng, 1_500, streams)
    calm = rng.normal(size=(600, streams)), rng.normal(size=(1_500, streams))
    values = np.concatenate([calm[0], trouble, calm[1] + 100 * ends_away])
    bank = Bank(1)
    bank.update(np.tile(np.arange(streams), len(values)), values.ravel())
    assert bank.overview().in_episode.tolist() == [ends_away] * streams
