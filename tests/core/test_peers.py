"""A member of a group is judged against the typical value of its peers."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, HOUR, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")

QUARTERS = 96
"""The readings of a solar plant's day."""


def member(bank, key=0):
    """Its channels are its own value, its peers', and any others that explain it."""
    bank.add(key)
    bank.set_context(key, range(1, bank.dim))
    bank.set_peers(key, [1] + [-1] * (bank.dim - 1))
    return bank


def watch(values, step_s, members=(0,), typical=None, context=(), **settings):
    """The alarms of some `members` of a group, whose `values` are (steps, members)."""
    sizes = np.median(np.abs(values).mean(axis=0)) / np.quantile(np.abs(values[:300]), 0.9, axis=0)
    typical = np.median(values * sizes / np.median(sizes), axis=1) if typical is None else typical
    bank = Bank(2 + len(context), Config(time_unit="s", **settings))
    for key in members:
        member(bank, key)
    rows = np.concatenate([np.column_stack([values[:, k], typical, *context]) for k in members])
    seconds = np.tile(times(len(values), step_s), len(members))
    return bank.update(np.repeat(members, len(values)), rows, seconds, ~np.isnan(rows))


def plant(days, count=7, seed=0):
    """The sun through passing clouds, and the power of inverters of several sizes."""
    rng, hours = np.random.default_rng(seed), np.arange(days * QUARTERS) / 4 % 24
    sun = np.sin((hours - 6) / 12 * np.pi).clip(0).round(6) * rng.uniform(0.7, 1, len(hours))
    power = sun[:, None] * np.linspace(600, 1_400, count) * rng.normal(1, 0.02, (len(sun), count))
    return sun, power


def hours_of(days, day, first, end):
    return during(days * QUARTERS, (day * QUARTERS + 4 * first, day * QUARTERS + 4 * end)) > 0


def quick_group(count, seed=0):
    return 50 + 3 * noise(count, seed=seed + 100) + noise(2_000, count, seed=seed)


def test_an_hours_outage_on_the_fourth_day_pages_and_says_what_the_peers_did():
    _, power = plant(5)
    out = hours_of(5, 3, 11, 12)
    healthy, power[out, 0] = power[out], 0
    opened, recovered = watch(power, 900)
    (change,) = opened.channels
    assert (opened.index, opened.severity) == (out.nonzero()[0][-1], "critical")
    assert (change.kind, change.after.level, change.expected_from) == ("level_down", 0, (1,))
    assert change.before.level == pytest.approx(healthy[:, 0].mean(), rel=0.05)
    assert change.peers_level == pytest.approx(healthy[:, 3].mean(), rel=0.05)
    assert (recovered.ended_by, recovered.time - opened.time < 4 * HOUR) == ("recovery", True)


def test_a_member_that_trips_daily_from_its_first_day_pages_every_day():
    _, power = plant(10)
    for day in range(10):
        power[hours_of(10, day, 10, 14), 0] = 0
    pages = [a for a in watch(power, 900) if a.phase == "opened" and a.severity != "minor"]
    assert {a.index // QUARTERS for a in pages} >= set(range(3, 10))
    assert all(10 <= a.time % DAY / HOUR < 14 for a in pages)


@pytest.mark.parametrize("left", [0, 0.5], ids=["dead", "halved"])
def test_a_night_is_no_recovery(left):
    _, power = plant(9)
    power[hours_of(9, 4, 12, 72 + 12), 0] *= left
    *raised, recovered = watch(power, 900)
    assert [alarm.phase for alarm in raised] == ["opened"]
    assert 0 < recovered.index - (7 * QUARTERS + 48) < 20


def test_a_dark_day_and_a_stop_of_the_whole_plant_alarm_on_no_member():
    sun, power = plant(12)
    dark, stop = hours_of(12, 8, 0, 24), hours_of(12, 10, 10, 15)
    sun[dark], power[dark], power[stop] = sun[dark] / 6, power[dark] / 6, 0
    assert watch(power, 900, range(7), context=[sun]) == []


@pytest.mark.parametrize("dark", [False, True], ids=["after fair days", "after a dark day"])
def test_a_stop_of_the_whole_plant_pages_on_the_groups_own_stream(dark):
    sun, power = plant(12)
    share = np.where(hours_of(12, 8, 0, 24) & dark, 1 / 6, 1)
    stop = hours_of(12, 10, 10, 15)
    rows = np.c_[np.median(power, axis=1) * ~stop, sun] * share[:, None]
    (bank := Bank(2, Config(time_unit="s"))).add(0)
    bank.set_context(0, [1])
    opened, _ = bank.update([0] * len(sun), rows, times(len(sun), 900))
    assert (opened.index - stop.argmax(), opened.severity) == (3, "critical")


def test_the_few_that_keep_to_the_context_are_not_blamed_when_most_fail():
    sun, power = plant(8)
    power[hours_of(8, 6, 10, 14), 2:] = 0
    assert watch(power, 900, (0, 1), context=[sun]) == []


@pytest.mark.parametrize("count", [3, 8])
@pytest.mark.parametrize(
    "change",
    [lambda x: x + 3, lambda x: x + 30, lambda x: 0 * x, lambda x: 0 * x + x[0]],
    ids=["small step", "large step", "stop", "freeze"],
)
def test_what_a_quick_group_does_together_alarms_on_no_member(change, count):
    values = quick_group(count)
    values[1_200:1_600] = change(values[1_200:1_600])
    assert watch(values, 1, range(count), arl=1e6) == []


@pytest.mark.parametrize("count", [3, 8])
@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda x: x + 8, "level_up"),
        (lambda x: x - np.linspace(0, 15, len(x)), "level_down"),
        (lambda x: 0 * x + x[0], "stuck"),
    ],
    ids=["step", "drift", "freeze"],
)
def test_a_quick_members_own_fault_pages_within_minutes_and_on_it_alone(change, kind, count):
    values = quick_group(count)
    values[1_200:1_600, 0] = change(values[1_200:1_600, 0])
    alarms = watch(values, 1, range(count), arl=1e6)
    page = next(alarm for alarm in alarms if alarm.severity != "minor")
    assert (1_200 < page.index < 1_600, page.channels[0].kind) == (True, kind)
    assert ({alarm.key for alarm in alarms}, alarms[-1].ended_by) == ({0}, "recovery")


def test_a_member_that_stays_behind_is_told_until_its_peers_return():
    values = quick_group(8)
    values[1_200:1_600, 1:] += 30
    opened, recovered = watch(values, 1)
    assert (opened.channels[0].kind, 1_200 < opened.index < 1_230) == ("level_down", True)
    assert 1_600 < recovered.index < 1_700


def test_a_member_that_is_always_the_median_of_three_may_stray_by_its_own_noise():
    values = np.array([45, 50, 55]) + noise(3_000, 3)
    values[2_000:, [0, 2]] += [5, -5]
    assert watch(values, 1, (1,), typical=np.median(values, axis=1)) == []


def test_a_member_whose_fault_is_accepted_is_judged_against_its_peers_again():
    _, power = plant(9)
    power[4 * QUARTERS :, 0] /= 2
    power[hours_of(9, 8, 11, 12), 0] = 0
    rows, seconds = np.c_[power[:, 0], np.median(power, axis=1)], times(len(power), 900)
    bank, cut = member(Bank(2, Config(time_unit="s"))), 5 * QUARTERS
    bank.update([0] * cut, rows[:cut], seconds[:cut])
    assert bank.accept(0).ended_by == "accept"
    opened, _ = bank.update([0] * (len(rows) - cut), rows[cut:], seconds[cut:])
    assert (opened.index // QUARTERS, opened.channels[0].expected_from) == (8, (1,))


def test_a_member_is_judged_alone_while_its_peers_are_absent():
    values = quick_group(8) + 20 * during(2_000, (1_400, 1_600))[:, None]
    typical = np.where(np.arange(2_000) < 1_200, np.median(values, axis=1), np.nan)
    opened, recovered = watch(values, 1, typical=typical)
    assert (opened.change_index, opened.channels[0].expected_from) == (1_400, ())
    assert recovered.ended_by == "recovery"


def test_a_fault_can_recover_after_the_peers_have_gone():
    values = quick_group(8)
    values[1_200:1_600, 0] += 20
    typical = np.where(np.arange(2_000) < 1_300, np.median(values, axis=1), np.nan)
    opened, recovered = watch(values, 1, typical=typical)
    assert (opened.channels[0].expected_from, 1_600 < recovered.index < 1_700) == ((1,), True)


def test_what_a_member_has_learned_outlives_a_change_of_channels():
    _, power = plant(6)
    power[hours_of(6, 5, 11, 12), 0] = 0
    rows, seconds = np.c_[power[:, 0], np.median(power, axis=1)], times(len(power), 900)
    bank, wider, cut = member(Bank(2, Config(time_unit="s"))), Bank(3, Config(time_unit="s")), 500
    bank.update([0] * cut, rows[:cut], seconds[:cut])
    wider.take(0, bank, [1, None, 0])
    wider.set_peers(0, [-1, -1, 0])
    later = np.c_[rows[cut:, 1], np.ones(len(rows) - cut), rows[cut:, 0]]
    opened, _ = wider.update([0] * len(later), later, seconds[cut:])
    assert (opened.channels[0].index, opened.channels[0].expected_from) == (2, (0,))


def test_members_and_other_streams_give_the_same_bits_together_as_apart():
    sun, power = plant(4)
    power[hours_of(4, 3, 10, 13), 0] = 0
    rows = [np.c_[power[:, key], np.median(power, axis=1), sun] for key in range(3)]
    seconds = times(len(sun), 900)
    together, apart = (member(member(Bank(3, Config(time_unit="s"))), 1) for _ in range(2))
    alarms = together.update(np.repeat(range(3), len(sun)), np.vstack(rows), np.tile(seconds, 3))
    in_parts = [
        alarm
        for key in range(3)
        for part in np.array_split(np.arange(len(sun)), 7)
        for alarm in apart.update([key] * len(part), rows[key][part], seconds[part])
    ]
    assert alarms == in_parts != []
    for name, array in together.to_arrays().items():
        np.testing.assert_array_equal(array, apart.to_arrays()[name], name)


@pytest.mark.parametrize(
    ("peers", "message"),
    [
        ([1], "peers must have 2 entries, not 1"),
        ([2, -1], "must be a whole number from -1 to 1, not 2"),
        ([0, -1], "cannot have peers itself"),
        ([1, 0], "cannot have peers itself"),
    ],
)
def test_peers_that_make_no_sense_are_refused(peers, message):
    (bank := Bank(2)).add(0)
    with pytest.raises(ValueError, match=message):
        bank.set_peers(0, peers)


@pytest.mark.parametrize("scale", [0, 1e-300, 1e140])
def test_extreme_and_absent_values_leave_a_members_state_finite(scale):
    rng = np.random.default_rng(0)
    values = scale * (noise(1_200, 1) + 0.1 * noise(1_200, 3, seed=1))
    values[rng.random(values.shape) < 0.01] = 1e300
    rows = np.where(rng.random((1_200, 3)) < 0.2, np.nan, values)
    bank = member(Bank(3, Config(time_unit="s")))
    bank.update([0] * 1_200, rows, times(1_200, 900), ~np.isnan(rows))
    assert np.isfinite(bank.state(0).score)
