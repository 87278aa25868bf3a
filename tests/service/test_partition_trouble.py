"""One partition's trouble is its own: the others are watched, and the worker is ready."""

import pytest

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.restoring.loader import RESTORES_AT_ONCE
from tests.support.halfway import HALF, MESSAGES
from tests.support.memory import SteppedExecutor, partition_id
from tests.support.readings import ORIGIN, QUICK, uninterrupted
from tests.support.world import World


def busy_world(**layout):
    world = World(config=QUICK, **layout)
    feed(world, MESSAGES[:HALF])
    world.settle()
    return world


def feed(world, messages):
    for partition in world.cluster.all_partitions():
        partition.append(messages)


def problems(world, steps):
    return {(world.step(), world.worker.problem())[1] for _ in range(steps)}


def assert_undisturbed(world, key):
    origin = world.cluster.topic(key.topic).origin(key.number)
    own = [e for e in world.cluster.events if (e.source.topic, e.source.partition) == key]
    assert len(world.cluster[key].records) == len(MESSAGES)
    assert own == uninterrupted(world.cluster[key].records, QUICK, origin)


def test_added_partitions_leave_it_ready_though_they_load_slowly_and_a_commit_is_refused():
    world = busy_world()
    world.loading.eager = False
    world.cluster.add_partitions(2)
    assert problems(world, 3) == {None}
    assert len(world.worker.partitions) == 3
    feed(world, MESSAGES[HALF:])
    world.faults["send_offsets"] = ["refused"] * 2
    assert problems(world, 5) == {None}
    assert world.metric("okaff_commits_total", outcome="aborted") == 2
    world.loading.eager = True
    while world.loading.run_one():
        continue
    world.settle()
    assert_undisturbed(world, partition_id(0))


def test_a_partition_that_cannot_be_fetched_is_paused_alone_and_resumes(caplog):
    world = busy_world(partitions=2)
    world.cluster.partitions[1].error = "it has no leader"
    feed(world, MESSAGES[HALF:])
    assert problems(world, 20) == {None}
    assert world.worker.troubles() == ["readings partition 1 is paused: it has no leader"]
    assert [view.paused for view in world.worker.views().values()] == [False, True]
    assert "it has no leader" in caplog.text
    assert_undisturbed(world, partition_id(0))
    world.cluster.partitions[1].error = None
    world.settle()
    assert_undisturbed(world, partition_id(1))


@pytest.mark.parametrize(("unreadable", "ready"), [({1}, True), ({0, 1}, False)])
def test_a_restart_waits_a_while_for_one_bad_partition_and_for_good_if_all_are(unreadable, ready):
    world = busy_world(partitions=2)
    names = world.store.names

    def some_names(topic_id, partition):
        if partition in unreadable:
            raise OSError("permission denied")
        return names(topic_id, partition)

    world.store.names = some_names
    world.start()
    assert None not in problems(world, 45)
    world.step(10)
    assert (world.worker.problem() is None) == ready
    assert len(world.worker.troubles()) == len(unreadable)
    assert "permission denied" in world.worker.troubles()[0]


def test_restores_that_hang_are_reported_and_hold_up_no_other(caplog):
    world = busy_world(partitions=RESTORES_AT_ONCE + 1)
    last = partition_id(RESTORES_AT_ONCE)
    world.start()
    submit, never = world.loading.submit, SteppedExecutor()

    def hanging(job, *arguments):
        hangs = isinstance(arguments[0], PartitionId) and arguments[0] != last
        return (never.submit if hangs else submit)(job, *arguments)

    world.loading.submit = hanging
    feed(world, MESSAGES[HALF:])
    world.step(60)
    assert_undisturbed(world, last)
    assert (world.worker.problem(), len(world.worker.troubles())) == (None, RESTORES_AT_ONCE)
    assert "may hang" in caplog.text


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
def test_a_deleted_topic_costs_another_nothing(delivery):
    world = busy_world(topics={ORIGIN.topic: 1, "doomed": 2})
    world.start(delivery=delivery)
    world.settle()
    state = world.owned()
    feed(world, MESSAGES[HALF : HALF + 2])
    world.now_s += 0.3
    world.worker.step()
    assert all(partition.needs_commit for partition in world.worker.loaded())
    del world.cluster.topics["doomed"]
    feed(world, MESSAGES[HALF + 2 :])
    assert problems(world, 30) == {None}
    assert world.owned() is state
    assert_undisturbed(world, partition_id(0))
    assert "the topic doomed does not exist" in world.worker.troubles()


def test_a_topic_recreated_with_fewer_partitions_is_read_before_the_group_rebalances():
    world = busy_world(partitions=3)
    world.cluster.recreate(partitions=1)
    world.cluster.events.clear()
    world.step(20)
    feed(world, MESSAGES)
    assert problems(world, 10) == {None}
    assert_undisturbed(world, partition_id(0))
    world.cluster.rebalance()
    world.settle()
    assert list(world.worker.partitions) == [partition_id(0)]
