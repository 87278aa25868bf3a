"""One stream's latest readings, and samples of its detector's figures."""

from collections.abc import Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.groups.membership import PEERS, context_name
from okaff_service.pipeline.view import StreamsView

LENGTH = 600
"""A buffer keeps so many readings: about one for each pixel of a plot."""
MAX_CHANNELS = 12
"""A buffer keeps only so many channels, so that a wide stream takes bounded memory."""


class History(NamedTuple):
    """A copy of the fields of a `StreamBuffer`."""

    first_index: int
    channels: list[str]
    rows: Floats
    tests: list[str]
    samples: Floats


class StreamBuffer:
    """The channels in `first` are preferred.

    `rows` has the time and the `channels` of each reading from `first_index` on. It begins with
    those that the detector holds, or with the `latest` batch's if they are more. `samples` has a
    row for some of them: index, S, λ, then each of the `tests`' value, lower limit and upper limit.
    """

    def __init__(
        self, view: StreamsView, stream: str, first: Sequence[str], latest: Floats | None
    ) -> None:
        self._stream, self._names, self._roles = stream, view.channels(stream), view.roles(stream)
        wanted = [name for own in first for name in (own, context_name(PEERS, own))]
        preferred = dict.fromkeys([*wanted, *view.own_channels(stream), *self._names])
        places = {name: place for place, name in enumerate(self._names)}
        self.channels = sorted([name for name in preferred if name in places][:MAX_CHANNELS])
        self._columns = [0, *(1 + places[name] for name in self.channels)]
        held = np.column_stack(view.recent_readings(stream))
        self.rows = max(held, held if latest is None else latest, key=len)[-LENGTH:, self._columns]
        self.first_index = view.count(stream) - len(self.rows)
        self.tests: list[str] = []
        self.samples = np.empty((0, 3))
        # A stream is wanted when someone views it, and when it alarms.
        self.wanted_at_s = self.viewed_at_s = self.sampled_at_s = -inf
        self.sample(view)

    def copy(self) -> History:
        return History(self.first_index, self.channels, self.rows.copy(), self.tests, self.samples)

    def add(self, view: StreamsView, rows: Floats) -> bool:
        """Take rows of a time and every channel. False if the stream has other channels now."""
        if view.channels(self._stream) != self._names:
            return False
        if (roles := view.roles(self._stream)) != self._roles:
            # A counter's totals would dwarf its rates, so a channel with a new role is blanked.
            for column, position in enumerate(map(self._names.index, self.channels), 1):
                if roles[position] != self._roles[position]:
                    self.rows[:, column] = nan
            self._roles = roles
        dropped = max(len(self.rows) + len(rows) - LENGTH, 0)
        self.first_index += dropped
        self.rows = np.concatenate([self.rows[dropped:], rows[-LENGTH:].take(self._columns, 1)])
        return True

    def sample(self, view: StreamsView) -> bool:
        """False if the stream has been forgotten and begun again, or has other channels now."""
        state = view.state(self._stream)
        count = self.first_index + len(self.rows)
        if (state.count, view.channels(self._stream)) != (count, self._names):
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
        self.samples = rows[rows[:, 0] >= self.first_index]
