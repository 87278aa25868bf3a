"""An exception in the detector costs the stream that caused it, and no other."""

import json
from dataclasses import replace
from unittest.mock import patch

import pytest

from okaff_core import Bank
from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.bugs import POISON, detector_bug
from tests.support.readings import ORIGIN, as_records, plant_messages, uninterrupted
from tests.support.world import World

VICTIM = "line 2/pump"
OFFSET = 5 * 330 + 2


@pytest.fixture(autouse=True)
def bug():
    with detector_bug():
        yield


def poisoned(offset=OFFSET):
    messages = plant_messages(streams=5, length=900)
    key, value = messages[offset]
    messages[offset] = key, json.dumps(json.loads(value) | {"flow": POISON}).encode()
    return messages


def alarms_of_others(events):
    return [event for event in events if isinstance(event, AlarmEvent) and event.stream != VICTIM]


@pytest.mark.parametrize("offset", [2, OFFSET])
@pytest.mark.mostly_long
def test_the_record_is_rejected_and_other_streams_get_the_same_results(offset):
    healthy, processor = (PartitionProcessor(ORIGIN, PipelineConfig()) for _ in range(2))
    expected = healthy.process(as_records(plant_messages(streams=5, length=900))).events
    events = processor.process(as_records(poisoned(offset))).events

    (reject,) = (event for event in events if isinstance(event, RejectEvent))
    assert (reject.cause, reject.source.offset) == ("detector_failed", offset)
    assert VICTIM in reject.detail
    assert reject.detail.endswith("ZeroDivisionError: injected")
    assert alarms_of_others(events) == alarms_of_others(expected) != []
    states, healthy_states = (state_of(each)["banks"] for each in (processor, healthy))
    assert states.pop(VICTIM).count == healthy_states.pop(VICTIM).count
    assert states == healthy_states


def test_the_stream_warms_up_again_and_is_watched_after_that():
    records, processor = as_records(poisoned()), PartitionProcessor(ORIGIN, PipelineConfig())
    processor.process(records[: OFFSET + 1])
    state = processor.streams.bank_of(VICTIM).state(VICTIM)
    assert (state.status, state.warmup_seen, state.count) == ("warming", 0, 331)
    later = processor.process(records[OFFSET + 1 :]).events
    assert any(alarm.stream == VICTIM and alarm.index >= 814 for alarm in later)


def test_a_call_that_is_taken_back_leaves_no_trace_of_what_it_withheld():
    messages = poisoned()
    outcome = PartitionProcessor(ORIGIN, PipelineConfig()).process(
        as_records([messages[0], *messages])
    )
    assert [trace.offset for trace in outcome.withheld if trace.why == "copy"] == [1]


@pytest.mark.long
def test_any_batch_split_and_any_save_agree():
    records, whole = as_records(poisoned()), PartitionProcessor(ORIGIN, PipelineConfig())
    expected = whole.process(records).events
    processor, events = in_pieces(records, PipelineConfig(), seed=0)
    assert (events, state_of(processor)) == (expected, state_of(whole))


def test_running_out_of_memory_is_blamed_on_no_stream():
    with patch.object(Bank, "update", side_effect=MemoryError), pytest.raises(MemoryError):
        uninterrupted(as_records(plant_messages(length=1)))


@pytest.mark.long
def test_a_worker_goes_on_and_a_replay_agrees(caplog):
    world, messages = World(), poisoned()
    world.partition.append(messages[:3_000])
    world.settle()
    assert world.metric("okaff_rejects_total", cause="detector_failed") == 1
    assert world.metric("okaff_state_gaps_total") == 0
    assert "Traceback" in caplog.text

    world.store.files.clear()
    world.start()
    world.partition.append(messages[3_000:])
    world.settle()
    assert world.metric("okaff_rejects_total", cause="detector_failed") == 0
    assert world.cluster.events == uninterrupted(as_records(messages))


@pytest.mark.long
def test_a_pass_that_fails_in_place_costs_the_other_partitions_only_a_restore(caplog):
    world, parts = World(2), [poisoned(), plant_messages(streams=5, length=900, seed=1)]
    for start, end in ((0, 1_000), (1_000, 3_000)):
        for partition, messages in zip(world.cluster.partitions, parts, strict=True):
            partition.append(messages[start:end])
        world.now_s += 10
        world.settle()
    assert caplog.text.count("the detector failed, so it is restored") == 2
    assert world.metric("okaff_state_gaps_total") == 0
    for number, partition in enumerate(world.cluster.partitions):
        own = [event for event in world.cluster.events if event.source.partition == number]
        assert own == uninterrupted(partition.records, origin=replace(ORIGIN, partition=number))


def test_a_stream_that_is_evicted_within_its_batch_is_rejected_all_the_same():
    records = as_records([(b"a", b"%r" % POISON), (b"b", b"1"), (b"c", b"1")])
    config = config_from(max_partition_channels=1)
    _, events = in_pieces(records, config, seed=0, sizes=[1])
    assert uninterrupted(records, config) == events
    assert [event.cause for event in events] == ["detector_failed"]
