"""The `[[maintenance]]` windows, in which streams neither alarm nor learn."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.pipeline.settings import MaintenanceSettings
from okaff_service.setting_types import Patterns


class _Window(NamedTuple):
    start_ms: float
    end_ms: float  # the first moment outside it
    pattern: Patterns

    def rows_within(
        self, streams: Sequence[str], times_ms: Floats, extra_ms: Floats | float
    ) -> Ints:
        """The rows of the streams that it covers, from its start until `extra_ms` after its end."""
        rows = np.flatnonzero((self.start_ms <= times_ms) & (times_ms < self.end_ms + extra_ms))
        named = list(map(streams.__getitem__, rows.tolist()))
        covered = set(filter(self._covers, set(named)))
        return rows[np.fromiter(map(covered.__contains__, named), np.bool_, len(named))]

    def _covers(self, stream: str) -> bool:
        """Work on `pump` also holds for `pump/temp`, which may have been split from it."""
        whole, slash, _ = stream.rpartition("/")
        return bool(self.pattern.first(stream) or (slash and self.pattern.first(whole)))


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
            held[window.rows_within(streams, times_ms, 0.0)] = True
        return held

    def postponed(self, streams: Sequence[str], due_ms: Floats, timeouts_ms: Floats) -> Floats:
        """When each may first be missed, from `due_ms` on. A window gives it its timeout anew."""
        due_ms = due_ms.copy()
        for window in self._windows:
            rows = window.rows_within(streams, due_ms, timeouts_ms)
            due_ms[rows] = window.end_ms + timeouts_ms[rows]
        return due_ms
