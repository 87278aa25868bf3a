"""The rules of episodes: one end each, no false recovery, a quiet repair, and nothing hidden."""

import json
import random

import jsonschema
import numpy as np
import pytest

from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.streams import channel_changes, former_normals
from tests.service.processing import config_from, reloaded, state_of
from tests.service.sensors import at
from tests.support.bugs import POISON, detector_bug
from tests.support.readings import ORIGIN
from tests.support.tools import ROOT

RELEASED, PRESENT = (
    jsonschema.Draft202012Validator(json.loads((ROOT / path).read_text()))
    for path in ("tests/fixtures/released-alarm.schema.json", "contracts/alarm.schema.json")
)
NORMAL = 60


@pytest.fixture(autouse=True)
def quick_drops_and_a_bug(monkeypatch):
    monkeypatch.setattr(channel_changes, "ABSENCES_BEFORE_DROP", 20)
    with detector_bug():
        yield


class Pump:
    """A sensor of `flow` and `temp`, its processor, and every alarm that was published.

    With a `split_seed`, records come in random batches, and the state is often saved and loaded.
    """

    def __init__(self, seed=0, split_seed=None, **settings):
        self.settings = {"evict_after_s": 100, **settings}
        self.processor = PartitionProcessor(ORIGIN, config_from(**self.settings))
        self.alarms, self.second, self._offset = [], 0, 0
        self.level, self.temp = NORMAL, 20
        self._noise = np.random.default_rng(seed)
        self._splits = split_seed is not None and random.Random(split_seed)

    def run(self, readings, level=None):
        """Returns the alarms of so many more readings."""
        self.level = self.level if level is None else level
        rows = self._noise.normal((self.level, self.temp), size=(readings, 2)).tolist()
        return self.send([{"flow": flow, "temp": temp} for flow, temp in rows])

    def send(self, rows, key=b"pump"):
        records, first = [], len(self.alarms)
        for row in rows:
            value = json.dumps({"ts": at(self.second), **row}).encode()
            records.append((self._offset, at(self.second), key, value))
            self.second, self._offset = self.second + 1, self._offset + 1
        while records:
            size = self._splits.choice((1, 7, 150)) if self._splits else len(records)
            events = self.processor.process(records[:size]).events
            self.alarms += [event for event in events if isinstance(event, AlarmEvent)]
            del records[:size]
            if self._splits and self._splits.random() < 0.3:
                self.processor = reloaded(self.processor)
        return self.alarms[first:]

    def command(self, action):
        for stream in self.processor.view().ids():
            self.alarms += self.processor.command(action, stream).events

    def reload(self, **changes):
        self.settings |= changes
        self.processor = self.processor.reconfigured(config_from(**self.settings), self.alarms)

    def pause_until_evicted(self):
        while any(stream.startswith("pump") for stream in self.processor.view().ids()):
            self.send([{"rpm": 1}] * 64, b"fan")

    def drop_flow(self):
        self.send([{"temp": temp} for temp in self._noise.normal(20, size=25).tolist()])

    def listed(self):
        return {e.id for e in self.processor.view().decided_episodes() if e.kind != "silent"}

    def check(self):
        """Each episode opens once and ends once, and is listed from the one to the other."""
        assert len({alarm.id for alarm in self.alarms}) == len(self.alarms)
        still_open = set()
        for alarm in self.alarms:
            assert (alarm.episode in still_open) == (alarm.phase != "opened")
            assert (alarm.ended_by is None) == (alarm.phase != "recovered")
            (still_open.remove if alarm.ended_by else still_open.add)(alarm.episode)
            for schema in (RELEASED, PRESENT):
                schema.validate(json.loads(alarm.model_dump_json()))
        assert still_open == self.listed()


def _and_back(**changes):
    def reload_twice(pump):
        before = dict(pump.settings)
        pump.reload(**changes)
        pump.settings = before
        pump.reload()

    return reload_twice


# By name, something that ends an episode of `flow`, and the cause that its last event must give.
ENDS = {
    "accept": (lambda pump: pump.command("accept"), "accept"),
    "reset": (lambda pump: pump.command("reset"), "reset"),
    "eviction": (Pump.pause_until_evicted, "eviction"),
    "detector fails": (lambda pump: pump.send([{"flow": POISON, "temp": 20}]), "reset"),
    "channel dropped": (Pump.drop_flow, "settings"),
    "burn_in": (lambda pump: pump.reload(burn_in=pump.settings.get("burn_in", 50) + 1), "settings"),
    "split_channels": (
        lambda pump: pump.reload(split_channels=not pump.settings.get("split_channels")),
        "settings",
    ),
    "new role": (_and_back(counters=["flow"]), "settings"),
    "rule": (_and_back(rule="adaptive", limit=4.0), "settings"),
    "restart": (_and_back(restart=False), "settings"),
    "kinds": (_and_back(kinds=["stuck"]), "settings"),
    "exclude": (_and_back(exclude=["flow"]), "settings"),
    "lower cap": (_and_back(max_partition_channels=1), "settings"),
}


def story(alarms):
    return [alarm.ended_by or alarm.phase for alarm in alarms]


def faulty(**settings):
    pump = Pump(**settings)
    assert story(pump.run(200) + pump.run(40, 80)) == ["opened"]
    return pump


@pytest.mark.parametrize("name", ENDS)
def test_an_episode_ends_once_with_its_cause_and_its_repair_is_quiet(name):
    (end, cause), pump = ENDS[name], faulty()
    end(pump)
    opening, ending = pump.alarms
    assert (ending.ended_by, ending.stream, pump.listed()) == (cause, "pump", set())
    assert (ending.severity, ending.channels) == (opening.severity, opening.channels)
    assert ending.index >= 239
    assert ending.detected_at.timestamp() * 1e3 == at(ending.index)
    assert ending.source.offset >= ending.index
    assert "was not seen to recover" in ending.summary
    assert json.loads(pump.processor.view().recent_alarms()[-1].text)["id"] == ending.id

    pump.processor = reloaded(pump.processor)
    pump.run(200)
    pump.run(200, NORMAL)
    assert pump.alarms == [opening, ending]
    assert story(pump.run(20, 20)) == ["opened"]
    pump.check()


def play(seed, split_seed=None):
    chance, pump = random.Random(seed), Pump(seed, split_seed)
    pump.run(150)
    # Each fault is far larger than the last, since one that has come before may pass for a habit.
    for size in (12, 40, 150):
        told = pump.run(chance.choice((10, 60)), NORMAL + chance.choice((-size, size)))
        assert "opened" in story(told), "a major change was hidden"
        names = chance.sample(list(ENDS), chance.choice((0, 1, 1, 2)))
        for name in names:
            ENDS[name][0](pump)
            pump.check()
        assert "recovery" not in story(told + pump.run(150)), "the readings are not back"
        assert set(story(pump.run(200, NORMAL))) <= {"recovery"}, f"a repair paged after {names}"
        assert not pump.listed(), "an episode outlived its fault"
        pump.check()
    return pump


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.long] * (n > 3)) for n in range(30)]
)
def test_the_rules_hold_over_random_faults_commands_reloads_and_evictions(seed):
    play(seed)


@pytest.mark.parametrize("seed", [4, 5])
def test_any_split_into_batches_and_any_save_give_the_same_ends(seed):
    whole, pieces = play(seed), play(seed, split_seed=seed)
    assert set(story(whole.alarms)) - {"opened", "worsened", "recovery"}
    assert pieces.alarms == whole.alarms
    assert state_of(pieces.processor) == state_of(whole.processor)


def test_an_end_at_the_record_of_the_opening_has_an_id_of_its_own():
    pump = Pump()
    pump.run(200)
    while not pump.alarms:
        pump.run(1, 80)
    pump.command("accept")
    opening, ending = pump.alarms
    assert (ending.source, ending.index) == (opening.source, opening.index)
    pump.check()


def test_an_end_by_age_is_told_whatever_the_kinds_and_its_repair_is_quiet():
    pump = Pump(accept_after_s=200, kinds=["level_up"])
    pump.run(200)
    pump.temp = 15
    opening, ending = pump.run(50, NORMAL + 5) + pump.run(300, NORMAL)
    assert [change.kind for change in opening.channels] == ["level_up"]
    assert (ending.ended_by, [change.kind for change in ending.channels]) == ("age", ["level_down"])
    pump.reload(kinds=[])
    pump.temp = 20
    assert pump.run(200) == []
    pump.check()


@pytest.mark.parametrize("name", ["accept", "eviction", "burn_in", "kinds"])
def test_an_episode_that_was_never_published_ends_in_silence(name):
    pump = Pump(min_duration_s=100)
    pump.run(200)
    pump.run(40, 80)
    ENDS[name][0](pump)
    pump.run(150)
    assert (pump.alarms, pump.listed()) == ([], set())


def test_changes_that_leave_the_faulty_channel_alone_leave_its_episode_open():
    pump = faulty()
    pump.reload(kinds=["level_up", "recovered"], exclude=["temp"])
    assert story(pump.run(60) + pump.run(150, NORMAL)) == ["recovery"]
    pump.check()


@pytest.mark.parametrize("days", [8, 23 * 365])
def test_time_without_readings_does_not_age_an_episode(days):
    pump = Pump(evict_after_s=0)
    pump.run(200)
    pump.run(60, NORMAL + 5)
    pump.second += days * 86_400
    pump.run(100)
    pump.run(200, NORMAL)
    assert story(pump.alarms) == ["opened", "recovery"]


def test_the_memory_of_former_normals_is_bounded(monkeypatch):
    monkeypatch.setattr(former_normals, "MOST_FORMER_NORMALS", 2)
    pump = Pump(evict_after_s=0)
    for key in (b"a", b"b", b"c"):
        pump.send([{"flow": 0}] * 100 + [{"flow": 9}] * 10, key)
    pump.send([{"flow": 0}] * 10, b"d")
    pump.reload(max_partition_channels=1)
    kept = state_of(pump.processor)["former_normals"]
    assert [path for path, _ in kept] == ["b/flow", "c/flow"]


def counted(pump, name, start):
    """An error counter stands still, climbs by about 30 a reading, and stands still again."""
    steps = np.r_[np.zeros(200), np.random.default_rng(0).poisson(30, 400), np.zeros(200)]
    return pump.send([{name: total} for total in (start + steps.cumsum()).tolist()])


@pytest.mark.parametrize("split_seed", [None, 0])
def test_a_counter_that_stood_at_0_is_a_rate_that_rose_from_0(split_seed):
    opening, recovery = counted(Pump(split_seed=split_seed), "errors_total", 0)
    (change,) = opening.channels
    assert (change.kind, change.watched_as) == ("level_up", "rate_per_second")
    assert (change.before.level, change.after.level) == pytest.approx((0, 30), rel=0.25, abs=1e-9)
    assert 200 < opening.index < 230
    assert (recovery.ended_by, recovery.episode) == ("recovery", opening.id)
    assert recovery.index > 600


def test_one_whose_name_says_nothing_keeps_its_episode_when_it_is_recognised():
    pump = Pump()
    opening, *_, recovery = counted(pump, "crc", 0)
    assert (recovery.ended_by, recovery.episode) == ("recovery", opening.id)
    assert (recovery.channels[0].watched_as, recovery.index > 600) == ("rate_per_second", True)
    pump.check()


def test_one_that_stood_elsewhere_ends_by_its_new_role_and_its_repair_is_quiet():
    alarms = counted(Pump(), "errors_total", 17)
    assert [step for step in story(alarms) if step != "worsened"] == ["opened", "settings"]


@pytest.mark.parametrize("resent", [16, 17, 18, 30])
def test_a_counter_that_is_resent_while_its_role_is_guessed_is_still_a_counter(resent):
    pump = Pump()
    totals = 5e4 + np.random.default_rng(0).poisson(30, 300).cumsum()
    rows = [{"ts": at(n), "rx": total} for n, total in enumerate(totals.tolist())]
    pump.send(rows[:35] + rows[34 - resent :])
    assert pump.processor.view().roles("pump") == ("rate_per_second",)
    assert pump.alarms == []


def test_a_recovery_that_an_earlier_release_wrote_is_read_as_one():
    pump = faulty()
    (recovery,) = pump.run(150, NORMAL)
    assert (
        AlarmEvent.model_validate_json(recovery.model_dump_json(exclude={"ended_by"})) == recovery
    )
