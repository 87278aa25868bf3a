"""Meters and vanes, from messages to alarms."""

import json

import numpy as np
import pytest

from okaff_service.pipeline import PartitionProcessor, Snapshot, restore_processor, take_snapshot
from okaff_service.runtime.checkpoints.migrations import migrated
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.readings import ORIGIN, START_MS, as_records


def messages_of(columns, pace_s=60, key=b"s"):
    rows = np.column_stack(list(columns.values())).tolist()
    fields = (dict(zip(columns, row, strict=True)) for row in rows)
    return [
        (key, json.dumps({"ts": START_MS + 1_000 * pace_s * tick, **own}).encode())
        for tick, own in enumerate(fields)
    ]


def watched(columns, pace_s=60, **settings):
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    return processor.process(as_records(messages_of(columns, pace_s))), processor


def roles(processor):
    return processor.view().roles("s")


def noise(length, seed=0):
    return np.random.default_rng(seed).normal(size=length)


def meter(length, falls_at=None, seed=0):
    steps = 1 + 0.08 * noise(length, seed)
    steps[falls_at or length :] *= 0.3
    return (5e4 + steps.cumsum()).round(2)


def test_a_healthy_meter_is_quiet_through_a_reset_and_a_wrap():
    counts = (1_000 + 20 * noise(1_200)).round().cumsum()
    counts = np.r_[2**32 - 400_000 + counts[:800], counts[800:] - counts[799]] % 2**32
    outcome, processor = watched({"rx": counts}, pace_s=10)
    assert outcome.events == []
    assert roles(processor) == ("rate_per_second",)
    assert "'!rx' in counters" in dict(outcome.notices)["counter"]


@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_runs_faster_by_day_is_quiet_from_the_start(seed):
    hours = np.arange(5 * 288) / 12 % 24
    steps = np.where((hours >= 7) & (hours < 19), 5, 1) * (1 + 0.1 * noise(len(hours), seed))
    outcome, processor = watched({"value": (5e4 + steps.cumsum()).round(2)}, pace_s=300)
    assert (outcome.events, roles(processor)) == ([], ("rate_per_hour",))


def test_a_meter_that_slows_is_told_in_units_per_time():
    (alarm,) = watched({"value": meter(700, falls_at=600)})[0].events
    (channel,) = alarm.channels
    assert (channel.kind, channel.watched_as) == ("level_down", "rate_per_hour")
    assert (channel.before.level, channel.after.level) == pytest.approx((60, 18), rel=0.1)
    assert alarm.change_index == 600
    assert alarm.summary.startswith("the rate of value fell from ")
    assert alarm.summary.count(" per hour") == 2


def test_a_plug_has_one_episode_and_none_at_midnight():
    day, days = 288, 5
    power = 120 + 2 * noise(day * days) + 35 * (np.arange(day * days) >= 1_000)
    used = (power / 12_000).reshape(days, day).cumsum(axis=1)
    columns = {
        "Power": power.round(),
        "Today": used.ravel().round(3),
        "Total": (88 + (power / 12_000).cumsum()).round(3),
        "Yesterday": np.r_[2.871, used[:-1, -1]].repeat(day).round(3),
    }
    outcome, processor = watched(columns, pace_s=300)
    first = outcome.events[0]
    assert (first.phase, first.change_index) == ("opened", 1_000)
    assert {(alarm.episode, alarm.index // day) for alarm in outcome.events} == {(first.id, 3)}
    assert roles(processor) == ("level", "rate_per_hour", "rate_per_hour", "period_total")


def test_a_meter_that_stops_raises_an_alarm():
    values = meter(700)
    values[600:] = values[599]
    (alarm, *_) = watched({"value": values})[0].events
    assert (alarm.change_index, alarm.channels[0].after.level) == (600, 0)


@pytest.mark.parametrize("turn", [0, -30])
def test_an_angle_gives_the_same_alarms_wherever_north_is(turn):
    bearings = (15 + 8 * noise(900) + turn * (np.arange(900) >= 600)).round()
    north, south = (watched({"dir": (bearings + way) % 360}, angles=["dir"])[0] for way in (0, 180))
    assert [alarm.index for alarm in north.events] == [alarm.index for alarm in south.events]
    assert (len(north.events), north.notices) == (bool(turn), [])
    for alarm in north.events:
        (channel,) = alarm.channels
        assert (channel.kind, channel.watched_as) == ("level_down", "angle")
        assert (channel.before.level, channel.after.level) == pytest.approx((15, 345), abs=8)
        assert alarm.summary.startswith("dir turned from ")


def test_a_direction_that_is_not_named_gets_a_hint():
    columns = {"dir": (350 + 10 * noise(200)).round() % 360, "load": 355 + noise(200, 1)}
    hint = dict(watched(columns)[0].notices)["angle"]
    assert "'dir'" in hint
    assert hint.endswith("name it in angles")


def test_a_table_gives_roles_to_its_own_streams():
    tables = [{"match": "s", "angles": ["dir"], "counters": []}]
    columns = {"dir": 180 + noise(150), "total": meter(150)}
    processor = PartitionProcessor(ORIGIN, config_from(streams=tables))
    processor.process(as_records([*messages_of(columns), *messages_of(columns, key=b"other")]))
    assert roles(processor) == ("angle", "level")
    assert processor.view().roles("other") == ("level", "rate_per_hour")


def test_other_channels_are_watched_while_a_counter_is_learned():
    late_starter = np.r_[np.full(300, 5e4), meter(60)]
    columns = {"temp": noise(360) + 10 * (np.arange(360) >= 330), "total": late_starter}
    outcome, processor = watched(columns)
    assert roles(processor) == ("level", "rate_per_hour")
    assert any(
        alarm.index < 340 and "temp" in [channel.name for channel in alarm.channels]
        for alarm in outcome.events
    )


def test_an_alarm_that_waits_on_a_level_is_dropped_when_that_becomes_a_rate():
    columns = {"n": np.r_[np.ones(300), meter(400) - 49_900]}
    assert watched(columns)[0].events[0].channels[0].watched_as == "level"
    outcome, processor = watched(columns, min_duration_s=3 * 3_600)
    assert (outcome.events, processor.state.alerts.pending_among(["s"])) == ([], set())


@pytest.mark.parametrize(
    ("counters", "role", "kept"), [(["value"], "rate_per_hour", True), (["!value"], "level", False)]
)
def test_a_new_setting_costs_what_was_learned_only_if_it_changes_the_role(counters, role, kept):
    _, processor = watched({"value": meter(400)})
    processor = processor.reconfigured(config_from(counters=counters))
    state = processor.view().state("s")
    assert (roles(processor), state.count, state.status == "monitoring") == ((role,), 400, kept)


def test_streams_from_a_checkpoint_without_roles_keep_their_state_and_are_judged_from_there():
    columns = {"temp": noise(700) + 10 * (np.arange(700) >= 305), "value": meter(700, seed=1)}
    records = as_records(messages_of(columns))
    older = PartitionProcessor(ORIGIN, config_from(counters=[]))
    older.process(records[:300])
    saved = take_snapshot(older)
    arrays = {name: array for name, array in saved.arrays.items() if not name.startswith("roles/")}
    data = saved.data | {"settings": config_from().to_dict()}
    processor = restore_processor(ORIGIN, migrated(Snapshot(data, arrays), 3))
    for part in ("channels", "banks", "facts"):
        assert state_of(processor)[part] == state_of(older)[part]
    (alarm, *_) = processor.process(records[300:]).events
    assert (alarm.stream, alarm.channels[0].name, alarm.change_index) == ("s", "temp", 305)
    assert roles(processor) == ("level", "rate_per_hour")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_long
def test_any_split_and_any_checkpoint_give_the_same_events_and_state(seed):
    total, step = meter(400, falls_at=300, seed=seed), np.arange(400) >= 300
    tank = np.r_[total[:200], total[199] + noise(200, seed)]
    fleet = [
        messages_of({"total": total}, key=b"meter"),
        messages_of({"tank": tank}, key=b"tank"),
        messages_of({"dir": (5 * noise(400, seed) - 40 * step) % 360, "n": total}, key=b"vane"),
        [
            *messages_of({"total": total}, key=b"grows")[:150],
            *messages_of({"a": tank, "total": total}, key=b"grows")[150:],
        ],
    ]
    records = as_records(message for turn in zip(*fleet, strict=True) for message in turn)
    config = config_from(angles=["dir"])
    whole = PartitionProcessor(ORIGIN, config)
    events = whole.process(records).events
    assert {"meter", "vane", "grows"} <= {event.stream for event in events}
    pieces, their_events = in_pieces(records, config, seed)
    assert their_events == events
    assert state_of(pieces) == state_of(whole)
