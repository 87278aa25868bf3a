"""Streams that older releases called by their key and their fields' paths."""

import json
import random
from copy import deepcopy

import numpy as np
import pytest

from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.ingest import DecoderUnavailable
from okaff_service.pipeline import PartitionProcessor, Snapshot, restore_processor, take_snapshot
from okaff_service.pipeline.batch import Outcome
from okaff_service.pipeline.view import Watermark
from okaff_service.runtime.checkpoints.format import decode
from okaff_service.runtime.checkpoints.migrations import migrated
from okaff_service.runtime.checkpoints.store import FolderStore
from tests.service import shaped
from tests.service.processing import config_from, reloaded, state_of
from tests.support.old_checkpoints import FOLDER
from tests.support.readings import ORIGIN
from tests.upgrade import bridged_fleet, plain_fleet

DAY_MS = 86_400_000


def released(group, fleet, ticks, settings):
    """A processor with a release's state, and the records that came next."""
    store = FolderStore(FOLDER, group)
    saved = decode(store.read(*store.names(ORIGIN.topic_id, 0)))
    processor = restore_processor(ORIGIN, saved.snapshot)
    if settings:
        processor = processor.reconfigured(config_from(**fleet.SETTINGS, **settings))
    return processor, fleet.records(ticks)[saved.next_offset :]


def first_release(**settings):
    return released("shapes", shaped, 450, settings)


def format_1(**settings):
    return released("plain-fleet", plain_fleet, plain_fleet.STEP_AT + 20, settings)


def counts(processor):
    view = processor.view()
    return {(stream, *view.channels(stream)): view.count(stream) for stream in view.ids()}


def missed(processor, now_ms):
    episodes = processor.view().open_episodes(Watermark(now_ms))
    return {episode.stream for episode in episodes if episode.kind == "silent"}


def test_after_the_first_release_every_series_alarms_at_its_step_and_nothing_else_does():
    processor, records = first_release(publish_silence=True, silent_after_s=100)
    events = processor.process(records).events
    assert {event.phase for event in events} == {"opened"}
    step_ms = (shaped.START_S + 10 * shaped.STEP_AT) * 1e3
    assert all(event.changed_at.timestamp() * 1e3 >= step_ms - 20_000 for event in events)
    # These two come in every other message, so they are still warming up at the step.
    expected = set(processor.view().ids()) - {"mixed metrics/t", "t,job=j"}
    assert sorted(event.stream for event in events) == sorted(expected)
    assert missed(processor, records[-1][1]) == set()


RENAMED = [
    *(("load,job=j", "value"), ("sensor.f", "state"), ("h/load/gauge", "value"), ("opc/2", "Oil")),
    *(("0a01", "air.t"), ("b", "t"), ("a/d", "t"), ("load", "value"), ("senml/t", "t")),
    *(("metric/t", "t"), ("list", "rpm", "t"), ("bare list", "rpm", "t")),
    *(("dated list/t", "t"), ("dated list/rpm", "rpm")),
]


def test_in_format_2_each_series_keeps_its_state_and_each_mixture_is_forgotten():
    processor, records = first_release(publish_silence=True)
    assert processor.process(records[:64]).events == []
    view = processor.view()
    assert {view.state(stream).status for stream, *_ in RENAMED} == {"monitoring"}
    assert counts(processor) == dict.fromkeys(RENAMED, shaped.SAVED_AFTER + 4) | {
        ("mixed list", "rpm", "t"): 3,
        ("mixed metrics/t", "t"): 2,
        ("mixed metrics/rpm", "rpm"): 1,
        ("t,job=j", "value"): 2,
        ("rpm,job=j", "value"): 1,
    }


def test_in_format_2_a_step_just_after_the_upgrade_alarms():
    processor, records = first_release()
    after_the_step = records[16 * (shaped.STEP_AT - shaped.SAVED_AFTER) :]
    events = processor.process(after_the_step[: 16 * 10]).events
    assert sorted(event.stream for event in events) == sorted(stream for stream, *_ in RENAMED)


def test_in_format_1_each_channel_keeps_what_it_had_learned_under_its_own_name():
    processor, records = format_1(publish_silence=True)
    events = processor.process(records).events
    ticks = plain_fleet.STEP_AT + 20
    assert counts(processor) == {
        ("plain", "x", "y"): ticks,
        ("metric/x", "x", "y"): ticks,
        ("debezium/x", "x"): ticks,
        ("list", "a", "z"): ticks,
        ("split/a", "a"): ticks,
        ("split/z", "z"): ticks,
        ("app/d", "x", "y"): ticks,
        ("shared/x", "x"): ticks - 30,
        ("shared", "y"): ticks - 29,
    }
    assert sorted((e.stream, e.channels[0].name, e.channels[0].kind) for e in events) == [
        (stream, "z" if stream in ("list", "split/z") else "x", "level_up")
        for stream in ("app/d", "debezium/x", "list", "metric/x", "plain", "shared/x", "split/z")
    ]
    assert missed(processor, records[-1][1]) == set()
    assert processor.view().former_id("metric/x") == "metric"


@pytest.mark.parametrize("release", [first_release, format_1])
def test_no_stream_is_read_twice_for_long(release):
    processor, records = release()
    later = [(o + 9_000, ms + 9_000, key, value) for o, ms, key, value in records]
    processor.process(records + later)
    assert take_snapshot(processor).data["plain_streams"] == {}


@pytest.mark.parametrize("size", [1, 5, 40])
@pytest.mark.parametrize("release", [first_release, format_1])
def test_streams_are_renamed_alike_under_any_split_into_batches(release, size):
    settings = {"publish_silence": True, "silent_after_s": 15}
    (whole, records), (pieces, _) = release(**settings), release(**settings)
    records, events = records[: min(60 * size, 1_000)], []
    for first in range(0, len(records), size):
        events += pieces.process(records[first : first + size]).events
        pieces = reloaded(pieces) if first % 3 else pieces
    assert whole.process(records).events == events
    assert state_of(whole) == state_of(pieces)


def test_after_the_first_release_only_a_sensor_that_is_dead_is_missed():
    processor, records = first_release()
    dead = {"metric", "otlp", "list"}
    later = [(o, ms + 2 * DAY_MS, k, v) for o, ms, k, v in records if k.decode() not in dead]
    processor.process(later)
    assert missed(processor, later[-1][1]) == dead


def test_the_first_releases_ids_are_superseded_alike_under_any_split_into_batches():
    (whole, records), (pieces, _) = first_release(), first_release()
    whole.process(records[:600])
    for first in range(0, 600, 6):
        pieces.process(records[first : first + 6])
    assert state_of(whole) == state_of(pieces)


def test_a_new_key_that_begins_with_a_dead_sensors_does_not_end_its_silence():
    processor, records = first_release()
    offset, sent_ms = records[0][:2]
    processor.process([(offset, sent_ms, b"metric/2", b'{"metric": "t", "value": 1}')])
    assert "metric" in missed(processor, sent_ms + 2 * DAY_MS)


def test_a_reload_from_plain_json_misses_only_a_sensor_that_is_dead():
    records, settings = shaped.records(200), shaped.SETTINGS | {"publish_silence": True}
    processor = PartitionProcessor(ORIGIN, config_from(message_format="json", **settings))
    processor.process(records[:1_600])
    processor = processor.reconfigured(config_from(**settings))
    events = processor.process(r for r in records[1_600:] if r[2] != b"metric").events
    assert [(event.stream, event.kind) for event in events] == [("metric", "silent")]


def messy_message(chance, number, tick):
    def value():
        return chance.choice([0, 0, 1, 50 * (tick // 300 % 2) + chance.gauss(), chance.gauss()])

    names = chance.choice(["abc", "abc", "abc", "ab", "a", "cab"][: 3 + number % 4])
    items = [{"name": name, "value": value(), "q": chance.choice([0] * 9 + [-1])} for name in names]
    labels = {"__name__": names[0], "process_pid": str(tick // 900)}
    shapes = [
        {"m": items},
        {"m": [item | {"ts": shaped.START_S + tick} for item in items], "a": value()},
        {"metric": names[-1], "value": value(), "rssi": value()},
        {"labels": labels, "value": value()},
        {"deviceInfo": {"tenantId": "t", "devEui": "e"}, "object": dict.fromkeys(names, value())},
        {"a": value(), "value": value(), "on": chance.random() < 0.5},
        [{"bv": 5, "n": name, "v": value()} for name in names],
    ]
    return chance.choice(shapes) if chance.random() < 0.05 else shapes[number % len(shapes)]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.mostly_long
def test_messy_streams_are_renamed_alike_under_any_split_into_batches(seed):
    chance, records = random.Random(seed), []
    for tick in range(1_400):
        number = (
            chance.randrange(14) + 2 * (tick // 250 % 2) if chance.random() < 0.9 else tick % 40
        )
        message = json.dumps(messy_message(chance, number, tick)).encode()
        records.append((tick, (shaped.START_S + tick) * 1_000, b"k%d" % number, message))
    settings = {
        "rule": "fixed",
        "burn_in": 5,
        "features": 4,
        "states": "on",
        "evict_after_s": 100,
        "publish_silence": True,
        "silent_after_s": 30,
        "split_channels": seed % 4 == 1,
        "max_partition_channels": (999, 999, 90)[seed % 3],
        "streams": [{"match": "k1*/a", "burn_in": 6}],
    }
    old = PartitionProcessor(ORIGIN, config_from(message_format="json", **settings))
    old.process(records[:800])
    whole, pieces = (reloaded(old).reconfigured(config_from(**settings)) for _ in range(2))
    events, done = [], 800
    while done < len(records):
        events += pieces.process(records[done : (done := done + chance.choice([1, 7, 60]))]).events
        pieces = reloaded(pieces) if chance.random() < 0.3 else pieces
    assert whole.process(records[800:]).events == events != []
    assert state_of(whole) == state_of(pieces)
    assert any(map(whole.view().former_id, whole.view().ids()))


def metrics(ticks, value_at):
    noise = np.random.default_rng(0).normal(size=ticks.stop)
    for tick in ticks:
        message = json.dumps({"metric": "m", "value": value_at(tick) + noise[tick]}).encode()
        yield tick, (shaped.START_S + 10 * tick) * 1_000, b"k", message


def test_an_episode_that_is_open_at_a_reload_from_plain_json_recovers_under_the_new_id():
    records = list(metrics(range(500), lambda tick: 20 * (350 <= tick < 420)))
    processor = PartitionProcessor(ORIGIN, config_from(message_format="json"))
    (opened,) = processor.process(records[:400]).events
    processor = processor.reconfigured(config_from())
    assert processor.process(records[400:401]).events == []
    listed = processor.view().decided_episodes()
    assert [(e.stream, e.id, e.channels) for e in listed] == [("k/m", opened.id, ("m",))]
    assert told(processor.process(records[401:]).events) == [("k/m", "recovered", opened.id)]


def test_a_sensor_that_was_evicted_while_silent_is_never_missed_under_its_new_id():
    *records, back = metrics(range(51), lambda tick: 0)
    processor = PartitionProcessor(ORIGIN, config_from(message_format="json"))
    processor.process(records)
    processor.state.evict("k")
    processor = processor.reconfigured(config_from())
    now_ms = back[1] + DAY_MS
    assert missed(processor, now_ms) == {"k"}
    records = [(back[0], now_ms, *back[2:])]
    for _ in processor.work(records, processor.decode(records), Outcome()):
        assert "k/m" not in missed(processor, now_ms)
    assert (processor.view().ids(), missed(processor, now_ms)) == (["k/m"], set())


def test_a_setting_that_has_the_new_name_holds_from_the_rename():
    records = list(metrics(range(401), lambda tick: 100))
    processor = PartitionProcessor(ORIGIN, config_from(message_format="json"))
    processor.process(records[:400])
    tables = [{"match": "k/m", "silent_after_s": 700}]
    processor = processor.reconfigured(config_from(angles="m", streams=tables))
    processor.process(records[400:])
    view = processor.view()
    assert (view.count("k/m"), view.roles("k/m"), view.timeout_ms("k/m")) == (401, ("angle",), 7e5)


def test_a_registry_that_fails_on_a_key_of_an_old_stream_changes_nothing():
    class Failing:
        def schema(self, schema_id):
            raise DecoderUnavailable("no answer")

    processor = PartitionProcessor(ORIGIN, config_from(message_format="json"))
    processor.process([(0, 1, b"k", b"1")])
    processor = processor.reconfigured(config_from(Failing()))
    before, message = state_of(processor), json.dumps(shaped.prometheus("up", 1, 2)).encode()
    with pytest.raises(DecoderUnavailable):
        processor.process([(1, 2, b"other", b"1"), (2, 3, b"\0\0\0\0\1\2", message)])
    assert state_of(processor) == before


def items(ticks, rpm_at=lambda tick: True, step_at=9_999):
    """Dated items under the key k, ten seconds apart. `t` steps up at `step_at`."""
    noise = np.random.default_rng(0).normal(size=(ticks.stop, 2))
    for tick in ticks:
        at, (t, rpm) = shaped.START_S + 10 * tick, noise[tick] + (20 * (tick >= step_at), 0)
        listed = [{"name": "t", "value": t, "ts": at}, {"name": "rpm", "value": rpm, "ts": at}]
        message = json.dumps({"m": listed[: 1 + rpm_at(tick)]}).encode()
        yield tick, at * 1_000, b"k", message


def upgraded(records):
    """The events of a processor that read these as plain JSON, and one with its state upgraded."""
    as_plain = config_from(publish_silence=True, message_format="json", exclude="*.ts")
    old = PartitionProcessor(ORIGIN, as_plain)
    events, snapshot = old.process(records).events, take_snapshot(old)
    data = deepcopy(snapshot.data) | {"settings": config_from(publish_silence=True).to_dict()}
    data["recent_alarms"] = [alarm[:3] for alarm in data["recent_alarms"]]  # as version 3 had them
    series = {"k/t": {"t": "m.0.value"}, "k/rpm": {"rpm": "m.1.value"}}
    data["facts"]["kept"] = {"k": {"messages": 50, "series": series}}
    return events, restore_processor(ORIGIN, migrated(Snapshot(data, snapshot.arrays), 3))


def told(events):
    return [(event.stream, event.phase, event.episode) for event in events]


def test_an_open_episode_goes_to_the_stream_that_has_its_channel():
    (opened,), processor = upgraded(items(range(400), step_at=350))
    view = processor.view()
    assert [(e.stream, e.id, e.channels) for e in view.decided_episodes()] == [
        ("k/t", opened.id, ("t",))
    ]
    assert [view.former_id(stream) for stream in ("k/t", "k/rpm", "other")] == ["k", "k", None]
    assert told(processor.process(items(range(400, 500))).events) == [
        ("k/t", "recovered", opened.id)
    ]


@pytest.mark.parametrize("saved_at", [200, 1_200])  # By the second, the channel has been dropped.
def test_a_dead_channel_that_becomes_a_stream_stays_missed_and_recovers_once(saved_at):
    def rpm_at(tick):
        return not 100 <= tick < saved_at + 100

    (opened,), processor = upgraded(items(range(saved_at), rpm_at))
    quiet = list(items(range(saved_at, saved_at + 100), rpm_at))
    assert processor.process(quiet).events == []
    assert missed(processor, quiet[-1][1]) == {"k/rpm"}
    events = processor.process(items(range(saved_at + 100, saved_at + 120))).events
    assert told(events) == [("k/rpm", "recovered", opened.id)]


def test_a_rare_channel_that_becomes_a_stream_learns_its_own_cadence():
    def rpm_at(tick):
        return tick % 300 == 0

    _, processor = upgraded(items(range(310), rpm_at))
    assert processor.process(items(range(310, 1_300), rpm_at)).events == []


def test_a_table_that_matched_the_old_id_still_holds_after_a_reload():
    tables = [{"match": "k", "silent_after_s": 700}]
    old = PartitionProcessor(ORIGIN, config_from(message_format="json", streams=tables))
    old.process((n, 1_000 * n, b"k", b'{"value": %d}' % (n % 3)) for n in range(1, 20))
    snapshot = take_snapshot(old)
    snapshot.data["facts"]["kept"] = {"k": {"series": {"load,job=j": {"value": "value"}}}}
    processor = restore_processor(ORIGIN, migrated(snapshot, 3))
    view = processor.reconfigured(config_from(streams=tables)).view()
    assert view.timeout_ms("load,job=j") == 700_000


@pytest.mark.parametrize("first", [[], [{"m": shaped.listed(["new"], 1, ts=shaped.START_S)}]])
def test_a_stream_of_format_3_that_had_its_items_names_is_left_alone(first):
    def sent(documents, offset):
        return [(n, n, b"k", json.dumps(one).encode()) for n, one in enumerate(documents, offset)]

    lists = [{"m": shaped.listed(["t", "rpm"][:: (-1) ** n], n % 7)} for n in range(60)]
    old = PartitionProcessor(ORIGIN, config_from())
    old.process(sent(lists, 1))
    processor = restore_processor(ORIGIN, migrated(take_snapshot(old), 3))
    processor.process(sent(first + lists, 100))
    assert counts(processor)["k", "rpm", "t"] == 120


def test_in_format_3_what_was_misread_neither_pages_nor_is_missed_and_its_step_alarms():
    processor, records = released("bridged-fleet", bridged_fleet, bridged_fleet.STEP_AT + 210, {})
    events = [e for e in processor.process(records).events if not isinstance(e, RejectEvent)]
    step_s = bridged_fleet.START_S + 10 * bridged_fleet.STEP_AT
    assert [e.summary for e in events if e.detected_at.timestamp() < step_s] == []
    assert missed(processor, records[-1][1]) == set()
    assert {type(event) for event in events} == {AlarmEvent}
    kept = ["t/object", "a/x", "named/x", "g/n/d/x", "zigbee", "shelly", "labelled", "partly"]
    view = processor.view()
    assert {view.count(stream) for stream in kept} == {bridged_fleet.STEP_AT + 210}
    assert {event.stream for event in events} >= {*kept, "water"}
    assert (view.channels("zigbee"), view.channels("t/text")) == (("x",), ("x",))
