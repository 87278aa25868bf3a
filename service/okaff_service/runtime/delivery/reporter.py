"""Tell operators what a worker does, in metrics and in a log that nothing can flood."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from math import inf

from okaff_service.events import AlarmEvent, Event, RejectEvent
from okaff_service.inspection import Lookout
from okaff_service.metrics import Metrics
from okaff_service.pipeline import Outcome, PipelineConfig
from okaff_service.records import PartitionId, Record
from okaff_service.runtime.delivery.ports import Clock

logger = logging.getLogger(__name__)

_QUIET_S = 60.0
"""The least seconds between two warnings on one subject, so that bad input cannot flood the log."""

_SAID_ONCE = ("clock", "angle")
"""Notices on these subjects stay true until a setting changes, so each is logged once a topic."""


class Reporter:
    def __init__(self, metrics: Metrics, clock: Clock, wall_clock: Clock) -> None:
        self._wall_clock = wall_clock
        self.metrics = metrics
        self._clock = clock
        self._warned_at: dict[str, float] = {}
        self._said: set[tuple[str, str]] = set()
        self._lookouts: dict[str, Lookout] = {}

    def warn(self, subject: str, text: str) -> None:
        """Log at most one line a minute on each of a fixed set of subjects."""
        now = self._clock()
        if now - self._warned_at.get(subject, -inf) >= _QUIET_S:
            self._warned_at[subject] = now
            logger.warning("%s", text)

    def processed(self, topic: str, outcome: Outcome, duration_s: float) -> None:
        metrics = self.metrics
        metrics.batch_seconds.observe(duration_s)
        metrics.readings.inc(outcome.readings)
        metrics.skipped.inc(outcome.skipped_records)
        metrics.absent.inc(outcome.absent_values)
        metrics.relearned.inc(len(outcome.relearned))
        metrics.evicted.inc(outcome.evicted)
        metrics.backward_times.inc(outcome.backward_times)
        metrics.suppressed.inc(outcome.suppressed)
        for why, count in Counter(trace.why for trace in outcome.withheld).items():
            metrics.withheld.labels(why).inc(count)
        for subject, text in outcome.notices:
            if subject not in _SAID_ONCE:
                self.warn(subject, text)
            elif (topic, subject) not in self._said:
                self._said.add((topic, subject))
                logger.warning("%s: %s", topic, text)
        for stream, names in outcome.relearned[:1]:
            self.warn("channels", f"the channels of stream {stream!r} are now {names[:10]}")

    def check_decoding(self, topic: str, config: PipelineConfig, records: Sequence[Record]) -> None:
        """Warn of signs that the topic is misread, once for each choice of settings."""
        lookout = self._lookouts.get(topic)
        if lookout is None or lookout.config.fingerprint() != config.fingerprint():
            lookout = self._lookouts[topic] = Lookout(config)
        for sign in lookout.see(records):
            logger.warning("%s: %s", topic, sign.text)

    def stream_is_split(self, stream: str, partitions: Iterable[int]) -> None:
        self.warn(
            "split",
            f"stream {stream!r} is on partitions {sorted(partitions)[:10]}, and each is watched "
            "apart: key the messages by stream id, or set repartition = true",
        )

    def published(self, events: Iterable[Event], alarms_read_at_ms: Iterable[int]) -> None:
        for event in events:
            if isinstance(event, AlarmEvent):
                self.metrics.alarms.labels(event.channels[0].kind).inc()
            elif isinstance(event, RejectEvent):
                self.metrics.rejects.labels(event.cause).inc()
                source = event.source
                where = f"{PartitionId(source.topic, source.partition)}, offset {source.offset}"
                self.warn(event.cause, f"rejected the message at {where}: {event.detail}")
        now_s = self._wall_clock()
        for timestamp_ms in alarms_read_at_ms:
            # A record may have no timestamp, or one from a clock that is ahead of ours.
            if timestamp_ms > 0:
                self.metrics.latency_seconds.observe(max(now_s - timestamp_ms / 1e3, 0))

    def reload_ended(self, *, applied: bool) -> None:
        self.metrics.reloads.labels("applied" if applied else "refused").inc()
        self.metrics.reload_ok.set(applied)
