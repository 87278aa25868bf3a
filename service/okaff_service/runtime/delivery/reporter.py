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
from okaff_service.runtime.checkpoints.format import RecordCount
from okaff_service.runtime.delivery.committing.protocol import CommitResult
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.ports import Clock

logger = logging.getLogger(__name__)

_QUIET_S = 60.0
"""The least seconds between two warnings on one subject, so that bad input cannot flood the log."""

_SAID_ONCE = ("clock", "angle")
"""Notices on these subjects stay true until a setting changes, so each is logged once a topic."""


class Reporter:
    def __init__(self, metrics: Metrics, clock: Clock, wall_clock: Clock) -> None:
        self._wall_clock = wall_clock
        self._metrics = metrics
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
        metrics = self._metrics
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

    def restored(self, partition: OwnedPartition) -> None:
        partition.files.saved_at_s = self._wall_clock()

    def replayed(self, records: int) -> None:
        self._metrics.replayed.inc(records)

    def replay_lacked_records(self, partition: OwnedPartition, expected: RecordCount) -> None:
        self._metrics.gaps.inc()
        logger.warning(
            "%s: its state holds %d records where the committed one held %d, as after "
            "compaction; going on without the others",
            *(partition.id, partition.record_count.records, expected.records),
        )

    def partitions_moved(self, change: str, count: int) -> None:
        self._metrics.moves.labels(change).inc(count)
        if change == "assigned":
            self._metrics.rebalances.inc()

    def stream_is_split(self, stream: str, partitions: Iterable[int]) -> None:
        self.warn(
            "split",
            f"stream {stream!r} is on partitions {sorted(partitions)[:10]}, and each is watched "
            "apart. Unless partitions were just added, key the messages by stream id",
        )

    def commit_ended(self, result: CommitResult, duration_s: float) -> None:
        self._metrics.commits.labels(result.outcome).inc()
        self._metrics.commit_seconds.observe(duration_s)
        if result.outcome == "aborted":
            self.warn("aborted", f"a commit was refused and will be tried again: {result.reason}")
        elif result.outcome == "unknown":
            self.warn("unknown", f"a commit got no answer, so state is restored: {result.reason}")

    def published(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, AlarmEvent):
                self._metrics.alarms.labels(event.channels[0].kind).inc()
            elif isinstance(event, RejectEvent):
                self._metrics.rejects.labels(event.cause).inc()
                source = event.source
                where = f"{PartitionId(source.topic, source.partition)}, offset {source.offset}"
                self.warn(event.cause, f"rejected the message at {where}: {event.detail}")

    def alarms_arrived(self, read_at_ms: Iterable[int]) -> None:
        now_s = self._wall_clock()
        for timestamp_ms in read_at_ms:
            # A record may have no timestamp, or one from a clock that is ahead of ours.
            if timestamp_ms > 0:
                self._metrics.latency_seconds.observe(max(now_s - timestamp_ms / 1e3, 0))

    def command_ended(
        self, partition: PartitionId, action: str, stream: str, outcome: str, detail: str
    ) -> None:
        self._metrics.commands.labels(action, outcome).inc()
        level = logging.WARNING if outcome == "failed" else logging.INFO
        logger.log(
            level, "%s: command %s on %r: %s. %s", partition, action, stream, outcome, detail
        )

    def reload_ended(self, *, applied: bool) -> None:
        self._metrics.reloads.labels("applied" if applied else "refused").inc()
        self._metrics.reload_ok.set(applied)

    def state_copied(self, duration_s: float) -> None:
        self._metrics.copy_seconds.observe(duration_s)

    def checkpoint_written(
        self, partition: OwnedPartition, size_bytes: int, duration_s: float
    ) -> None:
        partition.files.saved_at_s, partition.files.saved_bytes = self._wall_clock(), size_bytes
        self._metrics.write_seconds.observe(duration_s)
        self._metrics.checkpoints.inc()
        self._metrics.checkpoint_bytes.inc(size_bytes)

    def checkpoint_failed(self, error: OSError) -> None:
        self._metrics.checkpoint_failures.inc()
        self.warn("checkpoint", f"cannot write a checkpoint, but detection goes on: {error}")
