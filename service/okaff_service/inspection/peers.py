"""Suggest `[[groups]]`: streams whose ids differ in one part, and whose values move together.

Streams are compared by their changes over a fortieth of the sample. Their levels would not do,
since any two that drift are correlated. The changes are ranked, so that no one fault decides.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from os.path import commonprefix
from typing import Any, NamedTuple

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.inspection.signs import Sign
from okaff_service.inspection.trial import Trial
from okaff_service.pipeline.groups.alignment import LEAST_VOTERS
from okaff_service.pipeline.groups.membership import Membership
from okaff_service.pipeline.settings import PeerGroupSettings

_FEWEST_STEPS = 30
"""Fewer changes than this, at the same times, do not show whether two streams move together."""

_MOST_STEPS = 2_000
"""The sample is cut into at most so many intervals, which bounds the work."""

_SPANS = 40
"""A change is taken over one so-manyth of the sample, so that about as many are independent."""

_LEAST_CORRELATION = 0.6
"""With that many changes, unrelated streams pass this less than once in a thousand times."""

_MOST_TIED = 0.75
"""A stream that stands still for more than this share of the sample has too few changes."""

_CHANNELS_COMPARED = 8
"""Only so many of a stream's channels are compared, which bounds the work."""

_MOST_CANDIDATES = 200
"""Only so many sets of streams, or context streams, are compared, for the same reason."""

_MOST_CONTEXTS = 2
"""Each context stream adds its channels to every member, so only the best are suggested."""

_SEPARATORS = re.compile(r"([/,:.])")

_Parts = tuple[str, ...]  # of an id, with the separators between them


class _Group(NamedTuple):
    parts: _Parts  # of its pattern
    members: list[str]
    correlation: float
    context: list[str]


def suggested_groups(trial: Trial) -> Iterator[Sign]:
    config = trial.sample.config
    if config.watching.groups or config.detector.rule != "calibrated":
        return
    # Sparkplug's metrics get their ids only after groups have been formed.
    if any("Sparkplug" in form for form in trial.survey.forms):
        return
    channels = defaultdict(list)
    for (stream, name), how in sorted(trial.channels.items()):
        if how.role != "angle" and not how.states and not set(stream) & set("*{}"):
            channels[stream].append(name)
    candidates = _alike(channels)
    if candidates and max(trial.readings[s] for _, own in candidates for s in own) < _FEWEST_STEPS:
        pattern = "".join(candidates[0][0])
        yield Sign("groups", f"a larger --sample would show whether {pattern!r} are peers", {})
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty intervals
        groups = _moving_together(trial, channels, candidates)
    for table, own in _tables(groups, trial.streams()):
        text = (
            f"{sum(len(group.members) for group in own)} streams move with their peers, with a "
            f"correlation of {np.median([group.correlation for group in own]):.2f}"
        )
        yield Sign("groups", text, {"groups": table})


def _alike(channels: dict[str, list[str]]) -> list[tuple[_Parts, list[str]]]:
    """Patterns with their streams, which have the same channels. The largest come first."""
    found = defaultdict(list)
    for stream, names in channels.items():
        parts = tuple(_SEPARATORS.split(stream))
        for place in range(0, len(parts), 2):
            found[parts[:place], parts[place + 1 :], tuple(names)].append((parts[place], stream))
    candidates = []
    for (before, after, _), own in found.items():
        if len(own) >= LEAST_VOTERS:
            # A later member may have another number than those in the sample.
            shared = commonprefix([part for part, _ in own])  # noqa: RUF071
            stem = re.sub(r"\d.*", "", shared)
            candidates.append(((*before, f"{stem}*", *after), [stream for _, stream in own]))
    return sorted(candidates, key=lambda candidate: -len(candidate[1]))[:_MOST_CANDIDATES]


def _moving_together(
    trial: Trial, channels: dict[str, list[str]], candidates: list[tuple[_Parts, list[str]]]
) -> list[_Group]:
    """A stream goes to the group that it moves with most closely."""
    scored = []
    for parts, members in candidates:
        for name in channels[members[0]][:_CHANNELS_COMPARED]:
            if (edges_ms := _intervals([trial.series[s, name] for s in members])) is None:
                continue
            changes = np.array([_changes(trial.series[s, name], edges_ms) for s in members])
            total, counts = np.nansum(changes, axis=0), np.isfinite(changes).sum(axis=0)
            with_others = [_correlation(own, (total - own) / (counts - 1)) for own in changes]
            if (correlation := float(np.median(with_others))) >= _LEAST_CORRELATION:
                scored.append((_Group(parts, members, correlation, []), edges_ms, total / counts))
    chosen, taken = [], set[str]()
    for found in sorted(scored, key=lambda found: -found[0].correlation):
        if taken.isdisjoint(found[0].members):
            taken.update(found[0].members)
            chosen.append(found)
    others = [stream for stream in channels if stream not in taken][:_MOST_CANDIDATES]
    for group, edges_ms, typical in chosen:
        fits = {
            stream: max(
                abs(_correlation(typical, _changes(trial.series[stream, name], edges_ms)))
                for name in channels[stream][:_CHANNELS_COMPARED]
            )
            for stream in others
        }
        best_first = sorted(others, key=lambda stream: -fits[stream])
        group.context.extend(s for s in best_first if fits[s] >= _LEAST_CORRELATION)
    return [group for group, _, _ in chosen]


def _intervals(series: list[list[tuple[float, float]]]) -> Floats | None:
    """The edges of intervals that each hold about one reading of each stream."""
    times_ms = [np.array(own)[:, 0] for own in series if len(own) >= _FEWEST_STEPS]
    if len(times_ms) < LEAST_VOTERS:
        return None
    first_ms, last_ms = (float(np.median([end(own) for own in times_ms])) for end in (min, max))
    step_ms = float(np.median([np.median(np.abs(np.diff(own))) for own in times_ms]))
    if not (step_ms := max(step_ms, (last_ms - first_ms) / _MOST_STEPS)) > 0:
        return None
    return np.arange(first_ms - step_ms / 2, last_ms + step_ms, step_ms)


def _changes(series: list[tuple[float, float]], edges_ms: Floats) -> Floats:
    """By interval, each as its rank among them. NaN where it has no readings."""
    times_ms, values = np.array(series).reshape(-1, 2).T
    places = np.searchsorted(edges_ms, times_ms)
    sums, counts = (np.bincount(places, own, len(edges_ms) + 1)[1:-1] for own in (values, None))
    means, lag = sums / counts, max(len(sums) // _SPANS, 1)
    changes: Floats = means[lag:] - means[:-lag]
    known = np.isfinite(changes)
    _, order, ties = np.unique(changes[known], return_inverse=True, return_counts=True)
    changes[known] = (np.cumsum(ties) - ties / 2)[order] / len(order)
    return changes * np.nan if ties.max(initial=0) > _MOST_TIED * len(order) else changes


def _correlation(one: Floats, other: Floats) -> float:
    if (both := np.isfinite(one) & np.isfinite(other)).sum() < _FEWEST_STEPS:
        return 0.0
    return float(np.nan_to_num(np.corrcoef(one[both], other[both])[0, 1]))


def _tables(
    groups: list[_Group], streams: list[str]
) -> Iterator[tuple[dict[str, Any], list[_Group]]]:
    """Groups whose patterns differ in one part share a table, with a placeholder for that part."""
    left = sorted(groups)
    while left:
        parts = left[0].parts
        families = [
            (place, [g for g in left if _with(g.parts, place, "") == _with(parts, place, "")])
            for place in range(0, len(parts), 2)
            if "*" not in parts[place]
        ]
        place, family = max(families, key=lambda found: len(found[1]), default=(0, []))
        table = _shared_table(family, place) if len(family) > 1 else None
        if table is None or not _fits(table, family, streams):
            family = left[:1]
            table = {"match": "".join(parts), "context": family[0].context[:_MOST_CONTEXTS]}
        if _fits(table, family, streams):
            yield {name: value for name, value in table.items() if value}, family
        left = [group for group in left if group not in family]


def _shared_table(family: list[_Group], place: int) -> dict[str, Any]:
    """A context is each group's own if its id has the group's part, and else the same for all."""
    label, equals, _ = family[0].parts[place].rpartition("=")
    placeholder = f"{label}{equals}{{{label if label.isidentifier() else 'site'}}}"
    templates = [
        [
            "".join(placeholder if part == group.parts[place] else part for part in parts)
            for parts in map(_SEPARATORS.split, group.context)
        ]
        for group in family
    ]
    context = [text for text in templates[0] if all(text in own for own in templates)]
    match = "".join(_with(family[0].parts, place, placeholder))
    return {"match": match, "context": context[:_MOST_CONTEXTS]}


def _fits(table: dict[str, Any], family: list[_Group], streams: list[str]) -> bool:
    """Whether the table makes just these groups of the sample's streams."""
    membership, made = Membership([PeerGroupSettings(**table)]), defaultdict(list)
    for stream in streams:
        if group := membership.roles(stream).group:
            made[group.id].append(stream)
    large = (members for members in made.values() if len(members) >= LEAST_VOTERS)
    return sorted(large) == sorted(sorted(group.members) for group in family)


def _with(parts: _Parts, place: int, text: str) -> _Parts:
    return (*parts[:place], text, *parts[place + 1 :])
