"""A one-step forecast for each channel, so that drift and inertia are not taken for change.

The forecast is the channel's mean, moved toward three trackers: its last value, and a fast and
a slow moving average. `forecast_models` picks the weights and `forecast_recursion` runs the
recursion. This module gathers the moments that the choice rests on.
"""

from copy import copy

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, all_set, median_of_present, or_else, total
from okaff_core.baseline.forecast_models import PAIRS, TINY, Sample, choose_weights
from okaff_core.baseline.forecast_recursion import track
from okaff_core.detectors.quick import tuning
from okaff_core.detectors.quick.cusum import is_ripe, move_ripe
from okaff_core.detectors.quick.scanned import ScannedStage, Setting
from okaff_core.engine.run import Run
from okaff_core.explain import standardise, without_outliers
from okaff_core.state.stage import DIM, StateColumn

_FIRST_PRODUCT = 5
_LEFT, _RIGHT = np.transpose(PAIRS)


class Forecast(ScannedStage):
    origin = Setting(DIM)
    """Levels are held relative to this, so that a large offset costs no precision."""
    mean = Setting(DIM)
    trackers = StateColumn(3, DIM)
    tracker_weights = Setting(3, DIM)
    noise = Setting(DIM)
    """The standard deviation of the forecast's error."""
    gate = Setting(DIM)
    """The error that counts as wild."""
    moments = Setting(_FIRST_PRODUCT + len(PAIRS), DIM)
    """The count; sums of the value and of the trackers; sums of their products, as in PAIRS."""
    new_moments = StateColumn(_FIRST_PRODUCT + len(PAIRS), DIM)
    """Those since the latest review wait apart, to be dropped if they prove to hold a change."""
    inherited = Setting(DIM, len(PAIRS), dtype=np.float32)
    inherited_weight = Setting(DIM, dtype=np.float32)
    """The covariances before the latest change, over the variance, and how much they count."""
    restless = Setting(DIM, dtype=np.float32)
    """A fading count of gradual changes."""

    @property
    def sample_size(self) -> Floats:
        return self.moments[:, 0]

    @property
    def unreviewed(self) -> Floats:
        return self.new_moments[:, 0]

    @property
    def is_known(self) -> Flags:
        return self.sample_size >= tuning.LEAST_SAMPLE

    @property
    def persistence(self) -> Floats:
        """0 for a steady channel, and 1 for one that wanders without returning to its mean."""
        weights = self.tracker_weights
        together: Floats = weights[:, 0] + weights[:, 1] + weights[:, 2]
        return together

    @property
    def is_wandering(self) -> Flags:
        return self.persistence > tuning.WANDERING

    def lag(self, but_for: float = 0) -> Floats:
        """The size of the summed errors since the latest review, in its standard errors."""
        count, level, *trackers = self.new_moments.swapaxes(0, 1)[:_FIRST_PRODUCT]
        error = level - count * (1 - self.persistence) * self.mean
        for tracker, weight in zip(trackers, self.tracker_weights.swapaxes(0, 1), strict=True):
            error -= weight * tracker
        chance = self.noise * np.sqrt(count * (1 + count / np.maximum(self.sample_size, 1)))
        return standardise(np.abs(error) - but_for * self.noise, chance)

    def follow(self, run: Run, values: Floats, *, learn: bool) -> Floats:
        """Forecast values (rows, dim), and return the errors.

        A value beyond the gate does not move the forecast. So a spike is one large error, while a
        jump that holds is a large error at every reading, even in a wandering channel.
        """
        levels = values - run.per_row(self.origin)
        first = _planes(self.trackers)
        anchors = (1 - self.persistence) * self.mean
        settings = anchors, self.gate, *_planes(self.tracker_weights)
        errors, trackers = track(run, levels, first, settings)
        self.trackers = trackers.take(run.last, axis=1).swapaxes(0, 1)
        if learn:
            terms = np.empty((_FIRST_PRODUCT + len(PAIRS), *levels.shape))
            terms[0], terms[1] = 1, levels
            for tracker in range(3):
                run.shift(first[tracker], trackers[tracker], out=terms[2 + tracker])
            without_outliers = np.abs(errors) <= run.per_row(self.gate)
            if not all_set(without_outliers):
                self._leave_out_wild(run, terms[:_FIRST_PRODUCT], errors, ~without_outliers)
            self._add_moments(run, terms)
        return errors

    def still_fits(self, window: Floats) -> Flags:
        """Whether each channel's errors over a window have the learned mean and spread."""
        surprises = standardise(self.replay(window), self.noise, tuning.CLIP)
        count = np.count_nonzero(~np.isnan(surprises), axis=0)
        mean, square = (total(or_else(surprises, 0) ** k, 0) / np.maximum(count, 1) for k in (1, 2))
        variance = square - mean**2
        least, most = tuning.FIT_VARIANCES
        as_wide = (count < tuning.LEAST_SAMPLE) | ((variance > least) & (variance < most))
        fits: Flags = (count * mean**2 < tuning.FIT_SHIFT) & as_wide
        return fits

    def replay(self, window: Floats, lengths: Ints | None = None) -> Floats:
        """The errors that the present forecast would have made over a window. Changes nothing.

        With `lengths`, each stream's part is so many steps at the end, after absent values.
        """
        scratch, opening = copy(self), window
        if lengths is not None:
            # Where a part is shorter than the opening, this wraps round to the absent values.
            steps = np.arange(max(tuning.TRACKER_OPENINGS))[:, None] - lengths
            opening = window[steps, np.arange(len(lengths))]
        scratch._rewind(opening)
        return scratch.follow(*Run.of_window(window), learn=False).reshape(window.shape)

    def fit(self, window: Floats, kept: Flags, gate: float) -> None:
        """Start afresh, but for the `kept` channels, and stand at the window's beginning."""
        by_channel = np.ascontiguousarray(window.transpose(1, 2, 0))
        origin = median_of_present(by_channel)
        tamed = without_outliers(by_channel - origin[..., None]).transpose(2, 0, 1) + origin
        fresh = copy(self)
        fresh.origin, fresh.gate = origin, np.full_like(origin, np.inf)
        fresh.reset("new_moments")
        fresh._rewind(tamed)
        fresh.follow(*Run.of_window(tamed), learn=True)
        self.origin = np.where(kept, self.origin, origin)
        self.moments = np.where(kept[:, None], self.moments, fresh.new_moments)
        self.new_moments *= kept[:, None]
        self.update(gate)
        self._rewind(tamed)

    def _rewind(self, window: Floats) -> None:
        """Set the trackers to start on a window (steps, streams, dim)."""
        sizes = tuning.TRACKER_OPENINGS
        opening = np.ascontiguousarray((window[: max(sizes)] - self.origin).transpose(1, 2, 0))
        self.trackers = np.stack([median_of_present(opening[..., :n]) for n in sizes], axis=1)

    def update(self, gate: float) -> None:
        """Choose each channel's forecast from the moments. `gate` is in standard deviations."""
        count = self.sample_size
        mean, covariances = self._covariances()
        steady = (count >= tuning.PROVEN_STEADY) & (self.persistence < tuning.STEADY_PERSISTENCE)
        ceiling = np.maximum(self.tracker_weights[:, 0], tuning.STEADY_CEILING)
        weights, error = choose_weights(
            Sample(covariances.reshape(-1, len(PAIRS)), count.ravel()),
            Sample(self.inherited.reshape(-1, len(PAIRS)), self.inherited_weight.ravel()),
            restless=self.restless.ravel() > tuning.RESTLESS,
            ceiling=np.where(steady, ceiling, np.inf).ravel(),
        )
        self.mean, self.tracker_weights = mean, weights.reshape(*count.shape, 3).swapaxes(1, 2)
        self.noise = np.where(covariances[..., 0] > 0, np.sqrt(error).reshape(count.shape), 0)
        width = gate * (1 + tuning.GATE_DOUBT / np.maximum(count, 1))
        self.gate = np.where(self.is_known, width * self.noise, np.inf)

    def widen_gate(self, ties: Floats) -> None:
        """A channel that mostly repeats itself makes its few moves that much larger."""
        self.gate /= np.sqrt(np.maximum(1 - ties, 0.01))

    def calm_down(self, readings: Floats, longest_span: float) -> None:
        """Fade the gradual changes. A channel that has been seen to drift is likely to again."""
        span = np.where(self.restless > tuning.RESTLESS, np.inf, tuning.RESTLESS_SPAN)
        self.restless *= np.exp(-readings / np.minimum(span, longest_span))

    def count_gradual(self, gradual: Flags) -> None:
        self.restless = np.minimum(self.restless + gradual, tuning.MOST_RESTLESS)

    def clear(self) -> None:
        self.reset("new_moments")

    def bequeath(self) -> None:
        """Keep how each channel moves, though not where or how much, for after a change."""
        count = np.where(self.noise > 0, self.sample_size, 0)
        share = (count / np.maximum(count + self.inherited_weight, 1))[..., None]
        _, covariances = self._covariances()
        variance = np.maximum(covariances[..., :1], TINY**2)
        correlations = covariances.clip(-1e6 * variance, 1e6 * variance) / variance
        self.inherited += share * (correlations - self.inherited)
        self.inherited_weight = np.minimum(self.inherited_weight + count, tuning.INHERITED_WEIGHT)

    def learn_new(self) -> Floats:
        """Take in the new moments, and forget down to `MEMORY` readings. Returns the share kept."""
        ripe = is_ripe(self.sample_size, self.unreviewed)[:, None]
        move_ripe(self.moments, self.new_moments, ripe)
        kept = tuning.MEMORY / np.maximum(self.sample_size, tuning.MEMORY)
        self.moments *= kept[:, None]
        self.inherited_weight *= kept
        return kept

    def level_and_spread(self) -> tuple[Floats, Floats]:
        """Each channel's long-run mean and standard deviation, as of the latest `update`."""
        last_weight = self.tracker_weights[:, 0]
        return self.origin + self.mean, self.noise / np.sqrt(1 - last_weight.clip(-0.9, 0.9) ** 2)

    def _leave_out_wild(self, run: Run, terms: Floats, errors: Floats, wild: Flags) -> None:
        """Pull in or blank the count, value and trackers (5, rows, dim) of `wild` values.

        An absent value fails the gate too, which is what keeps NaN out of the moments.
        """
        rows, channels = wild.nonzero()
        owners, error = (run.stream[rows], channels), errors[wild]
        gate = self.gate[owners]
        # A wandering channel's jumps are part of its noise. A steady one's spikes are not, and if
        # they were frequent they would widen the gate until it let them in.
        jumps = self.is_wandering[owners] & (np.abs(error) <= gate * tuning.ERROR_CODE)
        terms[1, rows[jumps], channels[jumps]] -= error[jumps] - np.copysign(gate, error)[jumps]
        terms[:, rows[~jumps], channels[~jumps]] = 0

    def _add_moments(self, run: Run, terms: Floats) -> None:
        """Fill in the products in `terms` (moments, rows, dim), and add all to the new moments."""
        series, place = terms[1:_FIRST_PRODUCT], _FIRST_PRODUCT
        for left in range(len(series)):
            rest = series[left:]
            np.multiply(series[left], rest, out=terms[place : place + len(rest)])
            place += len(rest)
        # The same shape, but in memory plane by plane, as the terms are.
        self.new_moments = _planes(self.new_moments).swapaxes(0, 1)
        run.fold(np.add, self.new_moments, terms.swapaxes(0, 1))

    def _covariances(self) -> tuple[Floats, Floats]:
        """The mean, and the second moments about it as (streams, dim, pairs)."""
        averages = _planes(self.moments) / np.maximum(self.sample_size, 1)
        mean, means, about_mean = averages[1], averages[1:_FIRST_PRODUCT], averages[_FIRST_PRODUCT:]
        about_mean -= mean * (means[_LEFT] + means[_RIGHT] - mean)
        return mean, about_mean.transpose(1, 2, 0)


def _planes(field: Floats) -> Floats:
    """(streams, parts, dim) as (parts, streams, dim), the order in which NumPy is quick."""
    return np.ascontiguousarray(field.swapaxes(0, 1))
