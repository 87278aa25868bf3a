"""One stream's latest readings, and samples of its detector's figures."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from okaff_core import StreamState
from okaff_core.arrays import Floats
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.alarm_windows import AlarmWindow
from okaff_service.pipeline.view import StreamsView

LENGTH = 600
"""A buffer keeps so many readings, and as many samples: about one for each pixel of a plot."""
MAX_CHANNELS = 12
"""A buffer keeps only so many channels, so that a wide stream takes bounded memory."""


class _RingBuffer:
    def __init__(self, width: int) -> None:
        self._rows = np.empty((LENGTH, width))
        self.written = 0

    def extend(self, rows: Floats) -> None:
        start, size = self.written % LENGTH, len(rows)
        self.written += size
        if start + size <= LENGTH:
            self._rows[start : start + size] = rows
        else:
            self._rows[np.arange(start, start + size)[-LENGTH:] % LENGTH] = rows[-LENGTH:]

    def blank(self, column: int) -> None:
        self._rows[:, column] = nan

    def rows(self) -> Floats:
        return self._rows[np.arange(max(self.written - LENGTH, 0), self.written) % LENGTH]


class StreamBuffer:
    """It begins with the stream's `latest` readings. The channels in `first` are preferred."""

    def __init__(
        self, streams: StreamsView, stream: str, latest: Floats, first: Sequence[str] = ()
    ) -> None:
        names = self.names = streams.channels(stream)
        self.channels = sorted(
            list(dict.fromkeys([*first, *names]))[:MAX_CHANNELS], key=names.index
        )
        self._roles = streams.roles(stream)
        # A stream is wanted when someone views it, and when it alarms.
        self.wanted_at = self.viewed_at = self.sampled_at = -inf
        self._columns = [0, *(1 + names.index(name) for name in self.channels)]
        state = streams.state(stream)
        self.tests = [test.name for test in state.thresholds]
        self.count, self._sampled_count = 0, -1
        self._readings = _RingBuffer(len(self._columns))
        self._samples = _RingBuffer(3 + 3 * len(self.tests))
        self._unfinished: list[AlarmWindow] = []
        self.add(latest)
        self.count = state.count
        self.sample(state)

    def watch_as(self, roles: tuple[Role, ...]) -> None:
        """Blank each channel whose role has changed: a counter's totals would dwarf its rates."""
        if roles != self._roles:
            for position, column in enumerate(self._columns[1:], 1):
                if roles[column - 1] != self._roles[column - 1]:
                    self._readings.blank(position)
            self._roles = roles

    def add(self, readings: Floats) -> None:
        """`readings` is (n, 1 + channels): the time in ms, then the values."""
        if len(self._columns) < readings.shape[1]:
            readings = readings[:, self._columns]
        self._readings.extend(readings)
        self.count += len(readings)
        if self._unfinished:
            for window in self._unfinished:
                window.add(readings)
            self._unfinished = [window for window in self._unfinished if not window.complete]

    def continues_to(self, state: StreamState) -> bool:
        """False once the stream has been forgotten and begun again, or has another rule."""
        return state.count == self.count and [t.name for t in state.thresholds] == self.tests

    def sample(self, state: StreamState) -> None:
        figures = [state.statistic, state.forgetting_factor]
        figures += [
            nan if figure is None else figure
            for test in state.thresholds
            for figure in (test.value, test.lower, test.upper)
        ]
        if state.status == "warming":
            figures = [nan] * len(figures)
        if state.count != self._sampled_count:
            self._samples.extend(np.array([[state.count - 1, *figures]]))
        self._sampled_count = state.count

    def mark(self, alarm: AlarmEvent) -> None:
        """Add a sample at the alarm, which sampling would miss: a test is reset when it fires."""
        row = np.full(3 + 3 * len(self.tests), nan)
        row[:3] = alarm.index, alarm.statistic, alarm.forgetting_factor
        if alarm.test.name in self.tests:
            value = 3 + 3 * self.tests.index(alarm.test.name)
            bound = value + (1 if alarm.test.value < alarm.test.limit else 2)
            row[[value, bound]] = alarm.test.value, alarm.test.limit
        self._samples.extend(row[None])

    def readings(self) -> Floats:
        """(n, 1 + channels), oldest first. The last has the index `count` - 1."""
        return self._readings.rows()

    def alarm_window(self, alarm: AlarmEvent, latest: Floats) -> AlarmWindow:
        """Start an alarm's window, which goes on to receive the next readings.

        It is cut from this buffer or from the stream's `latest` readings, whichever is longer.
        """
        readings = max(self.readings(), latest[:, self._columns], key=len)
        self._unfinished.append(AlarmWindow(alarm, self.channels, readings, self.count))
        return self._unfinished[-1]

    def samples(self) -> Floats:
        """A row for each sampled reading: index, S, λ, then each test's value, lower and upper."""
        latest_first = self._samples.rows()[::-1]
        _, positions = np.unique(latest_first[:, 0], return_index=True)
        rows = latest_first[positions]
        kept: Floats = rows[rows[:, 0] >= self.count - min(self._readings.written, LENGTH)]
        return kept
