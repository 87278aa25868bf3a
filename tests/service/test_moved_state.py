"""A stream's state, exported from one processor and imported into another."""

import json
from dataclasses import replace
from itertools import pairwise
from random import Random

import numpy as np
import pytest

from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor, Snapshot
from okaff_service.pipeline.moves import (
    Heard,
    drop_streams,
    export_streams,
    have_left,
    import_streams,
)
from tests.service.processing import config_from, reloaded, state_of
from tests.service.sensors import after, at, kinds_at, log_of, sent
from tests.support.otlp import one_by_one, run
from tests.support.readings import ORIGIN

OTHER = replace(ORIGIN, partition=1)
LENGTH = 700


def move(source, target, ids, offset=0, at_ms=0.0):
    """Through JSON, as between workers. Returns the ends that it caused."""
    snapshot = export_streams(source, ids)
    drop_streams(source, ids)
    snapshot = Snapshot(json.loads(json.dumps(snapshot.data)), snapshot.arrays)
    return import_streams(target, snapshot, ids, source.origin, offset, at_ms)


def faulty(stream, seconds, fault, seed=0):
    noise = np.random.default_rng(seed).normal(60, 1, len(seconds))
    return sent(
        stream, seconds, [v + 30 * (s in fault) for s, v in zip(seconds, noise, strict=True)]
    )


def fleet(seed):
    """A fault, a counter that speeds up, named states, a dead probe and a silence."""
    random, seconds = np.random.default_rng(seed), range(LENGTH)
    steps = random.normal(5, 0.3, LENGTH) + 10 * ((np.arange(LENGTH) - 450) // 100 == 0)
    noise = random.normal(size=(LENGTH, 2)).tolist()
    modes = ["run" if n // 20 % 2 else "idle" for n in seconds]
    probes = [
        {"temp": None if 300 <= n < 400 else a, "batt": b, "mode": modes[n]}
        for n, (a, b) in enumerate(noise)
    ]
    return [
        faulty("fault", seconds, range(350, 480), seed),
        sent("meter", seconds, [{"energy_total": total} for total in steps.cumsum().tolist()]),
        sent("probes", seconds, probes),
        sent("pauses", [n for n in seconds if not 200 <= n < 330]),
    ]


def bystanders(prefix):
    """They keep a partition's clock running."""
    return [sent(f"{prefix}{n}", range(LENGTH), [1.0] * LENGTH) for n in range(4)]


def told(events, ids):
    """Without what names a place in the log. Each episode is numbered as it first appears."""
    episodes, found = {}, {stream: [] for stream in ids}
    for event in (event for event in events if event.stream in ids):
        own = event.model_dump(exclude={"id", "source", "stream"})
        own["episode"] = episodes.setdefault(event.stream, {}).setdefault(
            event.episode, len(episodes[event.stream])
        )
        if not isinstance(event, AlarmEvent) and not event.channels:
            del own["detected_at"]  # A silence is found at a tick of its partition's clock.
        found[event.stream].append(own)
    return list(found.values())


@pytest.mark.mostly_long
@pytest.mark.parametrize("seed", range(6))
def test_a_stream_that_moves_at_any_point_gives_the_events_of_one_that_stayed(seed):
    random, streams = Random(seed), fleet(seed)
    settings = {"publish_silence": True, "burn_in": 40, "min_duration_s": seed % 2 * 20}
    ids = [stream[0][1] for stream in streams]
    stayed, expected = after(log_of(*streams, *bystanders("a")), **settings)
    assert all(len(own) >= 2 for own in told(expected, ids))

    sides = [PartitionProcessor(origin, stayed.config) for origin in (ORIGIN, OTHER)]
    offsets, events = [0, 5_000], []
    homes, others = dict.fromkeys(ids, 0), [bystanders("a"), bystanders("b")]
    cuts = [0, random.randint(1, 7), *sorted(random.sample(range(8, LENGTH), 9)), LENGTH]
    for start, end in pairwise(cuts):
        for side in (0, 1):
            own = [stream for stream in streams if homes[stream[0][1]] == side] + others[side]
            log = log_of(*([m for m in stream if start <= m[0] < end] for stream in own))
            events += sides[side].process([(offsets[side] + n, *r) for n, *r in log]).events
            offsets[side] += len(log)
        side = random.choice(list(homes.values()))
        leaving = [s for s in ids if homes[s] == side and random.random() < 0.8]
        assert not move(sides[side], sides[1 - side], {s: s for s in leaving}, offsets[1 - side])
        homes |= dict.fromkeys(leaving, 1 - side)
        sides = [reloaded(processor) for processor in sides]

    assert told(events, ids) == told(expected, ids)
    states, whole = [state_of(processor) for processor in sides], state_of(stayed)
    for stream, side in homes.items():
        assert stream not in states[1 - side]["channels"]
        assert repr(states[side]["banks"][stream]) == repr(whole["banks"][stream])
        assert states[side]["cells"].get(stream) == whole["cells"].get(stream)
        recent = [sum(a.stream == stream for a in p.view().recent_alarms()) for p in sides]
        assert recent[1 - side] == 0
        assert recent[side] == sum(a.stream == stream for a in stayed.view().recent_alarms())


def test_a_renamed_stream_takes_its_new_settings_and_its_episode_recovers_once():
    readings = faulty("old", range(LENGTH), range(350, 480))
    tables = [{"match": "old", "silent_after_s": 5}, {"match": "new", "silent_after_s": 50}]
    source, (opened,) = after(log_of(readings[:400]), streams=tables)
    target = PartitionProcessor(OTHER, config_from(streams=tables[1:], arl=50_000))
    assert not move(source, target, {"old": "new"})
    assert (kinds_at(source, 9_000), kinds_at(target, 9_000)) == ([], [("new", "level_up")])
    (ended,) = target.process(log_of([(s, "new", v) for s, _, v in readings[400:]])).events
    assert (ended.stream, ended.episode, ended.ended_by) == ("new", opened.id, "recovery")
    assert (target.view().count("new"), target.view().timeout_ms("new")) == (LENGTH, 50_000)


def test_settings_that_end_an_episode_on_arrival_say_so():
    source, (opened,) = after(log_of(faulty("s", range(400), range(350, 480))))
    target = PartitionProcessor(OTHER, config_from(rule="adaptive"))
    (ended,) = move(source, target, {"s": "s"})
    assert (ended.episode, ended.ended_by, ended.source.partition) == (opened.id, "settings", 1)


@pytest.mark.parametrize(
    ("old", "length", "count"), [("s", 500, 500), ("s", 380, 400), ("renamed", 380, 380)]
)
def test_of_two_states_the_longer_or_the_renamed_stays_and_the_other_ends(old, length, count):
    source, (theirs,) = after(log_of(faulty(old, range(length), range(350, 9_000))))
    target = PartitionProcessor(OTHER, source.config)
    (own,) = target.process(log_of(faulty("s", range(1_000, 1_400), range(1_350, 9_000)))).events
    (ended,) = move(source, target, {old: "s"})
    lost, kept = (theirs, own) if count == 400 else (own, theirs)
    assert (ended.episode, ended.ended_by) == (lost.id, "reset")
    assert [episode.id for episode in target.view().decided_episodes()] == [kept.id]
    assert (target.view().count("s"), target.view().seen_ms("s")) == (count, at(1_399))


@pytest.mark.parametrize(("later_s", "count"), [(3_600, 400), (3 * 86_400, 1_100)])
def test_a_state_with_an_episode_beats_a_longer_one_unless_it_is_out_of_date(later_s, count):
    source, _ = after(log_of(faulty("s", range(400), range(350, 9_000))))
    target = PartitionProcessor(OTHER, source.config)
    target.process(log_of(sent("s", range(later_s, later_s + 1_100))))
    ends = move(source, target, {"s": "s"})
    assert (target.view().count("s"), len(ends)) == (count, count > 400)


def test_the_silence_and_the_former_normal_of_an_evicted_stream_follow_it():
    readings = faulty("s", range(400), range(350, 9_000))
    others = sent("other", range(1_500), [1.0] * 1_500)
    source, events = after(log_of(readings, others), publish_silence=True, evict_after_s=300)
    assert not source.view().knows("s")
    silence = next(event for event in events if not isinstance(event, AlarmEvent))
    target = PartitionProcessor(OTHER, source.config)
    move(source, target, {"s": "s"})
    assert (kinds_at(source, 1_500), kinds_at(target, 1_500)) == ([], [("s", "silent")])
    (back,) = target.process(log_of(faulty("s", range(2_000, 2_700), range(2_400)))).events
    assert (back.phase, back.episode) == ("recovered", silence.id)


def test_an_instance_goes_by_its_labels_and_takes_a_free_number():
    def with_process(origin, pid):
        processor = PartitionProcessor(origin, config_from())
        processor.process(records(pid, range(20)))
        return processor

    def records(pid, ticks):
        return one_by_one(run(pid, 100, ticks))

    source, target = with_process(ORIGIN, 1), with_process(OTHER, 2)
    assert not target.streams_in(target.decode(records(2, [20])), new_only=True)
    (name,) = target.streams_in(target.decode(records(1, [20])), new_only=True)
    stream = source.state.places.find(name)
    assert source.state.places.name_of(stream) == name
    move(source, target, {stream: stream})
    target.process(records(1, [20]))
    assert sorted(map(target.view().count, target.view().ids())) == [20, 21]


def test_a_stream_has_left_if_it_began_elsewhere_later_or_is_overdue_here():
    def has_left(first_s, last_s):
        return "s" in have_left(here, {"s": Heard(at(first_s), at(last_s))}, now_ms=0)

    here, _ = after(log_of(sent("s", range(100))))
    assert (has_left(100, 100), has_left(50, 101), has_left(50, 120)) == (True, False, True)
    for _ in range(4):
        move(here, here, {"s": "s"})
    assert (has_left(100, 100), has_left(100, 120)) == (False, True)
