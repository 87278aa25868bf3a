"""The readings around each recent alarm, kept after the stream has moved on."""

from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent
from okaff_service.outputs.page.window import Window, window_of
from okaff_service.pipeline.view import StreamsView

MOST_BYTES = 16 << 20
MAX_CHANNELS = 4
BEFORE_CHANGE = 150
MOST_BEFORE_ALARM = 600
AFTER_ALARM = 60
_BYTES_BESIDE_READINGS = 1_000


class LeadUp:
    """Of the channels that changed most. `readings` have all of `names`, and end at `count` - 1."""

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
        wanted_from = max(alarm.change_index - BEFORE_CHANGE, alarm.index - MOST_BEFORE_ALARM)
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
        """A level may have been accepted since, so only a cycle is taken from the detector."""
        readings = self._rows[: self._filled].copy()
        window = window_of(view, self.stream, self._first_index, list(self._normals), readings)
        for column, (normal, role) in enumerate(self._normals.values()):
            if len(np.unique(_known(window.expected[:, column]))) > 1:
                continue
            level, values = normal.level, _known(window.values[:, column])
            if role == "angle" and len(values):
                # The alarm gives a bearing, but the readings run on past north.
                level += 360 * round((values[-1 if self._recovered else 0] - level) / 360)
            window.expected[:, column], window.spread[:, column] = level, normal.spread
        return window


def _known(values: Floats) -> Floats:
    return values[np.isfinite(values)]


class LeadUps:
    """By their alarms' ids. The oldest give way."""

    def __init__(self) -> None:
        self._kept: OrderedDict[str, LeadUp] = OrderedDict()
        self._size_bytes = 0

    def keep(self, alarm: str, lead_up: LeadUp) -> None:
        if (earlier := self._kept.pop(alarm, None)) is not None:
            self._size_bytes -= earlier.size_bytes
        self._kept[alarm] = lead_up
        self._size_bytes += lead_up.size_bytes
        while self._size_bytes > MOST_BYTES:
            self._size_bytes -= self._kept.popitem(last=False)[1].size_bytes

    def find(self, view: StreamsView, stream: str, alarm: str) -> tuple[AlarmEvent, Window] | None:
        lead_up = self._kept.get(alarm)
        if lead_up is None or lead_up.stream != stream:
            return None
        return AlarmEvent.model_validate_json(lead_up.alarm_json), lead_up.window(view)
