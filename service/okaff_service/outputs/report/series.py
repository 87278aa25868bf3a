"""Thin a stream of any length to what a chart can show, without losing a spike.

Every point that is kept is a reading, with its own number and time. None is a mean, or a bucket's
extreme placed at the bucket's start.
"""

from collections.abc import Mapping
from math import isfinite
from typing import Any

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.outputs.report.recording import Segment

_INDEX, _TIME, _VALUE, _EXPECTED = 0, 1, 2, slice(3, 5)
"""The columns of a channel's points. The last two are the lowest and highest expected value."""

_PENDING_POINTS = 500
"""Points are thinned once this many more wait than are kept, so that small segments stay cheap."""
_MOST_FIGURES = 500
"""The detector's figures are drawn at about so many readings at most."""


class ThinnedChannel:
    """Keeps the lowest and the highest reading in each bucket. `edges` are the buckets' starts."""

    def __init__(self, edges: Ints) -> None:
        self.role: str | None = None
        self._edges = edges
        self._points: list[Floats] = [np.zeros((0, 5))]
        self._waiting = 0

    def add(self, segment: Segment, column: int) -> None:
        # A counter's totals, from before it was watched as a rate, would dwarf the rates.
        if self.role != segment.roles[column]:
            self.role, self._points = segment.roles[column], [np.zeros((0, 5))]
        points = np.full((len(segment.times_ms), 5), np.nan)
        points[:, _INDEX] = segment.start + np.arange(len(points))
        points[:, _TIME] = segment.times_ms
        if segment.expected is not None:
            points[:, _EXPECTED] = segment.expected[:, :, column].T
        if segment.values is None:
            kept = self.points()
            own = kept[:, _INDEX] >= segment.start
            kept[own, _EXPECTED] = points[kept[own, _INDEX].astype(int) - segment.start, _EXPECTED]
            return
        points[:, _VALUE] = segment.values[:, column]
        self._points.append(points)
        self._waiting += len(points)
        if self._waiting > _PENDING_POINTS + len(self._points[0]):
            self.points()

    def points(self) -> Floats:
        """As (readings, 5), in order."""
        points = np.concatenate(self._points)
        points = points[np.isfinite(points[:, _VALUE])]
        buckets = self._edges.searchsorted(points[:, _INDEX], side="right")
        order = np.lexsort((points[:, _VALUE], buckets))
        is_edge = np.diff(buckets[order], prepend=-1, append=-1) != 0
        kept: Floats = points[np.sort(order[is_edge[:-1] | is_edge[1:]])]
        self._points, self._waiting = [kept], 0
        return kept


class ThinnedStream:
    """`edges` has the channels to draw. The readings that are `marked` keep their times."""

    def __init__(self, edges: Mapping[str, Ints], marked: Ints) -> None:
        self._channels = {name: ThinnedChannel(own) for name, own in edges.items()}
        self._marked = np.unique(marked)
        self._times_ms: dict[int, float] = {}
        self._figures: dict[int, tuple[float, float]] = {}
        self._sampled_at = 0.0

    def add(self, segment: Segment) -> None:
        for column, name in enumerate(segment.names):
            if name in self._channels:
                self._channels[name].add(segment, column)
        if segment.values is None:
            return
        start, last = segment.start, segment.start + len(segment.times_ms) - 1
        indexes = self._marked[slice(*self._marked.searchsorted([start, last + 1]))].tolist()
        if last >= self._sampled_at:
            self._sampled_at = last + self._marked[-1] / _MOST_FIGURES
            self._figures[last] = segment.figures or (np.nan, np.nan)
            indexes.append(last)
        self._times_ms |= {index: float(segment.times_ms[index - start]) for index in indexes}

    def add_figures(self, index: int, statistic: float, forgetting_factor: float) -> None:
        """Those of an alarm, whose reading must be marked."""
        self._figures[index] = statistic, forgetting_factor

    def as_data(self) -> dict[str, Any]:
        """The data for the page's script. `steps` are the differences of readings' numbers."""
        times_ms, channels = self._times_ms.copy(), []
        for name, channel in self._channels.items():
            points = channel.points()
            indexes = points[:, _INDEX].astype(np.int64)
            times_ms |= zip(indexes.tolist(), points[:, _TIME].tolist(), strict=True)
            low, high = points[:, _EXPECTED].T
            channels.append(
                {
                    "name": name,
                    "role": channel.role,
                    "steps": np.diff(indexes, prepend=0).tolist(),
                    "values": list(map(_shortest, points[:, _VALUE].tolist())),
                    "expectedLow": _rounded(low, high - low),
                    "expectedHigh": _rounded(high, high - low),
                }
            )
        every, sampled = sorted(times_ms), sorted(self._figures)
        figures = np.array([self._figures[index] for index in sampled]).reshape(-1, 2).T
        return {
            "steps": np.diff(every, prepend=0).tolist(),
            "timesMs": [_shortest(times_ms[index]) for index in every],
            "channels": channels,
            "sampled": sampled,
            "statistic": _rounded(figures[0], np.abs(np.diff(figures[0]))),
            "forgettingFactor": _rounded(figures[1], np.abs(np.diff(figures[1]))),
        }


def _shortest(value: float) -> float | None:
    """The same number, as JSON writes it in the fewest characters. NaN becomes None."""
    if not isfinite(value):
        return None
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _rounded(values: Floats, scales: Floats) -> list[float | None]:
    """Round to far less than the usual scale, which shortens the page with no visible change."""
    scales = scales[np.isfinite(scales) & (scales > 0)]
    digits = 3 - int(np.floor(np.log10(np.median(scales)))) if len(scales) else 12
    return [_shortest(round(value, digits)) for value in values.tolist()]
