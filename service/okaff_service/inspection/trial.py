"""Run the worker's own processor on a sample, and keep what it made of the messages."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from hashlib import blake2b
from math import isnan
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.channel_roles import Role
from okaff_service.events import RejectEvent
from okaff_service.inspection.signs import Sign
from okaff_service.inspection.survey import Survey
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.records import Origin, Record


class Sample(NamedTuple):
    config: PipelineConfig
    partitions: Sequence[list[Record]]
    signs: Sequence[Sign] = ()  # what a file's reader found
    unreadable_rows: int = 0  # which it left out


class Watched(NamedTuple):
    """How one channel of one stream is watched."""

    role: Role
    states: list[str] | None
    is_context: bool


class Trial:
    """Raises `DecoderUnavailable`."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.survey = sample, Survey(sample.config)
        self.rejects: defaultdict[str, list[RejectEvent]] = defaultdict(list)  # by cause
        self.notices: dict[str, str] = {}
        self.skipped = 0
        self.readings: Counter[str] = Counter()
        # By stream and channel. A series has the times and values that the detector was given.
        self.channels: dict[tuple[str, str], Watched] = {}
        self.series: defaultdict[tuple[str, str], list[tuple[float, float]]] = defaultdict(list)
        for number, records in enumerate(sample.partitions):
            self._run(PartitionProcessor(Origin("", "", number), sample.config), records)
            for record in records:
                self.survey.add(record, number)

    def streams(self) -> list[str]:
        return sorted({stream for stream, _ in self.channels})

    def unread(self) -> int:
        return sum(map(len, self.rejects.values())) + self.sample.unreadable_rows

    def digest(self) -> bytes:
        """Two trials have the same one if they watched the same numbers in the same way."""
        digest = blake2b(repr((sorted(self.channels.items()), self.unread())).encode())
        for channel in sorted(self.series):
            digest.update(np.array(self.series[channel]).tobytes())
        return digest.digest()

    def _run(self, processor: PartitionProcessor, records: list[Record]) -> None:
        view = processor.view()

        def keep(streams: list[str], times_ms: Floats, values: Floats) -> None:
            self.readings.update(streams)
            for stream, at_ms, row in zip(streams, times_ms.tolist(), values.tolist(), strict=True):
                for name, value in zip(view.channels(stream), row, strict=True):
                    if not isnan(value):
                        self.series[stream, name].append((at_ms, value))

        processor.tap = keep
        outcome = processor.process(records)
        self.skipped += outcome.skipped_records
        self.notices |= dict(outcome.notices)
        for event in outcome.events:
            if isinstance(event, RejectEvent):
                self.rejects[event.cause].append(event)
        for stream in view.ids():
            states, profile = view.state_names(stream), processor.streams.profile_of(stream)
            for name, role in zip(view.channels(stream), view.roles(stream), strict=True):
                watched = Watched(role, states.get(name), profile.is_context(name))
                self.channels[stream, name] = watched
