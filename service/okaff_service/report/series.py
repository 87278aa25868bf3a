"""Shrink a stream of any length to what a chart can show, without losing a spike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.report.recording import Stretch

MAX_CHANNELS = 24
_MARGIN_READINGS = 100


class Series:
    """Keeps the lowest and highest value in each bucket of readings.

    There are `buckets` even ones, and around each alarm a margin of single readings.
    """

    def __init__(self, count: int, alarms: list[AlarmEvent], buckets: int) -> None:
        self._alarms = alarms
        self._margin = min(_MARGIN_READINGS, buckets // (2 * len(alarms) or 1))
        self._edges = _bucket_edges(count, alarms, buckets, self._margin)
        self._times_ms = np.full(len(self._edges), np.nan)
        self._figures = np.full((len(self._edges), 2), np.nan)
        self._sampled = np.zeros(len(self._edges), dtype=bool)
        self._ranges: dict[str, Floats] = {}
        self._left_out: set[str] = set()
        self._count = 0
        for name in (change.name for alarm in alarms for change in alarm.channels):
            self._range_of(name)

    def add(self, stretch: Stretch) -> None:
        indexes = self._count + np.arange(len(stretch.values))
        self._count += len(indexes)
        buckets = self._edges.searchsorted(indexes, side="right") - 1
        opens = self._edges[buckets] == indexes
        self._times_ms[buckets[opens]] = stretch.times_ms[opens]
        for name, values in zip(stretch.names, stretch.values.T, strict=True):
            if (extent := self._range_of(name)) is not None:
                np.fmin.at(extent[0], buckets, values)
                np.fmax.at(extent[1], buckets, values)
        self._sampled[buckets[-1]] = True
        self._figures[buckets[-1]] = stretch.figures or np.nan

    def as_data(self) -> dict[str, Any]:
        """For the page. The x axis is time if that runs forward, else the reading's number."""
        for alarm in self._alarms:
            bucket = self._edges.searchsorted(alarm.index, side="right") - 1
            self._sampled[bucket] = True
            self._figures[bucket] = alarm.statistic, alarm.forgetting_factor
        # A clock that is put back an hour must not cost the whole chart its dates.
        times_ms = np.fmax.accumulate(self._times_ms)
        by_time = np.mean(times_ms == self._times_ms) > 0.9 and times_ms[-1] > times_ms[0]
        figures = self._figures[self._sampled]
        return {
            "count": self._count,
            "margin": self._margin,
            "index": self._edges.tolist(),
            "time": (times_ms / 1e3).tolist() if by_time else None,
            "channels": [
                {"name": name, "low": _short(low), "high": _short(high)}
                for name, (low, high) in self._ranges.items()
            ],
            "channelsLeftOut": len(self._left_out),
            "sampled": np.flatnonzero(self._sampled).tolist(),
            "statistic": _short(figures[:, 0]),
            "forgettingFactor": _short(figures[:, 1]),
        }

    def _range_of(self, name: str) -> Floats | None:
        if name not in self._ranges:
            if len(self._ranges) == MAX_CHANNELS:
                self._left_out.add(name)
                return None
            self._ranges[name] = np.full((2, len(self._edges)), np.nan)
        return self._ranges[name]


def _bucket_edges(
    count: int, alarms: list[AlarmEvent], buckets: int, margin: int
) -> NDArray[np.int64]:
    even = np.linspace(0, count - 1, min(count, buckets)).round().astype(np.int64)
    marks = np.array([(a.change_index, a.index) for a in alarms], dtype=np.int64).reshape(-1, 1)
    near = marks + np.arange(-margin, margin + 1)
    return np.union1d(even, near.clip(0, count - 1))


def _short(values: Floats) -> list[float | None]:
    """Rounded far below the usual step between values; None where there is no value."""
    steps = np.abs(np.diff(values[np.isfinite(values)] / 2))
    usual = float(np.median(steps[steps > 0])) if steps.any() else 1e-9
    digits = 4 - int(np.floor(np.log10(usual)))
    return [round(value, digits) if value == value else None for value in values.tolist()]
