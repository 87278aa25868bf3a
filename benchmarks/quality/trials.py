"""Three of OKAFF's ideas, tried where the default rule lacks them. None is tuned on sensors."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.quality.series import Alarms, Series
from benchmarks.quality.variant import TIMED, Variant, replaced, with_column, wrapped
from okaff_core import Bank, Config
from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.baseline.baseline import RELATED, Baseline
from okaff_core.baseline.calendar import DAILY, DAY, Calendar
from okaff_core.baseline.period import Period, Summary
from okaff_core.baseline.relations import PREDICTORS, Relations
from okaff_core.calibrated.tuning import MEMORY_HOURS
from okaff_core.okaff.features import gaussian_frequencies
from okaff_core.okaff.forgetting import GREATEST_FACTOR, LEAST_FACTOR
from okaff_core.state.history import History
from okaff_core.state.stage import DIM, VIEWS, StateColumn

# The kernel statistic on the vector of residuals

_PAPER = Config(rule="adaptive", restart=False)
"""Only its statistic is used, and none of its alarms."""
_LEAST_RECORD = 72
"""In periods. The statistic is tested once its record covers three days of a slow stream."""
_RECORD_DELAY = 24
"""In periods. The record is learned so late, so that a change is tested before it is learned."""
_RECORD_MARGIN = 0.5
"""The record's range is widened by this share each way. With half of it, white noise alarmed about
once in a thousand periods."""


def with_residual_kernel(series: Sequence[Series]) -> list[Alarms]:
    """The default rule's alarms, and those of the paper's statistic on its related residuals.

    Each period gives one vector: the channels' residuals in their spreads, or 0 without a relation.
    The added alarms have no severity, so they are no pages.
    """
    times: list[list[float]] = [[] for _ in series]
    residuals: list[list[Floats]] = [[] for _ in series]

    def note(test: Callable[..., None], windows: object, period: Period, *rest: Any) -> None:
        test(windows, period, *rest)
        baseline = period.readings.baseline
        if baseline.has_views:
            spread = np.where(baseline.related, baseline.spread[:, RELATED], np.nan)
            scores = period.tested[:, RELATED, :, Summary.RESIDUAL] / np.maximum(spread, 1e-30)
            now = History(baseline.table).times(baseline.slots, 1)[:, 0]
            for row in np.flatnonzero(np.isfinite(scores).any(axis=1)):
                key = baseline.table.keys[baseline.slots[row]]
                times[key].append(now[row])
                residuals[key].append(np.nan_to_num(scores[row]))

    found = Variant([wrapped("detectors.windows.Windows.test", note)])(series)
    for key, statistics in enumerate(_statistics(residuals)):
        exits, own = _record_exits(statistics), found[key]
        blamed = np.array([np.abs(residuals[key][place]).argmax() for place in exits], np.int64)
        when = np.append(own.times, np.array(times[key])[exits])
        order = when.argsort(kind="stable")
        found[key] = own._replace(
            times=when[order], channels=np.append(own.channels, blamed)[order]
        )
    return found


def _statistics(points: Sequence[Sequence[Floats]]) -> list[Floats]:
    """S_t after each of each stream's points."""
    statistics: list[Floats] = [np.empty(len(own)) for own in points]
    for dim in {len(own[0]) for own in points if own}:
        bank = Bank(dim, _PAPER)
        keys = [key for key, own in enumerate(points) if own and len(own[0]) == dim]
        for step in range(max(len(points[key]) for key in keys)):
            keys = [key for key in keys if step < len(points[key])]
            bank.update(keys, np.array([points[key][step] for key in keys]))
            overview = bank.overview()
            latest = dict(zip(overview.keys, overview.statistic, strict=True))
            for key in keys:
                statistics[key][step] = latest[key]
    return statistics


def _record_exits(statistics: Floats) -> Ints:
    """The places at which the statistic leaves the widened range of its record."""
    settled = statistics[_PAPER.burn_in :]
    low, high = (
        extreme.accumulate(settled)[_LEAST_RECORD:-_RECORD_DELAY]
        for extreme in (np.minimum, np.maximum)
    )
    first, margin = _PAPER.burn_in + _LEAST_RECORD + _RECORD_DELAY, _RECORD_MARGIN * (high - low)
    outside = (statistics[first:] < low - margin) | (statistics[first:] > high + margin)
    return first + np.flatnonzero(np.diff(outside.astype(int), prepend=0) > 0)


# Random Fourier features as the regression's basis. The rule still chooses the predictors.

_FREQUENCY_COUNT = 12
"""With the straight terms they give 28 coefficients, which a sample of 168 rows can still bear."""
_BANDWIDTH = 1.5
"""In standard deviations. The median heuristic gives this for three independent predictors."""
_FREQUENCIES = gaussian_frequencies(PREDICTORS, _FREQUENCY_COUNT, 0) / _BANDWIDTH
_RIDGE = np.diag([1e-9, *[1e-4] * PREDICTORS, *[3e-3] * (2 * _FREQUENCY_COUNT)])
"""The rule's penalties for the constant and the straight terms, and its bend's for the rest."""
_FARTHEST, _NEWEST_ROWS, _FITS = 1e3, 12, 3
"""As in the rule's own fit: the predictors' clip, the rows left out, and the robust iterations."""


def _basis(relations: Relations, values: Floats, streams: Ints) -> Floats:
    """From values (streams, dim, readings), as (streams, dim, readings, terms)."""
    predictors = relations.predictors[streams]
    inputs = values[np.arange(len(values))[:, None, None], predictors].swapaxes(2, 3)
    scores = (inputs - relations.centres[streams, :, None]) * relations.scales[streams, :, None]
    scores = np.where(predictors[:, :, None] >= 0, scores.clip(-_FARTHEST, _FARTHEST), 0)
    phases = scores @ _FREQUENCIES
    waves = np.concatenate([np.cos(phases), np.sin(phases)], -1) / np.sqrt(_FREQUENCY_COUNT)
    return np.concatenate([np.ones_like(scores[..., :1]), scores, waves], -1)


def _predict(relations: Any, values: Floats, streams: Ints) -> Floats:
    predicted = np.vecdot(_basis(relations, values, streams), relations.fourier[streams, :, None])
    # The rule marks a channel that has no relation in its own coefficients.
    return np.where(np.isnan(relations.coefficients[streams, :, :1]), np.nan, predicted)


def _predict_readings(
    predict: Callable[..., tuple[Floats, Flags]], relations: Any, values: Floats, scatter: Floats
) -> tuple[Floats, Flags]:
    """The rule still says which predictions are only rough."""
    _, rough = predict(relations, values, scatter)
    return _predict(relations, values, np.arange(len(values))), rough


def _refit(refit: Callable[..., None], relations: Any, *arguments: Any, **named: Any) -> None:
    """Fits again each channel that the rule has just fitted."""
    old = relations.coefficients.copy()
    refit(relations, *arguments, **named)
    fitted = (relations.coefficients != old).any(-1) & ~np.isnan(relations.coefficients[..., 0])
    sample = relations.table.rows(Relations.columns["sample"].name, relations.slots).astype(float)
    newest = np.minimum((~np.isnan(sample)).sum(-1).max(-1) // 5, _NEWEST_ROWS)
    sample = np.where(np.arange(sample.shape[-1], 0, -1) > newest[:, None, None], sample, np.nan)
    basis, targets = _basis(relations, sample, np.arange(len(sample)))[fitted], sample[fitted]
    complete = ~np.isnan(basis.sum(-1) + targets)
    basis, targets = np.nan_to_num(basis), np.nan_to_num(targets)
    weights, count = complete * 1.0, np.maximum(complete.sum(-1, keepdims=True), 1)
    for _ in range(_FITS):
        weighted = basis.mT * weights[:, None]
        solution = np.linalg.solve(
            weighted @ basis + _RIDGE * count[..., None], weighted @ targets[..., None]
        )
        errors = np.abs(targets - (basis @ solution)[..., 0]) * complete
        ordinary = 2 * errors.sum(-1, keepdims=True) / count + 1e-150
        weights = complete * np.minimum(ordinary / (errors + 1e-150), 1) ** 2
    relations.fourier[fitted] = solution[..., 0]


FOURIER_BASIS = Variant(
    [
        with_column(Relations, "fourier", StateColumn(DIM, len(_RIDGE))),
        wrapped("baseline.relations.Relations.refit", _refit),
        wrapped("baseline.relations.Relations.predict", _predict_readings),
        replaced(
            "baseline.relations.Relations.predict_rows",
            lambda self, values, streams: _predict(self, values[..., None], streams)[..., 0],
        ),
    ]
)


# The paper's gradient step for the memory of the level and of the daily pattern


def _adapted(
    factor: Floats, sums: Floats, old: Floats, error: Floats, weight: Floats, variance: Floats
) -> Floats:
    """Some means after a step of OKAFF's recursion, which also changes `factor` and `sums`.

    Each series has one factor λ, and means on a last axis. A mean that takes in an error e with a
    weight h, which is 0 for the others, follows

        w ← λ^h w + h,   m ← m + h e / w,   λ ← λ - η h ∂(e² / variance) / ∂λ

    `sums` holds w, ∂w/∂λ and ∂m/∂λ, on one more axis.
    """
    total, total_slope, mean_slope = np.moveaxis(sums, -1, 0)
    gradient = -2 * (weight * error * mean_slope).sum(-1) / np.where(variance > 0, variance, np.inf)
    kept = factor[..., None] ** weight
    total_slope[:] = kept * (total_slope + weight * total / factor[..., None])
    total[:] = kept * total + weight
    divisor = np.maximum(total, 1e-30)
    rate = weight / divisor
    mean_slope[:] = (1 - rate) * mean_slope - rate * error * total_slope / divisor
    factor[:] = (factor - TIMED.step_size * gradient).clip(LEAST_FACTOR, GREATEST_FACTOR)
    moved: Floats = old + rate * error
    return moved


def _learn_level(learn: Callable[..., None], baseline: Any, *arguments: Any, **named: Any) -> None:
    """The rule's own step gives the error as it was clipped, and is then taken at another rate."""
    hours = inspect.signature(learn).bind(baseline, *arguments, **named).arguments["hours"]
    old, variance = baseline.level[..., None].copy(), baseline.variance.copy()
    learn(baseline, *arguments, **named)
    new = baseline.level[..., None]
    error = np.nan_to_num(new - old) * (baseline.hours / hours)[..., None]
    weight = hours[..., None] * ((new != old) & ~np.isnan(new))
    # A series that begins again has lost its level, and with it the weight of its past.
    baseline.recursion[np.isnan(old)] = 0
    level = _adapted(baseline.factor, baseline.recursion, old, error, weight, variance)
    baseline.level = np.where(np.isnan(old), new, level)[..., 0]


def _learn_day(gather: Callable[..., Floats], calendar: Any, *arguments: Any) -> Floats:
    """The same for the hours of the daily pattern, whose factor is applied once a day."""
    old, variance = calendar.daily.copy(), calendar.errors[..., DAILY].copy()
    scale = gather(calendar, *arguments)
    new, days = calendar.daily, np.ceil(calendar.days).clip(1, MEMORY_HOURS / DAY)
    error, weight = np.nan_to_num(new - old) * days[..., None], (new != old) & ~np.isnan(new)
    daily = _adapted(calendar.factor, calendar.recursion, old, error, weight * 1.0, variance)
    np.copyto(new, daily, where=~np.isnan(old))
    return scale


ADAPTIVE_MEMORY = Variant(
    [
        with_column(Baseline, "factor", StateColumn(VIEWS, DIM, initial=1 - 1 / MEMORY_HOURS)),
        with_column(Baseline, "recursion", StateColumn(VIEWS, DIM, 1, 3)),
        wrapped("baseline.baseline.Baseline.learn", _learn_level),
        with_column(Calendar, "factor", StateColumn(VIEWS, DIM, initial=1 - DAY / MEMORY_HOURS)),
        with_column(Calendar, "recursion", StateColumn(VIEWS, DIM, DAY, 3)),
        wrapped("baseline.calendar.Calendar.gather", _learn_day),
    ]
)
