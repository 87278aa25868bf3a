"""Decides which channel a change belongs to, where channels predict each other."""

from dataclasses import replace

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints, any_of, clipped, known, last, or_else, pair, some
from okaff_core.baseline.baseline import ALONE, RELATED, Baseline
from okaff_core.baseline.period import Summary
from okaff_core.baseline.readings import Figures, Readings
from okaff_core.baseline.robust_summary import pick, ratio
from okaff_core.detectors.candidate import LEVEL_DOWN, LEVEL_UP, SHAPE, SPREAD_UP, STUCK, Candidate
from okaff_core.detectors.description import Signal
from okaff_core.detectors.window_tests import (
    LONG_LEVEL,
    OF_RELATIONS,
    ROUGHNESS,
    among,
    has_own_measure,
)
from okaff_core.detectors.windows import Windows
from okaff_core.explain import size_of, standardise

_STEP_WEIGHT = 0.04
"""Each usual step by which a channel jumped as it parted from the others adds this share to its
suspicion. It is enough to decide between channels that have parted from each other equally."""
_CERTAIN_STEP = 4.0
"""A step counts so many times if it is most of the change, and the change has lasted since."""
_ORDINARY = 2.0
"""In usual variations: readings within this of what the other channels predict agree with them."""


def tested_against_others(baseline: Baseline, values: Floats) -> Flags:
    """By channel and window test, given its `values`: whether it counts for the second view."""
    # The noise of a member may be lost in what it does together with its peers.
    noisier = baseline.relations.has_peers[..., None] & among(ROUGHNESS) & (values > 0)
    flags: Flags = (baseline.related & ~baseline.inverse)[..., None] & (OF_RELATIONS | noisier)
    return flags


def likeliest(readings: Readings, signal: Signal, suspects: Flags) -> Signal:
    """Of the channels that have parted from their predictors, keep one in each stream.

    A fault in one channel disturbs every relation that it is part of. Its own residual is the
    largest for its spread, and it is the one that jumped.
    """
    relations, parted = readings.baseline.relations, (signal.rank > 0) & (signal.view == RELATED)
    # A channel that parts from its peers leaves no doubt of which is at fault.
    if not some(parted) or not some(parted := parted & ~relations.has_peers):
        return signal
    channels = np.arange(parted.shape[1])
    first = np.arange(len(parted)), (signal.rank * parted).argmax(axis=1)
    is_first = channels == first[1][:, None]
    predicts_first = any_of(relations.predictors[first][..., None] == channels)
    linked = suspects & (is_first | predicts_first | relations.leans_on(is_first))

    span = np.broadcast_to(signal.span[first][:, None], parted.shape)
    figures = readings.figures(span)
    shift = or_else(figures.shift[:, RELATED], 0)
    suspicion = ratio(np.abs(shift), figures.period_spread[:, RELATED])
    suspicion *= np.exp(clipped(_STEP_WEIGHT * _own_jump(readings, shift, span), -1, 1))
    best = np.where(linked & (suspicion > 0), suspicion, -1.0 * ~is_first).argmax(axis=1)

    # The channel that is blamed takes over the test that fired, with its own figure.
    blamed = (channels == best[:, None]) & any_of(parted)[:, None]
    taken = Signal(*(np.where(blamed, each[first][:, None], each) for each in signal))
    other = blamed & ~is_first
    return taken._replace(
        rank=taken.rank * (blamed | ~parted),
        value=np.where(other, shift, taken.value),
        limit=np.where(other, ratio(np.abs(shift), taken.rank), taken.limit),
    )


def attributed(
    readings: Readings, windows: Windows, found: Candidate, away: Flags
) -> tuple[Candidate, Flags]:
    """Without the channels that others explain, and with the rest told against their predictors.

    Those that follow a faulty predictor stay, and are marked, since they are no news of their own.
    """
    baseline, relations = readings.baseline, readings.baseline.relations
    figures, alone = readings.figures(found.length), found.named & (found.view == ALONE)
    alone &= ~relations.has_peers
    # The long test has seen more readings than are kept, and the latest may be those of a night.
    is_long = (found.test == LONG_LEVEL)[:, None] & known(
        windows.summaries[..., Summary.RESIDUAL, 0]
    )
    figures = figures._replace(
        shift=np.where(is_long, windows.value[..., LONG_LEVEL], figures.shift)
    )
    left, by_context = figures.shift[:, RELATED], relations.leans_on(baseline.context)
    # A sensor that sticks while all is calm agrees with the others, and is stuck all the same.
    explained = alone & _agrees(readings, found, figures) & ((found.kind != STUCK) | by_context)
    if some(baseline.context):
        explained |= alone & ~baseline.related & _may_follow_context(readings, found)[:, None]

    # What channels do together is told once, if it is abnormal for each of them. A test of all
    # channels at once counts the same evidence several times, so it needs a plain change.
    shared = explained & ~by_context & relations.leans_on(explained) & ~relations.leans_on(away)
    shared &= ~found.is_joint | (found.size >= 1)
    # A relation that is known to be broken is a change of shape for each channel in it.
    repeated = (found.kind == SHAPE) & found.is_joint & any_of(away)[:, None]
    faulty = away | (found.named & (~explained | shared) & ~baseline.context)
    followers = explained & ~shared & ~by_context & relations.leans_on(faulty)
    found = found.naming((~explained | shared | followers) & ~repeated & ~baseline.context)

    parted = alone & ~explained & baseline.related & known(left) & (found.kind <= LEVEL_DOWN)
    parted &= found.named & ~has_own_measure(found.test)
    parted &= ~relations.leans_on(found.named | away)
    return against_predictors(found, parted, figures, baseline.unit), followers


def against_predictors(
    found: Candidate, parted: Flags, figures: Figures, unit: Floats
) -> Candidate:
    """With the `parted` channels measured from what their predictors led one to expect."""
    left, usual = figures.shift[:, RELATED], figures.usual[:, RELATED]
    before = pair(found.after[:, 0] - left * unit, usual * unit)
    return replace(
        found,
        kind=np.where(parted, np.where(left > 0, LEVEL_UP, LEVEL_DOWN), found.kind),
        before=np.where(parted[:, None], before, found.before),
        size=np.where(parted, size_of(np.abs(left), usual), found.size),
        view=np.where(parted, RELATED, found.view),
    )


def _own_jump(readings: Readings, shift: Floats, span: Ints) -> Floats:
    """In its usual steps, how much of its largest step from the others each channel made itself."""
    own_steps, steps = or_else(np.diff(readings.residuals), 0).swapaxes(0, 1)
    # A step that the residual has kept to ever since is the beginning, however long ago it was.
    off = np.sign(shift)[..., None] * readings.residuals[:, RELATED, :, 1:]
    kept = ~np.logical_or.accumulate(off[..., ::-1] < np.abs(shift)[..., None] / 4, -1)[..., ::-1]
    outward = steps * np.sign(shift)[..., None] * (kept | last(3 * span, steps.shape[-1]))
    onset = outward.argmax(axis=-1)[..., None]
    own_step, step = pick(own_steps, onset)[..., 0], pick(steps, onset)[..., 0]
    roughness = readings.baseline.roughness[:, ALONE]
    certain = pick(kept, onset)[..., 0] & (2 * np.abs(step) > np.abs(shift))
    jump = standardise(np.abs(own_step) - np.abs(own_step - step), roughness, 1e3)
    return np.where(certain, _CERTAIN_STEP * jump, jump)


def _agrees(readings: Readings, found: Candidate, figures: Figures) -> Flags:
    """Whether each channel has done what its predictors have led one to expect."""
    own, left = figures.shift.swapaxes(0, 1)
    scatter = np.hypot(left, figures.spread[:, RELATED])
    near = np.where(
        found.kind <= LEVEL_DOWN,
        2 * np.abs(left) < np.abs(own),
        scatter < _ORDINARY * figures.usual[:, RELATED],
    )
    predicted = readings.following - readings.expected.level[:, ALONE, :, -1]
    follows = (predicted * own > 0) | (known(predicted) & (found.kind == SPREAD_UP))
    flags: Flags = readings.baseline.related & (near | follows)
    return flags


def _may_follow_context(readings: Readings, found: Candidate) -> Flags:
    """By stream: a context channel has moved too, and its relations have yet to be learned."""
    span = (found.length * found.named).max(axis=1, keepdims=True)
    figures = readings.figures(np.broadcast_to(span, found.length.shape))
    moved = np.abs(figures.shift[:, ALONE]) > figures.usual[:, ALONE]
    return any_of(moved & readings.baseline.context) & readings.baseline.relations.is_young
