"""Every metric that the service exports, declared once."""

from collections.abc import Iterable
from importlib.metadata import version
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Info,
    Metric,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from okaff_core import KINDS, REASONS
from okaff_service.ingest import Cause
from okaff_service.setting_types import Filter

_SECONDS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)
"""Histogram buckets for the worker's own steps, from a small batch to a time-out of Kafka's."""
_LATENCY_SECONDS = (0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0, 3600.0)
"""Histogram buckets for an alarm's delay, which in a backlog can reach an hour."""
MOVES = ("assigned", "revoked", "lost")
FORGETTING_BOUNDS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 1.0)
"""Buckets of the forgetting factor. They are finest near 1, where calm streams are."""


class Metrics:
    """One worker's metrics. A replayed record is counted only in `replayed`."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        build = Info("okaff_build", "The running release.", registry=self.registry)
        build.info({"version": version("okaff-service")})

        self.readings = self._counter("readings", "Readings given to the detector.")
        self.skipped = self._counter("skipped_records", "Records with no reading: tombstones.")
        self.absent = self._counter("absent_values", "Channels that a reading left out.")
        self.relearned = self._counter("channel_changes", "Times a stream's channels changed.")
        self.evicted = self._counter("evicted_streams", "Streams forgotten, for room or as idle.")
        self.backward_times = self._counter(
            "backward_times", "Readings dated no later than their stream's previous one."
        )
        self.alarms = self._counter_by("alarms", "Alarms published.", "kind", KINDS)
        self.rejects = self._counter_by("rejects", "Rejects published.", "cause", Cause)
        self.suppressed = self._counter("suppressed_alarms", "Alarms that settings held back.")
        self.withheld = self._counter_by(
            "withheld",
            "Readings that were left out, and changes that were not published.",
            "reason",
            (*REASONS, *get_args(Filter)),
        )
        self.latency_seconds = Histogram(
            "okaff_alarm_latency_seconds",
            "Time from a reading's Kafka timestamp to the commit of its alarm.",
            buckets=_LATENCY_SECONDS,
            registry=self.registry,
        )
        self.batch_seconds = self._timer("batch", "Time to decode and detect one batch.")

        self.commits = self._counter_by(
            "commits", "Commits tried.", "outcome", ("committed", "aborted", "unknown")
        )
        self.commit_seconds = self._timer("commit", "Time to commit events and offsets.")
        self.gaps = self._counter("state_gaps", "Times a partition's state could not be rebuilt.")
        self.replayed = self._counter("replayed_records", "Records read again to rebuild state.")
        self.rebalances = self._counter("rebalances", "Assignments received from the group.")
        self.moves = self._counter_by(
            "partition_moves", "Partitions gained or given up.", "change", MOVES
        )

        self.checkpoints = self._counter("checkpoints", "Checkpoints written.")
        self.checkpoint_failures = self._counter("checkpoint_failures", "Checkpoints not written.")
        self.checkpoint_bytes = self._counter("checkpoint_written_bytes", "Size of checkpoints.")
        self.write_seconds = self._timer("checkpoint_write", "Time to write one checkpoint.")
        self.copy_seconds = self._timer(
            "checkpoint_copy", "Time that a checkpoint stops detection."
        )

        self.commands = Counter(
            "okaff_commands_total",
            "Operators' commands.",
            ["action", "outcome"],
            registry=self.registry,
        )
        for action in ("accept", "reset"):
            for outcome in ("applied", "unchanged", "failed"):
                self.commands.labels(action, outcome)
        self.reloads = self._counter_by(
            "reloads", "Reloads of the settings.", "outcome", ("applied", "refused")
        )
        self.reload_ok = Gauge(
            "okaff_last_reload_successful",
            "0 while the latest reload was refused.",
            registry=self.registry,
        )
        self.reload_ok.set(1)

        self.alertmanager_calls = Counter(
            "okaff_alertmanager_calls_total",
            "Requests to an Alertmanager.",
            ["alertmanager", "call", "outcome"],
            registry=self.registry,
        )
        self.unsent_alerts = Gauge(
            "okaff_alertmanager_unsent_alerts",
            "Alerts that an Alertmanager has yet to take.",
            ["alertmanager"],
            registry=self.registry,
        )

        # The route /metrics sets these two at each scrape.
        self.streams = Gauge(
            "okaff_streams", "Streams on this worker.", ["status"], registry=self.registry
        )
        self.partitions = Gauge(
            "okaff_partitions", "Partitions on this worker.", ["phase"], registry=self.registry
        )

    def _counter(self, name: str, text: str) -> Counter:
        return Counter(f"okaff_{name}_total", text, registry=self.registry)

    def _counter_by(self, name: str, text: str, label: str, values: Iterable[str]) -> Counter:
        counter = Counter(f"okaff_{name}_total", text, [label], registry=self.registry)
        for value in values:
            counter.labels(value)
        return counter

    def _timer(self, name: str, text: str) -> Histogram:
        return Histogram(
            f"okaff_{name}_duration_seconds", text, buckets=_SECONDS, registry=self.registry
        )


class Scraped:
    """The series of one scrape, which `WorkerCollector` fills from the worker's state.

    The label `topic` comes last, so that a worker with one topic can leave it out by giving no
    value.
    """

    def __init__(self) -> None:
        self.families: list[Metric] = []
        self.ready = self._gauge("ready", "1 if the readiness probe succeeds.")
        self.forgetting = self._gauge(
            "forgetting_factor_streams", "Warmed-up streams with at most this factor.", "up_to"
        )
        self.episodes = self._gauge("open_episodes", "Episodes that are open.", "kind", "severity")
        self.episode_since = self._gauge(
            "episode_start_timestamp_seconds",
            "When one of the worst open episodes began; 0 if that is not known.",
            *("stream", "kind", "severity", "topic"),
        )

        self.lag = self._partition("lag_records", "Offsets in the log that are not yet read.")
        self.paused = self._partition("paused", "1 while its records cannot be fetched or decoded.")
        self.read_until = self._partition(
            "read_timestamp_seconds", "Kafka timestamp reached; the present at the log's end."
        )
        self.to_replay = self._partition("replay_records", "Offsets left to replay.")
        self.unsaved = self._partition("unsaved_records", "Offsets read since the checkpoint.")
        self.saved_at = self._partition(
            "checkpoint_timestamp_seconds", "When the state was last saved or restored."
        )
        self.saved_bytes = self._partition(
            "checkpoint_bytes", "Size of the last checkpoint written since the restore."
        )

        self.stream_readings = CounterMetricFamily(
            "okaff_stream_readings", "Readings in the stream's life.", labels=["stream", "topic"]
        )
        self.families.append(self.stream_readings)
        self.stream_monitoring = self._stream("monitoring", "1 once warmed up, else 0.")
        self.stream_statistic = self._stream("statistic", "The detector's statistic.")
        self.stream_forgetting = self._stream("forgetting_factor", "The forgetting factor.")
        self.stream_score = self._stream("score", "Nearness to an alarm, where 1 fires.")
        self.stream_seen_at = self._stream(
            "last_reading_timestamp_seconds", "Kafka timestamp of the latest reading."
        )
        self.stream_alarm_at = self._stream(
            "last_alarm_timestamp_seconds", "Time of the latest alarm's reading; 0 if none."
        )
        self.test_value = self._stream("test_value", "A test's current value.", "test")
        self.test_limit = self._stream("test_limit", "Where a test fires.", "test", "side")

    def _partition(self, name: str, text: str) -> GaugeMetricFamily:
        return self._gauge(f"partition_{name}", text, "partition", "topic")

    def _stream(self, name: str, text: str, *labels: str) -> GaugeMetricFamily:
        return self._gauge(f"stream_{name}", text, "stream", *labels, "topic")

    def _gauge(self, name: str, text: str, *labels: str) -> GaugeMetricFamily:
        family = GaugeMetricFamily(f"okaff_{name}", text, labels=labels)
        self.families.append(family)
        return family
