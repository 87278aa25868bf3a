"""The `[[maintenance]]` windows, in which streams neither alarm nor learn."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats
from okaff_service.pipeline.settings import MaintenanceSettings
from okaff_service.setting_types import Patterns


class _Window(NamedTuple):
    start_ms: float
    end_ms: float  # the first moment outside it
    pattern: Patterns


class Maintenance:
    def __init__(self, tables: Iterable[MaintenanceSettings]) -> None:
        windows = (
            _Window(t.start.timestamp() * 1e3, t.end.timestamp() * 1e3, Patterns([t.match]))
            for t in tables
        )
        self._windows = sorted(windows, key=lambda window: window.start_ms)

    def __bool__(self) -> bool:
        return bool(self._windows)

    def holds(self, streams: Sequence[str], times_ms: Floats) -> Flags:
        """For each reading, whether it lies in a window of its stream."""
        held = np.zeros(len(streams), np.bool_)
        for window in self._windows:
            rows = ((window.start_ms <= times_ms) & (times_ms < window.end_ms)).nonzero()[0]
            held[rows] |= _covered(window, streams, rows.tolist())
        return held

    def postpone(self, streams: Sequence[str], silent_at_ms: Floats, limits_ms: Floats) -> None:
        """A stream that would fall silent in a window has its whole limit anew after it."""
        for window in self._windows:
            met = (window.start_ms <= silent_at_ms) & (silent_at_ms < window.end_ms + limits_ms)
            rows = met.nonzero()[0]
            rows = rows[_covered(window, streams, rows.tolist())]
            silent_at_ms[rows] = window.end_ms + limits_ms[rows]

    def first_free(self, stream: str, times_ms: Floats, limit_ms: float) -> int:
        """The place of the first time at which the stream may be missed; past the end if none."""
        free = np.ones(len(times_ms) + 1, np.bool_)
        for window in self._windows:
            if _matches(window.pattern, stream):
                free[:-1] &= (times_ms < window.start_ms) | (times_ms >= window.end_ms + limit_ms)
        return int(free.argmax())


def _covered(window: _Window, streams: Sequence[str], rows: list[int]) -> Flags:
    named = list(map(streams.__getitem__, rows))
    matches = {stream: _matches(window.pattern, stream) for stream in set(named)}
    return np.fromiter(map(matches.__getitem__, named), np.bool_, len(named))


def _matches(pattern: Patterns, stream: str) -> bool:
    """Work on `pump` also holds for `pump/temp`, which may have been split from it."""
    whole, slash, _ = stream.rpartition("/")
    return bool(pattern.first(stream) or (slash and pattern.first(whole)))
