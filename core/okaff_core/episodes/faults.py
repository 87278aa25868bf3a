"""Records what is wrong with each channel, from its finding until it recovers or is accepted."""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, pair, select
from okaff_core.baseline.baseline import RELATED, Baseline
from okaff_core.baseline.readings import Readings
from okaff_core.calibrated.tuning import HELD, ODD, REVIEW
from okaff_core.detectors import window_tests as tests
from okaff_core.detectors.candidate import LEVEL_DOWN, SPREAD_UP, STUCK, UNCHANGED, Candidate
from okaff_core.detectors.description import of_view
from okaff_core.explain import MAJOR_SIZE
from okaff_core.state.stage import DIM, Stage, StateColumn

_FARTHER = 2.0
"""A fault is worse at this many times its size. Each worsening doubles what the next must show."""
_GROWN = 1.5
"""A minor fault that has become major is worse at this many times its size, which is no chance."""
_STEP = 1.5
"""In usual variations: a clean step of this size, away from normal, is a change of its own."""
_FAINT = 0.25
"""In usual variations. Less noise than this is lost among the channel's ordinary readings."""
CLEAR = 1.7
"""A finding at less than this many times its limit may be an odd day in normal life."""


class Faults(Stage):
    """The columns that a `Candidate` has too mean the same. A channel with a fault is *away*."""

    prefix = "fault_"
    kind = StateColumn(DIM, dtype=np.int8, initial=UNCHANGED)
    view = StateColumn(DIM, dtype=np.int8)
    test = StateColumn(DIM, dtype=np.int8)
    value = StateColumn(DIM)
    limit = StateColumn(DIM)
    before = StateColumn(2, DIM)
    after = StateColumn(2, DIM)
    size = StateColumn(DIM, dtype=np.float32)
    began = StateColumn(DIM, dtype=np.int64)
    """The stream's recorded readings as the latest change began."""
    untold = StateColumn(DIM, dtype=np.bool_)
    """That change has raised no alarm yet."""
    doubtful = StateColumn(DIM, dtype=np.bool_)
    """It has barely passed a window test's limit, and is minor until it has lasted."""
    worsenings = StateColumn(DIM, dtype=np.int8)
    learning = StateColumn(DIM, dtype=np.bool_)
    """The baseline was young, so this may be normal life, and its spread goes on learning."""

    @property
    def away(self) -> Flags:
        flags: Flags = self.kind != UNCHANGED
        return flags

    @property
    def parted(self) -> Flags:
        """The channel no longer agrees with its predictors, so it can predict no other."""
        flags: Flags = self.away & (self.view == RELATED)
        return flags

    @property
    def length(self) -> Ints:
        """The readings since the latest change began."""
        readings: Ints = self.table["recorded"][self.slots, None] - self.began
        return readings

    @property
    def shift(self) -> Floats:
        shift: Floats = self.after[:, 0] - self.before[:, 0]
        return shift

    @property
    def frozen(self) -> Flags:
        """The series whose expected level must not learn."""
        away = self.away
        return away[:, None] if away.shape[1] == 1 else pair(away, self.parted)

    @property
    def cautious(self) -> Flags:
        """The series that must learn nothing at all."""
        flags: Flags = self.frozen & ~self.learning[:, None]
        return flags

    @property
    def _is_faint(self) -> Flags:
        """The fault is noise that shows only while the channel rests, so it must hide no other."""
        flags: Flags = (self.kind == SPREAD_UP) & (self.size < _FAINT)
        return flags

    def may_be_news(self, value: Floats, baseline: Baseline) -> Flags:
        """By series and window test. A fault goes on firing tests for as long as it lasts.

        Only the short ones can show that it is worse, since the others are still filling with it.
        """
        shift = baseline.in_units(self.shift)[:, None]
        news = np.zeros(value.shape, np.bool_)
        news[..., tests.RANGE] = True
        news[..., tests.LEVEL] = np.abs(value[..., tests.LEVEL] - shift) > np.abs(shift) / 2
        news[..., tests.ROUGHNESS] = news[..., tests.STANDSTILL] = (self.after[:, 1] > 0)[:, None]
        news[..., tests.ROUGHNESS] |= value[..., tests.ROUGHNESS] > 0
        flags: Flags = news | ~(self.frozen & ~self._is_faint[:, None])[..., None]
        return flags

    def room(self, baseline: Baseline) -> Floats:
        """How much farther below and above normal's range a series may go without being worse."""
        shift, noise = baseline.in_units(self.shift), baseline.in_units(self.after[:, 1])
        room = _FARTHER * np.maximum(shift[..., None] * [-1, 1], 0) + ODD * noise[..., None]
        by_series: Floats = room[:, None] * self.frozen[..., None]
        return by_series

    def is_worse(self, found: Candidate, steps: Flags) -> Flags:
        """Whether a finding on a channel that is away shows that its readings have got worse.

        Those marked as `steps` are clean steps in plain noise.
        """
        factor, outward = _FARTHER ** (1.0 + self.worsenings), np.sign(found.shift)
        usual, shift, told = found.before[:, 1], np.abs(found.shift), self.shift * outward
        # A channel that swings from side to side gets worse only once by that.
        told = np.where(steps | (self.worsenings == 0), told, np.abs(told))
        major, is_new = found.size >= MAJOR_SIZE, found.length < self.length
        farther = (shift > factor * told) | ((self.size < MAJOR_SIZE) & (shift > _GROWN * told))
        farther |= steps & is_new & (shift > told + _STEP * usual)
        farther &= major & (shift - np.maximum(told, 0) > np.maximum(usual, found.after[:, 1]))
        # The residual of a dead sensor grows as its hour comes, but that is no news.
        farther &= (found.after - self.after)[:, 0] * outward > (shift - told) / 2

        noisier = found.after[:, 1] > factor * np.maximum(self.after[:, 1], usual)
        # The first few readings of wide noise may have looked like a level.
        noisier &= (self.length > 2 * REVIEW) | (found.size > factor * self.size)
        # A channel that has parted from its predictors, and is found stuck there, is as it was.
        stopped = self.parted & (np.abs(found.after - self.after)[:, 0] < np.abs(self.shift) / 2)
        worse: Flags = select(
            [found.kind <= LEVEL_DOWN, found.kind == SPREAD_UP, found.kind == STUCK],
            [farther, noisier, (self.after[:, 1] > 0) & (usual > 0) & ~stopped],
            False,
        )
        # Wide noise now and then gives four readings in a row that look like far more than it is.
        picked = (self.kind == SPREAD_UP) & (found.test == tests.RANGE)
        worse &= ~picked | (found.size > ODD * np.maximum(self.size, MAJOR_SIZE))
        # A channel that was away with its predictors has now parted from them too. Their relation
        # is fitted to the fault, so a miss that is lost in the channel's own variation is no news.
        parted = (found.view > self.view) & is_new & (shift > self.before[:, 1])
        return worse | (major & (self._is_faint | parted))

    def record(self, found: Candidate, readings: Readings) -> None:
        """The named channels have left normal, or got worse."""
        named, leaving = found.named, found.named & ~self.away
        self.worsenings[:] = np.where(leaving, 0, np.minimum(self.worsenings + named, 20))
        self.learning[leaving] = of_view(readings.is_unproven, found.view)[leaving]
        # Four readings beyond the range are no odd day, and neither is a value that stands still.
        sure = ((found.test == tests.RANGE) & (found.length >= HELD)) | (found.after[:, 1] == 0)
        first_week = of_view(readings.baseline.calendar.in_first_week, found.view)
        first_week &= found.is_of_window & (found.test != tests.RANGE)
        self.doubtful[named] = ((is_barely(found) & ~sure) | first_week)[named]
        self.untold |= leaving | (named & ~self.doubtful)
        self.began[named] = (self.table["recorded"][self.slots, None] - found.length)[named]
        for name in ("kind", "view", "test", "value", "limit", "size"):
            getattr(self, name)[named] = getattr(found, name)[named]
        self.before = np.where(named[:, None], found.before, self.before)
        if readings.baseline.has_peers:
            # The alarm tells what the peers did meanwhile.
            named = readings.baseline.relations.to_peers(named, named, named)
        self.after = np.where(named[:, None], found.after, self.after)

    def confirm(self, channels: Flags, paged: Flags) -> None:
        """These now have the severity of their size, which is news unless a stream has `paged`."""
        self.untold |= channels & self.doubtful & (self.size >= MAJOR_SIZE) & ~paged[:, None]
        self.doubtful &= ~channels

    def candidate(self, channels: Flags) -> Candidate:
        return Candidate(
            slots=self.slots,
            test=self.test,
            value=self.value,
            limit=self.limit,
            length=self.length,
            kind=np.where(channels, self.kind, UNCHANGED),
            rank=self.size,
            before=self.before,
            after=self.after,
            size=self.size.astype(np.float64),
            view=self.view,
        )

    def clear(self, channels: Flags) -> None:
        self.forget(channels, "kind", "untold")


def is_barely(found: Candidate) -> Flags:
    """Whether each channel has only just passed a window test's limit."""
    of_level = (found.test == tests.LEVEL) | (found.test == tests.LONG_LEVEL)
    # A window may have begun before the change, and then its value understates it.
    plain = of_level & (np.abs(found.shift) > (1 + CLEAR) * found.limit)
    flags: Flags = found.is_of_window & (found.value < CLEAR * found.limit) & ~plain
    return flags
