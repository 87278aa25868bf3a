"""Daily and weekly patterns, duty cycles, and signals that are smoother than noise."""

import numpy as np
import pytest

from tests.core.sensors import DAY, HOUR, MONDAY, Watched, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")


def days_of(count, step):
    """The times, and each one's day and hour of the day."""
    seconds = times(count * DAY // step, step)
    return seconds, (seconds - MONDAY) / DAY, seconds % DAY / HOUR


def sunshine(hour):
    return np.sin(np.pi * (hour - 6) / 12).clip(0)


@pytest.mark.parametrize("stays", [0, 12], ids=["stops", "runs on"])
def test_a_pump_that_no_longer_switches_is_told_within_three_periods(stays):
    rows = np.arange(3_600)
    level = np.where((rows < 2_500) | (rows >= 3_200), 12 * (rows % 100 < 40), stays)
    sensor = Watched(level + 0.1 * noise(3_600))
    alarm, page = sensor.raised(after=600)
    assert (page.severity, page.index < 3_000) == ("major", True)
    assert (alarm.test.name, alarm.channels[0].kind) == (
        "spell",
        "level_up" if stays else "level_down",
    )
    assert 2_500 < alarm.index < 2_800
    assert sensor.alarms[-1].phase == "recovered"
    assert sensor.alarms[-1].index > 3_200


def test_a_pump_that_reads_far_below_off_is_told_with_its_figures():
    rows = np.arange(2_700)
    level = np.where(rows < 2_550, 12 * (rows % 100 < 40), -30)
    first, *_ = Watched(level + 0.1 * noise(2_700)).raised(after=600)
    assert (first.index < 2_560, round(first.channels[0].after.level)) == (True, -30)


def test_a_solar_plant_that_dies_is_told_within_a_day_and_pages_within_two():
    seconds, day, hour = days_of(43, 900)
    clouds = np.random.default_rng(0).uniform(0.3, 1, 43)[day.astype(int)]
    values = 4_000 * clouds * sunshine(hour) * (day < 40) + 5 * noise(len(day))
    sensor = Watched(values, seconds)
    first, page = sensor.raised(after=7 * 96)
    # One dark morning may be the weather, so the page waits for the second.
    assert (first.channels[0].kind, 40 < day[first.index] < 41) == ("level_down", True)
    assert (page.severity, day[page.index] < 42) == ("major", True)
    assert sensor.state.episode


def test_heating_left_on_is_told_within_hours_with_what_was_expected():
    seconds, day, hour = days_of(32, 900)
    on = ((day % 7 < 5) & (hour >= 7) & (hour < 19)) | (day >= 29 + 19 / 24)
    (alarm,) = Watched(20 + 80 * on + 3 * noise(len(on)), seconds).raised(after=14 * 96)
    assert 29 + 19 / 24 < day[alarm.index] <= 29 + 25 / 24
    change = alarm.channels[0]
    assert (change.before.level, change.after.level) == pytest.approx((20, 100), abs=5)


def test_a_clock_change_is_silent_and_a_rise_after_it_prompt():
    seconds, day, hour = days_of(36, 900)
    hour = hour + (day >= 27)
    values = 20 + 60 * ((hour >= 8) & (hour < 18)) + 15 * (day >= 35) + 1.5 * noise(len(day))
    (alarm,) = Watched(values, seconds).raised(after=7 * 96)
    assert 35 < day[alarm.index] < 35.25


def test_a_weekday_peak_that_halves_is_one_episode_and_a_weekend_is_no_recovery():
    seconds, day, hour = days_of(68, HOUR)
    peak = 400 * (day % 7 < 5) * np.where(day < 59, 1, 0.5)
    sensor = Watched(100 + peak * sunshine(hour) + 10 * noise(len(day)), seconds)
    first, *later = [alarm for alarm in sensor.alarms if day[alarm.index] > 21]
    assert 59 < day[first.index] < 61
    assert {alarm.episode_index for alarm in later} == {first.index}
    assert "recovery" not in [alarm.ended_by for alarm in later]
    assert later[-1].severity != "minor"


def test_a_first_weekend_pages_nobody():
    seconds, day, hour = days_of(16, HOUR)
    sensor = Watched(100 + 400 * (day % 7 < 5) * sunshine(hour) + 10 * noise(len(day)), seconds)
    assert {alarm.severity for alarm in sensor.alarms} <= {"minor"}


def test_weekdays_that_fall_in_daily_figures_are_one_alarm():
    seconds, day, _ = days_of(300, DAY)
    values = np.where(day % 7 < 5, 1_000 - 250 * (day >= 140), 300) * (1 + 0.02 * noise(300))
    (alarm,) = Watched(values, seconds).raised(after=28)
    assert 140 <= alarm.index < 147


def test_a_daily_job_that_stops_is_told_within_three_days():
    seconds, day, hour = days_of(60, 4 * HOUR)
    first = Watched(1.0 * (hour == 4) * (day < 50), seconds).raised(after=42)[0]
    assert 50 < day[first.index] < 53


def test_a_day_that_was_odd_recovers_and_is_not_learned():
    seconds, day, hour = days_of(36, 1_800)
    odd = ((day >= 21) & (day < 23)) | ((day >= 30) & (day < 32))
    sensor = Watched(50 * sunshine(hour) + 8 * odd + noise(len(day)), seconds)
    later = [(a.phase, a.occurrence) for a in sensor.alarms if day[a.index] > 7]
    later = [each for each in later if each[0] != "worsened"]
    assert later == [("opened", 1), ("recovered", 1), ("opened", 2), ("recovered", 2)]


def test_missing_hours_are_no_recovery():
    seconds, day, hour = days_of(23, 1_800)
    values = 10 * np.sin(2 * np.pi * day) + 2.2 * (day >= 18) + 0.5 * noise(len(day))
    sent = ~((day.astype(int) == 20) & (hour < 10))
    sensor = Watched(values[sent], seconds[sent])
    first, *later = [a.phase for a in sensor.alarms if a.time > MONDAY + 7 * DAY]
    assert (first, "recovered" in later) == ("opened", False)


def test_a_sensor_that_sends_on_change_is_told_by_the_second_reading():
    seconds, day, _ = days_of(9, 60)
    truth, sent = 21 + 1.8 * np.sin(2 * np.pi * day) + 8 * (day >= 7), [0]
    for row in range(len(truth)):
        if abs(truth[row] - truth[sent[-1]]) >= 0.5 or row - sent[-1] >= 360:
            sent.append(row)
    (alarm,) = Watched(truth[sent], seconds[sent]).alarms
    assert 0 <= alarm.index - np.searchsorted(day[sent], 7) <= 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_long
def test_interpolated_noise_is_quiet_and_still_watched(seed):
    values = np.interp(np.arange(6_000) / 45, np.arange(135), noise(135, seed=seed))
    (first, *_) = Watched(values + 30 * during(6_000, (5_800, 6_000))).raised(after=400)
    assert 5_800 < first.index < 5_850


def test_a_drift_too_slow_for_the_quick_tests_is_told():
    wave = 5 * np.sin(np.arange(9_000) / 20) + noise(9_000)
    (first, *_) = Watched(wave + 0.002 * (np.arange(9_000) - 6_000).clip(0)).raised(after=600)
    assert first.index > 6_000
    assert first.channels[0].kind == "level_up"


def test_a_clean_wave_that_freezes_is_stuck():
    wave = 10 * np.sin(np.arange(1_800) / 15) + 0.1 * noise(1_800)
    (alarm,) = Watched(wave[np.arange(1_800).clip(0, 1_500)]).raised(after=500)
    assert alarm.channels[0].kind == "stuck"
    assert 1_500 < alarm.index < 1_600


def test_a_coarse_sensor_that_stands_still_too_long_is_stuck():
    rows = np.arange(7_000)
    wave = (5 * np.sin(2 * np.pi * rows.clip(0, 6_000) / 1_000)).round()
    (first, *_) = Watched(wave).raised(after=2_000)
    assert (first.test.name, first.channels[0].kind) == ("standstill", "stuck")
    assert abs(first.change_index - 6_000) < 60
