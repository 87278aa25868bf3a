"""For how long a channel has been beyond a bound, or back within it, reading by reading."""

from dataclasses import dataclass
from math import isnan
from typing import Any

from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR

_READINGS_TO_RECOVER = 32
"""A value that hovers at a limit seldom stays within it so many times running."""

_RECOVERY_MS = 3_600_000
"""A slow stream recovers after so long instead."""

_MOST_LATE = 64
"""So many late readings in a row are left out. After that, the clock has been set back."""

_UNDATED_STEP_MS = 1_000.0
"""Readings with no time at all count as this far apart."""


@dataclass(slots=True)
class Run:
    """One bound on one stream. A *stretch* is readings that speak for changing `is_broken`."""

    is_broken: bool = False
    # `when` was true in a reading that lacked the channel, so it holds for the channel's next.
    is_armed: bool = False
    is_paused: bool = False  # `when` has been false since the latest reading that was judged
    last_ms: float | None = None  # that reading's time
    before_ms: float | None = None  # the time of the one before
    late: int = 0
    # The rest is of the stretch: its readings, judged or not, and the intervals between those that
    # were judged.
    readings: int = 0
    judged: int = 0
    began_ms: float | None = None
    total_ms: float = 0.0
    longest_ms: float = 0.0
    second_ms: float = 0.0

    def saved(self) -> list[Any]:
        return [getattr(self, name) for name in self.__slots__]

    @property
    def is_idle(self) -> bool:
        return not (self.is_broken or self.is_armed or self.judged)

    def take(self, time_ms: float, is_beyond: bool | None, applies: bool | None) -> bool:
        """None stands for an absent channel. Returns whether the reading adds to the stretch."""
        self.readings += bool(self.judged)
        if applies is not None:
            self.is_armed, self.is_paused = applies, self.is_paused or not applies
        if is_beyond is None or not self.is_armed:
            return False
        self.is_armed = False
        if self.before_ms is not None and time_ms < self.before_ms and self.late < _MOST_LATE:
            self.late += 1
            return False
        dated_ms = None if isnan(time_ms) else time_ms
        if is_beyond == self.is_broken:
            self.end_stretch()
        elif not self.judged:
            self.readings, self.judged, self.began_ms = 1, 1, dated_ms
        else:
            self.judged += 1
            self._count_interval(dated_ms)
        self.before_ms = dated_ms if self.late == _MOST_LATE else self.last_ms
        self.last_ms, self.late, self.is_paused = dated_ms, 0, False
        return bool(self.judged)

    def is_due(self, for_ms: float, is_live: bool) -> bool:
        """Whether the stretch now breaks the bound, or confirms its recovery."""
        if self.is_broken:
            return self.judged >= _READINGS_TO_RECOVER or self._has_lasted(_RECOVERY_MS)
        return is_live and self._has_lasted(for_ms)

    def _has_lasted(self, wanted_ms: float) -> bool:
        """As for silence, one long interval is taken for an outage, and does not count."""
        is_outage = self.longest_ms > OVERDUE_FACTOR * (self.second_ms or wanted_ms)
        return self.total_ms - is_outage * self.longest_ms >= wanted_ms

    def end_stretch(self) -> None:
        self.readings, self.judged, self.began_ms = 0, 0, None
        self.total_ms = self.longest_ms = self.second_ms = 0.0

    def _count_interval(self, time_ms: float | None) -> None:
        if self.is_paused or self.late == _MOST_LATE:
            return
        if time_ms is None or self.last_ms is None:
            interval_ms = _UNDATED_STEP_MS
        elif (interval_ms := time_ms - self.last_ms) < 0 and self.before_ms is not None:
            # The reading before was dated too far ahead, so its interval is taken back.
            if self.longest_ms == self.last_ms - self.before_ms:
                self.longest_ms = self.second_ms
            self.last_ms = self.before_ms
        self.total_ms = max(self.total_ms + interval_ms, 0.0)
        *_, self.second_ms, self.longest_ms = sorted([self.second_ms, self.longest_ms, interval_ms])
