"""What the default rule does with gaps, odd sensors and one change after another."""

import numpy as np
import pytest

from benchmarks.quality.delays import alarms_by_stream
from okaff_core import Config, Detector

pytestmark = pytest.mark.filterwarnings("error")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def detect(readings, **settings):
    detector = Detector(readings.shape[1], Config(**settings))
    return detector.update_many(readings, present=~np.isnan(readings))


def told(alarms):
    return [(alarm.channels[0].index, alarm.channels[0].kind) for alarm in alarms]


def test_it_is_the_default_and_takes_arl_alone():
    assert (Config().rule, Config().arl, Config().limit) == ("calibrated", 100_000, None)
    with pytest.raises(ValueError, match="limit belongs to the paper's rules"):
        Config(limit=3)


def test_the_state_shows_each_limit_and_the_nearness_to_it():
    readings = noise(600, 2)
    readings[500:, 1] += 1.5
    detector = Detector(2)
    detector.update_many(readings[:500])
    for reading in readings[500:]:
        if alarm := detector.update(reading):
            break
        state = detector.state
        nearness = max(test.value / test.upper for test in state.thresholds if test.upper)
        assert state.score == pytest.approx(nearness, rel=1e-5)
    assert 0.7 < state.score < 1
    assert alarm.test.value >= alarm.test.limit
    assert alarm.test.name in {test.name for test in state.thresholds}


@pytest.mark.parametrize("first", [0, 700], ids=["from the start", "arriving late"])
def test_a_channel_in_every_30th_reading_is_quiet_and_still_watched(first):
    readings = noise(9_000, 2) * [1, 0.01] + [0, 1e9]
    rows = np.arange(9_000)
    readings[(rows % 30 > 0) | (rows < first), 1] = np.nan
    readings[8_000:, 1] += 0.1
    alarms = detect(readings)
    assert told(alarms) == [(1, "level_up")]
    assert alarms[0].index > 8_000


def test_a_sparse_channel_does_not_learn_an_early_change_before_seeing_it():
    readings = noise(1_600, 2)
    readings[np.arange(1_600) % 30 > 0, 1] = np.nan
    readings[1_050:, 1] += 100
    assert told(detect(readings)) == [(1, "level_up")]


def test_a_channel_that_goes_absent_is_not_stuck_and_the_rest_are_watched():
    readings = noise(2_500, 1) + 0.3 * noise(2_500, 3, seed=1)
    readings[600:1_500, 0] = readings[2_000:, 0] = np.nan
    readings[2_300:, 2] -= 4
    alarms = detect(readings)
    assert told(alarms) == [(2, "level_down")]
    assert alarms[0].change_index == 2_300


def test_a_change_of_correlation_alone_is_a_change_of_shape():
    readings = noise(1_200, 1) + 0.3 * noise(1_200, 2, seed=1)
    readings[1_000:, 1] *= -1
    (alarm,) = detect(readings)
    assert 1_000 < alarm.index < 1_060
    assert alarm.channels[0].kind == "shape"


def test_wild_values_in_the_burn_in_cost_no_sensitivity():
    readings = noise(400, 1)
    readings[[3, 20], 0] = 1e300, -9_999
    readings[300:] += 3
    (alarm,) = detect(readings)
    assert 300 < alarm.index < 312
    assert alarm.channels[0].before.spread == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("gap", "size", "streams"), [(120, 6, 10), (500, 3, 60)])
@pytest.mark.long
def test_every_step_of_a_staircase_is_news(gap, size, streams):
    readings = noise(12 * gap, streams, 1) + size * (np.arange(12 * gap) // gap)[:, None, None]
    found = [round(a.change_index / gap) for s in alarms_by_stream(readings, Config()) for a in s]
    assert 0.95 * 11 <= len(found) / streams <= 11.2


def test_a_change_in_one_channel_leaves_the_others_as_sharp_as_before():
    readings = noise(1_200, 20, 2)
    readings[1_000:, :, 0] += 10
    readings[1_040:, :, 1] += 1.5
    found = [told(alarms) for alarms in alarms_by_stream(readings, Config())]
    assert found.count([(0, "level_up"), (1, "level_up")]) >= 18


QUIET_SENSORS = {
    "polled 5 times an update": lambda z: z[::5].repeat(5, axis=0),
    "polled 30 times an update": lambda z: z[::30].repeat(30, axis=0),
    "two-humped": lambda z: z + 10 * (z[::-1] > 0),
    "a counter": lambda z: np.ones_like(z).cumsum(axis=0),
    "a meter": lambda z: (3 + z).round().clip(0).cumsum(axis=0),
    "a random walk": lambda z: z.cumsum(axis=0),
    "1% spikes": lambda z: z + 50 * (z[::-1] > 2.33),
}


@pytest.mark.parametrize("name", QUIET_SENSORS)
def test_odd_but_unchanging_sensors_go_quiet(name):
    found = alarms_by_stream(QUIET_SENSORS[name](noise(4_500, 10, 1)), Config())
    assert sum(alarm.index > 1_500 for alarms in found for alarm in alarms) <= 2


def test_a_change_made_of_values_far_off_the_scale_is_described_by_them():
    readings = 1e-6 * noise(600, 1)
    readings[500:] += np.tile([1, 1, 0], 34)[:100, None]
    alarm = detect(readings)[0]
    assert alarm.change_index == 500
    assert alarm.channels[0].after.level > 0.5


def test_a_fault_that_recurs_only_rarely_stays_news():
    for gap, expected in ((600, 3), (6_000, 5)):
        readings = noise(5 * gap + 100, 1)
        readings[np.arange(len(readings)) % gap >= gap - 60] += 50
        rises = [a for a in detect(readings, arl=1_000) if a.channels[0].after.level > 40]
        assert len({round(alarm.index / gap) for alarm in rises}) == expected


def test_without_restart_a_change_alarms_until_it_is_undone():
    readings = noise(700, 1)
    readings[500:560] += 10
    indexes = [alarm.index for alarm in detect(readings, restart=False)]
    assert len(indexes) > 5
    assert 500 < min(indexes) < max(indexes) < 570


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.mostly_long
def test_no_finite_input_breaks_it(seed):
    rng = np.random.default_rng(seed)
    dim = int(rng.choice([1, 2, 5]))
    sizes = [0, 5e-324, 1e-200, 1e-9, 1, 1e9, 1e200, 1e307]
    parts = []
    for length in rng.choice([1, 3, 15, 40, 200], size=40):
        part = rng.choice(sizes, dim) * rng.normal(size=(length, dim)).round(rng.choice([0, 6]))
        part += rng.choice(sizes, dim)
        part[rng.random(part.shape) < rng.choice([0, 0, 0.5, 1], dim)] = np.nan
        parts.append(part)
    config = Config(
        rule="adaptive" if seed % 4 == 3 else "calibrated",
        burn_in=int(rng.choice([5, 50, 130])),
        restart=bool(seed % 3),
    )
    detector, alarms = Detector(dim, config), []
    for part in parts:
        alarms += detector.update_many(part, present=~np.isnan(part))
        state = detector.state
        numbers = [state.statistic, state.forgetting_factor, state.score]
        numbers += [n for t in state.thresholds for n in (t.value, t.upper) if n is not None]
        assert np.isfinite(numbers).all()
    assert alarms
    for alarm in alarms:
        assert 0 <= alarm.change_index <= alarm.index
        sides = [side for change in alarm.channels for side in (change.before, change.after)]
        assert np.isfinite([(side.level, side.spread) for side in sides]).all()
        assert np.isfinite([alarm.test.value, alarm.test.limit]).all()
