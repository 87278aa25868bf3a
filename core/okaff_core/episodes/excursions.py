"""Records each channel's excursion: what was normal before it (*home*), and what it does now."""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Array, Flags, Floats, any_of
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.calibrated import tuning
from okaff_core.detectors.candidate import (
    LEVEL_DOWN,
    SHAPE,
    SPREAD_UP,
    STUCK,
    UNCHANGED,
    Candidate,
    distance,
)
from okaff_core.explain import size_of
from okaff_core.state.stage import DIM, Stage, StateColumn


class Excursions(Stage):
    """An axis of 2 is for a level and a spread."""

    prefix = "away_"
    kind = StateColumn(DIM, dtype=np.int8, initial=UNCHANGED)
    """The latest way in which the channel was found to be away."""
    kinds = StateColumn(DIM, dtype=np.uint8)
    """A bit for each such way."""
    home = StateColumn(2, DIM)
    usual = StateColumn(DIM)
    """The variation at home."""
    found = StateColumn(2, DIM)
    """Where it was at the latest finding that was news."""
    scheduled = StateColumn(DIM, dtype=np.bool_)
    """Home is a pattern in time, so only the stage that knows it can say when it is back."""
    learning = StateColumn(DIM, dtype=np.bool_)
    """This may well be normal life, so the records go on learning."""
    came_back = StateColumn(DIM, dtype=np.int64, initial=-1)
    """The stream's recorded readings then."""

    @property
    def away(self) -> Flags:
        flags: Flags = self.kind != UNCHANGED
        return flags

    @property
    def frozen(self) -> Flags:
        return self.away & ~self.learning

    @property
    def distance(self) -> Floats:
        return distance(self.home, self.found)

    def has_been(self, *kinds: Array | int) -> Flags:
        """Whether each channel has been found away in one of these ways."""
        bits = sum(1 << np.maximum(kind, 0) for kind in kinds)
        flags: Flags = self.kinds & bits > 0
        return flags

    def from_home(self, candidate: Candidate) -> Candidate:
        """The same, with channels that are away measured from their home."""
        away = self.away & ~self.scheduled
        before = np.where(away[:, None], self.home, candidate.before)
        return replace(candidate, before=before, usual=np.where(away, self.usual, candidate.usual))

    def is_homeward(self, candidate: Candidate, usual: ChannelStats) -> Flags:
        """Whether each channel has moved toward its home, or a steady one toward its usual self."""
        began = self.table["recorded"][self.slots] - candidate.length
        lately = self.away | (began[:, None] <= self.came_back)
        steady = ~usual.swings & (usual.learned >= tuning.MATURE) & (candidate.kind <= LEVEL_DOWN)
        home = np.where(lately[:, None], self.home, np.stack([usual.level, usual.spread], axis=1))
        nearer = distance(home, candidate.after) < distance(home, candidate.before) / 2
        # A second change of shape is most likely the end of the first.
        reshaped = any_of(self.kind == SHAPE)[:, None]
        nearer |= reshaped & (candidate.distance < 2 * candidate.usual)
        # The first few readings after a standstill say little more than that it is over.
        moves_again = self.away & (self.kind == STUCK) & (candidate.after[:, 1] > 0)
        nearer |= moves_again & (distance(self.home, candidate.after) < tuning.LARGE * self.usual)
        flags: Flags = (lately | steady | reshaped) & nearer
        return flags

    def leave(
        self, candidate: Candidate, channels: Flags, learning: Flags, scheduled: bool
    ) -> None:
        self.forget(channels, "kinds")
        self.home = np.where(channels[:, None], candidate.before, self.home)
        self.usual = np.where(channels, candidate.usual, self.usual)
        self.learning = np.where(channels, learning, self.learning)
        self.scheduled[channels] = scheduled
        self.move(candidate, channels)

    def move(self, candidate: Candidate, channels: Flags) -> None:
        self.kind[channels] = candidate.kind[channels]
        self.kinds |= (channels << np.maximum(candidate.kind, 0)).astype(np.uint8)
        self.found = np.where(channels[:, None], candidate.after, self.found)

    def follow(self, figures: Floats, channels: Flags) -> None:
        """Where `channels` are farther from home than was found, take the new figures."""
        farther = channels & (distance(self.home, figures) > self.distance)
        self.found = np.where(farther[:, None], figures, self.found)

    def take_for_noise(self, spread: Floats, channels: Flags) -> None:
        """A few readings of wide noise can look like any level, and any lesser spread."""
        channels = channels & (spread > np.maximum(2 * self.usual, self.found[:, 1]))
        self.found[:, 1][channels] = spread[channels]
        self.kinds[channels] |= 1 << SPREAD_UP
        unmoved = channels & (np.abs(self.found - self.home)[:, 0] < 2 * spread)
        self.found[:, 0][unmoved], self.kind[unmoved] = self.home[:, 0][unmoved], SPREAD_UP

    def come_back(self, channels: Flags) -> None:
        self.forget(channels, "kind")
        now = self.table["recorded"][self.slots, None]
        self.came_back = np.where(channels, now, self.came_back)

    def as_candidate(
        self, test: str, channels: Flags, value: Array, limit: Array, length: Array
    ) -> Candidate:
        """Where `channels` were found. The last three arguments are by channel."""
        rank = np.where(channels, size_of(self.distance, self.usual), -1)
        leader = np.arange(len(rank)), rank.argmax(axis=1)
        return Candidate(
            slots=self.slots,
            test=np.full(len(rank), test),
            value=value[leader].astype(np.float64),
            limit=limit[leader].astype(np.float64),
            length=np.fmax(length[leader], 1).astype(np.int64),
            kind=np.where(channels, self.kind, UNCHANGED),
            rank=rank,
            before=self.home.copy(),
            after=self.found.copy(),
            usual=self.usual,
        )
