"""One stream's latest readings, and samples of its detector's figures."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.window import HistoryExcerpt
from okaff_service.pipeline.view import StreamsView

LENGTH = 600
"""A buffer keeps so many readings: about one for each pixel of a plot."""
MAX_CHANNELS = 12
"""A buffer keeps only so many channels, so that a wide stream takes bounded memory."""


class StreamBuffer:
    """It begins with the stream's `latest` readings. The channels in `first` are preferred.

    `samples` has a row for some of the readings: index, S, λ, then each of the `tests`' value,
    lower limit and upper limit. `followers` are given the next readings too, until they are full.
    """

    def __init__(
        self, view: StreamsView, stream: str, latest: HistoryExcerpt, first: Sequence[str] = ()
    ) -> None:
        self._stream, self._names, self._roles = stream, view.channels(stream), view.roles(stream)
        kept = list(dict.fromkeys([*first, *self._names]))[:MAX_CHANNELS]
        kept.sort(key=self._names.index)
        self.readings = latest.cut(tuple(kept), latest.next_index - LENGTH)
        self.followers: list[HistoryExcerpt] = []
        self.tests: list[str] = []
        self.samples = np.empty((0, 3))
        # A stream is wanted when someone views it, and when it alarms.
        self.wanted_at_s = self.viewed_at_s = self.sampled_at_s = -inf
        self.sample(view)

    def add(self, view: StreamsView, rows: Floats) -> bool:
        """Take rows of a time and every channel. False if the stream has other channels now."""
        if view.channels(self._stream) != self._names:
            return False
        if (roles := view.roles(self._stream)) != self._roles:
            # A counter's totals would dwarf its rates, so a channel with a new role is blanked.
            for column, position in enumerate(map(self._names.index, self.readings.channels), 1):
                if roles[position] != self._roles[position]:
                    self.readings.rows[:, column] = nan
            self._roles = roles
        self.readings.extend(self._names, rows, LENGTH)
        if self.followers:
            for excerpt in self.followers:
                excerpt.extend(self._names, rows)
            self.followers = [one for one in self.followers if one.next_index < one.stop]
        return True

    def sample(self, view: StreamsView) -> bool:
        """False if the stream has been forgotten and begun again, or has other channels now."""
        state = view.state(self._stream)
        if (state.count, view.channels(self._stream)) != (self.readings.next_index, self._names):
            return False
        tests = [figure for t in state.thresholds for figure in (t.value, t.lower, t.upper)]
        row = np.array([state.count - 1, state.statistic, state.forgetting_factor, *tests], float)
        if (names := [test.name for test in state.thresholds]) != self.tests:
            self.tests, self.samples = names, np.empty((0, len(row)))
        if state.status == "warming":
            row[1:] = nan
        if row[0] not in self.samples[:, 0]:
            self._keep(row)
        return True

    def mark(self, alarm: AlarmEvent) -> None:
        """Add a sample at the alarm, which sampling would miss: a test is reset when it fires."""
        row = np.full(self.samples.shape[1], nan)
        row[:3] = alarm.index, alarm.statistic, alarm.forgetting_factor
        if alarm.test.name in self.tests:
            value = 3 + 3 * self.tests.index(alarm.test.name)
            bound = value + (1 if alarm.test.value < alarm.test.limit else 2)
            row[[value, bound]] = alarm.test.value, alarm.test.limit
        self._keep(row)

    def _keep(self, row: Floats) -> None:
        """Put a sample in its place by index, and drop those whose readings are gone."""
        indexes = self.samples[:, 0]
        rows = np.vstack([self.samples[indexes < row[0]], row, self.samples[indexes > row[0]]])
        self.samples = rows[rows[:, 0] >= self.readings.first_index]
