"""Learns the longest pause that is usual in a series of pauses, from five whole numbers.

Short pauses teach nothing, so a burst does no harm. A pause far longer than usual is an outage,
unless another like it follows. What is usual is forgotten once it has stopped happening.
"""

from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Flags, Ints

# A pause is overdue at so many times the usual one, so two lost readings in a row are borne.
PATIENCE = 3
# A pause is remembered for so many times its length: one of six hours, for five days.
MEMORY = 20


@dataclass(slots=True)
class Rhythm:
    usual: int
    usual_left: int = 0  # until it is forgotten, unless a pause of half its length bears it out
    runner_up: int = 0  # the longest since then, which would take its place
    odd: int = 0  # an overdue pause that has not been repeated
    odd_left: int = 0

    def learn(self, pause: int, least: int) -> None:
        """`least` is where `usual` began, and it never falls below that."""
        if pause > PATIENCE * self.usual:
            if self.odd and PATIENCE * pause >= self.odd:
                self._settle(min(pause, self.odd), least)
            if pause > PATIENCE * self.usual:
                self.odd, self.odd_left = pause, MEMORY * pause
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
        self.usual_left = MEMORY * usual if usual > least else 0


def learn_each(numbers: Ints, pauses: Ints, least: int) -> None:
    """`Rhythm.learn` for many at once. `numbers` is (5, n), and a pause of 0 is none."""
    usual, left, runner_up, odd, odd_left = numbers

    def settle(where: Flags, on: Ints) -> None:
        np.copyto(usual, on, where=where)
        np.copyto(left, MEMORY * on * (on > least), where=where)
        runner_up[where] = 0

    usable = pauses > 0
    if (overdue := pauses > PATIENCE * usual).any():
        settle(overdue & (odd > 0) & (PATIENCE * pauses >= odd), np.minimum(pauses, odd))
        still = overdue & (pauses > PATIENCE * usual)
        np.copyto(odd, pauses * still, where=overdue)
        np.copyto(odd_left, MEMORY * odd, where=overdue)
        usable &= ~still
    remembered = usable & (odd > 0)
    odd_left -= pauses * remembered
    forgotten = remembered & (odd_left <= 0)
    odd[forgotten] = odd_left[forgotten] = 0

    borne_out = usable & (2 * pauses >= usual)
    fading = usable & ~borne_out & (usual > least)
    left -= pauses * fading
    np.maximum(runner_up, pauses * fading, out=runner_up)
    faded = fading & (left <= 0)
    settle(
        borne_out | faded, np.where(faded, np.maximum(runner_up, least), np.maximum(pauses, usual))
    )
