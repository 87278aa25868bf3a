"""How long a partition has been listening, for judging silence from its records alone.

When a whole partition pauses, the broker or the way to it is more likely at fault than every
sensor at once. So no one tick of the clock counts for more than a third of a stream's limit. That
takes a count for each size of limit, which are called its *scales*.
"""

from dataclasses import dataclass, field

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.pipeline.silence.intervals import PATIENCE
from okaff_service.pipeline.streams.clock import Tick

_LONGEST_STEPS_MS = np.floor(2.0 ** np.arange(0, 36, 0.25))
# A clock that stays behind its own past for so many ticks was wrong then.
_TICKS_BEHIND = 8


def scales_of(limits_ms: Floats) -> Ints:
    """For each limit, the scale with the longest step that is no more than a third of it."""
    return np.maximum(_LONGEST_STEPS_MS.searchsorted(limits_ms / PATIENCE, "right") - 1, 0)


@dataclass
class Uptime:
    newest_ms: int | None = None
    ticks_behind: int = 0
    elapsed_ms: list[float] = field(default_factory=lambda: [0.0] * len(_LONGEST_STEPS_MS))

    def advance(self, ticks: list[Tick]) -> Floats:
        """The counts before these ticks and after each, as (1 + ticks, scales). They never fall."""
        steps_ms = np.array([self._step_ms(tick) for tick in ticks], np.float64)
        counted_ms = np.minimum(steps_ms[:, None], _LONGEST_STEPS_MS)
        elapsed_ms: Floats = np.vstack([self.elapsed_ms, counted_ms]).cumsum(axis=0)
        self.elapsed_ms = elapsed_ms[-1].tolist()
        return elapsed_ms

    def _step_ms(self, tick: Tick) -> int:
        step_ms = tick.now_ms - (tick.before_ms if self.newest_ms is None else self.newest_ms)
        self.ticks_behind = (self.ticks_behind + 1) % _TICKS_BEHIND if step_ms < 0 else 0
        if not self.ticks_behind or self.newest_ms is None:
            self.newest_ms = tick.now_ms
        return max(step_ms, 0)
