"""The settings `context_channels` and `timezone`, from a stream's first reading through reloads."""

import json
from math import cos, pi

import numpy as np
import pytest

from okaff_service.errors import UsageError
from okaff_service.pipeline import PartitionProcessor, restore_processor, take_snapshot
from okaff_service.settings import load_settings
from tests.service.processing import config_from, in_pieces, reloaded, state_of
from tests.support.readings import ORIGIN, START_MS, as_records, uninterrupted

CONTEXT = {"context_channels": ["set*"]}
HOUR_MS = 3_600_000


def loop(length=700, setpoint_from=0, valve_from=None):
    """The set point steps by 20σ at reading 500, and the other channels never change."""
    noise = np.random.default_rng(0).normal(size=(length, 3)).tolist()
    messages = []
    for n, (flow, setpoint, valve) in enumerate(noise):
        fields = {"ts": START_MS + 1_000 * n, "flow": flow}
        if n >= setpoint_from:
            fields["setpoint"] = setpoint + 20 * (n >= 500)
        if valve_from is not None and n >= valve_from:
            fields["a_valve"] = valve
        messages.append((b"loop", json.dumps(fields).encode()))
    return as_records(messages)


def alarmed(events):
    return [change.name for event in events for change in event.channels]


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({}, ["setpoint"]),
        (CONTEXT, []),
        (CONTEXT | {"split_channels": True}, []),
        ({"context_channels": "!setpoint,*"}, ["setpoint"]),
        ({"streams": [{"match": "lo*"} | CONTEXT]}, []),
        (CONTEXT | {"streams": [{"match": "lo*", "context_channels": []}]}, ["setpoint"]),
    ],
)
def test_a_context_channel_never_alarms(settings, names):
    assert alarmed(uninterrupted(loop(), config_from(**settings))) == names


@pytest.mark.parametrize("late", [{"setpoint_from": 60}, {"valve_from": 60}])
def test_nor_does_one_that_comes_late_or_changes_its_place(late):
    assert alarmed(uninterrupted(loop(**late))) == ["setpoint"]
    assert uninterrupted(loop(**late), config_from(**CONTEXT)) == []


@pytest.mark.parametrize(
    ("before", "after", "names"),
    [({}, CONTEXT, []), (CONTEXT, {}, ["setpoint"]), (CONTEXT, CONTEXT | {"burn_in": 40}, [])],
)
def test_a_reload_sets_and_clears_it_and_a_checkpoint_keeps_it(before, after, names):
    processor, records = PartitionProcessor(ORIGIN, config_from(**before)), loop()
    processor.process(records[:100])
    processor = reloaded(processor.reconfigured(config_from(**after), []))
    assert alarmed(processor.process(records[100:]).events) == names


def test_it_holds_after_a_reset():
    processor, records = PartitionProcessor(ORIGIN, config_from(**CONTEXT)), loop()
    processor.process(records[:100])
    processor.command("reset", "loop")
    assert processor.process(records[100:]).events == []


def test_an_episode_ends_when_its_channel_becomes_context():
    processor, ended = PartitionProcessor(ORIGIN, config_from()), []
    (opened,) = processor.process(loop()).events
    processor.reconfigured(config_from(**CONTEXT), ended)
    assert [(end.episode, end.ended_by) for end in ended] == [(opened.id, "settings")]


def test_any_split_gives_the_same_state():
    records, config = loop(valve_from=60), config_from(**CONTEXT)
    whole = PartitionProcessor(ORIGIN, config)
    whole.process(records)
    assert state_of(in_pieces(records, config, 0)[0]) == state_of(whole)


@pytest.mark.parametrize(
    "settings",
    [
        CONTEXT | {"rule": "adaptive"},
        CONTEXT | {"streams": [{"match": "*", "rule": "fixed"}]},
        {"rule": "fixed", "streams": [{"match": "*"} | CONTEXT]},
        {"rule": "fixed", "topics": [{"match": "*"} | CONTEXT]},
    ],
)
def test_the_papers_rules_refuse_it(settings):
    with pytest.raises(UsageError, match="context_channels belongs to the calibrated rule"):
        load_settings(settings)


@pytest.mark.parametrize(
    ("settings", "zone", "words"),
    [
        ({}, None, "22:21:40 UTC"),
        ({"timezone": "Asia/Kolkata"}, "Asia/Kolkata", "03:51:40 IST"),
        ({"timezone": "GMT-3:30"}, "-0330", "18:51:40 UTC-03:30"),
        ({"streams": [{"match": "loop", "timezone": "Asia/Tokyo"}]}, "Asia/Tokyo", "07:21:40 JST"),
    ],
)
def test_the_zone_reaches_the_detector_and_the_sentence(settings, zone, words):
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    (alarm,) = processor.process(loop(520)).events
    assert alarm.summary.endswith(f"at {words}")
    assert processor.streams.bank_of("loop").config.timezone == zone


def test_a_silence_is_dated_in_the_zone():
    records = loop(200)
    for number in range(100, 200):
        offset, timestamp_ms, key, value = records[number]
        fields = {name: cell for name, cell in json.loads(value).items() if name != "flow"}
        records[number] = offset, timestamp_ms, key, json.dumps(fields).encode()
    processor = PartitionProcessor(ORIGIN, config_from(timezone="Asia/Tokyo", publish_silence=True))
    (event,), (listed,) = processor.process(records).events, processor.view().decided_episodes()
    assert "since 07:15:00 JST on 2023-11-15" in event.summary
    assert listed.summary == event.summary


def test_a_zone_leaves_the_fingerprint_and_the_learned_day_of_an_earlier_checkpoint_alone():
    """Before days followed the zone, a bank was saved with none, whatever the setting said."""
    noise = np.random.default_rng(0).normal(size=24 * 12).tolist()
    times_ms = START_MS + HOUR_MS * np.arange(len(noise) + 24)
    day = [20 * cos(2 * pi * n / 24) for n in range(len(times_ms))]
    rows = ({"ts": int(times_ms[n]), "kw": day[n] + error} for n, error in enumerate(noise))
    processor = PartitionProcessor(ORIGIN, config_from())
    processor.process(as_records([(b"meter", json.dumps(row).encode()) for row in rows]))
    snapshot = take_snapshot(processor)
    snapshot.data["settings"]["decoding"]["timezone"] = "Asia/Tokyo"
    del snapshot.data["settings"]["detector"]["timezone"]
    restored = restore_processor(ORIGIN, snapshot)
    assert restored.config.fingerprint() == config_from(timezone="Asia/Tokyo").fingerprint()
    bank = restored.streams.bank_of("meter")
    assert bank.config.timezone == "Asia/Tokyo"
    assert bank.expected("meter", times_ms[-24:])[0][:, 0] == pytest.approx(day[-24:], abs=4)
