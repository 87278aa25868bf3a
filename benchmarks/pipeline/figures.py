"""What a round measured, and the sums over rounds and alarms."""

from collections.abc import Iterable, Sequence
from math import ceil
from typing import NamedTuple

from benchmarks.rig.kafka import Place


class Round(NamedTuple):
    readings: int
    wall_s: float
    cpu_s: float

    @property
    def rate(self) -> float:
        return self.readings / self.wall_s

    @property
    def cpu_us(self) -> float:
        """Processor time for one reading."""
        return 1e6 * self.cpu_s / self.readings


def percentile(values: Sequence[float], percent: int) -> float:
    """The least of the values that so many in a hundred do not exceed."""
    return sorted(values)[ceil(len(values) * percent / 100) - 1]


def changes_found(changes: Sequence[Place], alarms: Iterable[Place]) -> int:
    """Changes with an alarm of their stream after them, and before its next change."""
    by_stream: dict[str, list[int]] = {}
    for change in changes:
        by_stream.setdefault(change.stream, []).append(change.offset)
    found = set()
    for alarm in alarms:
        if earlier := [at for at in by_stream.get(alarm.stream, []) if at <= alarm.offset]:
            found.add((alarm.stream, max(earlier)))
    return len(found)
