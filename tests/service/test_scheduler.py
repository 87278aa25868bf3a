"""The worker keeps the promises of "Batches and commits" in docs/delivery.md."""

import gc
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

from okaff_service.heap import seldom_collecting
from okaff_service.runtime.delivery.committing.committer import Committer
from okaff_service.runtime.delivery.partition import FetchState
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched
from okaff_service.runtime.delivery.processing.scheduler import Scheduler
from okaff_service.runtime.delivery.settings import DeliverySettings, Limits
from tests.support.world import World

POLL_S = 0.125
# A few of a poll's places may go to notices.
FULL_POLL = BATCH_RECORDS - 3


class Timed:
    """A scheduler and a committer, over partitions whose batches only take time."""

    def __init__(self, partitions=1, commit_interval_s=1.0):
        world = World()
        world.settle()
        self.fleet = [replace(world.owned(), fetch=FetchState()) for _ in range(partitions)]
        self.now_s = self._fed_until_s = self._committed_at_s = 100.0
        self.scheduler = Scheduler(lambda: self.now_s, Limits())
        settings = DeliverySettings(commit_interval_s=commit_interval_s)
        self._committer = Committer(Mock(clock=lambda: self.now_s), settings, "", Mock())
        self._committer.commit(self.fleet)

    def commit_gaps_s(self, records, for_s, has_events=True):
        """The seconds between commits, while each poll brings so many records."""
        gaps_s, (partition,) = set(), self.fleet
        for _ in range(round(for_s / POLL_S)):
            self.now_s += POLL_S
            self.scheduler.polled(records)
            partition.next_offset += records
            partition.pending += [Mock()] * has_events
            partition.episodes = Mock(is_overdue=lambda *_: False)
            if self._committer.is_due(self.fleet, awaited=False, behind=self.scheduler.is_behind()):
                self._committer.commit(self.fleet)
                gaps_s.add(self.now_s - self._committed_at_s)
                self._committed_at_s = self.now_s
        return gaps_s

    def step(self, records_each, batch_s, value=b""):
        """After one poll: by number, the records of each partition that worked."""
        self.scheduler.polled(records_each * len(self.fleet))
        for partition in self.fleet if records_each else ():
            partition.receive(Fetched([(0, 0, b"", value)] * records_each))
        taken, numbers = {}, {id(partition): n for n, partition in enumerate(self.fleet)}
        for partition in self.scheduler.schedule(self.fleet):
            self.now_s += batch_s
            taken[numbers[id(partition)]] = len(partition.waiting_records)
            partition.fetch.waiting = None
        return taken

    def rounds(self, records_per_s, for_s, batch_s=0.0005):
        """The time and the batches of each round, while each partition gets a steady load."""
        found, until_s = [], self.now_s + for_s
        while self.now_s < until_s:
            self.now_s += self.scheduler.poll_timeout_s(self.fleet)
            records = int(self.now_s * records_per_s) - int(self._fed_until_s * records_per_s)
            self._fed_until_s = polled_at_s = self.now_s
            if taken := self.step(records, batch_s):
                found.append((polled_at_s, taken))
        return zip(*found, strict=True)


def test_events_wait_only_once_the_worker_has_been_behind_for_half_a_second():
    timed = Timed()
    assert timed.commit_gaps_s(500, for_s=1) == {POLL_S}
    assert timed.commit_gaps_s(FULL_POLL, for_s=0.5 - POLL_S) == {POLL_S}
    assert timed.commit_gaps_s(FULL_POLL, for_s=3) == {0.5}
    assert timed.commit_gaps_s(500, for_s=1) == {POLL_S}


def test_the_commit_interval_holds_whether_or_not_it_is_behind():
    quiet, behind = Timed(commit_interval_s=1), Timed(commit_interval_s=0.25)
    assert quiet.commit_gaps_s(500, for_s=4, has_events=False) == {1}
    assert max(behind.commit_gaps_s(FULL_POLL, for_s=4)) == 0.25


@pytest.mark.parametrize(("worked", "waits"), [(0, 1), (0.25, 0.75), (3, 0)])
def test_work_counts_towards_the_wait_for_records(worked, waits):
    timed = Timed()
    timed.scheduler.polled(1)
    timed.now_s += worked * 0.02
    assert timed.scheduler.poll_timeout_s([]) == pytest.approx(waits * 0.02)


def test_a_busy_worker_polls_between_batches_and_passes_nobody_over():
    timed = Timed(partitions=3)
    timed.now_s += 1
    taken = [list(timed.step(100, batch_s=0.5)) for _ in range(5)]
    assert taken == [[0], [1], [2], [0], [1]]
    assert timed.scheduler.poll_timeout_s(timed.fleet) == 0


def test_a_round_that_runs_out_of_time_is_finished_before_the_next_begins():
    timed = Timed(partitions=60)
    timed.now_s += 2
    first, second, third = (timed.step(1, batch_s=1 / 64) for _ in range(3))
    assert (list(first), list(second), third) == (list(range(32)), list(range(32, 60)), {})


def test_a_backlog_is_taken_at_once_and_in_whole_polls():
    timed, third = Timed(partitions=3), BATCH_RECORDS // 3
    timed.now_s += 0.02
    assert [timed.step(third, 0.015) for _ in range(7)] == [dict.fromkeys(range(3), third)] * 7


def test_large_records_are_taken_before_they_outgrow_their_room():
    timed = Timed(partitions=3)
    taken = [timed.step(1, batch_s=0, value=bytes(1 << 20)) for _ in range(10)]
    assert [batches for batches in taken if batches] == [dict.fromkeys(range(3), 8)]


def test_an_easy_load_is_taken_whole_every_20_ms():
    times_s, rounds = Timed(partitions=3).rounds(25_000, for_s=1, batch_s=0.001)
    assert np.diff(times_s) == pytest.approx(0.02)
    assert all(list(batches) == [0, 1, 2] for batches in rounds)


def test_a_poll_that_ends_early_does_not_give_every_partition_another_batch():
    timed = Timed(partitions=3)
    timed.now_s += 1
    assert len(timed.step(1, batch_s=0.001)) == 3
    assert timed.step(1, batch_s=0.001) == {}
    timed.now_s += 0.25
    assert timed.step(1, batch_s=0.001) == dict.fromkeys(range(3), 2)


@pytest.mark.parametrize(("count", "every_s"), [(6, 0.4), (60, 2)])
def test_a_trickle_is_taken_seldom_and_side_by_side_and_nobody_waits_long(count, every_s):
    times_s, rounds = Timed(count).rounds(1_000 / count, for_s=20)
    assert np.diff(times_s) == pytest.approx(every_s, rel=0.05)
    assert {len(batches) for batches in rounds} == {count}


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
