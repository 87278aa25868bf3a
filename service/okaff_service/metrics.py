"""Every metric that the service exports, declared once."""

from collections.abc import Iterable
from importlib.metadata import version
from itertools import product
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Info,
    ProcessCollector,
    disable_created_metrics,
)

from okaff_core import KINDS, REASONS
from okaff_service.ingest import Cause
from okaff_service.setting_types import Filter

_SECONDS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0)
"""Histogram buckets for the worker's own steps, from a small batch to a time-out of Kafka's."""
_LATENCY_SECONDS = (0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0, 3600.0)
"""Histogram buckets for an alarm's delay, which in a backlog can reach an hour."""


class Metrics:
    """One worker's metrics. A replayed record is counted only in `replayed`."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        build = Info("okaff_build", "The running release.", registry=self.registry)
        build.info({"version": version("okaff-service")})

        self.readings = self._counter("readings", "Readings given to the detector.")
        self.skipped = self._counter("skipped_records", "Records that hold no reading.")
        self.absent = self._counter("absent_values", "Channels that a reading left out.")
        self.relearned = self._counter("channel_changes", "Times a stream's channels changed.")
        self.evicted = self._counter("evicted_streams", "Streams forgotten, for room or as idle.")
        self.backward_times = self._counter(
            "backward_times", "Readings dated no later than their stream's previous one."
        )
        self.alarms = self._counter("alarms", "Alarms published.", kind=KINDS)
        self.rejects = self._counter("rejects", "Rejects published.", cause=Cause)
        self.suppressed = self._counter("suppressed_alarms", "Alarms that settings held back.")
        self.withheld = self._counter(
            "withheld",
            "Readings that were left out, and changes that were not published.",
            reason=(*REASONS, *get_args(Filter)),
        )
        self.latency_seconds = Histogram(
            "okaff_alarm_latency_seconds",
            "Time from a reading's Kafka timestamp to the commit of its alarm.",
            buckets=_LATENCY_SECONDS,
            registry=self.registry,
        )
        self.batch_seconds = self._timer("batch", "Time to decode and detect one batch.")

        self.commits = self._counter(
            "commits", "Commits tried.", outcome=("committed", "aborted", "unknown")
        )
        self.commit_seconds = self._timer("commit", "Time to commit events and offsets.")
        self.gaps = self._counter("state_gaps", "Times a partition's state could not be rebuilt.")
        self.replayed = self._counter("replayed_records", "Records read again to rebuild state.")
        self.rebalances = self._counter("rebalances", "Assignments received from the group.")
        self.moves = self._counter(
            "partition_moves",
            "Partitions gained or given up.",
            change=("assigned", "revoked", "lost"),
        )

        self.checkpoints = self._counter("checkpoints", "Checkpoints written.")
        self.checkpoint_failures = self._counter("checkpoint_failures", "Checkpoints not written.")
        self.checkpoint_bytes = self._counter("checkpoint_written_bytes", "Size of checkpoints.")
        self.write_seconds = self._timer("checkpoint_write", "Time to write one checkpoint.")
        self.copy_seconds = self._timer(
            "checkpoint_copy", "Time that a checkpoint stops detection."
        )

        self.commands = self._counter(
            "commands",
            "Operators' commands.",
            action=("accept", "dismiss", "reset", "move"),
            outcome=("applied", "unchanged", "failed"),
        )
        self.reloads = self._counter(
            "reloads", "Reloads of the settings.", outcome=("applied", "refused")
        )
        self.reload_ok = self._gauge(
            "last_reload_successful", "0 while the latest reload was refused."
        )
        self.reload_ok.set(1)

        self.alertmanager_calls = self._counter(
            "alertmanager_calls",
            "Requests to an Alertmanager.",
            alertmanager=(),
            call=(),
            outcome=(),
        )
        self.unsent_alerts = self._gauge(
            "alertmanager_unsent_alerts",
            "Alerts that an Alertmanager has yet to take.",
            "alertmanager",
        )

    def _counter(self, name: str, text: str, **labels: Iterable[str]) -> Counter:
        """A series starts at zero for each combination of the labels' values."""
        counter = Counter(f"okaff_{name}_total", text, list(labels), registry=self.registry)
        for values in product(*labels.values()) if labels else ():
            counter.labels(*values)
        return counter

    def _gauge(self, name: str, text: str, *labels: str) -> Gauge:
        return Gauge(f"okaff_{name}", text, labels, registry=self.registry)

    def _timer(self, name: str, text: str) -> Histogram:
        return Histogram(
            f"okaff_{name}_duration_seconds", text, buckets=_SECONDS, registry=self.registry
        )


SCRAPED = {
    "ready": "1 if the readiness probe succeeds.",
    "streams": "Streams on this worker.",
    "partitions": "Partitions on this worker.",
    "input_partitions": "Partitions of all input topics.",
    "forgetting_factor_streams": "Warmed-up streams with at most this factor.",
    "open_episodes": "Episodes that are open.",
    "episode_start_timestamp_seconds": (
        "When one of the worst open episodes began; 0 if that is not known."
    ),
    "partition_lag_records": "Offsets in the log that are not yet read.",
    "partition_paused": "1 while its records cannot be fetched or decoded.",
    "partition_read_timestamp_seconds": "Kafka timestamp reached; the present at the log's end.",
    "partition_replay_records": "Offsets left to replay.",
    "partition_unsaved_records": "Offsets read since the checkpoint.",
    "partition_checkpoint_timestamp_seconds": "When the state was last saved or restored.",
    "partition_checkpoint_bytes": "Size of the last checkpoint written since the restore.",
    "stream_readings_total": "Readings in the stream's life.",
    "stream_monitoring": "1 once warmed up, else 0.",
    "stream_statistic": "The detector's statistic.",
    "stream_forgetting_factor": "The forgetting factor.",
    "stream_score": "Nearness to an alarm, where 1 fires.",
    "stream_last_reading_timestamp_seconds": "Kafka timestamp of the latest reading.",
    "stream_last_alarm_timestamp_seconds": "Time of the latest alarm's reading; 0 if none.",
    "stream_test_value": "A test's current value.",
    "stream_test_limit": "Where a test fires.",
}
"""The metrics that `WorkerCollector` reads from the worker's state, by name after `okaff_`."""
