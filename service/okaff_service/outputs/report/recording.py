"""Keep a run's readings in a scratch file, until it is known which ones to draw."""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import nan
from tempfile import TemporaryFile
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.batch import Tap
from okaff_service.pipeline.view import StreamsView

_LARGEST_BATCH = 4_000
"""A batch has at most so many rows, so that a long file's detectors are still sampled often."""
_BATCH_FRACTION = 1 / 400
"""A batch is about this fraction of the rows so far.

The detector can be sampled only between batches, and this spreads the samples over a file whose
length is not known.
"""
_FIRST_STREAMS = 50
"""Expected levels are costly, so only the first so many streams get them, and those that fail."""
_SPREADS_EXPECTED = 3
"""The band of expected values reaches so many spreads to either side of the level."""

StreamKey = tuple[str, str]  # its input topic, and its id


class Segment(NamedTuple):
    """Consecutive readings of one stream, and its detector's figures after the last of them."""

    key: StreamKey
    start: int  # the number of the first, among all that were recorded of the stream
    names: Sequence[str]
    roles: Sequence[Role]
    times_ms: Floats
    values: Floats | None  # (readings, channels); None if it only adds what was expected
    expected: Floats | None = None  # (2, readings, channels): the lowest, and the highest
    figures: tuple[float, float] | None = None  # S_t and λ_t; None while it is warming up


class PlacedAlarm(NamedTuple):
    """An alarm, with the numbers among the recorded readings of its change and of its own."""

    event: AlarmEvent
    changed: int
    detected: int


@dataclass
class RecordedStream:
    has_expected: bool
    first_ms: float
    last_ms: float = nan
    count: int = 0
    # The readings that its detector has not counted, as those from before an eviction.
    uncounted: int = 0
    names: Sequence[str] = ()
    added: Sequence[str] = ()  # the channels that it has from its group
    group: str | None = None


class Recording:
    """Listens to the processors' readings. The caller gives it the alarms, and closes it."""

    def __init__(self, processors: Iterable[PartitionProcessor]) -> None:
        self.streams: dict[StreamKey, RecordedStream] = {}
        self.alarms: defaultdict[str, list[PlacedAlarm]] = defaultdict(list)  # by episode
        self.readings = 0
        self._scratch = TemporaryFile()  # noqa: SIM115
        for processor in processors:
            own = processor.tap, processor.origin.input_topic, processor.view()
            processor.tap = partial(self._keep_readings, *own)

    def close(self) -> None:
        self._scratch.close()

    def batch_rows(self) -> int:
        wanted = max(int(self.readings * _BATCH_FRACTION), 2 * len(self.streams), 2)
        return min(wanted, _LARGEST_BATCH)

    def keep_alarms(self, alarms: Iterable[AlarmEvent]) -> None:
        """Give each batch's before the next batch."""
        for alarm in alarms:
            if stream := self.streams.get((alarm.source.topic, alarm.stream)):
                numbers = np.add([alarm.change_index, alarm.index], stream.uncounted)
                places = numbers.clip(0, stream.count - 1).tolist()
                self.alarms[alarm.episode].append(PlacedAlarm(alarm, *places))

    def segments(self) -> Iterator[Segment]:
        """The file has no name, so only this process has written it."""
        self._scratch.seek(0)
        with suppress(EOFError):
            while True:
                yield from pickle.load(self._scratch)

    def _keep_readings(
        self,
        earlier_tap: Tap | None,
        topic: str,
        view: StreamsView,
        ids: list[str],
        times_ms: Floats,
        values: Floats,
    ) -> None:
        if earlier_tap:
            earlier_tap(ids, times_ms, values)
        self.readings += len(ids)
        rows = defaultdict(list)
        for row, stream in enumerate(ids):
            rows[stream].append(row)
        segments: list[Segment] = []
        for stream, own in rows.items():
            segments += self._segments_of(view, (topic, stream), times_ms[own], values[own])
        pickle.dump(segments, self._scratch)

    def _segments_of(
        self, view: StreamsView, key: StreamKey, times_ms: Floats, values: Floats
    ) -> Iterator[Segment]:
        stream, state = key[1], view.state(key[1])
        if (own := self.streams.get(key)) is None:
            is_early = len(self.streams) < _FIRST_STREAMS
            own = self.streams[key] = RecordedStream(is_early, float(times_ms[0]))
        if (names := view.channels(stream)) != own.names:
            own.names, own.group = names, view.group(stream)
            own.added = sorted(set(names).difference(view.own_channels(stream)))
        segment = Segment(key, own.count, names, view.roles(stream), times_ms, values)
        own.count, own.last_ms = own.count + len(values), float(times_ms[-1])
        own.uncounted = own.count - state.count
        if state.status == "monitoring":
            segment = segment._replace(figures=(state.statistic, state.forgetting_factor))
        if own.has_expected:
            yield segment._replace(expected=_band(view, stream, times_ms, values))
            return
        yield segment
        if state.episode or view.last_alarm(stream):
            # The detector still holds the readings that led up to the fault.
            own.has_expected, (times_ms, values) = True, view.recent_readings(stream)
            band, start = _band(view, stream, times_ms, values), own.count - len(values)
            yield Segment(key, start, names, segment.roles, times_ms, None, band)


def _band(view: StreamsView, stream: str, times_ms: Floats, values: Floats) -> Floats:
    level, spread = view.expected(stream, times_ms, values)
    return np.array([level + side * _SPREADS_EXPECTED * spread for side in (-1, 1)])
