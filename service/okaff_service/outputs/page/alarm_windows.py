"""The readings around each recent alarm, which the API gives as `lead_up`."""

from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.window import Window, window_of
from okaff_service.pipeline.view import StreamsView

MAX_BYTES = 16 << 20
"""The windows of all a worker's alarms may take this much memory."""
MAX_CHANNELS = 4
"""A window has only the channels that changed most, which are those that the page draws."""
BEFORE_CHANGE = 150
"""A window starts so many readings before the change, to show what was normal."""
MAX_BEFORE_ALARM = 600
"""A change may be found very late, so a window has at most so many readings before its alarm."""
AFTER_ALARM = 60
"""A window goes on for so many readings after its alarm, to show what followed."""
_BYTES_BESIDE_READINGS = 1_000
"""A rough allowance for the Python objects of one window."""


class AlarmWindow:
    """The readings around one alarm.

    `readings` is (n, 1 + len(names)), with the time first. Its last row has the index `count` - 1.
    """

    def __init__(self, alarm: AlarmEvent, names: Sequence[str], readings: Floats, count: int):
        self.stream, self.alarm_json = alarm.stream, alarm.model_dump_json()
        self._recovered = alarm.phase == "recovered"
        self._normals = {
            change.name: (change.after if self._recovered else change.before, change.watched_as)
            for change in alarm.channels[:MAX_CHANNELS]
            if change.name in names
        }
        self._columns = [0, *(1 + names.index(name) for name in self._normals)]
        held_from = count - len(readings)
        wanted_from = max(alarm.change_index - BEFORE_CHANGE, alarm.index - MAX_BEFORE_ALARM)
        self._first_index = max(wanted_from, held_from)
        length = max(alarm.index + AFTER_ALARM + 1 - self._first_index, 0)
        self._rows, self._filled = np.empty((length, len(self._columns))), 0
        self.add(readings[self._first_index - held_from :])

    @property
    def complete(self) -> bool:
        return self._filled == len(self._rows)

    @property
    def size_bytes(self) -> int:
        return self._rows.nbytes + len(self.alarm_json) + _BYTES_BESIDE_READINGS

    def add(self, readings: Floats) -> None:
        taken = readings[: len(self._rows) - self._filled, self._columns]
        self._rows[self._filled : self._filled + len(taken)] = taken
        self._filled += len(taken)

    def window(self, view: StreamsView) -> Window:
        """The readings, beside the normal level that the alarm gives.

        The detector may have accepted another level since. It is asked only for a normal that
        follows a cycle, which the alarm's one level cannot describe.
        """
        readings = self._rows[: self._filled].copy()
        window = window_of(view, self.stream, self._first_index, list(self._normals), readings)
        for column, (normal, role) in enumerate(self._normals.values()):
            if len(np.unique(_finite(window.expected[:, column]))) > 1:
                continue
            level, values = normal.level, _finite(window.values[:, column])
            if role == "angle" and len(values):
                # The alarm's level is from 0 to 360, but the readings are unwrapped.
                level += 360 * round((values[-1 if self._recovered else 0] - level) / 360)
            window.expected[:, column], window.spread[:, column] = level, normal.spread
        return window


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


class AlarmWindows:
    """The windows by their alarms' ids. The oldest are dropped to stay within `MAX_BYTES`."""

    def __init__(self) -> None:
        self._kept: OrderedDict[str, AlarmWindow] = OrderedDict()
        self._size_bytes = 0

    def keep(self, alarm: str, alarm_window: AlarmWindow) -> None:
        if (earlier := self._kept.pop(alarm, None)) is not None:
            self._size_bytes -= earlier.size_bytes
        self._kept[alarm] = alarm_window
        self._size_bytes += alarm_window.size_bytes
        while self._size_bytes > MAX_BYTES:
            self._size_bytes -= self._kept.popitem(last=False)[1].size_bytes

    def find(self, view: StreamsView, stream: str, alarm: str) -> tuple[AlarmEvent, Window] | None:
        alarm_window = self._kept.get(alarm)
        if alarm_window is None or alarm_window.stream != stream:
            return None
        return AlarmEvent.model_validate_json(alarm_window.alarm_json), alarm_window.window(view)
