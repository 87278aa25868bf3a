"""Finds a channel that has gone silent in a stream that goes on, as when a probe sends null.

Gaps are counted in the stream's readings. Each channel learns how long its own usually are, so
one that is sent now and then is left in peace.
"""

from dataclasses import dataclass, field
from math import isnan
from typing import Self

from okaff_service.pipeline.silence.intervals import PATIENCE, Rhythm

_LEAST_GAP = 5
# A field that comes with a fault and goes with it is no probe. So a channel must have had so many
# values, in half of its stream's readings; or else many more.
_VALUES_TO_MISS = 30
_VALUES_TO_MISS_A_RARE_ONE = 1_000

# By channel, as `Gaps.saved` gives them. Only those that came late or have been absent are here.
SavedGaps = dict[str, list[int]]


@dataclass(slots=True)
class Gaps:
    missed: int = 0  # the stream's readings that lacked it, the present gap apart
    back_at: int = 0  # the stream's count of readings when the last gap ended
    length: int = 0  # of the present gap
    began_ms: int = 0  # the time of its first reading, or 0 if that had none
    rhythm: Rhythm = field(default_factory=lambda: Rhythm(_LEAST_GAP))

    @classmethod
    def loaded(cls, saved: list[int] | None) -> Self:
        return cls(saved[0], saved[1], saved[2], saved[3], Rhythm(*saved[4:])) if saved else cls()

    def saved(self) -> list[int]:
        return [self.missed, self.back_at, self.length, self.began_ms, *self.rhythm.numbers()]

    def absent(self, count: int, time_ms: float) -> bool:
        """Whether it is overdue. `count` is how many readings its stream had before this one."""
        if not self.length:
            self.began_ms = 0 if isnan(time_ms) else int(time_ms)
            self.rhythm.wait(count - self.back_at, _LEAST_GAP)
        began = count - self.length
        self.length += 1
        values = began - self.missed
        known = values >= max(_VALUES_TO_MISS, min(began / 2, _VALUES_TO_MISS_A_RARE_ONE))
        return known and self.length > PATIENCE * self.rhythm.usual

    def present(self, count: int) -> None:
        if self.length:
            self.rhythm.learn(self.length, _LEAST_GAP)
            self.missed, self.back_at, self.length = self.missed + self.length, count, 0
