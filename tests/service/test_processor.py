import base64
import json
import random
from datetime import UTC, datetime

import pytest

from okaff_service.events import AlarmEvent, Behaviour, NamedChange
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.pipeline.alerts.summary import summarise, time_in_words
from okaff_service.records import Origin
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.readings import ORIGIN, START_MS, as_records, plant_messages, uninterrupted


def process(fields_list):
    processor = PartitionProcessor(ORIGIN, PipelineConfig())
    records = as_records((b"s", json.dumps(fields).encode()) for fields in fields_list)
    return processor, processor.process(records)


def messy_records(seed):
    """Channels come and go, and some messages are broken."""
    chance = random.Random(seed)
    messages = []
    for place, (key, value) in enumerate(plant_messages(streams=3, length=1_300, seed=seed)):
        fields = json.loads(value)
        if key.startswith(b"line 1") and (chance.random() < 0.1 or place > 600):
            del fields["rpm"]
        if key.startswith(b"line 2") and place > 1_500:
            fields["extra"] = chance.gauss()
        messages.append((key, json.dumps(fields).encode()))
        if chance.random() < 0.01:
            messages.append((key, chance.choice([b"{", None])))
    return as_records(messages)


def test_an_alarm_says_what_changed_and_when():
    alarms = uninterrupted(as_records(plant_messages(streams=2, length=500)))
    alarm = next(a for a in alarms if a.stream == "line 1/pump" and a.index >= 407)
    assert (alarm.change_index, alarm.source.offset) == (407, 2 * alarm.index + 1)
    assert alarm.changed_at.timestamp() == START_MS / 1000 + 407
    assert alarm.detected_at.timestamp() == START_MS / 1000 + alarm.index
    change = alarm.channels[0]
    assert (change.name, change.kind) == ("flow", "level_down")
    assert (change.before.level, change.after.level) == pytest.approx((30, 20), abs=2)
    assert alarm.summary.startswith("flow fell from ")
    assert json.loads(alarm.model_dump_json())["changed_at"] == "2023-11-14T22:20:07Z"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.mostly_long
def test_any_batch_split_and_any_save_give_the_same_events_and_state(seed):
    records = messy_records(seed)
    whole = PartitionProcessor(ORIGIN, PipelineConfig())
    expected = whole.process(records)
    assert {stream for stream, _ in expected.relearned} == {"line 1/pump", "line 2/pump"}
    assert len({event.id for event in expected.events}) == len(expected.events) > 10

    processor, events = in_pieces(records, PipelineConfig(), seed)
    assert events == expected.events
    assert state_of(processor) == state_of(whole)


def test_a_reject_keeps_the_original_and_touches_no_state():
    records = as_records(plant_messages(streams=1, length=100))
    processor, untouched = (PartitionProcessor(ORIGIN, PipelineConfig()) for _ in range(2))
    untouched.process(records)
    junk = b"\xff" * 70_000
    reject = processor.process([*records, (100, 0, b"line 0/pump", junk)]).events[-1]
    assert (reject.cause, reject.source.offset, reject.value.length) == ("not_utf8", 100, 70_000)
    assert base64.b64decode(reject.value.data) == junk[:65_536]
    assert state_of(processor) == state_of(untouched)


def test_a_jump_that_comes_with_a_new_field_is_found():
    chance = random.Random(0)
    calm = [{"flow": chance.gauss()} for _ in range(400)]
    failing = [{"error_code": 17, "flow": chance.gauss(30)} for _ in range(10)]
    processor, outcome = process(calm + failing)
    assert outcome.relearned == [("s", ("error_code", "flow"))]
    (alarm,) = outcome.events
    assert [(change.name, change.kind) for change in alarm.channels] == [("flow", "level_up")]
    state = processor.streams.banks[2, 0].state("s")
    assert (alarm.change_index, state.count, list(processor.streams.banks)) == (400, 410, [(2, 0)])


def test_an_episode_outlives_the_loss_of_another_channel():
    chance = random.Random(0)
    rows = [
        {"a": chance.gauss() if n < 300 else None, "b": chance.gauss(30 * (1_000 <= n < 1_400))}
        for n in range(1_500)
    ]
    _, outcome = process(rows)
    opened, recovered = outcome.events
    assert outcome.relearned == [("s", ("b",))]
    assert (recovered.phase, recovered.episode) == ("recovered", opened.id)


@pytest.mark.parametrize(("absences", "names"), [(999, ("a", "b")), (1_000, ("a",))])
def test_a_channel_is_dropped_after_1000_absences_in_a_row(absences, names):
    gap = [{"a": 1, "b": None}]
    processor, _ = process([{"a": 1, "b": 1}, *gap * 500, {"a": 1, "b": 1}, *gap * absences])
    assert processor.streams.channels["s"] == names


def test_a_kafka_timestamp_beyond_the_calendar_stops_nothing():
    values = [b"1"] * 400 + [b"9"] * 100
    events = uninterrupted([(offset, 2**63 - 1, b"s", v) for offset, v in enumerate(values)])
    assert isinstance(events[0], AlarmEvent)
    assert events[0].detected_at.year == 9999


@pytest.mark.parametrize(
    ("kind", "before", "after", "words"),
    [
        ("level_down", (32.08, 1), (28.41, 1), "fell from 32.1 to 28.4"),
        ("level_up", (1e9, 0.01), (1e9 + 0.03, 0.01), "rose from 1000000000.000 to 1000000000.030"),
        ("level_up", (1e-9, 0), (1.003e-9, 0), "rose from 1e-09 to 1.003e-09"),
        ("level_up", (0, 0), (1450.2, 5), "rose from 0 to 1450"),
        ("level_down", (1e308, 1), (-1e308, 1), "fell from 1e+308 to -1e+308"),
        ("spread_up", (5, 0.1), (5, 0.52), "became noisier, from ±0.100 to ±0.520,"),
        ("spread_down", (5, 2), (5, 0.5), "became steadier, from ±2.00 to ±0.500,"),
        ("stuck", (21.4, 1), (21.5, 0), "got stuck on 21.5"),
        ("shape", (21.5, 1), (21.5, 1), "changed its pattern around 21.5"),
    ],
)
def test_the_summary_tells_before_from_after(kind, before, after, words):
    before, after = (Behaviour(level=level, spread=spread) for level, spread in (before, after))
    change = NamedChange(name="flow", kind=kind, before=before, after=after, size=1)
    when = datetime(2024, 1, 1, 10, 24, 7, tzinfo=UTC)
    assert summarise(change, time_in_words(when, when, UTC)) == f"flow {words} at 10:24:07 UTC"
    assert time_in_words(when, when.replace(day=2), UTC) == "10:24:07 UTC on 2024-01-01"


def test_equal_and_backward_times_are_counted():
    processor, outcome = process([{"ts": ts, "a": 1} for ts in (10, 20, 20, 5, 6)])
    assert (outcome.backward_times, processor.streams.bank_of("s").state("s").count) == (2, 5)


def test_a_channel_that_comes_in_every_30th_message_is_no_evidence():
    chance = random.Random(1)
    rows = [{"a": chance.gauss(), "b": None if n % 30 else chance.gauss()} for n in range(1_800)]
    _, outcome = process(rows)
    assert (outcome.events, outcome.relearned, outcome.absent_values) == ([], [], 1_740)


@pytest.mark.parametrize(
    ("sent_at", "warns"), [(1.7e9, 1), (1.7e12 + 5, 1), (1.7e18, 1), (1.8e9, 0), (21.5, 0)]
)
def test_a_channel_that_looks_like_a_clock_gets_a_warning(sent_at, warns):
    value = json.dumps({"sentAt": sent_at, "a": 1}).encode()
    records = [(offset, 1_700_000_000_000, b"k", value) for offset in range(40)]
    notices = PartitionProcessor(Origin("t", "t", 0), config_from()).process(records).notices
    assert ["'sentAt' of stream 'k'" in text for _, text in notices] == [True] * warns
