"""The scheduler keeps the promises of "Turns and commits" in docs/delivery.md."""

import gc
from dataclasses import replace

import numpy as np
import pytest

from okaff_service.heap import seldom_collecting
from okaff_service.pipeline import Outcome
from okaff_service.runtime.delivery.partition import ActiveBatch, FetchState
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched
from okaff_service.runtime.delivery.processing.scheduler import (
    POLL_EVERY_S,
    Scheduler,
)
from okaff_service.runtime.delivery.settings import Limits
from tests.support.world import World

POLL_S = 0.125
# A few of a poll's places may go to notices.
FULL_POLL = BATCH_RECORDS - 3


class Timed:
    def __init__(self, commit_interval_s=1.0):
        self.now_s = 0.0
        self.scheduler = Scheduler(lambda: self.now_s, commit_interval_s, Limits())

    def commit_gaps_s(self, records, for_s, has_events=True):
        """The seconds between commits, while each poll brings so many records."""
        times_s = [self.now_s - min(self.scheduler.since_commit_s(), self.now_s)]
        for _ in range(round(for_s / POLL_S)):
            self.now_s += POLL_S
            self.scheduler.polled({0: records})
            if self.scheduler.commit_is_due(has_events=has_events):
                self.scheduler.commit_tried()
                times_s.append(self.now_s)
        return set(np.diff(times_s))


def test_events_wait_only_once_the_worker_has_been_behind_for_half_a_second():
    timed = Timed()
    assert timed.commit_gaps_s(500, for_s=1) == {POLL_S}
    assert timed.commit_gaps_s(FULL_POLL, for_s=0.5 - POLL_S) == {POLL_S}
    assert timed.commit_gaps_s(FULL_POLL, for_s=3) == {0.5}
    assert timed.commit_gaps_s(500, for_s=1) == {POLL_S}


def test_the_commit_interval_holds_whether_or_not_it_is_behind():
    quiet, behind = Timed(commit_interval_s=1), Timed(commit_interval_s=0.25)
    quiet.scheduler.commit_tried()
    assert quiet.commit_gaps_s(500, for_s=4, has_events=False) == {1}
    assert max(behind.commit_gaps_s(FULL_POLL, for_s=4)) == 0.25


@pytest.mark.parametrize(("worked", "waits"), [(0, 1), (0.25, 0.75), (3, 0)])
def test_work_counts_towards_the_wait_for_records(worked, waits):
    timed = Timed()
    timed.scheduler.polled({0: 1})
    timed.now_s += worked * POLL_EVERY_S
    assert timed.scheduler.poll_timeout_s([]) == pytest.approx(waits * POLL_EVERY_S)


def ids(partitions):
    """Copies of one partition count as others."""
    return [p.id if p.id.number == n else n for n, p in enumerate(partitions)]


def one_round(timed, partitions, records_each, batch_s):
    """After one poll: the number of each partition that worked, and of its records."""
    timed.scheduler.polled(dict.fromkeys(ids(partitions), records_each))
    for partition in partitions:
        partition.receive(Fetched([(0, 0, b"", b"")] * records_each))
    taken = []
    for partition in timed.scheduler.schedule(partitions):
        timed.now_s += batch_s
        taken.append((partition.id.number, len(partition.waiting_records)))
        partition.fetch.waiting = None
    return taken


@pytest.fixture
def partitions():
    world = World(partitions=3)
    world.settle()
    return [
        replace(partition, scheduled_at=-1, fetch=FetchState())
        for partition in world.worker.loaded()
    ]


def test_a_busy_worker_polls_between_batches_and_passes_nobody_over(partitions):
    timed = Timed()
    taken = [one_round(timed, partitions, 100, batch_s=0.015) for _ in range(5)]
    assert all(len(batches) == 1 for batches in taken)
    numbers = [number for [(number, _)] in taken]
    assert all(len(set(numbers[at : at + 3])) == 3 for at in range(3))
    assert timed.scheduler.poll_timeout_s(partitions) == 0


def test_others_join_a_pass_that_is_waiting_however_long_the_first_took(partitions):
    timed, taken = Timed(), []
    timed.scheduler.polled(dict.fromkeys(ids(partitions), 100))
    for partition in partitions:
        partition.receive(Fetched([(0, 0, b"", b"")] * 100))
    for partition in timed.scheduler.schedule(partitions):
        timed.now_s += 0.015
        partition.batch = ActiveBatch([], iter(()), Outcome(), in_shared_pass=True)
        taken.append(partition.id.number)
    assert taken == [0, 1, 2]


def test_a_backlog_gathers_into_ample_batches_until_it_ends(partitions):
    timed, third = Timed(), BATCH_RECORDS // 3
    during = [one_round(timed, partitions, third, 0.015) for _ in range(7)]
    sizes = [records for batches in during for _, records in batches]
    assert BATCH_RECORDS / 2 < min(sizes) <= max(sizes) <= 2 * BATCH_RECORDS
    sizes += [records for _, records in one_round(timed, partitions, 10, 0.015)]
    assert sum(sizes) == 3 * (7 * third + 10)


def test_an_easy_load_is_taken_whole_every_20_ms(partitions):
    timed, taken = Timed(), []
    for _ in range(4):
        began_s = timed.now_s
        taken.append(sorted(one_round(timed, partitions, 500, batch_s=0.001)))
        timed.now_s += timed.scheduler.poll_timeout_s(partitions)
        assert timed.now_s - began_s == pytest.approx(0.02)
    assert taken == [[(0, 500), (1, 500), (2, 500)]] * 4


def test_a_poll_that_ends_early_does_not_give_every_partition_another_batch(partitions):
    timed = Timed()
    assert len(one_round(timed, partitions, 1, batch_s=0.001)) == 3
    assert len(one_round(timed, partitions, 1, batch_s=0.001)) <= 1
    timed.now_s += timed.scheduler.poll_timeout_s(partitions)
    assert [records for _, records in one_round(timed, partitions, 1, batch_s=0.001)] == [2, 2]


def test_the_end_of_the_log_stands_until_more_records_come():
    fetched = Fetched([(0, 0, b"", b"")], end_offset=2)
    fetched.extend(Fetched())
    assert fetched.end_offset == 2
    fetched.extend(Fetched([(2, 0, b"", b"")]))
    assert (len(fetched.records), fetched.end_offset) == (2, None)


def test_a_batch_starts_no_collection_and_the_collector_is_left_as_it_was():
    usual = gc.get_threshold()
    with seldom_collecting():
        gc.collect()
        before = gc.get_stats()
        batch = [[number] for number in range(2 * BATCH_RECORDS)]
        assert (gc.get_stats(), gc.isenabled()) == (before, True)
        del batch
    assert (gc.get_threshold(), gc.get_freeze_count()) == (usual, 0)


@pytest.mark.parametrize("count", [6, 60])
def test_a_trickle_is_taken_seldom_and_side_by_side_and_nobody_waits_long(partitions, count):
    timed, fleet = Timed(), [replace(partitions[0], fetch=FetchState()) for _ in range(count)]
    rounds, began_s = [], timed.now_s
    while timed.now_s < began_s + 20:
        timed.now_s += timed.scheduler.poll_timeout_s(fleet)
        rounds.append(len(one_round(timed, fleet, 1, batch_s=0.0005)))
        if timed.now_s > began_s + 1:
            assert timed.now_s - min(p.scheduled_at for p in fleet) < 2.2
    assert sum(rounds) < 20 * 1.2 * (12 + count / 2)
    assert sum(rounds) / sum(map(bool, rounds)) >= 5
