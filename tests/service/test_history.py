"""The readings that are kept for the page."""

import json
import weakref
from dataclasses import replace

import numpy as np
import pytest

from okaff_core import Bank
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.pipeline import PipelineConfig, WatchSettings
from okaff_service.runtime.delivery.view import live_partitions
from tests.support.api import client_of
from tests.support.readings import QUICK, START_MS, as_records, plant_messages, uninterrupted
from tests.support.world import World


class Watched:
    def __init__(self, capacity, **options):
        self.world = World(**options)
        self.history_store = HistoryStore(capacity, lambda: self.world.now_s)
        self.client = client_of(self.world, history_store=self.history_store)
        self.world.settle()

    def send(self, messages):
        self.history_store.follow(live_partitions(self.world.worker))
        self.world.partition.append(messages)
        self.world.settle()

    def view(self, stream, **more):
        return self.client.get("/history", params={"stream": stream, **more}).json()

    def length(self, stream):
        return len(self.view(stream)["readings"]["times_ms"])


def channels(shown):
    return {channel["name"]: channel["values"] for channel in shown["readings"]["channels"]}


def test_it_holds_the_latest_readings_and_the_test_that_fired():
    watched, messages = Watched(100), plant_messages(streams=3, length=700)
    watched.send(messages)
    shown = watched.view("line 1/pump")
    sent = [json.loads(value) for key, value in messages if key == b"line 1/pump"][100:]
    assert shown["readings"]["first_index"] == 100
    assert shown["readings"]["times_ms"] == [fields["ts"] for fields in sent]
    assert channels(shown) == {name: [fields[name] for fields in sent] for name in ("flow", "rpm")}

    samples, alarm = shown["samples"], shown["last_alarm"]
    assert samples["indexes"] == sorted(set(samples["indexes"]))
    assert 100 <= samples["indexes"][0] < 140
    assert samples["statistic"][-1] == pytest.approx(shown["statistic"], abs=1e-6)
    (fired,) = (test for test in samples["tests"] if test["name"] == alarm["test"]["name"])
    place = samples["indexes"].index(alarm["index"])
    assert (fired["values"][place], fired["upper"][place]) == pytest.approx(
        (alarm["test"]["value"], alarm["test"]["limit"])
    )


def test_it_changes_no_alarm_and_no_checkpoint():
    messages, saved = plant_messages(streams=4, length=80, period=25), []
    for capacity in (0, 2):
        watched = Watched(capacity, config=QUICK)
        watched.send(messages[:100])
        watched.view("line 0/pump")
        watched.send(messages[100:])
        assert watched.world.cluster.events == uninterrupted(as_records(messages), QUICK) != []
        assert len(watched.history_store) == capacity
        watched.world.worker.stop()
        saved.append(list(watched.world.store.files.values()))
    assert saved[0] == saved[1] != []


def test_a_full_history_makes_room_for_the_viewed_and_the_alarmed():
    watched, messages = Watched(2, batch_records=60), plant_messages(streams=4, length=560)
    watched.send(messages[: 4 * 200])
    assert watched.length("line 3/pump") == 96  # what the detector itself holds
    watched.send(messages[4 * 200 :])
    alarmed = [event.stream for event in watched.world.cluster.events]
    assert (alarmed, len(watched.history_store)) == ([f"line {n}/pump" for n in range(4)], 2)
    assert watched.length("line 3/pump") == 96 + 360
    assert watched.length("line 2/pump") > 200
    assert watched.length("line 0/pump") == 96


@pytest.mark.parametrize(("crowded", "batch_records"), [(0, 50), (0, 2_000), (1, 305), (1, 2_000)])
def test_an_alarm_keeps_its_lead_up_after_the_stream_has_moved_on(crowded, batch_records):
    watched = Watched(1, batch_records=batch_records)
    watched.send([(b"in the only room", b"1")] * crowded)
    values = np.random.default_rng(0).normal(size=1_200) + 9 * (np.arange(1_200) >= 303)
    values = values.round(4)
    watched.send([(b"s", b"%r" % value) for value in values.tolist()])
    alarm = watched.world.cluster.events[0]
    shown = watched.view("s", alarm=alarm.id)
    assert shown["readings"]["first_index"] > alarm.index
    lead_up = shown["lead_up"]
    assert (lead_up["alarm"]["id"], lead_up["readings"]["first_index"]) == (
        alarm.id,
        alarm.index - 95,
    )
    assert channels(lead_up) == {"value": values[alarm.index - 95 : alarm.index + 33].tolist()}
    assert watched.view("s", alarm="another")["lead_up"] is None


def test_in_a_storm_every_alarm_has_its_lead_up():
    watched = Watched(2, batch_records=600)
    values = np.random.default_rng(0).normal(size=(270, 60)) + 9 * (np.arange(270) >= 255)[:, None]
    values = values.round(4)
    watched.send([(b"%d" % n, b"%r" % v) for row in values.tolist() for n, v in enumerate(row)])
    alarms = watched.world.cluster.events
    assert len(alarms) == 60
    for alarm in alarms[::7]:
        lead_up = watched.view(alarm.stream, alarm=alarm.id)["lead_up"]
        indexes, plotted = lead_up["readings"]["indexes"], channels(lead_up)["value"]
        assert indexes[0] + 50 < alarm.change_index <= alarm.index < indexes[-1]
        assert plotted == values[indexes, int(alarm.stream)].tolist()


def test_copies_do_not_cut_a_lead_up_short():
    watched, chance = Watched(1, batch_records=10), np.random.default_rng(0)
    watched.send([(b"in the only room", b"1")])
    sent = [
        {"ts": START_MS + 1_000 * n, "a": round(chance.normal(9 * (n >= 300)), 4)}
        for n in range(320)
    ]
    watched.send([(b"s", json.dumps(fields).encode()) for fields in sent for _ in range(2)])
    (alarm,) = watched.world.cluster.events
    values = channels(watched.view("s", alarm=alarm.id)["lead_up"])["a"]
    assert list(dict.fromkeys(values))[-80:] == [fields["a"] for fields in sent[-80:]]


@pytest.mark.parametrize("crowded", [0, 1])
def test_a_counters_totals_are_not_plotted_among_its_rates(crowded):
    watched = Watched(1, batch_records=100)
    watched.send([(b"in the only room", b"1")] * crowded)
    steps = np.random.default_rng(0).normal(12, 1, 190) + 30 * (np.arange(190) >= 160)
    totals = enumerate((50_000 + steps.cumsum()).tolist())
    watched.send([(b"s", b'{"ts": %d, "a": %r}' % (START_MS + 1_000 * n, v)) for n, v in totals])
    shown = watched.view("s", alarm=watched.world.cluster.events[0].id)
    for plotted in (shown, shown["lead_up"]):
        assert max(filter(None, channels(plotted)["a"])) == pytest.approx(42, abs=4)


def test_an_angle_is_expected_on_the_turn_that_its_readings_are_on():
    watched = Watched(1, config=PipelineConfig(watching=WatchSettings(angles=["a"])))
    turns = np.random.default_rng(0).normal(355, 2, 330) + 60 * (np.arange(330) >= 300)
    watched.send([(b"s", b'{"a": %r}' % a) for a in [1.0, *(turns % 360).tolist()]])
    lead_up = watched.view("s", alarm=watched.world.cluster.events[0].id)["lead_up"]
    (angle,) = lead_up["readings"]["channels"]
    assert angle["expected"][0] == pytest.approx(np.median(angle["values"][:100]), abs=2)
    assert angle["expected"][0] == pytest.approx(355, abs=2)


def test_an_angle_and_a_counter_are_given_as_their_alarms_give_them():
    watched = Watched(
        1, config=PipelineConfig(watching=WatchSettings(angles=["a"], counters=["c"]))
    )
    noise, away = np.random.default_rng(0).normal(size=(2, 330)), np.arange(330) >= 300
    bearings, totals = (15 + noise[0] - 30 * away) % 360, (50 + noise[1] - 30 * away).cumsum()
    for name, values in (("a", bearings), ("c", totals)):
        sent = ({"ts": START_MS + 1_000 * n, name: v} for n, v in enumerate(values.tolist()))
        watched.send([(name.encode(), json.dumps(fields).encode()) for fields in sent])
    client = client_of(watched.world)
    for stream, role, after in (("a", "angle", 345), ("c", "rate_per_second", 20)):
        detail = client.get(f"/streams/{stream}").json()
        (change,), (told,) = detail["episode"]["channels"], detail["last_alarm"]["channels"]
        assert (change["watched_as"], told["watched_as"]) == (role, role)
        assert change["after"]["level"] == pytest.approx(after, abs=2)
        assert detail["episodes"][0]["summary"] == detail["last_alarm"]["summary"]
        history = watched.view(stream, alarm=detail["last_alarm"]["id"])
        for readings in (history["readings"], history["lead_up"]["readings"]):
            (plotted,) = readings["channels"]
            assert plotted["values"][-1] == pytest.approx(after, abs=4)
            assert plotted["expected"][-1] == pytest.approx(told["before"]["level"], abs=1)


def test_what_is_expected_is_the_normal_from_before_an_open_episode():
    watched = Watched(1)
    watched.send(plant_messages(streams=1, length=500))
    (flow,) = watched.view("line 0/pump")["readings"]["channels"]
    assert flow["values"][-1] == pytest.approx(20, abs=4)
    assert (flow["expected"][-1], flow["spread"][-1]) == pytest.approx((30, 1), abs=0.3)


def test_absent_values_are_null_and_so_is_a_new_channels_past():
    watched = Watched(1)
    watched.send([(b"s", b'{"a": 1, "b": 2}'), (b"s", b'{"a": 3}')])
    assert channels(watched.view("s")) == {"a": [1, 3], "b": [2, None]}
    watched.send([(b"s", b'{"a": 4, "b": 5, "c": 6}')])
    shown = watched.view("s")
    assert channels(shown) == {"a": [1, 3, 4], "b": [2, None, 5], "c": [None, None, 6]}


def test_of_a_wide_stream_it_keeps_the_channel_that_changed():
    values = np.random.default_rng(0).normal(size=(330, 30))
    values[300:, 29] += 9
    rows = [{f"c{n:02}": value for n, value in enumerate(row)} for row in values.tolist()]
    watched = Watched(1)
    watched.send([(b"wide", json.dumps(row).encode()) for row in rows])
    kept = channels(watched.view("wide"))
    assert (len(kept), kept["c29"][-50:]) == (12, values[-50:, 29].tolist())


def test_a_partition_that_has_gone_takes_its_history_along():
    watched = Watched(5)
    watched.send([(b"s", b"1")])
    assert len(watched.history_store) == 1
    state = weakref.ref(watched.world.owned().processor.streams)
    watched.world.worker.stop()
    watched.history_store.follow([])
    # With no help from the garbage collector, which a worker seldom runs.
    assert (len(watched.history_store), state()) == (0, None)


def test_a_banks_recent_readings_stop_at_one_with_no_value():
    bank, values = Bank(1), np.arange(5.0)[:, None]
    bank.update(["s"] * 5, values, times=START_MS + values[:, 0], present=values != 2)
    times, recent = bank.recent("s")
    assert (times.tolist(), recent.tolist()) == ([START_MS + 3, START_MS + 4], [[3], [4]])


def test_an_evicted_stream_gives_up_its_room():
    watched = Watched(3, config=replace(QUICK, watching=WatchSettings(max_partition_channels=3)))
    watched.send([(b"junk %d" % number, b"1") for number in range(3)])
    watched.send([(b"pump", b"1")] * 2)
    watched.send([(b"pump", b"1")] * 150)
    assert watched.length("pump") > 96  # more than the detector holds
