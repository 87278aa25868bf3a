"""Runs the default rule's tests on a bank's streams, and keeps what they learn up to date.

Between reviews a stream's settings are frozen, and its readings only add to sums. So every
reading is judged by what was known before it.
"""

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.calibrated import envelope, forecast, kernel, limits, memory, relearning, repeats
from okaff_core.calibrated.diagnosis import Diagnosis, Trigger, diagnose
from okaff_core.calibrated.limits import KERNEL_TESTS, OWN_TESTS
from okaff_core.calibrated.relearning import CLEAR_STEP, RELEARNING
from okaff_core.config import Config
from okaff_core.explain import standardise
from okaff_core.features import fourier_features
from okaff_core.history import History
from okaff_core.results import FiredTest, Threshold
from okaff_core.rule import LONGEST_RUN, Finding
from okaff_core.run import Run
from okaff_core.table import Field, Rows, Table
from okaff_core.tiles import tiles

MEMORY = 1_000
"""Readings that the estimates of normal behaviour rest on."""
# While the history reaches back to the start, a fit to it beats the running sums. The last fit
# leaves out the first readings, in which a change may still have been settling.
_REFIT_AGES = np.array([0, 32, 64, 96, 160])
_LEFT_BY_REVIEW = frozenset({"origin", "trackers", "inherited", "previous", "resolution"})
_TESTS = (*OWN_TESTS, *KERNEL_TESTS)


class CalibratedRule:
    """The `calibrated` rule."""

    is_reviewed = True

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None:
        assert config.arl is not None
        self._table, self._history = table, History(table)
        self._frequencies, self._config, self._arl = frequencies, config, config.arl
        dim, features = frequencies.shape
        self._channels = limits.channel_cusums(dim, config.arl)
        self._kernel = limits.kernel_cusums(dim, config.arl)
        self._gate = limits.gate(self._channels.base_limit)

        self._everything = list(self.fields(dim, features, config))
        self._learned = [name for name in self._everything if name != "past_changes"]
        self._reviewed = [name for name in self._learned if name not in kernel.FOLLOWING]
        self._moving = (
            *(*forecast.MOVING, *kernel.MOVING, *repeats.MOVING),
            *(*self._channels.moving, *self._kernel.moving, "kernel_rise"),
        )
        self._scanned = (
            *(*self._moving, *forecast.SETTINGS, *kernel.SETTINGS, *repeats.SETTINGS),
            *(*envelope.SETTINGS, *self._channels.settings, *self._kernel.settings),
            *("tested", "regular", "kernel_tested"),
        )
        self._stream_bytes = table.slot_bytes(self._scanned)
        self._reading_bytes = 200 + 200 * dim + 12 * features
        self._shown = (
            *(*self._channels.shown, *self._kernel.shown, *envelope.SETTINGS),
            *("repeats", "repeat_limit", "trackers", "origin", "tested"),
        )

    @staticmethod
    def draw_frequencies(dim: int, config: Config) -> Floats:
        return kernel.spread_frequencies(dim, config.features, config.seed)

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> dict[str, Field]:
        assert config.arl is not None
        return {
            **forecast.forecast_fields(dim),
            **kernel.kernel_fields(features),
            **limits.channel_cusums(dim, config.arl).fields(),
            **limits.kernel_cusums(dim, config.arl).fields(),
            **repeats.repeat_fields(dim),
            **envelope.envelope_fields(dim),
            **memory.memory_fields(dim),
            **relearning.relearning_fields(dim),
            # Readings since each kernel test's sum was zero.
            "kernel_rise": Field((len(KERNEL_TESTS),), np.uint16),
            # Channels that had a value at the latest fit; that have had enough to be tested; and
            # that are present often enough to be part of the kernel's points.
            **dict.fromkeys(("fitted", "tested", "regular"), Field((dim,), np.bool_)),
            "kernel_tested": Field(dtype=np.bool_),
            "fitted_age": Field(dtype=np.int64),
            "review_put_off": Field(dtype=np.bool_),
        }

    def working_bytes(self, lengths: Ints) -> Ints:
        sizes: Ints = self._stream_bytes + lengths * self._reading_bytes
        return sizes

    def start(self, slots: Ints) -> dict[int, Finding]:
        table, findings = self._table, {}
        age = table["age"][slots]
        relearned = slots[(age <= RELEARNING) & (table["recorded"][slots] > age)]
        if len(relearned):
            window = self._history.latest(relearned, int(table["age"][relearned[0]]))
            sizes = relearning.step_sizes(table.read(relearned, ("noise", "untouched")), window)
            for place in np.flatnonzero(sizes.max(axis=(0, 2)) > CLEAR_STEP):
                slot = int(relearned[place])
                fired, diagnosis = relearning.describe_step(window[:, place], sizes[:, place])
                state = table.read(relearned[[place]], self._everything)
                if self._move_on(slot, state, diagnosis):
                    findings[slot] = Finding(fired, diagnosis.length, diagnosis.channels)
        slots = slots[table["age"][slots] >= table["warmup"][slots]]
        self._fit_at(slots, table["age"][slots])
        return findings

    def scan(self, slots: Ints, run: Run, values: Floats) -> Ints:
        state, channels, joint = (
            self._table.read(slots, self._scanned),
            self._channels,
            self._kernel,
        )
        errors, levels = forecast.follow(state, run, values, learn=True)
        surprises, usable, complete = _condition(state, run, errors)
        channel_sums = channels.advance(state, run, limits.channel_scores(surprises), usable)
        repeat_counts = repeats.count_repeats(state, run, values)
        excess = envelope.excess_in_run(state, run, levels, usable)
        scores = kernel.scores(state, run, *self._measure(state, run, surprises, complete))
        joint_sums = joint.advance(state, run, scores, complete[:, None])
        self._time_rises(state, run, joint_sums[..., 0])

        firing: Ints = np.minimum.reduce(
            [
                channels.firing(state, run, channel_sums),
                run.reaching(repeat_counts, state["repeat_limit"]),
                run.reaching(excess, np.ones((len(slots), 1))),
                joint.firing(state, run, joint_sums),
            ]
        )
        stuck = state["repeats"] / state["repeat_limit"]
        nearness = [channels.nearness(state), stuck, run.latest(excess), joint.nearness(state)]
        moved = {name: state[name] for name in self._moving}
        moved["score"] = np.concatenate(nearness, axis=1, dtype=np.float32).max(axis=1)
        self._table.write(slots, moved, only=firing >= run.lengths - 1)
        return firing

    def review(self, slots: Ints) -> None:
        table = self._table
        # A change that is under way must not become the new normal before it is seen.
        put_off = (table["score"][slots] > 0.4) & ~table["review_put_off"][slots]
        table["review_put_off"][slots] = put_off
        slots = slots[~put_off]

        state = table.read(slots, self._reviewed)
        repeats.fade(state, forecast.learn_new(state, MEMORY))
        memory.fade(state, LONGEST_RUN, self._arl)
        forecast.update(state, self._gate)
        for learner in (kernel, self._channels, self._kernel):
            learner.review(state, MEMORY)
        self._set_guards(state)
        table.write(slots, {name: state[name] for name in state if name not in _LEFT_BY_REVIEW})

        ages = _REFIT_AGES[_REFIT_AGES.searchsorted(table["age"][slots], side="right") - 1]
        newcomer = np.any(~state["fitted"] & (forecast.sample_size(state) > 0), axis=1)
        due = (ages > state["fitted_age"]) | (newcomer & (ages > 0))
        if due.any():
            self._fit_at(slots[due], ages[due])

    def conclude(self, slot: int) -> Finding | None:
        table, slots = self._table, np.array([slot])
        state = table.read(slots, self._everything)
        values, bounds = self._test_values(state)
        nearness = values / bounds
        test, channel = np.unravel_index(nearness.argmax(), nearness.shape)
        fired = FiredTest(_TESTS[test], float(values[test, channel]), float(bounds[test, channel]))

        rise = int(state["kernel_rise"][0, max(int(test) - len(OWN_TESTS), 0)])
        age, first_look = int(table["age"][slot]), table["age"][slot] == table["recorded"][slot]
        # A change deep in the burn-in would have been learned as normal.
        reach = age - int(table["warmup"][slot]) + 4 if first_look else age
        trigger = Trigger(fired.name, nearness[: len(OWN_TESTS)].max(axis=0), max(rise, 1), reach)
        window = self._history.latest(slots, min(age, self._history.length))
        diagnosis = diagnose(state, window, trigger)

        self._channels.clear(state)
        self._kernel.clear(state)
        repeats.end_runs(state)
        state["kernel_rise"][:] = state["new_moments"][:] = 0
        table.write(slots, {**state, "score": np.zeros(1)})
        finding = Finding(fired, diagnosis.length, diagnosis.channels)
        if not self._config.restart:
            return finding
        forecast.bequeath(state)
        relearning.choose_kept(state, diagnosis, trigger)
        return finding if self._move_on(slot, state, diagnosis) or fired.name == "range" else None

    def thresholds(self, slot: int) -> list[Threshold]:
        values, bounds = self._test_values(self._table.view(slot, self._shown))
        nearest = np.arange(len(_TESTS)), (values / bounds).argmax(axis=1)
        rows = zip(_TESTS, values[nearest].tolist(), bounds[nearest].tolist(), strict=True)
        return [
            Threshold(name, value, None, top if top < np.inf else None) for name, value, top in rows
        ]

    def _move_on(self, slot: int, state: Rows, diagnosis: Diagnosis) -> bool:
        """Remember a change, store `state`, and begin to relearn. Returns whether it was news."""
        table = self._table
        news = memory.is_news(state, diagnosis, int(table["recorded"][slot]), self._arl)
        warmup = min(RELEARNING, self._config.burn_in)
        if relearning.is_stormy(state, int(table["age"][slot]), news):
            # A look this long takes the changes in as the stream's noise.
            warmup = self._history.length
            state["kept"][:] = False
        table.write(np.array([slot]), state)
        table["warmup"][slot] = warmup
        # The readings that raised the alarm were picked for being odd, so few of them count.
        table["age"][slot] = min(diagnosis.length, RELEARNING // 2, warmup // 2)
        return news

    def _test_values(self, state: Rows) -> tuple[Floats, Floats]:
        """One stream's test values and their limits, each as (tests, dim)."""
        both = np.empty((2, len(_TESTS), len(self._frequencies)))
        stuck, outside = _TESTS.index("stuck"), _TESTS.index("range")
        both[0, :stuck], both[1, :stuck] = self._channels.sums_and_limits(state)
        both[0, stuck], both[1, stuck] = state["repeats"], state["repeat_limit"]
        both[0, outside] = envelope.excess(state, forecast.smoothed_level(state)) * state["tested"]
        both[1, outside] = np.where(state["margin"] < np.inf, 1, np.inf)
        both[0, len(OWN_TESTS) :], both[1, len(OWN_TESTS) :] = self._kernel.sums_and_limits(state)
        return both[0], both[1]

    def _fit_at(self, slots: Ints, ages: Ints) -> None:
        self._table["fitted_age"][slots] = ages
        sizes = np.minimum(ages, self._history.length)
        for size in np.unique(sizes):
            alike = slots[sizes == size]
            for tile in tiles(self.working_bytes(np.full(len(alike), size))):
                self._fit(alike[tile], int(size))

    def _fit(self, slots: Ints, size: int) -> None:
        """Learn everything afresh, by running the latest readings through the tests."""
        window = self._history.latest(slots, size)
        self._table.reset(slots, kernel.MOVING)
        state = self._table.read(slots, self._learned)
        kept = state["kept"]
        if size <= RELEARNING and kept.any():
            kept &= state["untouched"] | forecast.still_fits(state, window)
        forecast.fit(state, window, kept, self._gate)
        repeats.fit_repeats(state, window, kept)
        count = np.count_nonzero(~np.isnan(window), axis=0)
        state.update(
            fitted=kept | (count > 0), tested=forecast.is_known(state), regular=count >= 0.75 * size
        )
        # Where most values are ties, the kernel's norms would rest on a handful of readings.
        state["kernel_tested"] = np.any(state["regular"] & (repeats.tie_share(state) < 0.5), axis=1)

        run, values = Run.of_window(window)
        errors, _ = forecast.follow(state, run, values, learn=False)
        surprises, usable, complete = _condition(state, run, errors)
        self._channels.rehearse(state, run, limits.channel_scores(surprises), usable, kept)
        cost, drifts = self._measure(state, run, surprises, complete)
        kernel.review(state, MEMORY)
        kernel.set_bet(state)
        scores = kernel.scores(state, run, cost, drifts)
        self._kernel.rehearse(state, run, scores, complete[:, None], np.zeros_like(kept[:, :1]))
        self._set_guards(state)
        self._table.write(slots, state)

    def _measure(
        self, state: Rows, run: Run, surprises: Floats, complete: Flags
    ) -> tuple[Floats, Floats]:
        points = surprises if state["regular"].all() else surprises * run.spread(state["regular"])
        features = fourier_features(points, self._frequencies)
        return kernel.measure(state, run, features, complete, self._config.step_size)

    def _time_rises(self, state: Rows, run: Run, sums: Floats) -> None:
        """Count the readings since each of the kernel's sums (rows, tests) was last zero."""
        longest, lengths = self._history.length, run.lengths[:, None].astype(np.float32)
        rises = np.minimum(state["kernel_rise"] + lengths, longest)
        to_come = run.spread(run.lengths - 1) - run.step
        run.fold(
            np.minimum, rises, np.where(sums == 0, to_come.astype(np.float32)[:, None], longest)
        )
        state["kernel_rise"] = rises.astype(np.uint16)

    def _set_guards(self, state: Rows) -> None:
        state["tested"] = forecast.is_known(state) & state["fitted"]
        repeats.set_repeat_limit(state, self._channels.base_limit)
        # A channel that mostly repeats itself makes its few moves that much larger, and its calm
        # spells are for the stuck test to judge.
        ties = repeats.tie_share(state)
        state["gate"] /= np.sqrt(np.maximum(1 - ties, 0.01))
        self._channels.add_slack(state, "spread_down", 1e3 * (ties > 0.5))
        # Real wandering comes in slopes, which a random walk would seldom hold for so long.
        walks = state["tracker_weights"][:, 0].clip(0) * forecast.is_wandering(state)
        for name in ("level_up", "level_down"):
            self._channels.add_slack(state, name, 0.3 * walks)
        level = np.where(state["tested"], forecast.smoothed_level(state), np.nan)
        envelope.track(state, level, self._channels.base_limit)


def _condition(state: Rows, run: Run, errors: Floats) -> tuple[Floats, Flags, Flags]:
    """Errors in units of noise; which of them count; and the readings that the kernel tests."""
    usable = ~np.isnan(errors)
    if not state["tested"].all():
        usable &= run.spread(state["tested"])
    surprises = standardise(errors, run.spread(state["noise"]), limits.CLIP).astype(np.float32)
    complete = run.spread(state["kernel_tested"])
    if usable.all():
        return surprises, usable, complete
    complete &= np.all(usable | ~run.spread(state["regular"]), axis=-1)
    return np.where(usable, surprises, 0), usable, complete
