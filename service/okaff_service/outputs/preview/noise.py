"""How often a file's streams alarm."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent

_DAY_MS = 86_400_000
_STREAMS_SHOWN = 5


class Noise:
    """A stream's days run from its first reading to its newest. Untimed rows have none."""

    def __init__(self, timed: bool) -> None:
        self.alarms: Counter[str] = Counter()
        self.episodes = 0
        self._timed = timed
        self._first_ms: dict[str, float] = {}
        self._newest_ms: dict[str, float] = {}

    def see(self, streams: list[str], times_ms: Floats, _values: Floats) -> None:
        """A processor's `tap`."""
        if not self._timed:
            return
        first_ms, newest_ms = self._first_ms, self._newest_ms
        seen: Iterable[tuple[str, float]] = zip(streams, times_ms.tolist(), strict=True)
        if streams.count(streams[0]) == len(streams):
            seen = (streams[0], float(times_ms[0])), (streams[0], float(np.fmax.reduce(times_ms)))
        for stream, time_ms in seen:
            if stream not in first_ms:
                first_ms[stream] = newest_ms[stream] = time_ms
            elif time_ms > newest_ms[stream]:
                newest_ms[stream] = time_ms

    def count(self, alarm: AlarmEvent) -> None:
        self.alarms[alarm.stream] += 1
        self.episodes += alarm.episode == alarm.id

    def stream_days(self) -> float:
        return sum(self._newest_ms[s] - first for s, first in self._first_ms.items()) / _DAY_MS

    def per_stream_day(self) -> float | None:
        days = self.stream_days()
        return self.alarms.total() / days if days else None

    def noisiest(self, count: int = _STREAMS_SHOWN) -> list[tuple[str, int]]:
        return sorted(self.alarms.items(), key=lambda item: (-item[1], item[0]))[:count]


def rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
