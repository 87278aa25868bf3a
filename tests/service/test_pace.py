import gc

import pytest

from okaff_service.delivery.pace import POLL_EVERY_S, Pace
from okaff_service.delivery.ports import BATCH_RECORDS
from okaff_service.heap import seldom_collecting


class Paced:
    def __init__(self, commit_interval_s=1.0):
        self.now_s = 0.0
        self.pace = Pace(lambda: self.now_s, commit_interval_s)

    def commits(self, polls, has_events=True):
        """Which of these polls, an eighth of a second apart, are followed by a commit."""
        marks = ""
        for records in polls:
            self.now_s += 0.125
            self.pace.polled(records)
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
    paced.pace.polled(1)
    paced.now_s += worked * POLL_EVERY_S
    assert paced.pace.poll_timeout_s() == pytest.approx(waits * POLL_EVERY_S)


def test_a_batch_starts_no_collection_and_the_collector_is_left_as_it_was():
    usual = gc.get_threshold()
    with seldom_collecting():
        gc.collect()
        before = gc.get_stats()
        batch = [[number] for number in range(2 * BATCH_RECORDS)]
        assert (gc.get_stats(), gc.isenabled()) == (before, True)
        del batch
    assert (gc.get_threshold(), gc.get_freeze_count()) == (usual, 0)
