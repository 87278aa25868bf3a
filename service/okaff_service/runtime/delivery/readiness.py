"""Say why a worker is not ready, and why any of its topics or partitions is not watched."""

from collections.abc import Mapping
from itertools import groupby
from math import inf
from operator import itemgetter

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.committing.committer import Committer
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock, Log
from okaff_service.runtime.delivery.restoring.loader import Loader

STARTING_S = 30.0
"""A new worker is not ready until it has restored all its partitions, or tried for this long.

A rolling restart thus waits out passing faults, such as a transaction that was left open.
"""

_Assigned = Mapping[PartitionId, OwnedPartition | None]


class ReadinessCheck:
    """The worker's thread changes it. Any thread may ask, with a copy of the assignment."""

    def __init__(self, log: Log, loader: Loader, committer: Committer, clock: Clock) -> None:
        self._log = log
        self._loader = loader
        self._committer = committer
        self._clock = clock
        self._starting_until = inf
        self.joined = False
        self.cannot_connect: str | None = None

    def begin_start_up(self) -> None:
        """Only the first assignment counts, so a later one does not prolong the start."""
        self._starting_until = min(self._starting_until, self._clock() + STARTING_S)

    def end_start_up(self) -> None:
        self._starting_until = -inf

    def problem(self, assigned: _Assigned) -> str | None:
        """A partition's own trouble counts only while the worker starts, or if it has no other."""
        stuck = self._stuck(assigned)
        has_no_other = stuck.keys() >= assigned.keys()
        is_starting = self._clock() < self._starting_until
        failures = [self._log.problem(), self.cannot_connect]
        failures += stuck.values() if has_no_other or is_starting else ()
        reasons = next(filter(None, failures), None), self._committer.problem
        if any(reasons):
            return "; ".join(filter(None, reasons))
        if not self.joined:
            return "joining the consumer group"
        # A partition that was created after this worker started does not hold up a rolling restart,
        # since no earlier worker was watching it.
        behind = [key for key, p in assigned.items() if not (p and p.claimed) and key not in stuck]
        behind = sorted(key for key in behind if not self._log.has_appeared(key))
        return f"restoring partitions {_listed(behind, assigned)}" if behind else None

    def troubles(self, assigned: _Assigned) -> list[str]:
        stuck = sorted(self._stuck(assigned).items())
        return [*self._log.unusable_topics(), *(why for _, why in stuck)]

    def _stuck(self, assigned: _Assigned) -> dict[PartitionId, str]:
        paused = {key: why for key, p in assigned.items() if p and (why := p.fetch.stuck_because)}
        return self._loader.failures() | paused


def _listed(partitions: list[PartitionId], assigned: _Assigned) -> str:
    """The topics are named if the worker has several."""
    several = len({key.topic for key in assigned}) > 1
    return ", ".join(
        f"{[key.number for key in keys]}{f' of {topic}' * several}"
        for topic, keys in groupby(partitions, itemgetter(0))
    )
