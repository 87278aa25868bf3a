"""The paper's simulation: a burn-in, 100 more readings of N(0, I), and then the change."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.paper.estimates import Estimate
from benchmarks.quality.signals import STANDARD_NORMAL, Draw, feed
from okaff_core import Bank, Config
from okaff_core.arrays import Floats

Rng = np.random.Generator

BEFORE_CHANGE = 100
AFTER_CHANGE = 1_000
LONGEST_QUIET_RUN = 20_000
_CHUNK = 32


def run_lengths(bank: Bank, draw: Draw, most: int, rng: Rng) -> Floats:
    """How many more readings each stream takes to alarm; infinite if `most` are too few.

    A stream that alarms leaves the bank.
    """
    overview = bank.overview()
    starts = dict(zip(overview.keys, overview.count.tolist(), strict=True))
    lengths = dict.fromkeys(starts, np.inf)
    for taken in range(0, most, _CHUNK):
        if not len(bank):
            break
        readings = draw(rng, (min(_CHUNK, most - taken), len(bank), bank.dim))
        alarms = feed(bank, bank.keys(), readings)
        lengths.update((a.key, a.index - starts[a.key] + 1) for a in reversed(alarms))
        bank.remove(alarm.key for alarm in alarms)
    return np.array(list(lengths.values()), dtype=float)


@dataclass(frozen=True)
class Outcomes:
    """Each bank's delays, from 1 for the first changed reading.

    A miss is infinite. A run that alarmed before the change is left out.
    """

    delays: list[Floats]
    streams: int

    def delay_of_successes(self) -> Estimate:
        return Estimate.of([own[np.isfinite(own)] for own in self.delays])

    def delay_with_misses(self) -> Estimate:
        return Estimate.of([own.clip(max=AFTER_CHANGE) for own in self.delays])

    def successes(self) -> Estimate:
        return self._share([int(np.isfinite(own).sum()) for own in self.delays])

    def false_alarms(self) -> Estimate:
        return self._share([self.streams - len(own) for own in self.delays])

    def failures(self) -> Estimate:
        return self._share([int(np.isinf(own).sum()) for own in self.delays])

    def _share(self, counts: list[int]) -> Estimate:
        return Estimate.of([np.arange(self.streams) < count for count in counts])


@dataclass(frozen=True)
class Experiment:
    """The paper draws frequencies for every run. Here each bank of `streams` runs draws its own.

    The banks' seeds count up from the config's.
    """

    dim: int
    config: Config
    banks: int
    streams: int

    def redrawn(self, rng: Rng) -> "Experiment":
        return replace(self, config=replace(self.config, seed=int(rng.integers(2**62))))

    def quiet_runs(self, rng: Rng) -> list[Floats]:
        """Each bank's run lengths with no change, counted from the end of the burn-in."""
        return [
            run_lengths(bank, STANDARD_NORMAL, LONGEST_QUIET_RUN, rng).clip(max=LONGEST_QUIET_RUN)
            for bank in self._burnt_in(rng)
        ]

    def outcomes(self, changes: Sequence[Draw], rng: Rng) -> list[Outcomes]:
        """One for each change. The changes share the readings that come before them."""
        outcomes = [Outcomes([], self.streams) for _ in changes]
        for bank in self._burnt_in(rng):
            run_lengths(bank, STANDARD_NORMAL, BEFORE_CHANGE, rng)
            for outcome, draw in zip(outcomes, changes, strict=True):
                copy = bank.reconfigured(bank.config)
                outcome.delays.append(run_lengths(copy, draw, AFTER_CHANGE, rng))
        return outcomes

    def _burnt_in(self, rng: Rng) -> Iterator[Bank]:
        for place in range(self.banks):
            bank = Bank(self.dim, replace(self.config, seed=self.config.seed + place))
            shape = (self.config.burn_in, self.streams, self.dim)
            feed(bank, range(self.streams), rng.standard_normal(shape))
            yield bank
