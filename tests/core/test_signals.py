"""Machines whose faults an engineer sees at a glance, each in ten draws."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, HOUR, MONDAY, times

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.long]

DRAWS = 10


def alarms_of(draw, step_s, **settings):
    """For each draw of readings, its alarms."""
    values = np.array([draw(np.random.default_rng(seed)) for seed in range(DRAWS)]).T
    bank = Bank(1, Config(time_unit="s", **settings))
    keys, seconds = np.tile(np.arange(DRAWS), len(values)), times(len(values), step_s)
    alarms = bank.update(keys, values.ravel(), seconds.repeat(DRAWS))
    return [[alarm for alarm in alarms if alarm.key == key] for key in range(DRAWS)]


def mostly(is_right, results):
    return sum(bool(is_right(alarms)) for alarms in results) >= 0.9 * DRAWS


def day_of(alarm):
    return (alarm.time - MONDAY) / DAY


def since(day, alarms):
    return [alarm for alarm in alarms if day_of(alarm) >= day and alarm.phase != "recovered"]


def hours(days, step_s):
    return np.arange(days * DAY // step_s) * step_s / HOUR


def sunshine(rng, hour):
    clouds = rng.uniform(0.4, 1, len(hour) // 24)[(hour // 24).astype(int)]
    sun = np.sin(np.pi * (hour % 24 - 6) / 12).clip(0).round(9)
    return 1_000 * sun * clouds * rng.uniform(0.7, 1, len(hour))


def test_an_inverter_that_stands_still_at_noon_is_a_fall_to_zero_that_ends_in_time():
    hour = hours(16, 900)
    out = (hour >= 15 * 24 + 10) & (hour < 15 * 24 + 13)

    def is_right(alarms):
        opened, ended = (alarm for alarm in alarms if day_of(alarm) > 15)
        change = opened.channels[0]
        assert (change.kind, change.after.level, opened.severity) == ("level_down", 0, "major")
        return day_of(ended) < 15 + 17 / 24

    assert mostly(is_right, alarms_of(lambda rng: sunshine(rng, hour) * ~out, 900))


@pytest.mark.parametrize("step_s", [300, 900])
def test_a_second_sunrise_pages_nobody(step_s):
    results = alarms_of(lambda rng: sunshine(rng, hours(3, step_s)), step_s)
    assert mostly(lambda alarms: all(a.severity == "minor" for a in since(1, alarms)), results)


def test_a_pump_that_runs_at_odd_times_has_one_episode_with_the_figures_of_its_running():
    def draw(rng):
        on = (np.arange(100) % 2).repeat(rng.integers(100, 400, 100))[:12_000]
        faulty = np.arange(12_000) >= 9_000
        return on * (6 - 0.7 * faulty + np.where(faulty, 0.2, 0.04) * rng.normal(size=12_000))

    def is_right(alarms):
        first, *later = (alarm for alarm in alarms if alarm.index > 3_000)
        change = first.channels[0]
        figures = (change.before.level, change.after.level) == pytest.approx((6, 5.3), abs=0.3)
        return first.index >= 9_000 and figures and all(a.phase == "worsened" for a in later)

    assert mostly(is_right, alarms_of(draw, 60))


@pytest.mark.parametrize("leak", [0, 1])
def test_a_leak_lifts_the_floor_of_water_use(leak):
    hour = hours(24, 900)

    def draw(rng):
        used = rng.random(len(hour)) < np.where(hour % 24 < 6, 0.03, 0.4)
        return (used * rng.exponential(8, len(hour))).round() + leak * (hour >= 21 * 24)

    def is_right(alarms):
        told = [(a.test.name, a.channels[0].kind, 21 < day_of(a) < 23) for a in since(10, alarms)]
        return told == [("floor", "level_up", True)] * leak

    assert mostly(is_right, alarms_of(draw, 900))


def test_a_compressor_that_short_cycles_is_told_within_three_hours():
    def draw(rng):
        spells = np.r_[rng.integers(25, 36, 100), rng.integers(4, 7, 200)]
        on = (np.arange(300) % 2).repeat(spells)[spells[:100].sum() - 2_400 :][:3_000]
        return 10 + on * (1_400 + 20 * rng.normal(size=3_000))

    def is_right(alarms):
        return [(a.test.name, 2_400 < a.index < 2_580) for a in since(1, alarms)] == [
            ("starts", True)
        ]

    assert mostly(is_right, alarms_of(draw, 60))


def test_a_battery_is_quiet_at_its_charges_and_told_when_it_drains_faster():
    hour = hours(44, 1_800)

    def draw(rng):
        charge, empty, values = 100.0, 20, []
        for drain in np.where(hour < 40 * 24, 0.24, 0.72):
            charge, empty = (
                (charge - drain, empty) if charge > empty else (100, rng.uniform(12, 28))
            )
            values.append(charge + 0.3 * rng.normal())
        return np.round(values)

    def is_right(alarms):
        return [(a.test.name, 40 < day_of(a) < 43) for a in since(22, alarms)] == [("slope", True)]

    assert mostly(is_right, alarms_of(draw, 1_800))


@pytest.mark.parametrize("timezone", ["Asia/Kolkata", "+05:30", None])
def test_a_plant_that_closes_on_sundays_is_quiet_from_its_fourth_week(timezone):
    local = hours(35, 1_800) + 5.5
    is_open = (local // 24 % 7 < 6) & (local % 24 >= 8) & (local % 24 < 20)
    results = alarms_of(
        lambda rng: 15 + 60 * is_open + 2 * rng.normal(size=len(local)), 1_800, timezone=timezone
    )
    assert mostly(lambda alarms: not since(21, alarms), results)


def test_what_is_found_does_not_swing_with_the_hour_at_which_days_begin():
    hour = hours(20, HOUR)
    shape = 50 + 20 * np.sin(2 * np.pi * hour / 24) + 8 * (hour >= 18 * 24 + 5)
    first, *others = (
        [
            [(a.index, a.phase) for a in alarms]
            for alarms in alarms_of(
                lambda rng: shape + 2 * rng.normal(size=len(hour)), HOUR, timezone=zone
            )
        ]
        for zone in (None, "Etc/GMT-7", "Etc/GMT+11")
    )
    assert all(first)
    assert others == [first, first]


def test_a_schedule_that_keeps_to_summer_time_stays_as_expected():
    # Clocks in Rome go back on 25 October 2026, which is day 27.
    hour = hours(30, 900)
    local = hour + np.where(hour < 27 * 24 + 1, 2, 1)
    values = 20.0 + 60 * ((local % 24 >= 8) & (local % 24 < 18))
    bank, seconds = Bank(1, Config(time_unit="s", timezone="Europe/Rome")), times(len(hour), 900)
    bank.update(
        [0] * (28 * 96),
        (values + np.random.default_rng(0).normal(size=len(hour)))[: 28 * 96],
        seconds[: 28 * 96],
    )
    assert bank.expected(0, seconds[-96:])[0][:, 0] == pytest.approx(values[-96:], abs=2)
