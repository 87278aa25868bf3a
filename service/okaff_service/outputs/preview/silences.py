"""The silences that would have paged, found afterwards from the timeouts that were learned.

A worker pages by its own clock, when a stream's timeout passes. Here, a reading counts as having
arrived at its Kafka timestamp, or in a file at its own time. The events of `publish_silence` do not
serve for whole streams: they need other streams' records, so they miss a lone sensor's outage.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from okaff_service.events import SilenceEvent, Source
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline import Outcome, PartitionProcessor
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.monitor import HeardReadings
from okaff_service.pipeline.silence.record import as_episode


@dataclass(slots=True)
class _Heard:
    latest_ms: float
    before_ms: float  # of the reading before that
    timeout_ms: float


class Silences:
    def __init__(self, *, is_file: bool) -> None:
        self._is_file = is_file
        self._profiles: dict[str, Profiles] = {}
        # By topic and stream, each stream that can be missed.
        self._heard: dict[str, dict[str, _Heard]] = {}
        # By topic, stream and the time of the reading before it: each pause's timeout and end.
        self._pauses: dict[tuple[str, str, float], tuple[float, float]] = {}
        self._published: list[SilenceEvent] = []
        self._batch: list[HeardReadings] = []

    def listen(self, processor: PartitionProcessor) -> None:
        """It must have `publish_silence`."""
        topic, monitor = processor.origin.input_topic, processor.state.silence
        self._profiles[topic] = processor.streams.profiles
        monitor.tap, monitor.goes_by_own_times = partial(self._hear, topic), self._is_file

    def take(self, outcome: Outcome) -> None:
        """Keep what only the events tell: silent channels, and sources that are reported dead."""
        for event in outcome.events:
            if isinstance(event, SilenceEvent) and not self._is_file:
                self._published.append(event)
            elif isinstance(event, SilenceEvent) and event.channels:
                self._published.append(self._dated_by_its_row(event))
        self._batch.clear()

    def events(self, now_ms: float | None) -> Iterator[SilenceEvent]:
        """With no `now_ms`, time ends with the newest reading."""
        heard = [
            (t, stream, own) for t, all_ in self._heard.items() for stream, own in all_.items()
        ]
        if now_ms is None:
            now_ms = max((own.latest_ms for _, _, own in heard), default=0)
        last = {(t, stream, own.latest_ms): (own.timeout_ms, inf) for t, stream, own in heard}
        found = set()
        for (topic, stream, since_ms), (timeout_ms, back_ms) in (self._pauses | last).items():
            profiles, due_ms = self._profiles[topic], since_ms + timeout_ms
            if profiles.maintenance and due_ms < inf:
                due = np.array([due_ms]), np.array([timeout_ms])
                due_ms = float(profiles.maintenance.postponed([stream], *due)[0])
            if due_ms < min(back_ms, now_ms):
                opening = _opening(profiles, topic, stream, since_ms, due_ms)
                found.add((topic, stream, opening.silent_since))
                yield opening
                if back_ms < inf:
                    end = {"phase": "recovered", "summary": "readings have resumed"}
                    yield SilenceEvent(
                        **dict(opening) | end | {"detected_at": to_datetime(back_ms)}
                    )
        for event in self._published:
            if (
                event.channels
                or (event.source.topic, event.stream, event.silent_since) not in found
            ):
                yield event

    def _hear(self, topic: str, readings: HeardReadings) -> None:
        self._batch.append(readings)
        heard = self._heard.setdefault(topic, {})
        columns = readings.streams, readings.heard_ms.tolist(), readings.timeouts_ms.tolist()
        for stream, at_ms, timeout_ms in zip(*columns, strict=True):
            if (own := heard.get(stream)) is None:
                if timeout_ms < inf:
                    heard[stream] = _Heard(at_ms, -inf, timeout_ms)
                continue
            if at_ms >= own.latest_ms:
                own.before_ms = own.latest_ms
            elif at_ms > own.before_ms:
                # The latest reading was dated ahead of its time, so this one takes its place.
                pause = self._pauses.pop((topic, stream, own.before_ms), None)
                own.timeout_ms = pause[0] if pause else inf
            else:
                continue  # It is late.
            if at_ms - own.before_ms > own.timeout_ms:
                self._pauses[topic, stream, own.before_ms] = own.timeout_ms, at_ms
            own.latest_ms, own.timeout_ms = at_ms, timeout_ms

    def _dated_by_its_row(self, event: SilenceEvent) -> SilenceEvent:
        """The event has its row's made-up Kafka timestamp."""
        stamp_ms = round(event.detected_at.timestamp() * 1e3) if event.detected_at else None
        for readings in self._batch:
            for time_ms in readings.heard_ms[readings.timestamps_ms == stamp_ms].tolist():
                return event.model_copy(update={"detected_at": to_datetime(time_ms)})
        return event


def _opening(
    profiles: Profiles, topic: str, stream: str, since_ms: float, due_ms: float
) -> SilenceEvent:
    """No record raises it, so its source is only a topic."""
    listed = as_episode(profiles.zone_for(stream), stream, None, since_ms)
    own_id = f"{topic}/{stream}/{since_ms:.0f}"
    return SilenceEvent(
        id=own_id,
        stream=stream,
        phase="opened",
        episode=own_id,
        severity=listed.severity,
        channels=[],
        silent_since=to_datetime(since_ms),
        detected_at=to_datetime(due_ms),
        summary=listed.summary,
        source=Source(topic=topic, partition=0, offset=0),
    )
