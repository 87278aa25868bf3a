"""What a group gives its members' readings, whatever they do."""

import json
import random
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from pydantic_core import to_json

from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.groups import merging
from okaff_service.pipeline.groups.membership import Membership
from okaff_service.pipeline.groups.records import RECORD_BYTES, Forwarded, Release, pack, unpack
from okaff_service.pipeline.view import Watermark
from okaff_service.settings import Settings
from tests.service.processing import config_from, reloaded, state_of
from tests.support.fleets import (
    EVERYTHING,
    GROUPS,
    INTERNAL,
    fleet,
    forwarded,
    internal_records,
    message,
    records_of,
    told,
)
from tests.support.readings import ORIGIN, START_MS

MINUTE_MS = 60_000


def grouped(**settings):
    return replace(config_from(**{"groups": GROUPS, **settings}), forwards="all")


class Site:
    """Takes messages through both partitions, and keeps the rows that the detector is given."""

    def __init__(self, messages=(), **settings):
        self.config = grouped(**settings)
        self.processor = PartitionProcessor(INTERNAL, self.config)
        self.rows, self.events = defaultdict(list), []
        self.processor.tap = self._see
        self.send(messages)

    def send(self, messages):
        records = internal_records(forwarded(messages, self.config))
        self.events += self.processor.process(records).events

    def column(self, stream, name):
        return np.array([row.get(name, np.nan) for row in self.rows[stream]])

    def _see(self, streams, times_ms, values):
        for stream, time_ms, row in zip(streams, times_ms, values, strict=True):
            names = self.processor.streams.channels[stream]
            self.rows[stream].append(dict(zip(names, row, strict=True), time_ms=time_ms))


def wave(minute):
    return 100 + 50 * np.sin(minute / 30)


def pumps(sizes, minutes, change=lambda number, minute, value: value, phase_ms=0):
    """A reading a minute from each. `change` may give None for none."""
    return [
        message(f"north/pump/{n}", START_MS + minute * MINUTE_MS + n * phase_ms, flow=flow)
        for minute in minutes
        for n, size in enumerate(sizes)
        if (flow := change(n, minute, size * wave(minute + n * phase_ms / MINUTE_MS))) is not None
    ]


def departure(site, stream, start=5):
    """How far the peers' value strays from a fixed multiple of the wave, as a share."""
    minutes = (site.column(stream, "time_ms") - START_MS) / MINUTE_MS
    ratios = (site.column(stream, "peers.flow") / wave(minutes))[start:]
    return np.abs(ratios / np.median(ratios) - 1).max()


def test_a_stream_is_a_member_or_a_context_by_its_id():
    tables = [*GROUPS, {"match": "{site}/{line}/*", "context": ["grid", "{site}/{line}/clock"]}]
    roles = Membership(Settings(groups=tables).groups).roles
    assert roles("north/pump/3") == (
        ("north/pump/*", ("north/weather",), "north/pump/*"),
        (),
        "{site}/{line}/*",
    )
    assert roles("north/weather") == (None, ("north/pump/*",), None)
    # The grid explains every site's lines, so they all share its partition.
    assert roles("south/oven/1").group.key == roles("grid").explains[0] == "{site}/{line}/*"
    assert roles("south/oven/clock").group is None
    assert roles("gridlock") == (None, (), None)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"groups": [{"match": "{site}/{pump}"}]}, "a group of its own"),
        ({"groups": [{"match": "{a}/{a}/*"}]}, "a name of its own"),
        ({"groups": [{"match": "{a b}/*"}]}, "a name of its own"),
        ({"groups": [{"match": "{site}*"}]}, "needs some text"),
        ({"groups": [{"match": "{site}/*", "context": ["{plant}/sun"]}]}, "{plant}, which"),
        ({"groups": [{"match": "a/*", "context": ["sun/*"]}]}, "must name one stream"),
        ({"groups": [{"match": "a/*", "contxt": []}]}, "did you mean context"),
        ({"groups": GROUPS, "rule": "adaptive"}, "belongs to the calibrated rule"),
        ({"topics": [{"match": "a", "groups": GROUPS}]}, "cannot differ by topic"),
        ({"input_topic": "a,b", "repartition_topic": "own"}, "needs {topic}"),
        ({"repartition_topic": "okaff.alarms"}, "a topic of its own"),
        ({"repartition_topic": "a b"}, "no new topic's name"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, why):
    with pytest.raises(ValidationError) as refusal:
        Settings(**settings)
    assert why in str(refusal.value)


def test_a_repartition_topic_is_no_input_though_a_pattern_fits_it():
    inputs = Settings(
        input_topic="^okaff", group_id="okaff 2", repartition_topic="{group}.{topic}.x"
    ).inputs()
    own = inputs.repartition_topic("okaff.readings")
    assert own == "okaff_2.okaff.readings.x"
    assert inputs.forwarded_from(own) == "okaff.readings"
    assert inputs.among([own, "okaff.readings", "okaff-other-repartition"]) == ["okaff.readings"]


@pytest.mark.parametrize("sizes", [(1, 10, 100), (1, 1, 1, 2, 3, 50)])
@pytest.mark.parametrize("wild", [0, 1, 2])
@pytest.mark.parametrize("value", [0, 1e12, None])
def test_a_wild_or_silent_member_misleads_nobody(sizes, wild, value):
    def change(number, minute, flow):
        return value if number == wild and 60 <= minute < 120 else flow

    site = Site(pumps(sizes, range(180), change))
    for number in set(range(len(sizes))) - {wild}:
        peers = site.column(f"north/pump/{number}", "peers.flow")
        assert len(peers) == 180
        if value is None and len(sizes) == 3:  # Two are too few, and so are judged alone.
            assert np.isnan(peers[60:120]).all()
            assert not np.isnan(peers[123:]).any()
        else:
            assert departure(site, f"north/pump/{number}") < 0.01


def test_members_come_and_go_without_a_step_in_the_typical_value():
    def change(number, minute, flow):
        is_away = (number > 3 and minute < 40 + 10 * number) or (number in (1, 2) and minute > 130)
        return None if is_away else flow

    site = Site(pumps((1, 2, 3, 4, 50, 60, 70), range(200), change))
    # A newcomer's first vote is not yet divided by its size, but is outvoted.
    assert departure(site, "north/pump/0") < 0.01


def test_members_of_any_phase_get_the_typical_value_of_their_own_minute():
    site = Site(pumps([1] * 12, range(120), phase_ms=5_000))
    for number in range(12):
        # The wave moves by up to 2% in a minute.
        assert departure(site, f"north/pump/{number}") < 0.02


def test_a_quick_and_a_slow_member_join_in():
    messages = pumps([1] * 4, range(120))
    for name, step_s in (("quick", 5), ("slow", 600)):
        times_ms = range(START_MS, START_MS + 119 * MINUTE_MS, step_s * 1_000)
        flows = (wave((time_ms - START_MS) / MINUTE_MS) for time_ms in times_ms)
        messages += [
            message(f"north/pump/{name}", t, flow=f) for t, f in zip(times_ms, flows, strict=True)
        ]
    site = Site(sorted(messages))
    assert departure(site, "north/pump/0") < 0.02
    assert departure(site, "north/pump/slow", start=2) < 0.02
    assert np.isnan(site.column("north/pump/quick", "peers.flow")[60:]).mean() < 0.1


@pytest.mark.parametrize("off_ms", [-5 * MINUTE_MS, MINUTE_MS, 60 * MINUTE_MS, 10**12])
def test_three_wrong_clocks_neither_delay_nor_mislead_the_others(off_ms):
    messages = pumps([1] * 5, range(60))
    for minute in range(60):
        now_ms = START_MS + minute * MINUTE_MS
        own = [f"north/pump/x{number}" for number in range(3)]
        messages += [message(s, now_ms + off_ms, now_ms + 1, flow=wave(minute)) for s in own]
    site = Site(sorted(messages))
    assert len(site.rows["north/pump/0"]) == 60
    assert departure(site, "north/pump/0") < 0.01


def test_a_late_member_gets_the_typical_value_of_its_time():
    messages = pumps([1] * 4, range(60))
    for minute in range(50):
        time_ms = START_MS + minute * MINUTE_MS
        messages.append(message("north/pump/late", time_ms, time_ms + 600_001, flow=wave(minute)))
    assert departure(Site(sorted(messages)), "north/pump/late") < 0.001


def test_a_missing_member_delays_the_others_once_and_makes_none_silent():
    site = Site(pumps([1] * 4, range(30)), silent_after_s=80)
    site.send(pumps([1] * 3, [30]))
    assert len(site.rows["north/pump/0"]) == 30
    view, now = site.processor.view(), Watermark(START_MS + 30.9 * MINUTE_MS)
    assert [episode.stream for episode in view.open_episodes(now)] == ["north/pump/3"]
    site.send(pumps([1] * 3, [31]))
    assert len(site.rows["north/pump/0"]) == 32
    # The group's own stream is not missed, since each of its members is.
    silent = view.open_episodes(Watermark(START_MS + 99 * MINUTE_MS))
    assert sorted(episode.stream for episode in silent) == [f"north/pump/{n}" for n in range(4)]


def test_context_reaches_members_and_the_group_and_is_never_a_dead_channel():
    messages = fleet(length=200)
    site = Site(m for m in messages if m[1] != b"north/weather" or m[0] < START_MS + 100_000)
    air = [json.loads(value)["air"] for _, key, value in messages if key == b"north/weather"]
    assert site.column("north/pump/4", "north/weather.air")[5:100].tolist() == air[5:100]
    assert np.isnan(site.column("north/pump/4", "north/weather.air")[101:]).all()
    view = site.processor.view()
    assert view.channels("north/pump/*") == ("flow", "north/weather.air")
    assert {view.group(stream) for stream in view.ids()} == {"north/pump/*"}
    assert not view.decided_episodes()


def test_counters_are_compared_by_their_rates():
    totals = [1e6, 5.0, 3e4, 0.0]

    def count(number, minute, flow):
        totals[number] += flow
        return totals[number]

    site = Site(pumps((1, 1, 1, 1), range(200), count), counters="flow")
    assert site.processor.view().roles("north/pump/0")[1] == "level"
    own, peers = (site.column("north/pump/0", name)[30:] for name in ("flow", "peers.flow"))
    assert peers == pytest.approx(own)
    assert site.column("north/pump/*", "flow")[-168:] == pytest.approx(own[-168:], rel=0.001)


def test_named_states_keep_their_names_and_have_no_typical_value():
    def send(number, minute):
        time_ms = START_MS + minute * MINUTE_MS
        return message(f"north/pump/{number}", time_ms, flow=minute % 7, mode="ab"[minute % 2])

    site = Site(
        (send(number, minute) for minute in range(20) for number in range(3)), states="mode"
    )
    assert site.processor.view().state_names("north/pump/0") == {"mode": ["a", "b"]}
    assert np.isnan(site.column("north/pump/0", "peers.mode")).all()
    assert site.column("north/pump/0", "peers.flow")[3:].tolist() == [m % 7 for m in range(3, 20)]


def test_the_member_that_parts_alarms_and_its_event_names_its_input_record():
    messages = fleet()
    site = Site(messages)
    opened = [event for event in site.events if event.phase == "opened"]
    assert [(event.stream, event.group) for event in opened] == [("north/pump/0", "north/pump/*")]
    assert opened[0].source.topic == ORIGIN.topic
    _, key, value = messages[opened[0].source.offset]
    assert key == b"north/pump/0"
    assert json.loads(value)["ts"] == opened[0].detected_at.timestamp() * 1e3


@pytest.mark.parametrize("seed", range(3))
def test_no_split_or_restart_changes_the_state_or_the_events(seed):
    chance, config = random.Random(seed), grouped(publish_silence=True)
    messages = sorted([*fleet(4, 400, fault=(300, 350)), *fleet(3, 400, "south", seed=1)])
    readings = forwarded([m for m in messages if chance.random() > 0.02], config)
    records = internal_records(readings, size=37)
    whole = PartitionProcessor(INTERNAL, config)
    expected = whole.process(records).events
    processor, events = PartitionProcessor(INTERNAL, config), []
    while records:
        size = chance.choice((1, 2, 9, 40))
        events += processor.process(records[:size]).events
        records = records[size:]
        processor = reloaded(processor) if chance.random() < 0.3 else processor
    assert events == expected
    assert any(isinstance(event, AlarmEvent) for event in events)
    assert repr(state_of(processor)["aligner"]) == repr(state_of(whole)["aligner"])
    assert state_of(processor)["facts"] == state_of(whole)["facts"]


def test_the_order_of_the_repartition_topic_changes_no_alarm_even_past_its_bound(monkeypatch):
    monkeypatch.setattr(merging, "MOST_HELD", 1_500)
    monkeypatch.setattr(merging, "_HELD_AFTER_OVERFLOW", 1_300)
    site = Site(messages := fleet())
    readings, values = forwarded(messages, site.config), []
    for start in range(0, len(readings), 1_200):  # Each stream is 200 readings ahead in turn.
        some = sorted(readings[start : start + 1_200], key=lambda reading: reading.stream)
        values += [
            v
            for n in range(0, 1_200, 100)
            if some[n : n + 100]
            for v in pack(ORIGIN, some[n : n + 100])
        ]
    processor = PartitionProcessor(INTERNAL, site.config)
    events = processor.process(records_of((START_MS, None, value) for value in values)).events
    assert len(processor.state.merger.save()["unmerged"]) <= 1_500
    events += processor.process([(len(values), START_MS, None, EVERYTHING)]).events
    assert told(events) == told(site.events) != []


def merged(merger, offset, value):
    (message,) = unpack([(offset, 0, None, value)], None).messages.values()
    return [arrival.reading.offset for arrival in merger.take(offset, message)]


def plain(offset, timestamp_ms=START_MS, channels=1):
    names = tuple(f"{number:04}" for number in range(channels))
    return Forwarded(
        timestamp_ms, START_MS, f"{offset:02}", offset, 0, names, [1] * channels, "live", ()
    )


@pytest.mark.parametrize("worker_behind_ms", [0, 60 * MINUTE_MS])
def test_a_timestamp_from_the_future_lets_no_other_reading_go_on_unmerged(worker_behind_ms):
    merger = merging.Merger()
    first = [plain(0), plain(1, START_MS + 900), plain(2, START_MS + 10 * MINUTE_MS)]
    merged(merger, 0, next(pack(ORIGIN, first)))
    merged(merger, 1, next(pack(ORIGIN, [plain(3, START_MS + 500), plain(4, START_MS + 1_500)])))
    release = Release(0, 1, START_MS + 1_000 - worker_behind_ms)
    assert merged(merger, 2, to_json(release)) == [0, 3, 1, 2]


def test_wide_readings_count_for_more_among_those_that_wait_to_be_merged(monkeypatch):
    monkeypatch.setattr(merging, "MOST_HELD", 1_000)
    monkeypatch.setattr(merging, "_HELD_AFTER_OVERFLOW", 900)
    merger = merging.Merger()
    values = (next(pack(ORIGIN, [plain(offset, channels=1_200)])) for offset in range(30))
    gone = [own for offset, value in enumerate(values) for own in merged(merger, offset, value)]
    assert gone == list(range(len(gone)))
    assert 20 <= len(gone) < 30


def test_a_reading_that_is_forwarded_again_goes_on_once():
    merger, gone = merging.Merger(), []
    # The second record failed at first, and a restart has cut the readings in other places.
    sent = [(0, 3, "a"), (6, 9, "a"), (0, 5, "a"), (5, 11, "a"), (9, 10, "after a reset")]
    for offset, (start, end, lineage) in enumerate(sent):
        merged(merger, offset, next(pack(ORIGIN, list(map(plain, range(start, end))), lineage)))
        gone += merged(merger, offset, EVERYTHING)
        saved, merger = json.loads(json.dumps(merger.save())), merging.Merger()
        merger.load(saved)
    assert gone == [0, 1, 2, 6, 7, 8, 3, 4, 5, 9, 10, 9]


def test_a_stream_that_leaves_its_group_keeps_its_own_channels_and_loses_no_reading():
    site = Site(pumps([1] * 4, range(30)))
    site.send(pumps([1] * 3, [30]))
    site.processor = site.processor.reconfigured(replace(config_from(), forwards="all"))
    site.config = replace(config_from(repartition=True), forwards="all")
    site.send(pumps([1] * 3, [31]))
    assert site.processor.streams.channels == {f"north/pump/{n}": ("flow",) for n in range(4)}
    assert len(site.rows["north/pump/0"]) == 32


def test_passing_keys_do_not_pile_up_in_a_group():
    site = Site(max_partition_channels=20)
    site.send(message(f"north/pump/{n}", START_MS + n, flow=n) for n in range(2_048))
    assert site.processor.state.aligner.member_counts()["north/pump/*"] <= 1_024 + 10


def test_a_stream_in_two_groups_is_told_which_counts():
    config = replace(config_from(groups=[*GROUPS, {"match": "north/*"}]), forwards="all")
    records = internal_records(forwarded(pumps([1], [0]), config))
    ((_, text),) = PartitionProcessor(INTERNAL, config).process(records).notices
    assert "member of the group 'north/pump/*'" in text
    assert "match = 'north/*' does not count" in text


def test_a_forwarded_reading_with_its_group_s_id_is_rejected_and_changes_no_stream():
    messages = pumps([1] * 3, range(10))
    clean = Site(messages, repartition=True)
    messages.insert(15, message("north/pump/*", START_MS + 5 * MINUTE_MS, flow=1e6))
    site = Site(messages, repartition=True)
    (reject,) = site.events
    assert (reject.cause, reject.source.topic) == ("no_stream_id", ORIGIN.topic)
    assert reject.source.offset == 15
    assert "'north/pump/*' is taken by a group" in reject.detail
    assert clean.rows["north/pump/*"]
    np.testing.assert_equal(dict(site.rows), dict(clean.rows))


def test_records_stay_small_and_a_reading_that_cannot_is_rejected():
    readings = forwarded(fleet(length=1_500), grouped())
    values = list(pack(ORIGIN, readings))
    assert len(values) > 1
    assert max(map(len, values)) <= RECORD_BYTES
    received = unpack(records_of((0, None, value) for value in values), None)
    assert [r for own in received.messages.values() for r in own.readings] == readings

    wide = {"n" * 480: {str(number): 1 for number in range(1_990)}}
    outcome = PartitionProcessor(ORIGIN, grouped()).process(
        records_of([message("north/pump/1", START_MS, **wide)])
    )
    assert ([event.cause for event in outcome.events], outcome.outgoing) == (["too_large"], [])


def stray(**fields):
    sound = Forwarded(START_MS, START_MS, "a", 0, 0, ("x",), [1], "live", ())
    assert not unpack([(0, 0, None, next(pack(ORIGIN, [sound])))], None).rejects
    return next(pack(ORIGIN, [sound._replace(**fields)]))


@pytest.mark.parametrize(
    "value",
    [
        None,
        b"\xff",
        b'{"flow": 1}',
        *(
            stray(**field)
            for field in (
                {"values": []},
                {"values": [float("nan")]},
                {"markers": [[0, "Path", {}]]},
                {"markers": [[0, "State", {}]]},
                {"markers": [[7, "State", {"name": "on"}]]},
                {"time_ms": 1e300},
                {"timestamp_ms": 10**30},
                {"names": ("x", "x"), "values": [1, 2]},
                {"use": "alive"},
            )
        ),
    ],
)
def test_a_stray_record_in_the_repartition_topic_ends_no_worker(value):
    records = records_of([(START_MS, None, value), (START_MS, None, EVERYTHING)])
    (event,) = PartitionProcessor(INTERNAL, grouped()).process(records).events
    assert isinstance(event, RejectEvent)
    assert "only workers may write" in event.detail
