"""Gaps, late readings, copies and clocks that go wrong."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, HOUR, Watched, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")


def daily_wave(seconds):
    return 15 + 5 * np.sin(2 * np.pi * seconds / DAY) + 0.1 * noise(len(seconds))


def test_an_outage_is_no_change():
    seconds = times(3_000, 300)
    seconds[2_000:] += 10 * HOUR
    assert Watched(daily_wave(seconds), seconds).alarms == []


def test_a_backlog_that_arrives_late_is_counted_and_is_no_evidence():
    seconds = times(3_000, 60)
    order = np.r_[:1_700, 2_060:2_100, 1_700:2_060, 2_100:3_000]
    sensor = Watched(daily_wave(seconds)[order], seconds[order])
    assert sensor.alarms == []
    assert [(w.reason, w.index) for w in sensor.withheld if not w.test] == [
        ("late", index) for index in range(1_740, 2_100)
    ]
    assert sensor.state.count == 3_000


def test_copies_are_left_out():
    values, seconds = noise(1_200) + 8 * during(1_200, (1_100, 1_200)), times(1_200, 60)
    rows = np.arange(1_200).repeat(np.random.default_rng(1).integers(2, 9, 1_200))
    sensor = Watched(values[rows], seconds[rows])
    assert [a.time for a in sensor.alarms] == [a.time for a in Watched(values, seconds).alarms]
    assert rows[sensor.alarms[0].change_index] == 1_100
    assert sensor.state.withheld["copy"] == len(rows) - 1_200


def test_distinct_readings_that_share_a_coarse_time_all_count():
    sensor = Watched(noise(600) + 8 * during(600, (500, 600)), times(600, 6) // 60 * 60)
    assert [alarm.change_index for alarm in sensor.alarms] == [500]
    assert sensor.state.withheld["late"] == sensor.state.withheld["copy"] == 0


def test_a_gateway_that_repeats_one_message_for_ever_is_stuck():
    rows = np.arange(700).clip(0, 500)
    (alarm,) = Watched(noise(700)[rows], times(700, 60)[rows]).alarms
    assert alarm.channels[0].kind == "stuck"


def test_a_channel_that_always_lags_another_is_still_watched():
    values, seconds = noise(1_400, 2), times(1_400, 30)
    values[1::2, 0] = values[::2, 1] = np.nan
    values[1_200:, 1] += 10
    seconds[1::2] -= 600
    sensor = Watched(values, seconds)
    assert [alarm.channels[0].index for alarm in sensor.alarms] == [1]
    assert sensor.state.withheld["late"] == 0


ROWS = np.arange(1_500)
BAD_CLOCKS = {
    "one reading in 2099": np.where(ROWS == 700, 4.07e9, times(1_500, 60)),
    "set back for good": times(1_500, 60) - 400 * DAY * (ROWS >= 700),
    "uptime": 60.0 * (ROWS % 400),
    "running backward": times(1_500, -60),
    "stopped": times(1_500, 0),
    "mostly missing": np.where(ROWS % 7, np.nan, times(1_500, 60)),
    "beyond any date": np.where(ROWS < 700, times(1_500, 60), 1e300),
}


@pytest.mark.parametrize("clock", BAD_CLOCKS)
def test_a_stream_with_a_bad_clock_goes_on_being_watched(clock):
    sensor = Watched(noise(1_500) + 6 * during(1_500, (1_400, 1_500)), BAD_CLOCKS[clock])
    assert [alarm.change_index for alarm in sensor.alarms] == [1_400]


@pytest.mark.parametrize("row", [0, 1, 50])
@pytest.mark.parametrize("wild", [4.07e9, 1.7e308])
def test_one_time_far_ahead_makes_no_other_late(row, wild):
    seconds = times(200, 1)
    seconds[row] = wild
    assert Watched(noise(200), seconds).state.withheld["late"] == 0


def test_one_wild_time_does_not_end_an_episode():
    seconds = times(1_000, 60)
    seconds[703] = 4.07e9
    assert Watched(noise(1_000) + 9 * during(1_000, (500, 1_000)), seconds).state.episode


def test_without_a_unit_times_only_date_the_alarms():
    values, bank = noise(600) + 8 * during(600, (500, 600)), Bank(1)
    (alarm,) = bank.update([0] * 600, values, -np.arange(600.0))
    assert (alarm.change_index, alarm.change_time) == (500, -500)


def test_every_unit_gives_the_same_alarms():
    seconds = times(1_200, 1_800)
    values = daily_wave(seconds) + 3 * during(1_200, (1_100, 1_200))
    found = {
        tuple(a.index for a in Bank(1, Config(time_unit=unit)).update([0] * 1_200, values, stamps))
        for unit, stamps in (("s", seconds), ("ms", seconds * 1e3), ("ns", seconds * 1e9))
    }
    assert len(found) == 1
    assert found != {()}
