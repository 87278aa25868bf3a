"""Keep a run's readings and alarms in a scratch file, until it is known which ones to draw."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from okaff_core.arrays import Floats, Ints
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent
from okaff_service.pipeline import Outcome, PartitionProcessor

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


@dataclass(frozen=True)
class Segment:
    """Consecutive readings of one stream, and its detector's figures after the last of them."""

    stream: str
    names: list[str]
    times_ms: Floats
    values: Floats  # (readings, channels)
    figures: tuple[float, float] | None  # S_t and λ_t; None while it is warming up
    expected: Floats | None = None  # (2, readings, channels): the lowest, and the highest
    roles: Sequence[Role] = ()  # by channel; none for plain levels


class Recording:
    """Listens to a processor. `scratch` is an empty file that is open to write and read."""

    def __init__(self, processor: PartitionProcessor, scratch: IO[bytes]) -> None:
        self.counts: Counter[str] = Counter()
        self.alarm_counts: Counter[str] = Counter()
        self._streams = processor.view()
        self._scratch = scratch
        self._readings = 0
        self._earlier_tap, processor.tap = processor.tap, self._keep_readings

    def batch_rows(self) -> int:
        wanted = max(int(self._readings * _BATCH_FRACTION), 2 * len(self.counts), 2)
        return min(wanted, _LARGEST_BATCH)

    def width(self, stream: str) -> int:
        return len(self._streams.channels(stream)) if stream in self._streams else 1

    def keep_alarms(self, outcome: Outcome) -> None:
        for event in outcome.events:
            if isinstance(event, AlarmEvent):
                self.alarm_counts[event.stream] += 1
                self._write({"alarm": event.model_dump_json()}, b"")

    def alarms(self) -> Iterator[AlarmEvent]:
        for head, _ in self._entries():
            if "alarm" in head:
                yield AlarmEvent.model_validate_json(head["alarm"])

    def segments(self, wanted: set[str]) -> Iterator[Segment]:
        for head, body in self._entries():
            if "alarm" in head:
                continue
            table = np.frombuffer(body, np.float64).reshape(head["rows"], -1)
            for number, (stream, layout, figures) in enumerate(head["streams"]):
                if stream in wanted:
                    own, (names, roles) = table[table[:, 0] == number], head["layouts"][layout]
                    values, *bounds = np.hsplit(own[:, 2:], (own.shape[1] - 2) // len(names))
                    expected = np.array(bounds) if bounds else None
                    yield Segment(stream, names, own[:, 1], values, figures, expected, roles)

    def _keep_readings(self, streams: list[str], times_ms: Floats, values: Floats) -> None:
        if self._earlier_tap:
            self._earlier_tap(streams, times_ms, values)
        self.counts.update(streams)
        self._readings += len(streams)
        numbers = {stream: number for number, stream in enumerate(dict.fromkeys(streams))}
        layouts: dict[tuple[tuple[str, ...], ...], int] = {}
        described = []
        for stream in numbers:
            state = self._streams.state(stream)
            channels = self._streams.channels(stream), self._streams.roles(stream)
            layout = layouts.setdefault(channels, len(layouts))
            figures = (state.statistic, state.forgetting_factor)
            described.append((stream, layout, figures if state.status == "monitoring" else None))
        owners = np.array([numbers[stream] for stream in streams])
        bounds = self._expected(numbers, owners, times_ms, values.shape[1])
        table: NDArray[Any] = np.column_stack([owners, times_ms, values, *bounds])
        head = {"rows": len(streams), "streams": described, "layouts": list(layouts)}
        self._write(head, table.tobytes())

    def _expected(
        self, numbers: dict[str, int], owners: Ints, times_ms: Floats, channels: int
    ) -> list[Floats]:
        """The lowest and highest expected value for each row, if any stream here needs them."""
        first = set(islice(self.counts, _FIRST_STREAMS))
        wanted = [stream for stream in numbers if stream in first or stream in self.alarm_counts]
        level, spread = np.full((2, len(owners), channels), np.nan)
        for stream in wanted:
            own = owners == numbers[stream]
            level[own], spread[own] = self._streams.expected(stream, times_ms[own])
        reach = _SPREADS_EXPECTED * spread
        return [level - reach, level + reach] if wanted else []

    def _write(self, head: dict[str, Any], body: bytes) -> None:
        self._scratch.write(json.dumps(head | {"bytes": len(body)}).encode() + b"\n" + body)

    def _entries(self) -> Iterator[tuple[dict[str, Any], bytes]]:
        self._scratch.seek(0)
        while line := self._scratch.readline():
            head = json.loads(line)
            yield head, self._scratch.read(head["bytes"])
