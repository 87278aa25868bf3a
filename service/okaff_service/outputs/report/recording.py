"""Keep a run's readings and alarms in scratch files, until it is known which ones to draw."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from tempfile import TemporaryFile
from typing import IO, Any, NamedTuple

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor

_LARGEST_BATCH = 4_000
"""A batch has at most so many rows, so that a long file's detectors are still sampled often."""
_BATCH_FRACTION = 1 / 400
"""A batch is about this fraction of the rows so far.

The detector can be sampled only between batches, and this spreads the samples over a file whose
length is not known.
"""
_FIRST_STREAMS = 50
"""Expected levels are costly, so only the first so many streams get them, and those that alarm."""
_SPREADS_EXPECTED = 3
"""The band of expected values reaches so many spreads to either side of the level."""


class Segment(NamedTuple):
    """Consecutive readings of one stream, and its detector's figures after the last of them."""

    stream: str
    names: Sequence[str]
    times_ms: Floats
    values: Floats  # (readings, channels)
    figures: tuple[float, float] | None  # S_t and λ_t; None while it is warming up
    expected: Floats | None = None  # (2, readings, channels): the lowest, and the highest
    roles: Sequence[Role] = ()  # by channel; none for plain levels


class Recording:
    """Listens to a processor's readings. The caller gives it the alarms, and closes it."""

    def __init__(self, processor: PartitionProcessor) -> None:
        self.counts: Counter[str] = Counter()
        self.alarm_counts: Counter[str] = Counter()
        self._streams = processor.view()
        self._alarms, self._segments = TemporaryFile(), TemporaryFile()  # noqa: SIM115
        self._earlier_tap, processor.tap = processor.tap, self._keep_readings

    def close(self) -> None:
        self._alarms.close()
        self._segments.close()

    def batch_rows(self) -> int:
        wanted = max(int(self.counts.total() * _BATCH_FRACTION), 2 * len(self.counts), 2)
        return min(wanted, _LARGEST_BATCH)

    def width(self, stream: str) -> int:
        return len(self._streams.channels(stream)) if stream in self._streams else 1

    def keep_alarms(self, alarms: list[AlarmEvent]) -> None:
        self.alarm_counts.update(alarm.stream for alarm in alarms)
        pickle.dump(alarms, self._alarms)

    def alarms(self) -> Iterator[AlarmEvent]:
        return _read_back(self._alarms)

    def segments(self) -> Iterator[Segment]:
        return _read_back(self._segments)

    def _keep_readings(self, streams: list[str], times_ms: Floats, values: Floats) -> None:
        if self._earlier_tap:
            self._earlier_tap(streams, times_ms, values)
        self.counts.update(streams)
        positions = defaultdict(list)
        for position, stream in enumerate(streams):
            positions[stream].append(position)
        view, first, segments = self._streams, set(islice(self.counts, _FIRST_STREAMS)), []
        for stream, own in positions.items():
            state, figures, expected = view.state(stream), None, None
            if state.status == "monitoring":
                figures = state.statistic, state.forgetting_factor
            if stream in first or stream in self.alarm_counts:
                level, spread = view.expected(stream, times_ms[own], values[own])
                expected = np.array([level + side * _SPREADS_EXPECTED * spread for side in (-1, 1)])
            names, roles = view.channels(stream), view.roles(stream)
            readings = times_ms[own], values[own]
            segments.append(Segment(stream, names, *readings, figures, expected, roles))
        pickle.dump(segments, self._segments)


def _read_back(scratch: IO[bytes]) -> Iterator[Any]:
    """The items of each list in the file. It has no name, so only this process has written it."""
    scratch.seek(0)
    with suppress(EOFError):
        while True:
            yield from pickle.load(scratch)
