"""The real worker's commits and checkpoints, stepped over a log and a disk in memory."""

import numpy as np
import pytest

from okaff_service.ingest import Decoder, DecoderUnavailable
from okaff_service.runtime.delivery.ports import LogUnavailable
from tests.support.halfway import (
    HALF,
    MESSAGES,
    assert_uninterrupted,
    finish,
    halfway_world,
    uninterrupted,
)
from tests.support.memory import Crash
from tests.support.readings import QUICK
from tests.support.world import World


@pytest.fixture
def world():
    return halfway_world()


@pytest.mark.parametrize("call", ["send_offsets", "commit_transaction"])
@pytest.mark.parametrize(
    "faults",
    [["refused"] * 2, ["timeout"], ["lost"], ["timeout"] * 3, ["lost"] * 3, ["crash"]],
    ids="-".join,
)
def test_a_failed_commit_of_alarms_neither_loses_nor_repeats_them(world, call, faults):
    world.batch_records = 50  # the next batch holds a change
    world.faults[call] = list(faults)
    try:
        finish(world)
    except Crash:
        world.start()
        world.settle()
    assert world.faults[call] == []
    assert_uninterrupted(world)


def test_uncommitted_state_is_never_checkpointed(world):
    world.faults["send_offsets"] = ["refused"] * 100
    world.partition.append(MESSAGES[HALF:])
    world.step(30)
    assert "refused" in world.worker.problem()
    world.worker.stop()
    assert max(name.next_offset for name in world.store.files) <= HALF


def test_at_least_once_repeats_alarms_with_the_same_ids(world):
    world.start(delivery="at-least-once")
    world.settle()
    world.batch_records = 50
    world.faults["flush"] = ["crash"]
    with pytest.raises(Crash):
        finish(world)
    world.start(delivery="at-least-once")
    world.settle()
    expected = uninterrupted(world.partition.records)
    assert len(world.cluster.events) > len(expected)
    assert list({event.id: event for event in world.cluster.events}.values()) == expected


def test_stopping_commits_and_checkpoints(world):
    world.partition.append(MESSAGES[HALF : HALF + 2])
    world.now_s += 0.1
    world.worker.step()
    assert world.partition.position.offset == HALF
    world.worker.stop()
    assert world.partition.position.offset == HALF + 2
    assert max(name.next_offset for name in world.store.files) == HALF + 2


def test_pending_events_go_with_a_lost_partition(world):
    world.batch_records = 50
    world.faults["send_offsets"] = ["refused"]
    world.partition.append(MESSAGES[HALF:])
    world.step()
    assert world.owned().pending
    world.cluster.expel(world.log)
    world.settle()
    assert_uninterrupted(world)


def test_a_full_disk_stops_nothing_and_is_tried_again(world):
    world.store.full = True
    finish(world)
    assert_uninterrupted(world)
    assert world.metric("okaff_checkpoint_failures_total") > 0
    world.store.full = False
    world.step(10)
    assert max(name.next_offset for name in world.store.files) == len(MESSAGES)


def test_a_refusal_after_an_unanswered_commit_is_not_taken_for_an_abort(world):
    world.batch_records = 50
    world.faults["commit_transaction"] = ["lost", "refused"]
    finish(world)
    assert_uninterrupted(world)


def test_at_least_once_does_not_resend_what_was_acknowledged(world):
    world.start(delivery="at-least-once")
    world.settle()
    world.faults["commit_offsets"] = ["refused"] * 10
    finish(world)
    assert_uninterrupted(world)


@pytest.mark.parametrize("in_replay", [False, True])
def test_an_unreachable_registry_pauses_and_rejects_nothing(world, monkeypatch, in_replay):
    def unreachable(*_, **__):
        raise DecoderUnavailable("cannot reach the Schema Registry")

    if in_replay:
        world.start()
    with monkeypatch.context() as patch:
        patch.setattr(Decoder, "decode_all", unreachable)
        world.partition.append(MESSAGES[HALF:])
        world.step(20)
    assert (
        world.worker.problem() == "readings partition 0 is paused: cannot reach the Schema Registry"
    )
    assert (world.partition.position.offset, world.cluster.members) == (HALF, [world.log])
    world.settle()
    assert_uninterrupted(world)


def test_a_hung_disk_holds_up_neither_detection_nor_a_handover(world, caplog):
    world.writing.hung = True
    finish(world)
    world.worker.stop()
    assert "were not written within" in caplog.text
    world.start()
    world.settle()
    assert_uninterrupted(world)


def test_partitions_are_saved_in_turn_and_each_once_an_interval():
    world, saved_at = World(partitions=3, config=QUICK), {}
    world.start(checkpoint_interval_s=11.9)
    for _ in range(80):
        for partition in world.cluster.partitions:
            partition.append(MESSAGES[:1])
        world.step()
        saved_at = dict.fromkeys(world.store.files, world.now_s) | saved_at
    assert min(np.diff(sorted(saved_at.values()))) == pytest.approx(3)
    for number in range(3):
        own = sorted(at for name, at in saved_at.items() if name.partition == number)
        assert np.diff(own) == pytest.approx([12, 12])


def test_unanswered_commits_are_the_problem_through_each_restore_until_one_succeeds(world):
    publish, problems = world.log.publish, []

    def publish_nothing(events):
        if events:
            raise LogUnavailable("too few replicas")

    world.log.publish = publish_nothing
    world.partition.append([(b"pump", b"{")])
    for _ in range(40):
        world.step()
        problems.append(world.worker.problem())
    assert world.metric("okaff_commits_total", outcome="unknown") > 1
    assert set(problems) == {"the last commit got no answer: too few replicas"}
    world.log.publish = publish
    world.settle()
    assert world.cluster.events == uninterrupted(world.partition.records)
