"""The four rules that every episode keeps, over seeded random faults and operations."""

from collections import defaultdict

import numpy as np
import pytest

from okaff_core import Bank, Config
from tests.core.sensors import DAY, Watched, during, noise, times

pytestmark = pytest.mark.filterwarnings("error")

STREAMS = 40
FAULTS = {
    "rise": lambda values, size: values + size,
    "fall": lambda values, size: values - size,
    "noise": lambda values, size: values * size,
    "stuck": lambda values, size: 0 * values + 0.3,
}


def feed(bank, values, first=0, step_s=60):
    """Values (steps, streams, dim), which begin at the row `first`."""
    steps, streams, dim = values.shape
    seconds = times(first + steps, step_s)[first:].repeat(streams)
    return bank.update(np.tile(np.arange(streams), steps), values.reshape(-1, dim), seconds)


def with_faults(rng, values, first, end):
    """Each stream gets a fault of some kind and size in one of its channels."""
    for stream in range(values.shape[1]):
        own = values[first:end, stream, rng.integers(values.shape[2])]
        own[:] = FAULTS[rng.choice(list(FAULTS))](own, rng.uniform(5, 30))
    return values


def accepted(bank, ended):
    ended += filter(None, map(bank.accept, bank.keys()))
    return bank


def evicted(bank, ended):
    for key in bank.keys():  # noqa: SIM118
        count, former = bank.count(key), bank.former_normal(key)
        bank.remove([key], ended)
        bank.add(key, count, former)
    return bank


def reloaded(bank, ended):
    return bank.reconfigured(Config(time_unit="s", burn_in=bank.config.burn_in + 10), ended)


ENDINGS = {"accept": accepted, "eviction": evicted, "settings": reloaded}


@pytest.mark.parametrize("seed", range(2))
def test_every_episode_ends_with_one_alarm_or_is_listed_as_open(seed):
    rng = np.random.default_rng(seed)
    bank, alarms = Bank(2, Config(time_unit="s", accept_after_s=DAY / 4)), []
    for part in range(5):
        values = with_faults(rng, rng.normal(size=(500, STREAMS, 2)), 150, rng.integers(200, 700))
        alarms += feed(bank, values, 500 * part)
        if ending := rng.choice([None, *ENDINGS.values()]):
            bank = ending(bank, alarms)
    opened = {}
    for alarm in alarms:
        assert (alarm.phase == "opened") == (alarm.key not in opened)
        assert alarm.episode_index == opened.setdefault(alarm.key, alarm.index)
        assert (alarm.ended_by is not None) == (alarm.phase == "recovered")
        if alarm.ended_by:
            del opened[alarm.key]
    assert opened == bank.episode_indexes()
    assert len({alarm.ended_by for alarm in alarms}) >= 3


def test_a_recovery_is_told_only_when_the_readings_are_back():
    rng = np.random.default_rng(2)
    values = with_faults(rng, rng.normal(size=(2_600, STREAMS, 2)), 500, 2_000)
    bank = Bank(2, Config(time_unit="s"))
    # Time with no readings is neither a recovery nor age.
    alarms = feed(bank, values[:900]) + feed(bank, values[900:], first=30 * 1_440)
    ends = {a.key: a for a in alarms if a.ended_by and a.index > 500}
    assert len(ends) == STREAMS
    assert {(a.ended_by, 2_000 < a.index < 2_400) for a in ends.values()} == {("recovery", True)}


@pytest.mark.parametrize("ended_by", ENDINGS)
def test_a_repair_after_any_other_ending_pages_nobody(ended_by):
    rng, ended = np.random.default_rng(3), []
    values = with_faults(rng, rng.normal(size=(1_500, STREAMS, 1)), 400, 1_100)
    values[1_400:] += 200
    bank = Bank(1, Config(time_unit="s"))
    feed(bank, values[:600])
    bank = ENDINGS[ended_by](bank, ended)
    assert [alarm.ended_by for alarm in ended] == [ended_by] * STREAMS
    pages = [a for a in feed(bank, values[600:], 600) if a.severity != "minor"]
    assert {alarm.change_index for alarm in pages} == {1_400}
    assert len({alarm.key for alarm in pages}) == STREAMS


@pytest.mark.parametrize("seconds", [None, times(11_500, 60)], ids=["untimed", "timed"])
def test_a_lasting_change_ends_by_age_and_its_repair_is_no_fault(seconds):
    sensor = Watched(noise(11_500) + 6 * during(11_500, (500, 11_000)), seconds, arl=1e7)
    opened, ended = sensor.alarms
    assert (ended.ended_by, ended.episode_index) == ("age", opened.index)
    assert 10_500 < ended.index < 10_700


def test_a_critical_episode_never_ends_by_age():
    sensor = Watched(noise(1_500) + 30 * during(1_500, (300, 1_500)), accept_after_s=3_600)
    assert sensor.phases == ["opened"]


def test_every_major_change_is_told_whatever_else_is_open():
    rng = np.random.default_rng(4)
    values, starts = rng.normal(size=(1_600, STREAMS, 6)), {}
    for stream in range(STREAMS):
        for channel, start in enumerate(400 + rng.integers(10, 180, size=6).cumsum()):
            values[start:, stream, channel] += rng.choice([-1, 1]) * rng.uniform(5, 20)
            starts[stream, channel] = start
    told = defaultdict(list)
    for alarm in feed(Bank(6, Config(time_unit="s", arl=1e7)), values):
        for change in alarm.channels:
            told[alarm.key, change.index].append(alarm.index)
    assert all(0 <= told[key][-1] - start < 110 for key, start in starts.items())


def test_a_major_change_is_told_on_a_channel_with_a_minor_one():
    values = noise(1_200, STREAMS, 1) + 1.5 * during(1_200, (600, 1_200))[:, None, None]
    values[900:] -= 12
    alarms = feed(Bank(1, Config(time_unit="s")), values)
    assert len({a.key for a in alarms if 900 < a.index < 920 and a.severity != "minor"}) == STREAMS


def test_a_drift_that_began_as_minor_pages_as_it_grows():
    values = noise(2_400, STREAMS, 1) + ((np.arange(2_400) - 800).clip(0) / 160)[:, None, None]
    alarms = feed(Bank(1, Config(time_unit="s")), values, step_s=1)
    paged = {a.key for a in alarms if a.severity != "minor" and a.index < 2_200}
    assert len(paged) == STREAMS


def test_a_fault_that_stays_as_it_is_never_worsens():
    rng = np.random.default_rng(5)
    values = with_faults(rng, rng.normal(size=(2_500, STREAMS, 1)), 500, 2_500)
    alarms = feed(Bank(1, Config(time_unit="s", arl=1e7)), values)
    # The first figures of a fault rest on few readings, and may be put right once.
    assert [a for a in alarms if a.phase == "worsened" and a.index > 600] == []
    assert len({alarm.key for alarm in alarms}) == STREAMS


def test_one_reading_never_pages():
    rng = np.random.default_rng(6)
    for step_s in (1, 900, 3_600):
        values = rng.normal(size=(400, STREAMS, 1))
        values[rng.integers(300, 390, STREAMS), np.arange(STREAMS)] = 10.0 ** rng.uniform(
            1, 9, (STREAMS, 1)
        )
        alarms = feed(Bank(1, Config(time_unit="s")), values, step_s=step_s)
        assert [a for a in alarms if a.index >= 300 and a.severity != "minor"] == []
