"""Shrink a stream of any length to what a chart can show, without losing a spike."""

from itertools import zip_longest
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.report.recording import Segment

MAX_CHANNELS = 24
"""Only so many of a stream's channels are drawn. Those that alarms name come first."""
_MARGIN_READINGS = 100
"""Up to so many readings on either side of a change and of its alarm are drawn one by one."""


class BucketedSeries:
    """Keeps the lowest and highest value, and expected value, in each bucket of readings.

    There are `buckets` of equal width. Around each alarm, every reading has a bucket of its own.
    """

    def __init__(self, count: int, alarms: list[AlarmEvent], buckets: int) -> None:
        self._alarms = alarms
        self._margin = min(_MARGIN_READINGS, buckets // (2 * len(alarms) or 1))
        self._edges = _bucket_edges(count, alarms, buckets, self._margin)
        self._times_ms = np.full(len(self._edges), np.nan)
        self._figures = np.full((len(self._edges), 2), np.nan)
        self._sampled = np.zeros(len(self._edges), dtype=bool)
        self._ranges: dict[str, Floats] = {}
        self._roles: dict[str, str] = {}
        self._left_out: set[str] = set()
        self._count = 0
        for name in (change.name for alarm in alarms for change in alarm.channels):
            self._range_of(name)

    def add(self, segment: Segment) -> None:
        indexes = self._count + np.arange(len(segment.values))
        self._count += len(indexes)
        buckets = self._edges.searchsorted(indexes, side="right") - 1
        opens = self._edges[buckets] == indexes
        self._times_ms[buckets[opens]] = segment.times_ms[opens]
        channels = zip_longest(segment.names, segment.roles, fillvalue="level")
        for column, (name, role) in enumerate(channels):
            if (extent := self._range_of(name)) is None:
                continue
            # A counter's totals, from before it was watched as a rate, would dwarf the rates.
            if self._roles.setdefault(name, role) != role:
                extent[:], self._roles[name] = np.nan, role
            np.fmin.at(extent[0], buckets, segment.values[:, column])
            np.fmax.at(extent[1], buckets, segment.values[:, column])
            if segment.expected is not None:
                np.fmin.at(extent[2], buckets, segment.expected[0, :, column])
                np.fmax.at(extent[3], buckets, segment.expected[1, :, column])
        self._sampled[buckets[-1]] = True
        self._figures[buckets[-1]] = segment.figures or np.nan

    def as_data(self) -> dict[str, Any]:
        """The data for the page's script. A bucket has the index and time of its first reading."""
        for alarm in self._alarms:
            bucket = self._edges.searchsorted(alarm.index, side="right") - 1
            self._sampled[bucket] = True
            self._figures[bucket] = alarm.statistic, alarm.forgetting_factor
        figures = self._figures[self._sampled]
        return {
            "count": self._count,
            "margin": self._margin,
            "index": self._edges.tolist(),
            "timesMs": [ms if isfinite(ms) else None for ms in self._times_ms.tolist()],
            "channels": [
                {
                    "name": name,
                    "role": self._roles.get(name),
                    "low": _rounded(low),
                    "high": _rounded(high),
                    "expectedLow": _rounded(expected_low, like=low),
                    "expectedHigh": _rounded(expected_high, like=high),
                }
                for name, (low, high, expected_low, expected_high) in self._ranges.items()
            ],
            "channelsLeftOut": len(self._left_out),
            "sampled": np.flatnonzero(self._sampled).tolist(),
            "statistic": _rounded(figures[:, 0]),
            "forgettingFactor": _rounded(figures[:, 1]),
        }

    def _range_of(self, name: str) -> Floats | None:
        if name not in self._ranges:
            if len(self._ranges) == MAX_CHANNELS:
                self._left_out.add(name)
                return None
            self._ranges[name] = np.full((4, len(self._edges)), np.nan)
        return self._ranges[name]


def _bucket_edges(
    count: int, alarms: list[AlarmEvent], buckets: int, margin: int
) -> NDArray[np.int64]:
    even = np.linspace(0, count - 1, min(count, buckets)).round().astype(np.int64)
    marks = np.array([(a.change_index, a.index) for a in alarms], dtype=np.int64).reshape(-1, 1)
    near = marks + np.arange(-margin, margin + 1)
    return np.union1d(even, near.clip(0, count - 1))


def _rounded(values: Floats, like: Floats | None = None) -> list[float | None]:
    """Round to far less than the usual step between values, or between those of `like`.

    That shortens the page with no visible change. NaN becomes None.
    """
    like = values if like is None else like
    steps = np.abs(np.diff(like[np.isfinite(like)] / 2))
    usual = float(np.median(steps[steps > 0])) if steps.any() else 1e-9
    digits = 4 - int(np.floor(np.log10(usual)))
    return [round(value, digits) if isfinite(value) else None for value in values.tolist()]
