"""Why commits are failing, kept until what failed has been committed."""

from collections.abc import Iterable

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.commit import CommitResult
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock

_WORDS = {"aborted": "the last commit was refused", "unknown": "the last commit got no answer"}
# Any rebalance may refuse a commit or two, so that is a fault only once it has lasted this long.
_REBALANCE_S = 5.0


class Setback:
    """Any thread may read `reason`.

    A restore is followed by a commit with no events. That it succeeds does not show that the
    fault has passed.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._failing_since = 0.0
        self.reason: str | None = None
        self._owed: dict[PartitionId, int] = {}  # the offsets that could not be committed

    def commit_ended(self, result: CommitResult, moved: list[OwnedPartition]) -> None:
        if result.outcome == "committed":
            self.forget(p.id for p in moved if p.next_offset >= self._goal(p))
            return
        if not self._owed:
            self._failing_since = self._clock()
        self._owed |= {p.id: max(p.next_offset, self._goal(p)) for p in moved}
        is_routine = result.outcome == "aborted" and result.refusal and result.refusal.rebalancing
        if not is_routine or self._clock() - self._failing_since >= _REBALANCE_S:
            self.reason = f"{_WORDS[result.outcome]}: {result.reason}"

    def forget(self, partitions: Iterable[PartitionId]) -> None:
        for key in partitions:
            self._owed.pop(key, None)
        if not self._owed:
            self.reason = None

    def _goal(self, partition: OwnedPartition) -> int:
        """A log that has been recreated or cut may never reach the offset."""
        return min(self._owed.get(partition.id, 0), partition.end_offset)
