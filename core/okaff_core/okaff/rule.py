"""Stops when OKAFF's statistic leaves a band, with a bandwidth learned from the burn-in."""

from collections.abc import Sequence

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, median_of_present, total
from okaff_core.config import Config
from okaff_core.engine.batch import SortedBatch
from okaff_core.engine.rule import Finding, Turn
from okaff_core.engine.run import Run
from okaff_core.engine.working_memory import split_by_memory
from okaff_core.explain import (
    change_evidence,
    compare_channels,
    date_change,
    describe_channels,
    severity_of,
    standardise,
    summarise,
)
from okaff_core.okaff.bands import BAND_FIELDS, move_band
from okaff_core.okaff.features import (
    FARTHEST,
    features_by_chunk,
    gaussian_frequencies,
    median_bandwidth,
    squared_distances,
)
from okaff_core.okaff.forgetting import GREATEST_FACTOR, Forgetting
from okaff_core.okaff.theory import covariance_spectrum, gaussian_moments
from okaff_core.results import EndedBy, FiredTest, Threshold
from okaff_core.state.history import History
from okaff_core.state.table import Field, State, Table

PAPER_FEATURES = 500
"""The number of random frequencies that the paper uses."""
_OUTSIDE = np.nextafter(1, 2)
"""The least score that fires. A score of exactly 1 is on the band's edge, which is inside."""
_FLAT_HALF_WIDTH = 2e-4
"""A constant burn-in gives a band of no width. This much keeps float32 rounding inside it."""


class PaperRule:
    """The `gaussian`, `adaptive`, `fixed` and `anytime` rules."""

    buffer_size = 512  # It is small, so that NumPy does not copy the long rows of features.
    longest_run = 32

    def __init__(self, table: Table, frequencies: Floats, config: Config) -> None:
        assert config.limit is not None
        self._table, self._history = table, History(table)
        self._frequencies, self._config, self._limit = frequencies, config, config.limit
        self._moving = [*Forgetting.columns, *BAND_FIELDS]
        self._stream_bytes = table.slot_bytes(self._moving)

    @staticmethod
    def draw_frequencies(dim: int, config: Config) -> Floats:
        return gaussian_frequencies(dim, config.features or PAPER_FEATURES, config.seed)

    @staticmethod
    def fields(dim: int, features: int, config: Config) -> dict[str, Field]:
        return {
            **Forgetting.fields(dim, features),
            **BAND_FIELDS,
            "origin": Field((dim,)),
            "bandwidth": Field(),
            # The burn-in. It stands in for absent values, and is the "before" of an alarm.
            "reference": Field((config.burn_in, dim)),
        }

    def cache_bytes(self, lengths: Ints) -> Ints:
        return self._stream_bytes + lengths * (100 + 24 * len(self._frequencies))

    def admit(self, batch: SortedBatch) -> None:
        """The paper's rules do not use times."""

    def reach(self, slots: Ints) -> Ints:
        return np.full(len(slots), max(self._config.burn_in, self.longest_run))

    def settle(self, turn: Turn) -> list[Finding]:
        ready = turn.slots[turn.warmed]
        ready = ready[self._table["age"][ready] == self._table["warmup"][ready]]
        # The distances between all pairs of the burn-in outweigh the readings themselves.
        for part in split_by_memory(np.full(len(ready), 16 * self._config.burn_in**2)):
            self._learn(ready[part])
        return [self._conclude(slot) for slot in turn.slots[turn.fired].tolist()]

    def scores(self, slots: Ints) -> Floats:
        return self._table["score"][slots].astype(np.float64)

    def adopted(self, slots: Ints, old: Config) -> None:
        """These rules use all of their state under any settings."""

    def channels_changed(self, slot: int, sources: Sequence[int | None]) -> None:
        # These rules keep no state by channel, so none can carry over.
        self._table.reset(slot, self._table.fields.keys() - {"count", "last_time", "former_normal"})

    def expected(self, slots: Ints, times: Floats, values: Floats | None) -> tuple[Floats, Floats]:
        table = self._table
        figures = np.stack([summarise(table["reference"][slot].T) for slot in slots], axis=1)
        known = (table["age"][slots] >= table["warmup"][slots])[:, None]
        level, spread = np.where(known, figures, np.nan)[:, :, None].repeat(times.shape[1], axis=2)
        return level, spread

    def warmed_up(self, slots: Ints) -> Ints:
        return self._table.rows("age", slots)

    def set_context(self, slot: int, channels: Flags) -> None:
        """These rules test all channels as one."""

    def set_peers(self, slot: int, peers: Ints) -> None:
        """They know of no relations between channels."""

    def accept(self, slot: int, ended_by: EndedBy) -> None:
        """They learn afresh after every alarm anyway."""

    ending = accept

    def former_normal(self, slots: Ints) -> Floats:
        return self._table.rows("former_normal", slots)

    def episode(self, slot: int) -> None:
        """The paper's rules have no episodes."""

    def episode_indexes(self) -> Ints:
        return np.full(self._table.size, -1)

    def _learn(self, slots: Ints) -> None:
        table = self._table
        sample = _fill_gaps(self._history.latest(slots, self._config.burn_in).transpose(1, 0, 2))
        origin = median_of_present(sample.transpose(0, 2, 1))
        # A channel that has had no value yet takes no part until the stream relearns.
        centred = np.nan_to_num(sample - origin[:, None])
        distances = squared_distances(centred)
        bandwidth = median_bandwidth(distances)
        table.write(slots, {"reference": sample, "origin": origin, "bandwidth": bandwidth})

        points = standardise(centred, bandwidth[:, None, None], FARTHEST)
        centre, sigma = gaussian_moments(covariance_spectrum(points), GREATEST_FACTOR)
        kernels = np.exp(-(standardise(np.sqrt(distances), bandwidth[:, None], FARTHEST) ** 2) / 2)
        table.reset(slots, self._moving)
        state, forgetting = table.read(slots, BAND_FIELDS), Forgetting(table, slots)
        state.update(
            band_centre=centre,
            band_unit=sigma,
            band_variance=sigma**2,
            mean_kernel=total(kernels) / kernels.shape[1],
        )
        run, rows = Run.of_window(points.transpose(1, 0, 2))
        self._advance(state, forgetting, run, rows, np.zeros_like(slots), bandwidth)
        table.write(slots, state)
        forgetting.save()

    def scan(self, slots: Ints, run: Run, values: Floats, warming: bool) -> Ints:
        if warming:
            return run.lengths
        table = self._table
        age, bandwidth = table["age"][slots], table["bandwidth"][slots]
        if (absent := np.isnan(values)).any():
            places = (run.per_row(age) + run.step) % self._config.burn_in
            values = np.where(absent, table["reference"][run.per_row(slots), places], values)
        deviations = values - table["origin"].take(run.per_row(slots), axis=0)
        if (unseen := np.isnan(table["reference"][slots, 0])).any():
            deviations[run.per_row(unseen)] = 0

        state, forgetting = table.read(slots, BAND_FIELDS), Forgetting(table, slots)
        points = standardise(deviations, run.per_row(bandwidth)[:, None], FARTHEST)
        scores = self._advance(state, forgetting, run, points, age, bandwidth)
        firing = run.reaching(scores, np.full(len(slots), _OUTSIDE))
        stands = run.stands(firing)
        table.write(slots, {**state, "score": run.latest(scores)}, only=stands)
        forgetting.save(only=stands)
        return firing

    def _conclude(self, slot: int) -> Finding:
        table = self._table
        (band,) = self.thresholds(slot)
        assert band.lower is not None
        assert band.upper is not None
        test = FiredTest(
            band.name, band.value, band.upper if band.value > band.upper else band.lower
        )

        reference = table["reference"][slot]
        level, spread = summarise(reference.T)
        ties = np.mean(reference[1:] == reference[:-1], axis=0)
        monitored = min(int(table["age"][slot]) - self._config.burn_in, self._history.length)
        recent = self._history.latest(np.array([slot]), monitored)[:, 0]
        watched = np.where(np.isnan(reference[0]), np.nan, recent)
        evidence = change_evidence(standardise(watched - level, spread), ties)
        length = int(date_change(evidence, monitored))
        before, changed = np.array([level, spread]), recent[-length:].T
        channels = describe_channels(compare_channels(before, changed, evidence[length - 1], ties))
        if self._config.restart:
            table.reset(slot, ("age", "score"))
        return Finding(slot, test, length, channels, severity_of(channels))

    def thresholds(self, slot: int) -> list[Threshold]:
        table = self._table
        statistic = float(table["statistic"][slot])
        if table["age"][slot] < table["warmup"][slot]:
            return [Threshold("statistic", statistic, None, None)]
        centre = float(table["band_centre"][slot])
        half = float(self._half_width(table["band_unit"][slot], table["bandwidth"][slot]))
        return [Threshold("statistic", statistic, centre - half, centre + half)]

    def _advance(
        self,
        state: State,
        forgetting: Forgetting,
        run: Run,
        points: Floats,
        age: Ints,
        bandwidth: Floats,
    ) -> Floats:
        """Take in points (rows, dim), and return the score at each."""
        features = features_by_chunk(run, points, self._frequencies)
        trace = forgetting.absorb(run, features, self._config.step_size)
        centres, units = move_band(state, run, trace, age, self._config)
        half_widths = self._half_width(units, run.per_row(bandwidth))
        scores: Floats = np.abs(trace.statistic - centres) / half_widths
        return scores

    def _half_width(self, unit: Floats, bandwidth: Floats) -> Floats:
        least = np.where(bandwidth > 0, 1e-12, _FLAT_HALF_WIDTH)
        half_width: Floats = np.maximum(self._limit * unit, least)
        return half_width


def _fill_gaps(sample: Floats) -> Floats:
    """Fill each channel's gaps in (streams, size, dim) by cycling through its own values."""
    absent = np.isnan(sample)
    if not absent.any():
        return np.ascontiguousarray(sample)
    packed = np.take_along_axis(sample, np.argsort(absent, axis=1, kind="stable"), axis=1)
    known = np.maximum(np.count_nonzero(~absent, axis=1, keepdims=True), 1)
    stand_ins = np.take_along_axis(packed, (absent.cumsum(axis=1) - 1) % known, axis=1)
    return np.ascontiguousarray(np.where(absent, stand_ins, sample))
