"""The picture that each alarm carries in a partition's state."""

import json

import numpy as np
import pytest

from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor, take_snapshot
from okaff_service.pipeline.alerts.book import RECENT_ALARMS
from okaff_service.pipeline.evidence.picture import as_sent
from okaff_service.pipeline.moves import drop_streams, export_streams, import_streams
from tests.service.processing import config_from, in_pieces, reloaded
from tests.support.api import client_of
from tests.support.readings import ORIGIN, QUICK, START_MS, as_records, plant_messages
from tests.support.world import World

DAY_MS = 86_400_000


def messages_of(stream, step_ms=1_000, **channels):
    rows = zip(*(values.tolist() for values in channels.values()), strict=True)
    sent = (
        {"ts": START_MS + step_ms * n, **dict(zip(channels, row, strict=True))}
        for n, row in enumerate(rows)
    )
    return [(stream.encode(), json.dumps(fields).encode()) for fields in sent]


def step(length=400, at=300, seed=0):
    noise = np.random.default_rng(seed).normal(size=length)
    return (noise + 9 * (np.arange(length) >= at)).round(3)


def run(messages, config=None):
    processor = PartitionProcessor(ORIGIN, config or config_from())
    return processor, processor.process(as_records(messages)).events


def picture_of(processor, alarm):
    return processor.view().picture(alarm.stream, alarm.id)


def saved(processor):
    return json.loads(json.dumps(take_snapshot(processor).data["pictures"]))


def assert_holds_only_readings(picture, values, step_ms=1_000):
    indexes = picture.rows[:, 0].astype(int)
    assert (np.diff(indexes) > 0).all()
    assert picture.rows[:, 1].tolist() == (START_MS + step_ms * indexes).tolist()
    assert as_sent(picture.rows[:, 2]).tolist() == values[indexes].tolist()


@pytest.mark.parametrize("level", [0, 1e9, 1e60])
def test_it_has_the_readings_around_the_change_after_a_restart_and_hours_later(level):
    values = step(8_000) * max(level * 1e-9, 1) + level
    processor, (alarm,) = run(messages_of("s", a=values))
    picture = picture_of(reloaded(processor), alarm)
    assert picture.rows[:, 0].tolist() == list(range(alarm.index - 95, alarm.index + 33))
    assert_holds_only_readings(picture, values)
    before = alarm.channels[0].before
    assert picture.normal[0] == pytest.approx(before.level, abs=before.spread / 16)
    assert picture.normal[1] == pytest.approx(before.spread, rel=1 / 16)


@pytest.mark.parametrize("faulty", [1, 20])
def test_the_faulty_channel_of_a_wide_stream_is_first_and_the_picture_is_small(faulty):
    channels = {f"c{n:02}": step(at=300 if n >= 20 - faulty else 999, seed=n) for n in range(20)}
    processor, (alarm, *_) = run(messages_of("s", **channels))
    picture = picture_of(processor, alarm)
    assert picture.channels == [change.name for change in alarm.channels[:4]]
    assert_holds_only_readings(picture, channels[picture.channels[0]])
    assert {alarm.change_index - 1, alarm.change_index, alarm.index} <= set(picture.rows[:, 0])
    assert len(json.dumps(saved(processor)["s"][alarm.id])) < 5_000


def test_a_change_that_is_found_late_is_shown_from_before_its_start():
    noise = np.convolve(np.random.default_rng(0).normal(size=5_000), np.ones(20) / 20**0.5)
    values = (noise[:5_000] + 1.8 * (np.arange(5_000) >= 4_000)).round(3)
    processor, (alarm, *_) = run(messages_of("s", a=values))
    assert alarm.index - alarm.change_index > 96
    picture = picture_of(processor, alarm)
    assert picture.rows[0, 0] < alarm.change_index - 64
    assert_holds_only_readings(picture, values)


@pytest.mark.long
def test_a_daily_cycle_has_a_normal_day_before_the_change():
    step_ms, count = 900_000, 96 * 21
    cycle = 80 + 40 * np.cos(2 * np.pi * np.arange(count) / 96)
    fault = 40 * (np.arange(count) >= 96 * 20 + 30)
    values = (cycle + fault + np.random.default_rng(0).normal(0, 2, count)).round(2)
    processor, events = run(messages_of("s", step_ms, a=values))
    picture = picture_of(processor, alarm := events[0])
    assert_holds_only_readings(picture, values, step_ms)
    assert picture.rows[0, 1] < alarm.changed_at.timestamp() * 1e3 - DAY_MS
    assert picture.normal[0, :, 0] == pytest.approx(cycle[picture.rows[:, 0].astype(int)], abs=5)
    times, level, _ = picture.day
    assert level == pytest.approx(80 + 40 * np.cos(2 * np.pi * (times - START_MS) / DAY_MS), abs=5)


@pytest.mark.parametrize("settings", [{}, {"min_duration_s": 50}, {"rule": "adaptive"}])
def test_no_split_into_batches_changes_a_picture(settings):
    streams = [
        messages_of(f"s{n}", a=step(520, 280 + 70 * n, n), b=step(520, 470)) for n in range(3)
    ]
    messages = [message for row in zip(*streams, strict=True) for message in row]
    messages[900:900] = messages[897:900] + messages[600:603]  # copies, and late readings
    whole, events = run(messages, config_from(**settings))
    assert events
    assert all(picture_of(whole, event) for event in events)
    for seed in range(2):
        assert saved(in_pieces(as_records(messages), whole.config, seed)[0]) == saved(whole)


def test_an_opening_that_waited_has_the_picture_of_its_start():
    values = step(900)
    processor, (alarm,) = run(messages_of("s", a=values), config_from(min_duration_s=400))
    assert alarm.source.offset >= 700
    assert picture_of(processor, alarm).rows[0, 0] == alarm.index - 95
    split, _ = in_pieces(as_records(messages_of("s", a=values)), processor.config, 0, sizes=[100])
    assert picture_of(split, alarm).alarm == alarm.model_dump_json()
    assert saved(split) == saved(processor)


@pytest.mark.parametrize("at", [0, 300])
def test_a_bound_has_a_picture_in_which_its_limit_is_not_called_expected(at):
    values = (step(at=999) + 20 * (np.arange(400) >= at)).round(3)
    bound = {"match": "*", "channel": "a", "above": 10}
    config = config_from(bounds=[bound])
    messages = messages_of("s", a=values)
    processor, events = run(messages, config)
    alarm = next(event for event in events if event.test.name == "bound" and event.index >= at)
    picture = picture_of(processor, alarm)
    assert_holds_only_readings(picture, values)
    assert alarm.index in picture.rows[:, 0]
    assert not (np.abs(picture.normal[0]) > 0.5).any()
    assert saved(in_pieces(as_records(messages), config, 0)[0]) == saved(processor)


def test_it_follows_a_moved_and_renamed_stream():
    messages = messages_of("s", a=(values := step()))
    source, (alarm,) = run(messages[:320])
    target = PartitionProcessor(ORIGIN, source.config)
    import_streams(target, export_streams(source, ["s"]), {"s": "s"}, ORIGIN, 0, START_MS)
    drop_streams(source, ["s"])
    target.process(as_records(messages)[320:])
    assert (saved(source), saved(target)) == ({}, saved(run(messages)[0]))
    import_streams(source, export_streams(target, ["s"]), {"s": "t"}, ORIGIN, 0, START_MS)
    picture = source.view().picture("t", alarm.id)
    assert AlarmEvent.model_validate_json(picture.alarm).stream == "t"
    assert_holds_only_readings(picture, values)


def test_an_end_by_a_command_shows_how_the_episode_began():
    processor, (alarm,) = run(messages_of("s", a=step()))
    (end,) = processor.command("accept", "s").events
    assert picture_of(reloaded(processor), end).alarm == alarm.model_dump_json()


def test_an_evicted_streams_alarm_still_has_its_picture():
    world = World()
    world.partition.append(messages_of("s", a=step()))
    world.settle()
    world.owned().processor.state.evict("s")
    client, asked = client_of(world), {"stream": "s", "alarm": world.cluster.events[0].id}
    assert client.get("/history", params=asked).status_code == 404
    assert client.get("/evidence", params=asked).json()["alarm"]["id"] == asked["alarm"]
    assert client.get("/evidence", params=asked | {"alarm": "other"}).status_code == 404


@pytest.mark.long
def test_only_recent_alarms_and_open_episodes_keep_theirs():
    processor, (opening,) = run(messages_of("open", a=step()))
    length = RECENT_ALARMS + 30
    brief = [messages_of(f"s{n}", a=step(310)) for n in range(length)]
    records = as_records([m for row in zip(*brief, strict=True) for m in row])
    alarms = processor.process([(offset + 400, *rest) for offset, *rest in records]).events
    assert len(saved(processor)) == 1 + length
    for alarm in alarms:
        processor.command("accept", alarm.stream)
    assert saved(processor).keys() == {"open", *(a.stream for a in alarms[-RECENT_ALARMS:])}
    assert picture_of(reloaded(processor), opening)


@pytest.mark.long
def test_a_stream_that_alarms_for_ever_keeps_a_bounded_number():
    processor, events = run(plant_messages(streams=10, length=1_200, period=25), QUICK)
    assert len(events) > 2 * RECENT_ALARMS
    kept = [bool(picture_of(processor, event)) for event in events]
    assert (kept[0], all(kept[-RECENT_ALARMS:])) == (False, True)
