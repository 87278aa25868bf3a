"""The real worker, stepped over a log and a disk in memory."""

from dataclasses import replace

import numpy as np
import pytest

from okaff_service.decoding import Decoder, DecoderUnavailable, DecodingSettings
from okaff_service.delivery.marker import Marker
from okaff_service.delivery.ports import Position
from okaff_service.detection import PartitionProcessor
from tests.support import readings
from tests.support.memory import Crash
from tests.support.readings import ORIGIN, QUICK, plant_messages
from tests.support.world import World

MESSAGES = plant_messages(streams=2, length=130, period=40)
HALF = len(MESSAGES) // 2


@pytest.fixture
def world():
    """A worker that has committed half of the messages, and checkpointed somewhat fewer."""
    world = World(recipe=QUICK, batch_records=10)
    world.partition.append(MESSAGES[:HALF])
    world.settle()
    assert world.cluster.events
    assert 0 < max(name.next_offset for name in world.store.files) < HALF
    return world


def uninterrupted(records, origin=ORIGIN):
    return readings.uninterrupted(records, QUICK, origin)


def finish(world):
    world.partition.append(MESSAGES[HALF:])
    world.settle()


def assert_uninterrupted(world):
    assert world.cluster.events == uninterrupted(world.partition.records)
    assert count(world) == 130


def count(world):
    return (
        world.worker.partitions[0]
        .processor.streams.bank_of("line 0/pump")
        .state("line 0/pump")
        .count
    )


def lineage(world):
    return Marker.parse(world.partition.position.metadata).lineage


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
    assert world.worker.partitions[0].pending
    world.cluster.expel(world.log)
    world.settle()
    assert_uninterrupted(world)


def test_a_checkpoint_made_during_replay_is_labelled_with_what_it_read(world):
    world.store.files.clear()
    world.start(checkpoint_interval_s=1)
    world.step(6)
    assert world.worker.partitions[0].replaying
    assert world.store.files
    world.start()
    finish(world)
    assert_uninterrupted(world)


def test_a_damaged_checkpoint_is_passed_over_with_a_warning(world, caplog):
    world.store.files[max(world.store.files, key=lambda name: name.next_offset)] = b"torn"
    world.start()
    finish(world)
    assert "passing over checkpoint" in caplog.text
    assert_uninterrupted(world)


def test_replay_ends_though_the_last_offsets_hold_no_record(world):
    world.partition.high += 2  # transaction markers
    world.settle()
    world.start()
    world.settle()
    finish(world)
    assert_uninterrupted(world)


def test_an_unreadable_folder_or_offset_is_waited_for(world):
    world.store.unreadable = True
    world.faults["committed"] = ["timeout"] * 2
    world.start()
    world.step(10)
    assert "permission denied" in world.worker.problem()
    world.store.unreadable = False
    finish(world)
    assert_uninterrupted(world)


def test_a_full_disk_stops_nothing_and_is_tried_again(world):
    world.store.full = True
    finish(world)
    assert_uninterrupted(world)
    assert world.metric("okaff_checkpoint_failures_total") > 0
    world.store.full = False
    world.step(10)
    assert max(name.next_offset for name in world.store.files) == len(MESSAGES)


def test_after_a_gap_it_relearns_in_silence_under_a_new_lineage(world):
    old, published = lineage(world), list(world.cluster.events)
    world.store.files.clear()
    world.partition.low = 10
    world.start(checkpoint_interval_s=0.1)
    world.step(6)
    assert not world.store.files
    finish(world)
    relearned = uninterrupted(world.partition.records[10:])
    assert world.cluster.events == published + [e for e in relearned if e.source.offset >= HALF]
    assert lineage(world).id != old.id
    assert world.metric("okaff_state_gaps_total") == 1


def test_retention_that_overtakes_a_running_worker_is_a_gap(world):
    world.partition.append(MESSAGES[HALF:])
    world.partition.low = 200
    world.settle()
    assert (count(world), world.metric("okaff_state_gaps_total")) == (30, 1)


def test_an_operators_reset_publishes_again_and_retires_the_old_files(world):
    published = list(world.cluster.events)
    world.partition.position = Position(0, "")
    world.start()
    world.settle()
    assert world.cluster.events == published * 2
    assert {name.lineage_id for name in world.store.files} == {lineage(world).id}


def test_a_recreated_topic_starts_from_nothing(world):
    world.cluster.topic_id = "new"
    world.cluster.events.clear()
    world.start()
    finish(world)
    assert world.cluster.events == uninterrupted(
        world.partition.records, origin=replace(ORIGIN, topic_id="new")
    )


def test_without_offsets_it_resumes_from_the_highest_checkpoint(world, caplog):
    world.worker.stop()
    world.partition.position = None
    world.start()
    finish(world)
    assert "alarms may repeat" in caplog.text
    assert_uninterrupted(world)


def test_changed_settings_apply_from_the_committed_offset_and_survive_a_crash(world):
    changed = replace(QUICK, decoding=DecodingSettings(exclude="rpm"))
    world.start(changed)
    world.settle()
    assert lineage(world).inherited
    world.start(changed)
    finish(world)

    processor = PartitionProcessor(ORIGIN, QUICK)
    expected = processor.process(world.partition.records[:HALF]).events
    expected += processor.reconfigured(changed).process(world.partition.records[HALF:]).events
    assert world.cluster.events == expected != uninterrupted(world.partition.records)
    assert (count(world), world.metric("okaff_state_gaps_total")) == (130, 0)


def test_a_new_group_may_start_from_the_end():
    world = World(recipe=QUICK, batch_records=10)
    world.partition.append(MESSAGES[:HALF])
    world.start(start_from="latest")
    world.settle()
    finish(world)
    assert count(world) == 65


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


def test_an_offset_past_the_logs_end_is_reported_and_does_not_hang(world, caplog):
    del world.partition.records[100:]
    world.partition.high = 100
    world.start()
    world.settle()
    assert "lies past the log's end" in caplog.text
    assert (lineage(world).first_offset, world.metric("okaff_state_gaps_total")) == (100, 1)


def test_a_topic_recreated_under_a_running_worker_is_noticed(world, caplog):
    world.cluster.topic_id = "new"
    world.cluster.events.clear()
    world.step(20)
    finish(world)
    assert "the topic has been recreated" in caplog.text
    recreated = replace(ORIGIN, topic_id="new")
    assert world.cluster.events == uninterrupted(world.partition.records, recreated)


def test_a_recreated_topic_is_read_from_its_start_though_its_offsets_went_with_it(world, caplog):
    world.start(start_from="latest")
    world.settle()
    world.cluster.topic_id, world.partition.position = "new", None
    world.cluster.events.clear()
    world.step(20)
    finish(world)
    assert "the topic has been recreated" in caplog.text
    recreated = replace(ORIGIN, topic_id="new")
    assert world.cluster.events == uninterrupted(world.partition.records, recreated)


def test_an_outage_that_outlasts_offsets_and_retention_is_a_gap(world, caplog):
    world.worker.stop()
    world.partition.append(MESSAGES[HALF:])
    world.partition.position, world.partition.low = None, HALF + 10
    del world.partition.records[: HALF + 10]
    world.start(start_from="latest")
    world.settle()
    assert "no offset and no checkpoint is usable" in caplog.text
    assert (lineage(world).first_offset, world.metric("okaff_state_gaps_total")) == (HALF + 10, 1)


def test_a_change_of_settings_waits_for_a_hung_disk_only_once():
    world = World(partitions=3, recipe=QUICK)
    for partition in world.cluster.partitions:
        partition.append(MESSAGES[:HALF])
    world.settle()
    world.worker.stop()
    world.start(replace(QUICK, decoding=DecodingSettings(exclude="rpm")))
    world.writing.hung = True
    world.settle()
    assert world.metric("okaff_checkpoint_copy_duration_seconds_count") == 1


def test_relearning_after_changed_settings_still_counts_every_reading(world):
    changed = replace(QUICK, decoding=DecodingSettings(exclude="rpm"))
    world.start(changed)
    world.settle()
    world.store.files.clear()
    world.start(changed)
    finish(world)
    assert (count(world), world.metric("okaff_state_gaps_total")) == (130, 1)


@pytest.mark.parametrize("in_replay", [False, True])
def test_an_unreachable_registry_pauses_and_rejects_nothing(world, monkeypatch, in_replay):
    def unreachable(decoder, records):
        raise DecoderUnavailable("cannot reach the Schema Registry")

    if in_replay:
        world.start()
    with monkeypatch.context() as patch:
        patch.setattr(Decoder, "decode_all", unreachable)
        world.partition.append(MESSAGES[HALF:])
        world.step(20)
    assert world.worker.problem() == "partition 0 is paused: cannot reach the Schema Registry"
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
    world, saved_at = World(partitions=3, recipe=QUICK), {}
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
