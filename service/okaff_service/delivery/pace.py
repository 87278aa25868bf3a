"""How long to wait for records, and how soon to commit.

A batch and a commit each have a fixed cost. A worker that keeps up pays them often, so that alarms
are prompt. One that is behind pays them seldom, since its alarms are waiting on the backlog.
"""

from math import inf

from okaff_service.delivery.ports import BATCH_RECORDS, Clock

# Records gather for this long, and the work on the batch before them counts towards it.
POLL_EVERY_S = 0.02
# After so long with every poll full, events are committed only this often.
BEHIND_AFTER_S = 0.5
# A few of a poll's places go to notices, such as the end of a partition.
_FULL_RECORDS = 0.99 * BATCH_RECORDS


class Pace:
    def __init__(self, clock: Clock, commit_interval_s: float) -> None:
        self._clock = clock
        self._commit_interval_s = commit_interval_s
        self._polled_at = self._caught_up_at = clock()
        self._commit_tried_at = -inf

    def poll_timeout_s(self) -> float:
        return max(self._polled_at + POLL_EVERY_S - self._clock(), 0)

    def polled(self, records: int) -> None:
        self._polled_at = self._clock()
        if records < _FULL_RECORDS:
            self._caught_up_at = self._polled_at

    def commit_tried(self) -> None:
        self._commit_tried_at = self._clock()

    def since_commit_s(self) -> float:
        return self._clock() - self._commit_tried_at

    def commit_is_due(self, *, has_events: bool) -> bool:
        wait_s = self._commit_interval_s
        if has_events:
            behind = self._polled_at - self._caught_up_at >= BEHIND_AFTER_S
            wait_s = min(wait_s, BEHIND_AFTER_S) if behind else 0
        return self.since_commit_s() >= wait_s
