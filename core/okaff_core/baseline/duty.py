"""Learns and tests the two levels of a channel that switches, and how long each one lasts."""

import numpy as np

from okaff_core.arrays import Flags, Floats, clipped, pair, some
from okaff_core.baseline.channel_stats import ChannelStats
from okaff_core.baseline.robust_summary import RobustSummary, blend, latest_where, median_or_nan
from okaff_core.calibrated import tuning
from okaff_core.calibrated.tuning import DUTY_STEP, REVIEW
from okaff_core.detectors.candidate import LEVEL_DOWN, LEVEL_UP, NOTHING, Candidate, Gauges
from okaff_core.state.stage import DIM, Stage, StateColumn

_SIDES = np.array([-1, 1])[:, None, None]
_KEPT = 1 - REVIEW / tuning.MEMORY


class DutyCycle(Stage):
    """An axis of 2 is for the low state, then the high one. Times are in steps of DUTY_STEP."""

    prefix = "duty_"
    tests = ("spell", "duty_level")
    levels = StateColumn(2, DIM, initial=np.nan)
    scatter = StateColumn(2, DIM, initial=np.nan)
    """The median distance from the state's level."""
    time = StateColumn(2, DIM, dtype=np.float32)
    spells = StateColumn(2, DIM, dtype=np.float32)
    told = StateColumn(2, DIM, dtype=np.float32)
    """The time in each state that was spent in an episode."""
    longest = StateColumn(2, DIM, dtype=np.float32)
    farthest = StateColumn(DIM)
    """The greatest distance from both levels that has been held for most of a block."""
    side = StateColumn(DIM, dtype=np.int8)
    spell = StateColumn(DIM, dtype=np.float32)
    """The time so far on that side."""
    owed = StateColumn(DIM, dtype=np.int8)
    """After a finding, the switches that the channel must make to be back to normal."""
    gauges = StateColumn(2, len(tests), DIM, dtype=np.float32)

    @property
    def established(self) -> Flags:
        time = self.time.sum(axis=1, keepdims=True)
        each = (self.spells >= tuning.DUTY_SPELLS) & (self.time >= tuning.FAIR_SHARE * time)
        each &= (self.time >= tuning.SHORTEST_SPELL * self.spells) & (
            time * DUTY_STEP >= tuning.MATURE
        )
        distinct = self._separation > tuning.DUTY_CONTRAST * self.scatter.sum(axis=1)
        flags: Flags = distinct & each.all(axis=1)
        return flags

    def covers(self, level: Floats) -> Flags:
        """Whether levels (streams, dim) lie at or between the two states."""
        off = np.abs(level - self.levels.mean(axis=1))
        flags: Flags = self.established & (off < self._separation / 2 + self._tolerance)
        return flags

    def may_switch(self, block: RobustSummary, usual: ChannelStats) -> Flags:
        """False for a channel that is known as plain noise, if its latest block is more of it."""
        moved = np.abs(block.level - usual.level) + block.spread > 2 * usual.spread
        apart = self._separation > tuning.DUTY_APART * usual.roughness
        flags: Flags = moved | apart | ~usual.is_white | (usual.learned < tuning.MATURE)
        return flags

    def wait(self, blocks: Floats, swings: Flags, learn: Flags) -> None:
        """So many blocks have passed unseen. They belong to the spell, unless that is flicker."""
        if some(blocks):
            lasting = swings | (self.spell * DUTY_STEP >= 2 * REVIEW)
            steps = np.floor(lasting * blocks[:, None] * (REVIEW / DUTY_STEP)).astype(np.float32)
            self.spell += steps
            self.time += (self.side[:, None] == _SIDES[..., 0]) * (steps * learn)[:, None]

    def review(
        self, block: RobustSummary, learn: Flags, step_s: Floats, caution: float
    ) -> Candidate:
        """Test the latest readings, and learn from those of the channels in `learn`.

        A cycle that is still being made out learns regardless, for each switch may be an episode.
        """
        values, established = block.medians(DUTY_STEP), self.established
        self._start_over(values, ~established)
        sides, ended = self._follow(values)
        distances = np.abs(values[:, None] - self.levels[..., None]).min(axis=1)
        held = np.sort(np.fmax(distances, 0), axis=-1)[..., values.shape[-1] // 4]
        limits = pair(self._patience(step_s), self._tolerance) * caution
        limits = np.where(established[:, None], limits, np.inf)
        gauges = Gauges(self.tests, pair(DUTY_STEP * self.spell, held), limits)
        self.gauges = gauges.shown
        owed = np.maximum(self.owed - np.count_nonzero(ended, axis=-1), 0)
        owed *= ~self._is_home
        self.owed[:] = np.where((gauges.nearness >= 1).any(axis=1), tuning.DUTY_RETURN, owed)
        candidate = NOTHING
        if gauges.fired:
            odd_values = np.where(distances >= held[..., None], values, np.nan)
            candidate = self._candidate(gauges, odd_values)

        in_episode = (sides[:, None, :, 1:] == _SIDES).sum(axis=-1) * (~learn & ~established)[
            :, None
        ]
        self.told[:] = self.told * _KEPT + in_episode
        learn = (learn | ~established) & (self.owed == 0)
        # A burst of noise crosses the middle again and again, and is no switching.
        switches = learn & ~(block.roughness > tuning.DUTY_NOISE * self._separation)
        has_switched = self.spells.min(axis=1) >= 1
        self.farthest = np.maximum(self.farthest * _KEPT, held * (learn & has_switched))
        self._learn(np.where(learn[..., None], values, np.nan), sides, ended * switches[..., None])
        return candidate

    @property
    def _separation(self) -> Floats:
        separation: Floats = self.levels[:, 1] - self.levels[:, 0]
        return separation

    @property
    def _tolerance(self) -> Floats:
        """How far from both levels is odd."""
        scatter = tuning.DUTY_SCATTERS * self.scatter.max(axis=1)
        usual = np.fmax(scatter, tuning.DUTY_RECORD * self.farthest)
        doubt = 1 + tuning.DUTY_DOUBT / np.maximum(self.spells.min(axis=1), 1) ** 2
        tolerance: Floats = np.fmax(usual, tuning.DUTY_LEAST * self._separation) * doubt
        return tolerance

    @property
    def _is_home(self) -> Flags:
        """Whether the other state has mostly been a fault, so that staying in this one is none."""
        share = self.told / np.maximum(self.time, 1)
        here, there = self._present(share), self._present(share[:, ::-1])
        flags: Flags = there > np.maximum(here, tuning.MOSTLY_A_FAULT)
        return flags

    def _patience(self, step_s: Floats) -> Floats:
        """The readings that the present spell may last. Uneven spells leave more room."""
        longest, time, spells = map(self._present, (self.longest, self.time, self.spells))
        factor = np.maximum(tuning.OVERSTAY, (longest * spells / np.maximum(time, 1)) ** 2)
        period = DUTY_STEP * self.time.sum(axis=1) / np.maximum(self.spells.min(axis=1), 1)
        slow = period * step_s[:, None] > tuning.SLOWEST_DUTY_S
        return np.where(slow | self._is_home, np.inf, DUTY_STEP * longest * factor)

    def _present(self, by_state: Floats) -> Floats:
        return np.where(self.side > 0, by_state[:, 1], by_state[:, 0])

    def _candidate(self, gauges: Gauges, odd_values: Floats) -> Candidate:
        """A long spell is told against the whole cycle, and an odd level against the nearer one."""
        high_share = self.time[:, 1] / np.maximum(self.time.sum(axis=1), 1)
        mean = self.levels[:, 0] + high_share * self._separation
        swing = self._separation * np.sqrt(high_share * (1 - high_share))
        noise, odd = self.scatter.mean(axis=1) * 3, median_or_nan(odd_values)
        nearer = np.where(odd > self.levels.mean(axis=1), self.levels[:, 1], self.levels[:, 0])
        before = pair(mean, nearer), pair(swing, noise)
        after = pair(self._present(self.levels), odd), noise[:, None]
        lengths = pair(DUTY_STEP * self.spell, np.full_like(odd, REVIEW))
        kind = np.where(after[0] > before[0], LEVEL_UP, LEVEL_DOWN)
        return gauges.candidate(self.slots, kind, lengths, before, after)

    def _start_over(self, values: Floats, allowed: Flags) -> None:
        """Take new levels where the old ones are dwarfed, or one of them is never seen again."""
        low, high = np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)
        lowest, highest = np.fmin(low, self.levels[:, 0]), np.fmax(high, self.levels[:, 1])
        dwarfed = ~(highest - lowest <= tuning.DUTY_DWARFED * self._separation)
        rarer_time = np.maximum(self.time.min(axis=1), REVIEW / DUTY_STEP)
        lapsed = self.spell * tuning.FAIR_SHARE > rarer_time
        if some(afresh := allowed & (dwarfed | lapsed) & ~np.isnan(low)):
            self.forget(afresh)
            levels = np.where(lapsed, [low, high], [lowest, highest]).swapaxes(0, 1)
            self.levels = np.where(afresh[:, None], levels, self.levels)

    def _follow(self, values: Floats) -> tuple[Floats, Floats]:
        """At each step the side, with the one before in front; and the spell that ended, or 0."""
        offset = values - self.levels.mean(axis=1)[..., None]
        clear = np.abs(offset) > tuning.DUTY_DEAD_BAND * self._separation[..., None]
        sides = np.concatenate([self.side[..., None], np.where(clear, np.sign(offset), 0)], axis=-1)
        sides = latest_where(sides, sides != 0)
        clock = self.spell[..., None] + np.cumsum(~np.isnan(values), axis=-1)
        began = np.maximum.accumulate((clock - 1) * (sides[..., 1:] != sides[..., :-1]), axis=-1)
        self.side[:], self.spell[:] = sides[..., -1], (clock - began)[..., -1]
        began[..., 1:] -= began[..., :-1]
        return sides, began * (sides[..., :-1] != 0)

    def _learn(self, values: Floats, sides: Floats, ended: Floats) -> None:
        on_side = sides[:, None] == _SIDES
        members = np.where(on_side[..., 1:], values[:, None], np.nan)
        count, ended = (members == members).sum(axis=-1), ended[:, None] * on_side[..., :-1]
        kept = np.where(count.any(axis=1, keepdims=True), _KEPT, 1)
        self.time[:] = self.time * kept + count
        self.spells[:] = self.spells * kept + np.count_nonzero(ended, axis=-1)
        self.longest[:] = np.maximum(self.longest * kept**0.25, ended.max(axis=-1))
        rate = count / clipped(self.time, 1, tuning.DUTY_MEMORY)
        self.levels = blend(self.levels, median_or_nan(members), rate)
        distances = np.abs(members - self.levels[..., None])
        self.scatter = blend(self.scatter, median_or_nan(distances), rate)
