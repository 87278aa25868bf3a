"""What the bank asks of a stopping rule."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.config import Config
from okaff_core.results import ChannelChange, FiredTest, Threshold
from okaff_core.run import Run
from okaff_core.table import Field, Table

LONGEST_RUN = 32
"""The most readings of one stream that a rule is given at once."""


def progress_fields(burn_in: int) -> dict[str, Field]:
    """The fields that the bank and every rule share."""
    return {
        # Readings since the stream last began to learn, and how many it needs to monitor.
        "age": Field(dtype=np.int64),
        "warmup": Field(dtype=np.int64, initial=burn_in),
        "score": Field(dtype=np.float32),
    }


@dataclass(frozen=True)
class Finding:
    """A change that a rule wants reported."""

    test: FiredTest
    length: int
    """Readings since the change began, the first and the latest included."""
    channels: tuple[ChannelChange, ...]


class Rule(Protocol):
    """Works on many streams at once, and keeps all that it knows of them in the table.

    A stream's results must not depend on how its readings are cut into runs, nor on the other
    streams in a call.
    """

    is_reviewed: bool
    """Whether it needs `review`, for which runs must be cut."""
    buffer_size: int
    """For NumPy's ufuncs, which copy rows that are much shorter than this in order to join them."""

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None: ...

    @staticmethod
    def draw_frequencies(dim: int, config: Config) -> Floats:
        """The frequencies that all streams share, as (dim, m)."""

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> Mapping[str, Field]:
        """A stream's state, OKAFF's own fields included."""

    def cache_bytes(self, lengths: Ints) -> Ints:
        """Roughly what should fit in the cache to scan each stream's run of so many readings."""

    def start(self, slots: Ints) -> Mapping[int, Finding]:
        """Learn from streams whose warm-up has just ended. Returns any changes in it, by slot."""

    def scan(self, slots: Ints, run: Run, values: Floats) -> Ints:
        """Test a run of readings (rows, dim), in which NaN means absent.

        Returns the step at which each stream first fires, or its length if it does not. A stream
        that fires before its last step is left unchanged, to be given a shorter run.
        """

    def review(self, slots: Ints) -> None:
        """Called whenever a monitored stream has recorded a multiple of `LONGEST_RUN` readings."""

    def conclude(self, slot: int) -> Finding | None:
        """Explain why a stream fired, and prepare it for what follows. None raises no alarm."""

    def thresholds(self, slot: int) -> list[Threshold]:
        """The tests in force."""
