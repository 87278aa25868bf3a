from concurrent.futures import Future

from okaff_service.runtime.background import PeriodicTask


class Driven:
    """A task with an interval of 10 s, whose calls end when the test says so."""

    def __init__(self):
        self.now_s, self.calls = 0.0, []
        self.task = PeriodicTask(10, lambda: self.now_s)

    def calls_by(self, now_s):
        self.now_s = now_s
        self.task.start_if_due(self._start)
        return len(self.calls)

    def _start(self):
        self.calls.append(Future())
        return self.calls[-1]


def test_calls_start_an_interval_apart_and_each_outcome_is_given_once():
    driven = Driven()
    assert (driven.calls_by(0), driven.task.take_finished()) == (1, None)
    driven.calls[0].set_exception(OSError("no answer"))
    assert isinstance(driven.task.take_finished().exception(), OSError)
    assert driven.task.take_finished() is None
    assert [driven.calls_by(9), driven.calls_by(10)] == [1, 2]


def test_no_call_starts_until_the_last_has_ended_and_been_taken():
    driven = Driven()
    assert [driven.calls_by(0), driven.calls_by(100)] == [1, 1]
    driven.calls[0].set_result(7)
    assert driven.calls_by(200) == 1
    assert driven.task.take_finished().result() == 7
    assert driven.calls_by(200) == 2


def test_postponing_drops_the_running_call_and_waits_a_whole_interval():
    driven = Driven()
    assert [driven.calls_by(0), driven.calls_by(8)] == [1, 1]
    driven.task.postpone()
    driven.calls[0].set_result("stale")
    assert driven.task.take_finished() is None
    assert [driven.calls_by(17), driven.calls_by(18)] == [1, 2]
