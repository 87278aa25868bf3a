"""The `[[maintenance]]` windows, in which streams neither alarm nor learn."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from okaff_core.arrays import Flags, Floats
from okaff_service.pipeline.settings import MaintenanceSettings
from okaff_service.pipeline.streams.recurrence import Recurrence
from okaff_service.setting_types import Patterns

_CACHED_IDS = 2**16
"""The answers for so many ids are kept, since under a rule every reading asks for its stream's."""


class _Windows:
    """Those of one table."""

    def __init__(self, table: MaintenanceSettings, zone_of: Callable[[str], str | None]) -> None:
        self._table, self._zone_of, self._pattern = table, zone_of, Patterns([table.match])
        self._recurrence = lru_cache(_CACHED_IDS)(self._recurrence_of)

    def free_at(self, streams: Sequence[str], times_ms: Floats, grace_ms: Floats) -> Floats:
        """Each time, or if it lies in a window or within `grace_ms` after one, the end of that."""
        table, free_ms = self._table, times_ms.copy()
        if table.repeat is None:
            start_ms, end_ms = table.start.timestamp() * 1e3, table.end.timestamp() * 1e3
            rows = np.flatnonzero((start_ms <= times_ms) & (times_ms < end_ms + grace_ms))
            named = list(map(streams.__getitem__, rows.tolist()))
            covered = set(filter(self._covers, set(named)))
            rows = rows[np.fromiter(map(covered.__contains__, named), np.bool_, len(named))]
            free_ms[rows] = end_ms + grace_ms[rows]
            return free_ms
        by_row = list(map(self._recurrence, streams))
        for recurrence in filter(None, set(by_row)):
            rows = np.flatnonzero([own is recurrence for own in by_row])
            ends_ms, longest_ms = recurrence.latest(times_ms[rows])
            ends_ms += np.minimum(grace_ms[rows], longest_ms)
            free_ms[rows] = np.maximum(times_ms[rows], ends_ms)
        return free_ms

    def _recurrence_of(self, stream: str) -> Recurrence | None:
        return self._table.recurrence(self._zone_of(stream)) if self._covers(stream) else None

    def _covers(self, stream: str) -> bool:
        """Work on `pump` also holds for `pump/temp`, which may have been split from it."""
        whole, slash, _ = stream.rpartition("/")
        return bool(self._pattern.first(stream) or (slash and self._pattern.first(whole)))


class Maintenance:
    def __init__(
        self, tables: Iterable[MaintenanceSettings], zone_of: Callable[[str], str | None]
    ) -> None:
        """`zone_of` gives a stream's setting `timezone`."""
        self._windows = [_Windows(table, zone_of) for table in tables]

    def __bool__(self) -> bool:
        return bool(self._windows)

    def holds(self, streams: Sequence[str], times_ms: Floats) -> Flags:
        """For each reading, whether it lies in a window of its stream."""
        held, no_grace = np.zeros(len(streams), np.bool_), np.zeros(len(streams))
        for windows in self._windows:
            held |= windows.free_at(streams, times_ms, no_grace) > times_ms
        return held

    def postponed(self, streams: Sequence[str], due_ms: Floats, timeouts_ms: Floats) -> Floats:
        """When each may first be missed, from `due_ms` on. A window gives it its timeout anew."""
        # One table's window may lead into another's, in any order.
        for _ in self._windows:
            before_ms = due_ms
            for windows in self._windows:
                due_ms = windows.free_at(streams, due_ms, timeouts_ms)
            if not (due_ms > before_ms).any():
                break
        return due_ms
