"""What a worker knows of real time on one partition, which is all that silence needs.

A record's timestamp may come from a sensor's clock, so it does not say when the record arrived.
Its offset does: the worker keeps asking the broker where the log ends, and a record arrived between
the last answer that lacked it and the first that had it. Such a pair of answers is a *window*.

A watermark is no part of a partition's state, and decides no event.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Any, Self

import numpy as np

from okaff_core.arrays import Floats, Ints

WINDOW_SHARE = 1 / 16
"""Windows are joined only while they stay narrower than this share of their age. That keeps them to
a few hundred, and a sensor with a wrong clock is missed at most this share of its timeout late."""

NO_OFFSET = -1
"""The offset of a stream's latest record, if that was read before offsets were kept."""

LONGEST_DOUBT_MS = 15 * 3_600_000
"""A clock that is set to the wrong time zone can be 14 hours behind. If nobody saw a record arrive,
a timestamp that is older than this is believed, and a newer one may be that of a live sensor."""

_LEAST_WATCH_MS = 3_000
"""Even a sensor whose timestamp is believed gets so long to show that it is only dated wrongly."""

_NEARLY_RIGHT_MS = 5_000
"""A producer may hold a record back for so long, and healthy clocks differ by less."""

_WINDOWS_BETWEEN_JOINS = 64
_OUTAGES_KEPT = 16

Outage = tuple[float, float]  # from and until, in ms since 1970


@dataclass(frozen=True, eq=False)
class Watermark:
    """Every record that was sent before `now_ms` has been read."""

    now_ms: float = -inf
    # Times in which a sensor may have been unable to get through, in order and apart.
    outages: tuple[Outage, ...] = ()
    # Rows of (end offset, from_ms, until_ms), for the records from the row before up to that
    # offset. None if nobody watched the records arrive, as in a file, so their timestamps must do.
    windows: Floats | None = None
    has_doubts: bool = True

    def without_doubts(self) -> Self:
        """It finds the silences that an outage or a slow clock might explain, too."""
        return replace(self, outages=(), has_doubts=False)

    def now_for(self, arrived_ms: Floats) -> Floats:
        """The time by which to judge streams last heard then: now, less the outages since."""
        now_ms = np.full(len(arrived_ms), self.now_ms, np.float64)
        for from_ms, until_ms in self.outages:
            now_ms -= np.maximum(min(until_ms, self.now_ms) - np.maximum(from_ms, arrived_ms), 0)
        return now_ms

    def arrival_ms(self, offsets: Ints, stamped_ms: Ints, timeouts_ms: Floats) -> Floats:
        """When each record arrived: at its timestamp if that fits its window, and else at the end.

        For a stream with that timeout, a window lasts at least `WINDOW_SHARE` of it. Joining
        windows can then only move the answer back, so it never ends a silence. A record that is
        too new to judge by gives inf, as does one whose sensor has not been watched for long enough
        since its window.
        """
        from_ms, until_ms = self._windows_of(offsets)
        if self.has_doubts:
            # Half its timeout is longer than a live sensor's usual pause.
            is_doubted = stamped_ms > until_ms - LONGEST_DOUBT_MS
            wait_ms = np.where(
                is_doubted, timeouts_ms / 2, np.minimum(timeouts_ms, _LEAST_WATCH_MS)
            )
            from_ms[(self.now_ms - until_ms < wait_ms) & (until_ms < inf)] = inf
        until_ms = np.maximum(until_ms, from_ms + WINDOW_SHARE * timeouts_ms)
        return np.where((from_ms <= stamped_ms) & (stamped_ms <= until_ms), stamped_ms, until_ms)

    def shown_ms(self, offsets: Ints, stamped_ms: Ints) -> Floats:
        """When to tell people that each record came: at its timestamp, if that is nearly right."""
        from_ms, until_ms = self._windows_of(offsets)
        error_ms = np.maximum(from_ms - stamped_ms, stamped_ms - until_ms)
        return np.where(error_ms <= _NEARLY_RIGHT_MS, stamped_ms, until_ms)

    @property
    def end_offset(self) -> int:
        """The windows cover the records below it."""
        return int(self.windows[-1, 0]) if self.windows is not None and len(self.windows) else 0

    def with_window(self, end_offset: int, until_ms: float) -> Self:
        """The records that have no window yet, up to that offset, arrived between now and then."""
        windows = np.zeros((0, 3)) if self.windows is None else self.windows
        if end_offset < self.end_offset:  # the log has been cut short
            windows = windows[windows[:, 0] <= end_offset]
        elif end_offset > self.end_offset:
            windows = np.vstack([windows, (end_offset, min(self.now_ms, until_ms), until_ms)])
            if not len(windows) % _WINDOWS_BETWEEN_JOINS:
                windows = _joined(windows, until_ms)
        return replace(self, windows=windows)

    def with_outages(self, *outages: Outage) -> Self:
        return replace(self, outages=merged_outages(*self.outages, *outages)) if outages else self

    def to_json(self) -> dict[str, Any]:
        windows = [] if self.windows is None else self.windows.tolist()
        return {"now_ms": self.now_ms, "outages": self.outages, "windows": windows}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        outages = tuple((from_ms, until_ms) for from_ms, until_ms in saved["outages"])
        return cls(saved["now_ms"], outages, np.array(saved["windows"], np.float64).reshape(-1, 3))

    def _windows_of(self, offsets: Ints) -> tuple[Floats, Floats]:
        from_ms, until_ms = np.full(len(offsets), -inf), np.full(len(offsets), inf)
        if self.windows is not None:
            known = offsets != NO_OFFSET
            rows = self.windows[:, 0].searchsorted(offsets[known], "right")
            from_ms[known] = np.append(self.windows[:, 1], inf)[rows]
            until_ms[known] = np.append(self.windows[:, 2], inf)[rows]
        return from_ms, until_ms


def merged_outages(*outages: Outage) -> tuple[Outage, ...]:
    """The latest few, with those that overlap made one, so that no time is taken off twice."""
    merged: list[Outage] = []
    for from_ms, until_ms in sorted(outages):
        if merged and from_ms <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], until_ms)
        else:
            merged.append((from_ms, until_ms))
    return tuple(merged[-_OUTAGES_KEPT:])


def _joined(windows: Floats, now_ms: float) -> Floats:
    joined: list[list[float]] = []
    for end_offset, from_ms, until_ms in windows.tolist():
        if joined and until_ms - joined[-1][1] <= WINDOW_SHARE * (now_ms - until_ms):
            joined[-1] = [end_offset, joined[-1][1], until_ms]
        else:
            joined.append([end_offset, from_ms, until_ms])
    return np.array(joined)
