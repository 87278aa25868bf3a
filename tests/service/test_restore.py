"""What the real worker starts from, after each thing that can befall its offsets and files."""

import json
from dataclasses import replace

import pytest

from okaff_service.ingest import DecodingSettings
from okaff_service.pipeline import PartitionProcessor
from okaff_service.runtime.checkpoints.format import decode, encode
from okaff_service.runtime.delivery.ports import Position
from tests.support.halfway import (
    HALF,
    MESSAGES,
    assert_uninterrupted,
    count,
    finish,
    halfway_world,
    lineage,
    uninterrupted,
)
from tests.support.readings import ORIGIN, QUICK
from tests.support.world import World


@pytest.fixture
def world():
    return halfway_world()


def gaps(world):
    return world.metric("okaff_state_gaps_total")


def restart(world):
    world.start()
    world.settle()


def test_a_checkpoint_made_during_replay_is_labelled_with_what_it_read(world):
    world.store.files.clear()
    world.start(checkpoint_interval_s=1)
    world.step(6)
    assert world.owned().replaying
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


def test_an_operators_reset_publishes_again_and_retires_the_old_files(world):
    published = list(world.cluster.events)
    world.partition.position = Position(0, "")
    world.start()
    world.settle()
    assert world.cluster.events == published * 2
    assert {name.lineage_id for name in world.store.files} == {lineage(world).id}
    assert gaps(world) == 0


def test_a_reset_past_the_start_is_a_gap(world):
    world.partition.position = Position(20, "")
    world.start()
    world.settle()
    assert (count(world), gaps(world)) == (55, 1)


def test_a_recreated_topic_starts_from_nothing(world):
    world.cluster.topic_id = "new"
    world.cluster.events.clear()
    world.start()
    finish(world)
    assert world.cluster.events == uninterrupted(
        world.partition.records, origin=replace(ORIGIN, topic_id="new")
    )


def test_a_topic_recreated_while_no_worker_ran_is_read_from_its_start(world):
    world.worker.stop()
    world.cluster.recreate(partitions=1)
    world.cluster.partitions[0].append(MESSAGES[:20])
    world.cluster.add_topic("more")
    world.cluster.topics["more"][0].append(MESSAGES[:20])
    world.start(start_from="latest")
    world.settle()
    assert (count(world), gaps(world)) == (10, 1)
    assert [len(p.streams()) for p in world.worker.loaded() if p.id.topic == "more"] == [0]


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
    world = World(config=QUICK, batch_records=10)
    world.partition.append(MESSAGES[:HALF])
    world.start(start_from="latest")
    world.settle()
    finish(world)
    assert count(world) == 65


def test_an_offset_past_the_logs_end_is_reported_and_does_not_hang(world, caplog):
    del world.partition.records[100:]
    world.partition.high = 100
    world.store.files.clear()
    world.start()
    world.settle()
    assert "lies past the log's end" in caplog.text
    assert (count(world), world.partition.position.offset, gaps(world)) == (50, 100, 1)


@pytest.mark.parametrize("offsets_go_too", [False, True])
def test_a_topic_recreated_under_a_running_worker_is_read_from_its_start(
    world, caplog, offsets_go_too
):
    world.start(start_from="latest")
    world.settle()
    world.cluster.topic_id = "new"
    if offsets_go_too:
        world.partition.position = None
    world.cluster.events.clear()
    world.step(20)
    finish(world)
    assert "the topic has been recreated" in caplog.text
    assert gaps(world) == 1
    recreated = replace(ORIGIN, topic_id="new")
    assert world.cluster.events == uninterrupted(world.partition.records, recreated)


def test_with_no_offset_and_only_damaged_files_the_group_is_not_new(world, caplog):
    world.worker.stop()
    world.store.files.update(dict.fromkeys(world.store.files, b"torn"))
    world.partition.append(MESSAGES[HALF:])
    world.partition.position, world.partition.low = None, HALF + 10
    del world.partition.records[: HALF + 10]
    world.start(start_from="latest")
    world.settle()
    assert "no offset and no checkpoint is usable" in caplog.text
    assert (lineage(world).first_offset, world.metric("okaff_state_gaps_total")) == (HALF + 10, 1)


def test_a_change_of_settings_waits_for_a_hung_disk_only_once():
    world = World(partitions=3, config=QUICK)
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


@pytest.mark.parametrize("wiped", [False, True])
def test_a_replay_that_compaction_has_thinned_is_one_gap(world, wiped, caplog):
    if wiped:
        world.store.files.clear()
    del world.partition.records[HALF - 2]
    restart(world)
    assert (count(world), gaps(world)) == (64, 1)
    assert "holds 129 records where the committed one held 130" in caplog.text
    restart(world)
    assert (count(world), gaps(world)) == (64, 0)


def test_compaction_below_the_checkpoint_costs_nothing(world):
    del world.partition.records[:10]
    restart(world)
    assert (count(world), gaps(world)) == (65, 0)


def test_an_earlier_releases_offsets_and_files_are_no_gap_and_later_losses_are(world):
    marker = json.loads(world.partition.position.metadata)
    del marker["tally"]
    world.partition.position = Position(HALF, json.dumps(marker))
    for name, data in world.store.files.items():
        world.store.files[name] = b"".join(encode(replace(decode(data), record_count=None)))
    world.start()
    finish(world)
    assert gaps(world) == 0
    world.store.files.clear()
    restart(world)
    assert (count(world), gaps(world)) == (130, 0)
    world.store.files.clear()
    del world.partition.records[-2]
    restart(world)
    assert (count(world), gaps(world)) == (129, 1)


@pytest.mark.parametrize("running", [False, True])
def test_a_topic_that_gains_an_id_is_the_same_topic(running):
    world = World(config=QUICK, batch_records=10)
    world.cluster.topic_id = ORIGIN.topic
    world.partition.append(MESSAGES[:HALF])
    world.settle()
    earlier = list(world.cluster.events)
    world.partition.low = 10  # so only a checkpoint can give the state
    world.cluster.topic_id = ORIGIN.topic_id
    if not running:
        world.start()
    world.step(40)
    assert ORIGIN.topic_id in {name.topic_id for name in world.store.files}
    finish(world)
    later = [e for e in uninterrupted(world.partition.records) if e.source.offset >= HALF]
    assert world.cluster.events == earlier + later
    assert (count(world), gaps(world)) == (130, 0)


def test_a_broker_that_does_not_know_the_id_changes_nothing(world):
    world.cluster.topic_id = ORIGIN.topic
    world.step(40)
    world.start()
    finish(world)
    assert_uninterrupted(world)
    assert gaps(world) == 0
