"""A turn is bounded, partitions take fair turns, and neither changes a result."""

import json
import tracemalloc
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from okaff_core import Bank
from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.decoder import MOST_VALUES
from okaff_service.pipeline import Outcome, PartitionProcessor, rows
from okaff_service.pipeline.routing import VALUES_QUEUED
from okaff_service.pipeline.rows import READINGS_OF_A_STREAM_A_PIECE
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.view import StreamsView
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import BATCH_RECORDS
from okaff_service.runtime.delivery.processing.runner import SharedPass
from okaff_service.runtime.delivery.settings import Limits
from tests.service.processing import config_from, state_of
from tests.support.readings import ORIGIN, QUICK, as_records, plant_messages, uninterrupted
from tests.support.world import World

# With no time, a turn is one piece of work.
HURRIED = Limits(work_s=0, batch_bytes=2_000, waiting_bytes=20_000, small_backlog_bytes=0)
# One message, and a change of channels in each of its readings.
COSTLY = b"gateway", b"\n".join(b"m f%d=1" % number for number in range(40))


def wide(channels):
    return b"k", json.dumps({f"c{number}": 1 for number in range(channels)}).encode()


@pytest.mark.parametrize(
    ("most_bytes", "taken"), [(1, 1), (1_999, 1), (3_000, 3), (600_500, 600), (None, 1_000)]
)
def test_a_batch_ends_at_its_bytes_and_has_one_record_at_least(most_bytes, taken):
    records = as_records([(b"k", b"1".ljust(1_000))] * 1_000)
    assert PartitionProcessor(ORIGIN, QUICK).decode(records, most_bytes).records == taken


@pytest.mark.parametrize("split", [False, True])
def test_a_batch_ends_at_its_readings(split):
    processor = PartitionProcessor(ORIGIN, config_from(split_channels=split))
    decoded = processor.decode(as_records([wide(1_000)] * 12_000), most_bytes=2**40)
    assert decoded.records == len(decoded.singles)
    assert 1_000 * decoded.records <= (0.2 if split else 1.2) * MOST_VALUES


@pytest.fixture
def calls(monkeypatch):
    """The keys and the number of values of each call of a bank."""
    seen, honest = [], Bank.update

    def update(bank, keys, values, **others):
        seen.append((keys, values.size))
        return honest(bank, keys, values, **others)

    monkeypatch.setattr(Bank, "update", update)
    return seen


@pytest.mark.parametrize(
    "lines",
    [
        [b"m a=%d" % (n % 7) for n in range(4_500)],
        [b"m,id=%d a=%d" % (n % 2_500, n % 7) for n in range(22_500)],
        [b"m " + b",".join(b"c%d=1" % n for n in range(2_000)), *[b"m c0=1"] * 600],
    ],
    ids=["one stream", "many streams", "few bytes for many values"],
)
@pytest.mark.long
def test_one_message_is_worked_in_bounded_pieces_with_the_same_result(lines, calls, monkeypatch):
    monkeypatch.setattr(rows, "QUIET_READINGS_A_PIECE", READINGS_OF_A_STREAM_A_PIECE)
    records, outcome = as_records([(None, b"\n".join(lines))]), Outcome()
    processor = PartitionProcessor(ORIGIN, QUICK)
    view, pieces = processor.view(), 0
    for _ in processor.work(records, processor.decode(records), outcome):
        assert len(calls) == pieces
        pieces += 1
        shown = {key for figures in view.figures(Watermark()) for key in figures.overview.keys}
        assert shown == {stream for stream in view.ids() if stream in view}
    assert pieces >= 3
    for keys, values in calls:
        assert keys.count(keys[0]) <= READINGS_OF_A_STREAM_A_PIECE
        assert values <= VALUES_QUEUED

    apart = PartitionProcessor(ORIGIN, QUICK)
    parts = [b"\n".join(lines[at : at + 200]) for at in range(0, len(lines), 200)]
    events = [e for part in parts for e in apart.process([(*records[0][:3], part)]).events]
    assert [(e.stream, e.index) for e in events] == [(e.stream, e.index) for e in outcome.events]
    assert state_of(apart)["banks"] == state_of(processor)["banks"]


@pytest.mark.parametrize("stepping", [range(0), range(600), range(400, 600), range(0, 600, 2)])
@pytest.mark.long
def test_a_storm_is_cut_into_pieces_and_a_quiet_fleet_hardly_at_all(stepping, calls, monkeypatch):
    monkeypatch.setattr(rows, "ALARMS_A_PIECE", 120)
    random, processor = Random(0), PartitionProcessor(ORIGIN, config_from())
    records = as_records(
        (b"%d" % n, b"%f" % random.gauss(30 * (tick >= 200 and n in stepping), 1))
        for tick in range(215)
        for n in range(600)
    )
    processor.process(records[: 200 * 600])
    calls.clear()
    alarmed = {alarm.stream for alarm in processor.process(records[200 * 600 :]).events}
    assert alarmed >= set(map(str, stepping))
    assert all(len(alarmed.intersection(keys)) <= 120 for keys, _ in calls)
    assert stepping or len(calls) == 2


@pytest.mark.parametrize(("alarms", "longest"), [(0, 10_000), (9, 2_000)])
def test_only_a_quiet_stream_is_taken_in_long_runs(alarms, longest):
    numbers, zeros = np.arange(15_000), np.zeros(15_000, np.int64)
    whole, taken = rows.Rows(["s"] * 15_000, zeros, zeros[:, None], numbers, zeros, zeros), []
    for piece in whole.pieces(zeros, lambda: alarms * len(taken)):
        taken.append(piece.records)
    assert len(taken[0]) <= 2_000
    assert max(map(len, taken)) == longest
    assert len(taken) <= 2 + 15_000 // longest
    assert np.array_equal(np.concatenate(taken), numbers)


def hurried_world(partitions, **limits):
    world = World(partitions, QUICK, limits=replace(HURRIED, **limits))
    world.settle()
    return world


def test_alarms_of_another_partition_arrive_in_the_middle_of_a_costly_message():
    world, plant = hurried_world(2), plant_messages(streams=1, length=40, period=30)
    world.partition.append([COSTLY])
    world.step(4)
    world.cluster.partitions[1].append(plant)
    world.step(20)
    assert world.owned(0).batch is not None
    expected = uninterrupted(as_records(plant), QUICK, replace(ORIGIN, partition=1))
    assert world.cluster.events == expected != []


def test_a_stop_in_the_middle_of_a_message_saves_none_of_it_and_the_next_owner_agrees():
    world, plant = hurried_world(1), plant_messages(streams=1, length=80, period=30)
    world.partition.append(plant[:40])
    world.settle()
    world.partition.append([COSTLY, *plant[40:]])
    world.step(20)
    assert world.owned().batch is not None
    world.worker.stop()
    assert world.partition.position.offset == 40
    assert all(name.next_offset <= 40 for name in world.store.files)

    world.start()
    world.settle()
    whole = PartitionProcessor(ORIGIN, QUICK)
    assert world.cluster.events == whole.process(world.partition.records).events
    assert state_of(world.owned().processor) == state_of(whole)


def test_a_backlog_waits_in_the_log_and_is_committed_and_saved_on_the_way():
    world = hurried_world(1)
    world.partition.append(plant_messages(streams=2, length=800))
    for _ in range(60):
        world.step()
        assert world.owned().waiting_bytes() <= HURRIED.waiting_bytes
    assert 0 < max(name.next_offset for name in world.store.files) < world.partition.high
    world.settle()
    assert world.cluster.events == uninterrupted(world.partition.records, QUICK)


def test_few_batches_are_unfinished_at_once_and_each_partition_gets_its_turn():
    world = hurried_world(5)
    for partition in world.cluster.partitions:
        partition.append(plant_messages(streams=1, length=1_000))
    for _ in range(100):
        world.step()
        assert sum(p.batch is not None for p in world.worker.loaded()) <= HURRIED.unfinished_batches
    read = [partition.next_offset for partition in world.worker.loaded()]
    assert min(read) >= max(read) / 2 > 0


@pytest.mark.long
def test_a_partition_that_leaves_more_than_a_poll_is_not_fetched_until_it_has_caught_up():
    world = hurried_world(1, batch_bytes=5_000, waiting_bytes=Limits().waiting_bytes)
    world.batch_records = BATCH_RECORDS
    world.partition.append([(b"k", b"1")] * 4 * BATCH_RECORDS)
    for _ in range(4):
        world.step()
        assert len(world.owned().waiting_records) <= 2 * BATCH_RECORDS
    world.settle()
    assert world.metric("okaff_readings_total") == 4 * BATCH_RECORDS


def test_long_field_names_are_not_remembered_without_limit():
    decoder = Decoder(DecodingSettings())
    tracemalloc.start()
    try:
        for number in range(100):
            decoder.decode(b"k", b'{"a": 1, "%s%d.id": 1}' % (b"x" * 900_000, number), 0)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


def test_small_batches_share_a_call_and_each_partition_has_its_own_results(calls):
    world = World(4, QUICK)
    world.settle()
    for seed, partition in enumerate(world.cluster.partitions):
        partition.append(plant_messages(streams=1, length=90, period=30, seed=seed))
    world.settle()
    assert [size for _, size in calls] == [4 * 90]
    for number, partition in enumerate(world.cluster.partitions):
        own = [event for event in world.cluster.events if event.source.partition == number]
        assert (
            own == uninterrupted(partition.records, QUICK, replace(ORIGIN, partition=number)) != []
        )


def test_open_episodes_keep_up_though_every_timed_commit_falls_within_a_batch(monkeypatch):
    world = World(batch_records=1_000, limits=Limits(batch_bytes=1_000))
    world.start(checkpoint_interval_s=1e6)
    world.settle()
    advance, listed, posted_at = OwnedPartition.advance, StreamsView.decided_episodes, []

    def slowly(partition, begun):
        world.now_s += 0.11  # every second turn then ends within a batch, with a commit due
        advance(partition, begun)

    def post(streams):
        posted_at.append(world.now_s)
        return listed(streams)

    monkeypatch.setattr(OwnedPartition, "advance", slowly)
    monkeypatch.setattr(StreamsView, "decided_episodes", post)
    monkeypatch.setattr(
        SharedPass, "add", lambda *_: False
    )  # as for batches too large to share a pass
    world.partition.append(plant_messages(streams=1, length=1_000, period=1_000))
    began_at = world.now_s
    while world.owned().next_offset < 1_000:
        world.now_s += 0.02
        world.worker.step()
    assert np.diff([began_at, *posted_at, world.now_s]).max() < 2
