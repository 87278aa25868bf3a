"""Estimate the longest pause that is usual in a series of pauses, from five whole numbers.

Short pauses teach nothing, so a burst does no harm. A pause far longer than usual is an outage,
unless another like it follows. What is usual is forgotten once it has stopped happening.
"""

from dataclasses import dataclass

OVERDUE_FACTOR = 3
"""A pause is overdue at so many times the usual one, which bears two lost readings in a row."""

MEMORY_FACTOR = 20
"""A pause is remembered for so many times its length: one of six hours, for five days."""


@dataclass(slots=True)
class IntervalEstimator:
    """Pauses are in any one unit. Checkpoints hold these numbers by name, or in this order."""

    usual: int
    usual_left: int = 0  # until it is forgotten, unless a pause of half its length confirms it
    runner_up: int = 0  # the longest since it was last confirmed, which would take its place
    odd: int = 0  # an overdue pause that has not been repeated
    odd_left: int = 0

    def learn(self, pause: int, least: int) -> None:
        """`least` is where `usual` began, and it never falls below that."""
        if pause > OVERDUE_FACTOR * self.usual:
            if self.odd and OVERDUE_FACTOR * pause >= self.odd:
                self._settle(min(pause, self.odd), least)
            if pause > OVERDUE_FACTOR * self.usual:
                self.odd, self.odd_left = pause, MEMORY_FACTOR * pause
                return
            self.odd = self.odd_left = 0
        if self.odd:
            self.odd_left -= pause
            if self.odd_left <= 0:
                self.odd = self.odd_left = 0
        if 2 * pause >= self.usual:
            self._settle(max(pause, self.usual), least)
        elif self.usual > least:
            self.usual_left, self.runner_up = self.usual_left - pause, max(self.runner_up, pause)
            if self.usual_left <= 0:
                self._settle(max(self.runner_up, least), least)

    def wait(self, length: int, least: int) -> None:
        """Let so long pass with no pause in it."""
        self.odd_left, self.usual_left = max(self.odd_left - length, 0), self.usual_left - length
        if not self.odd_left:
            self.odd = 0
        if self.usual_left <= 0:
            self._settle(max(self.runner_up, least), least)

    def numbers(self) -> tuple[int, int, int, int, int]:
        return self.usual, self.usual_left, self.runner_up, self.odd, self.odd_left

    def _settle(self, usual: int, least: int) -> None:
        self.usual, self.runner_up = usual, 0
        self.usual_left = MEMORY_FACTOR * usual if usual > least else 0
