"""What the bank asks of a stopping rule."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.config import Config
from okaff_core.engine.batch import SortedBatch
from okaff_core.engine.run import Run
from okaff_core.results import (
    REASONS,
    ChannelChange,
    EndedBy,
    Episode,
    FiredTest,
    Phase,
    Reason,
    Severity,
    Threshold,
)
from okaff_core.state.table import Field, Table


def progress_fields(dim: int, burn_in: int) -> dict[str, Field]:
    """The fields that the bank and every rule share."""
    return {
        # Readings since the stream last began to learn, and how many it needs to monitor.
        "age": Field(dtype=np.int64),
        "warmup": Field(dtype=np.int64, initial=burn_in),
        "score": Field(dtype=np.float32),
        "withheld": Field((len(REASONS),), np.int64),
        # Of a fault that ended without a recovery: its kind, its distance from normal, and the
        # lowest and the highest value of that normal. It outlives a change of rule.
        "former_normal": Field((dim, 4), initial=np.nan, channel_axis=0),
    }


@dataclass(frozen=True)
class Finding:
    """A change at a stream's latest reading: an alarm, unless it is `withheld`."""

    slot: int
    test: FiredTest
    length: int
    """Readings since the change began, the first and the latest included."""
    channels: tuple[ChannelChange, ...]
    severity: Severity = "minor"
    phase: Phase = "opened"
    occurrence: int = 1
    episode_index: int | None = None
    ended_by: EndedBy | None = None
    withheld: Reason | None = None


@dataclass(frozen=True)
class Admission:
    """What a rule decides from a batch's times, before it scans any values."""

    left_out: Mapping[Reason, Ints]
    """The rows that are to be skipped, by reason."""
    stops: Flags
    """The rows after which a stream must be settled."""


@dataclass(frozen=True)
class Turn:
    """Streams that have just taken in some readings."""

    slots: Ints
    warmed: Flags
    """The readings were part of a warm-up."""
    fired: Flags
    stopped: Flags
    """The last reading was one of `Admission.stops`."""


class Rule(Protocol):
    """Works on many streams at once, and keeps all that it knows of them in the table.

    A stream's results must not depend on how its readings are cut into runs, nor on the other
    streams in a call.
    """

    buffer_size: int
    """The value for `np.setbufsize`. NumPy copies rows much shorter than this, to join them."""
    longest_run: int
    """The most readings of one stream that it is given to scan at once."""

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None: ...

    @staticmethod
    def draw_frequencies(dim: int, config: Config) -> Floats:
        """The frequencies that all streams share, as (dim, m)."""

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> Mapping[str, Field]:
        """A stream's state, OKAFF's own fields included."""

    def cache_bytes(self, lengths: Ints) -> Ints:
        """Roughly what should fit in the cache to scan each stream's run of so many readings."""

    def admit(self, batch: SortedBatch) -> Admission | None:
        """Look at the readings' times. None takes every reading, with no stop."""

    def reach(self, slots: Ints) -> Ints:
        """The most readings that each stream may take before it must be settled."""

    def scan(self, slots: Ints, run: Run, values: Floats, warming: bool) -> Ints:
        """Test a run of readings (rows, dim), in which NaN means absent. All or none are `warming`.

        Returns the step at which each stream first fires, or its length if it does not. A stream
        that fires before its last step is left unchanged, to be given a shorter run.
        """

    def settle(self, turn: Turn) -> Sequence[Finding]:
        """Do what is due: end warm-ups, learn, and explain. At most one alarm a stream."""

    def thresholds(self, slot: int) -> list[Threshold]:
        """The tests in force."""

    def scores(self, slots: Ints) -> Floats:
        """Each stream's nearness to a finding, where 1 fires."""

    def warmed_up(self, slots: Ints) -> Ints:
        """The readings that each stream has had toward its warm-up."""

    def adopted(self, slots: Ints, old: Config) -> None:
        """The streams have come from a bank with the `old` settings: bring them in line."""

    def channels_changed(self, slot: int, sources: Sequence[int | None]) -> None:
        """The stream's state has just been copied from a bank with other channels."""

    def expected(self, slots: Ints, times: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        """The normal level and spread at `times` (streams, n), each as (streams, n, dim)."""

    def set_context(self, slot: int, channels: Flags) -> Finding | None:
        """These channels only explain others. Returns the end of an episode that was theirs."""

    def set_peers(self, slot: int, peers: Ints) -> None:
        """For each channel, the one that holds its peers' value, or -1."""

    def accept(self, slot: int, ended_by: EndedBy) -> Finding | None:
        """Make the stream's present behaviour its normal. Returns the end of its episode."""

    def ending(self, slot: int, ended_by: EndedBy) -> Finding | None:
        """What `accept` would return. It changes nothing."""

    def former_normal(self, slots: Ints) -> Floats:
        """The streams' field of that name, as `accept` would leave it."""

    def episode(self, slot: int) -> Episode | None:
        """The stream's open episode."""

    def episode_indexes(self) -> Ints:
        """For each of the table's streams, the index of its open episode, or -1."""
