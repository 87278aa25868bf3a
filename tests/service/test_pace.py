import gc
from dataclasses import replace

import pytest

from okaff_service.heap import seldom_collecting
from okaff_service.pipeline import Outcome
from okaff_service.runtime.delivery.partition import ActiveBatch
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Fetched
from okaff_service.runtime.delivery.processing.scheduler import (
    BATCHES_PER_S,
    LONGEST_WAIT_S,
    POLL_EVERY_S,
    Scheduler,
)
from okaff_service.runtime.delivery.settings import Limits
from tests.support.world import World


class Paced:
    def __init__(self, commit_interval_s=1.0):
        self.now_s = 0.0
        self.pace = Scheduler(lambda: self.now_s, commit_interval_s, Limits())

    def commits(self, polls, has_events=True):
        """Which of these polls, an eighth of a second apart, are followed by a commit."""
        marks = ""
        for records in polls:
            self.now_s += 0.125
            self.pace.polled({0: records})
            if due := self.pace.commit_is_due(has_events=has_events):
                self.pace.commit_tried()
            marks += "c" if due else "."
        return marks


def test_events_wait_only_while_the_worker_stays_behind():
    paced = Paced()
    assert paced.commits([0, 500, BATCH_RECORDS, BATCH_RECORDS, 500]) == "ccccc"
    assert paced.commits([BATCH_RECORDS - 3] * 13) == "ccc...c...c.."
    assert paced.commits([500, 500]) == "cc"


def test_the_commit_interval_holds_whether_or_not_it_is_behind():
    assert Paced().commits([500] * 10, has_events=False) == "c.......c."
    assert Paced(0.25).commits([BATCH_RECORDS] * 9) == "ccc.c.c.c"


@pytest.mark.parametrize(("worked", "waits"), [(0, 1), (0.25, 0.75), (3, 0)])
def test_work_counts_towards_the_wait_for_records(worked, waits):
    paced = Paced()
    paced.pace.polled({0: 1})
    paced.now_s += worked * POLL_EVERY_S
    assert paced.pace.poll_timeout_s([]) == pytest.approx(waits * POLL_EVERY_S)


def ids(partitions):
    """Copies of one partition count as others."""
    return [p.id if p.id.number == n else n for n, p in enumerate(partitions)]


def turns(paced, partitions, records_each, turn_s):
    """After one poll: the number of each partition that had a turn, and of its records."""
    paced.pace.polled(dict.fromkeys(ids(partitions), records_each))
    for partition in partitions:
        partition.receive(Fetched([(0, 0, b"", b"")] * records_each))
    taken = []
    for partition in paced.pace.turns(partitions):
        paced.now_s += turn_s
        taken.append((partition.id.number, len(partition.waiting_records)))
        partition.waiting = None
    return taken


@pytest.fixture
def partitions():
    world = World(partitions=3)
    world.settle()
    return [replace(partition, scheduled_at=-1) for partition in world.worker.loaded()]


def test_a_busy_worker_polls_between_turns_and_passes_nobody_over(partitions):
    paced = Paced()
    taken = [turns(paced, partitions, 100, turn_s=0.015) for _ in range(5)]
    assert taken == [[(0, 100)], [(1, 200)], [(2, 300)], [(0, 300)], [(1, 300)]]
    assert paced.pace.poll_timeout_s(partitions) == 0


def test_others_join_a_pass_that_is_waiting_however_long_the_first_took(partitions):
    paced, taken = Paced(), []
    paced.pace.polled(dict.fromkeys(ids(partitions), 100))
    for partition in partitions:
        partition.receive(Fetched([(0, 0, b"", b"")] * 100))
    for partition in paced.pace.turns(partitions):
        paced.now_s += 0.015
        partition.batch = ActiveBatch([], iter(()), Outcome(), pooled=True)
        taken.append(partition.id.number)
    assert taken == [0, 1, 2]


def test_a_backlog_gathers_into_ample_batches_until_it_ends(partitions):
    paced, third = Paced(), BATCH_RECORDS // 3
    taken = [turns(paced, partitions, each, 0.015) for each in (*[third] * 4, 10)]
    sizes = [[records for _, records in poll] for poll in taken]
    assert sizes == [[], [], [3 * third] * 3, [], [third + 10] * 3]


def test_an_easy_load_is_taken_whole_but_not_more_often_than_a_poll_lasts(partitions):
    paced = Paced()
    assert turns(paced, partitions, 1, turn_s=0.001) == [(0, 1), (1, 1), (2, 1)]
    assert turns(paced, partitions, 1, turn_s=0.001) == [(0, 1)]
    paced.now_s += paced.pace.poll_timeout_s(partitions)
    assert paced.now_s == pytest.approx(POLL_EVERY_S)
    assert turns(paced, partitions, 1, turn_s=0.001) == [(1, 2), (2, 2)]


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
    paced, fleet = Paced(), [replace(partitions[0]) for _ in range(count)]
    rounds, began_s = [], paced.now_s
    while paced.now_s < began_s + 20:
        paced.now_s += paced.pace.poll_timeout_s(fleet)
        rounds.append(len(turns(paced, fleet, 1, turn_s=0.0005)))
        if paced.now_s > began_s + 1:
            assert paced.now_s - min(p.scheduled_at for p in fleet) < LONGEST_WAIT_S + 0.2
    assert sum(rounds) < 20 * 1.2 * (BATCHES_PER_S + count / LONGEST_WAIT_S)
    assert sum(rounds) / sum(map(bool, rounds)) >= 5
