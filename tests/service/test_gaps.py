"""A gap in the log costs the missing records, and not the state."""

import json
from dataclasses import replace

import numpy as np
import pytest

from okaff_service.ingest import DecodingSettings
from okaff_service.pipeline import PartitionProcessor
from okaff_service.runtime.delivery.ports import Position
from okaff_service.settings import Settings
from tests.support.halfway import HALF, MESSAGES, count, finish, halfway_world, lineage
from tests.support.memory import Crash, partition_id
from tests.support.readings import ORIGIN, QUICK
from tests.support.world import World

SILENT_AFTER_S = 10


def gaps(world):
    return world.metric("okaff_state_gaps_total")


def saved_offset(world):
    return max(name.next_offset for name in world.store.files)


# Each of these makes a gap, and returns the offsets that the state will never read.
def retention_past_the_checkpoint(world):
    world.partition.low = HALF - 2
    return range(saved_offset(world), HALF - 2)


def retention_past_the_committed_offset(world):
    world.worker.stop()
    world.partition.low = HALF + 1
    return range(HALF, HALF + 1)


def expired_offsets_and_retention(world):
    world.worker.stop()
    world.partition.position, world.partition.low = None, HALF + 10
    return range(HALF, HALF + 10)


def a_skipped_backlog(world):
    world.worker.stop()
    world.partition.position = Position(HALF + 30, "")
    return range(HALF, HALF + 30)


def compaction(world):
    del world.partition.records[HALF - 2]
    return range(HALF - 2, HALF - 1)


CAUSES = [
    retention_past_the_checkpoint,
    retention_past_the_committed_offset,
    expired_offsets_and_retention,
    a_skipped_backlog,
    compaction,
]


def world_with_gap(cause):
    """Returns it with the events that it should have published by the end."""
    world = halfway_world()
    missing = cause(world)
    world.partition.append(MESSAGES[HALF:])
    left = [record for record in world.partition.records if record[0] not in missing]
    events = PartitionProcessor(ORIGIN, QUICK).process(left).events
    later = [event for event in events if event.source.offset >= HALF]
    assert later
    return world, world.cluster.events + later


@pytest.mark.parametrize("cause", CAUSES)
def test_the_state_goes_on_as_a_branch_that_is_saved_before_it_is_committed(cause):
    world, expected = world_with_gap(cause)
    before, files_at_commit = world.store.tried.copy(), []
    world.cluster.on_commit = lambda *_: files_at_commit.append(set(world.store.files))
    world.start()
    world.settle()
    assert (world.cluster.events, gaps(world)) == (expected, 1)
    assert lineage(world).inherited
    assert lineage(world).id not in before
    assert lineage(world).id in {name.lineage_id for name in files_at_commit[0]}
    world.start()
    world.settle()
    assert (world.cluster.events, gaps(world)) == (expected, 0)


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize(
    ("call", "fault"),
    [
        ("write", "killed"),
        ("write", "torn"),
        ("write", "crash"),
        ("commit_transaction", "killed"),
        ("commit_transaction", "crash"),
        ("delete", "killed"),
    ],
)
def test_a_crash_on_the_way_loses_nothing_more(cause, call, fault):
    world, expected = world_with_gap(cause)
    world.store._fault = world._next_fault
    world.faults[call] = [fault]
    world.start()
    with pytest.raises(Crash):
        world.settle()
    world.start()
    world.settle()
    assert world.cluster.events == expected


def test_a_running_worker_that_is_overtaken_keeps_all_that_it_has_read():
    world = halfway_world()
    world.faults["send_offsets"] = ["refused"] * 5
    world.partition.append(MESSAGES[HALF:])
    world.step(4)
    read_to, world.partition.low = world.owned().next_offset, 200
    assert world.owned().pending
    world.settle()
    left = [record for record in world.partition.records if not read_to <= record[0] < 200]
    assert world.cluster.events == PartitionProcessor(ORIGIN, QUICK).process(left).events
    assert gaps(world) == 1


@pytest.mark.parametrize(("has_id", "readings"), [(True, 130), (False, 65)])
def test_a_log_that_loses_its_end_keeps_the_state_unless_it_may_be_another(has_id, readings):
    world = World(config=QUICK)
    world.cluster.topic_id = ORIGIN.topic_id if has_id else ORIGIN.topic
    world.partition.append(MESSAGES[:HALF])
    world.settle()
    world.worker.stop()
    del world.partition.records[100:]
    world.partition.high = 100
    world.start()
    world.settle()
    assert gaps(world) == 1
    finish(world)
    world.start()
    world.settle()
    assert (count(world), gaps(world)) == (readings, 0)


def test_an_offset_that_is_set_to_where_it_was_is_no_gap():
    world = halfway_world()
    world.worker.stop()
    world.partition.position = Position(HALF, "")
    world.start()
    finish(world)
    assert (count(world), gaps(world)) == (130, 0)


def test_a_state_that_is_lost_is_no_branch_even_if_compaction_thins_its_replay():
    world = halfway_world()
    before = lineage(world)
    world.store.files.clear()
    compaction(world)
    world.start()
    world.settle()
    assert (lineage(world).id != before.id, lineage(world).inherited) == (True, False)


def test_a_lineage_that_could_not_be_saved_goes_on_from_its_ancestor():
    world, changed = halfway_world(), replace(QUICK, decoding=DecodingSettings(exclude="rpm"))
    world.store.full = True
    world.reload(changed)
    finish(world)
    published, world.partition.low = list(world.cluster.events), 50
    world.store.full = False
    world.start(changed)
    world.settle()
    assert (count(world), gaps(world), world.cluster.events) == (130, 1, published)
    assert world.owned().processor.config == changed
    assert {name.lineage_id for name in world.store.files} == {lineage(world).id}


def send(world, stream, values):
    messages = [(stream.encode(), json.dumps(float(value)).encode()) for value in values]
    for message in messages:
        world.now_s += 0.01
        world.partition.append([message], round(world.wall_s() * 1e3))


def listed(world):
    view = world.worker.views().get(partition_id(0))
    return {(e.stream, e.kind) for e in view.episodes()} if view else set()


def ever_listed(world, seconds, *sending):
    until_s, found = world.now_s + seconds, set()
    while world.now_s < until_s:
        for stream in sending:
            send(world, stream, [world.partition.high])
        world.step()
        found |= listed(world)
    return found


@pytest.mark.parametrize("skipped", [False, True])
def test_a_dead_sensor_stays_silent_and_the_missing_records_make_no_other_so(skipped):
    world = World(config=Settings(silent_after_s=SILENT_AFTER_S).pipeline_config())
    ever_listed(world, 10, "dead", "live", "dying")
    assert ever_listed(world, 25, "live", "dying") == {("dead", "silent")}
    world.worker.stop()
    send(world, "live", [1])
    world.now_s += 3_600
    if skipped:
        world.partition.position = Position(world.partition.high, "")
    else:
        world.partition.low = world.partition.high
    world.start()
    assert ever_listed(world, 4) == {("dead", "silent")}
    world.start()
    assert ever_listed(world, 3) == {("dead", "silent")}
    assert ever_listed(world, 15, "live") == {("dead", "silent"), ("dying", "silent")}


@pytest.fixture
def faulty():
    """A world with an open episode in its only checkpoint, and a source of normal readings."""
    world, normal = World(batch_records=1_000), np.random.default_rng(1).normal
    send(world, "pump", [*normal(size=600), *normal(12, size=60)])
    world.settle()
    world.worker.stop()
    world.store.full = True
    world.start()
    world.settle()
    assert [event.phase for event in world.cluster.events] == ["opened"]
    return world, normal


def test_an_open_episode_outlives_a_gap_and_recovers_later(faulty):
    world, normal = faulty
    send(world, "pump", normal(12, size=5))
    world.partition.low = 661
    world.start()
    world.settle()
    assert listed(world) == {("pump", "level_up")}
    send(world, "pump", normal(size=300))
    world.settle()
    opened, recovered = world.cluster.events
    assert (recovered.phase, recovered.episode) == ("recovered", opened.episode)


@pytest.mark.parametrize("was_published", [False, True])
def test_a_recovery_in_the_replay_is_published_once(faulty, was_published):
    """The gap takes the faulty readings that had kept the first worker from seeing a recovery."""
    world, normal = faulty
    values = normal(size=300)
    if not was_published:
        values[::4] += 12
    send(world, "pump", values)
    world.settle()
    published = [event.phase for event in world.cluster.events]
    assert ("recovered" in published) == was_published
    world.partition.records[660:] = [
        record for at, record in enumerate(world.partition.records[660:]) if at % 4
    ]
    world.store.full = False
    world.start(checkpoint_interval_s=0.1)
    world.settle()
    owed = [] if was_published else ["recovered"]
    assert [event.phase for event in world.cluster.events] == published + owed
    assert listed(world) == set()
