"""Consecutive readings of one stream: as they are kept, and beside what was expected of them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.view import StreamsView

ALARM_CHANNELS = 4
"""An alarm keeps only so many channels, the most changed, and those that predict them."""
BEFORE_CHANGE = 150
"""An alarm keeps so many readings from before its change, to show what was normal."""
MAX_BEFORE_ALARM = 600
"""A change may be found very late, so an alarm keeps at most so many readings from before it."""
AFTER_ALARM = 60
"""An alarm keeps so many readings from after it, to show what followed."""


@dataclass(frozen=True)
class Window:
    """`values`, `expected` and `spread` are (readings, channels), with NaN where unknown."""

    first_index: int
    channels: Sequence[str]
    times_ms: Floats
    values: Floats
    expected: Floats
    spread: Floats


@dataclass
class HistoryExcerpt:
    """`rows` is (readings, 1 + channels), with the time first. It grows up to the index `stop`."""

    first_index: int
    channels: Sequence[str]
    rows: Floats
    stop: int = sys.maxsize

    @property
    def next_index(self) -> int:
        return self.first_index + len(self.rows)

    def cut(self, channels: Sequence[str], start: int, stop: int = sys.maxsize) -> "HistoryExcerpt":
        """A copy of these channels, with what it has of the readings from `start` up to `stop`."""
        start = max(start, self.first_index)
        rows = self.rows[start - self.first_index : max(stop - self.first_index, 0)]
        return HistoryExcerpt(start, channels, _select(rows, self.channels, channels), stop)

    def extend(self, channels: Sequence[str], rows: Floats, keep: int = sys.maxsize) -> None:
        """Add the next readings, which have these channels, and `keep` only so many of the last."""
        rows = rows[: max(self.stop - self.next_index, 0)]
        if channels != self.channels:
            rows = _select(rows, channels, self.channels)
        dropped = max(len(self.rows) + len(rows) - keep, 0)
        self.first_index += dropped
        self.rows = np.concatenate([self.rows[dropped:], rows[-keep:]])

    def around(self, alarm: AlarmEvent) -> "HistoryExcerpt":
        """The channels that gave the expected values are kept too, to work those out again."""
        changes = alarm.channels[:ALARM_CHANNELS]
        wanted = [c.name for c in changes] + [name for c in changes for name in c.expected_from]
        start = max(alarm.change_index - BEFORE_CHANGE, alarm.index - MAX_BEFORE_ALARM)
        channels = [name for name in dict.fromkeys(wanted) if name in self.channels]
        return self.cut(channels, start, alarm.index + AFTER_ALARM + 1)

    def window(self, view: StreamsView, stream: str) -> Window:
        """A copy, beside what the detector now expects of such readings at those times."""
        times_ms, values = self.rows[:, 0].copy(), self.rows[:, 1:].copy()
        expected, spread = np.full((2, *values.shape), np.nan)
        names = view.channels(stream)
        columns = [column for column, name in enumerate(self.channels) if name in names]
        positions = [names.index(self.channels[column]) for column in columns]
        whole = np.full((len(values), len(names)), np.nan)
        whole[:, positions] = values[:, columns]
        levels, spreads = view.expected(stream, times_ms, whole)
        expected[:, columns], spread[:, columns] = levels[:, positions], spreads[:, positions]
        return Window(self.first_index, self.channels, times_ms, values, expected, spread)

    def alarm_window(self, view: StreamsView, alarm: AlarmEvent) -> Window:
        """A copy, beside the normal level that the alarm gives.

        The detector may have accepted another level since. Its answer stands only for a normal that
        follows a cycle or other channels, which the alarm's one level cannot describe.
        """
        window, recovered = self.window(view, alarm.stream), alarm.phase == "recovered"
        changes = {change.name: change for change in alarm.channels}
        for column, change in enumerate(map(changes.get, self.channels)):
            if change is None or len(np.unique(_finite(window.expected[:, column]))) > 1:
                continue
            normal = change.after if recovered else change.before
            level, values = normal.level, _finite(window.values[:, column])
            if change.watched_as == "angle" and len(values):
                # The alarm's level is from 0 to 360, but the readings are unwrapped.
                level += 360 * round((values[-1 if recovered else 0] - level) / 360)
            window.expected[:, column], window.spread[:, column] = level, normal.spread
        return window


def _select(rows: Floats, channels: Sequence[str], wanted: Sequence[str]) -> Floats:
    return rows.take([0, *(1 + channels.index(name) for name in wanted)], axis=1)


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]
