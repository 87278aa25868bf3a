"""Read a running worker at each scrape, so that a series goes when its partition or stream does."""

import heapq
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from itertools import chain, product
from threading import Lock
from typing import get_args

from prometheus_client import Metric
from prometheus_client.registry import Collector

from okaff_core.results import SEVERITIES
from okaff_service.metrics import SCRAPED
from okaff_service.outputs.metrics.selection import Selection
from okaff_service.outputs.metrics.settings import ScrapeSettings
from okaff_service.pipeline.view import EpisodeKind, ListedEpisode, StreamsView
from okaff_service.runtime.background import PeriodicTask
from okaff_service.runtime.delivery.ports import Clock
from okaff_service.runtime.delivery.view import PartitionView, WatchedWorker, free_first

FORGETTING_BOUNDS = (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 1.0)
"""Buckets of the forgetting factor. They are finest near 1, where calm streams are."""

_Sample = tuple[str, dict[str, str], float | None]
"""A name in `SCRAPED`, the labels, and the value. With no value there is no series."""


class WorkerCollector(Collector):
    """Any thread may collect. Series name their topic only if there may be `several_topics`.

    `count_inputs` asks Kafka how many partitions the group should be watching, since no worker's
    own series shows one that has no owner. A scrape has the latest answer, and never waits for it.
    """

    def __init__(
        self,
        worker: WatchedWorker,
        settings: ScrapeSettings,
        now_s: Clock,
        count_inputs: Callable[[], Future[int]],
        several_topics: bool,
    ) -> None:
        self._several_topics = several_topics
        self._limit = settings.max_metric_streams
        self._worker = worker
        self._now_s = now_s
        self._selection = Selection(settings.metric_streams, settings.max_metric_streams)
        self._count_inputs, self._counting = count_inputs, PeriodicTask[int]()
        self._input_partitions: int | None = None
        self._one_at_a_time = Lock()

    def collect(self) -> Iterator[Metric]:
        families = {}
        for name, text in SCRAPED.items():
            kind = "counter" if name.endswith("_total") else "gauge"
            families[name] = Metric(f"okaff_{name.removesuffix('_total')}", text, kind)
        views = self._worker.views().values()
        internal = {p.id.topic for p in views if p and p.id != p.shown_id}
        with self._one_at_a_time:
            for name, labels, value in self._samples():
                # A repartition topic's partitions have the same numbers as its input's.
                if not (self._several_topics or labels.get("topic") in internal):
                    labels.pop("topic", None)
                if value is not None:
                    families[name].add_sample(f"okaff_{name}", labels, value)
        return iter(families.values())

    def _samples(self) -> Iterator[_Sample]:
        yield "ready", {}, self._worker.problem() is None
        if (counted := self._counting.take_finished()) and counted.exception() is None:
            self._input_partitions = counted.result()
        self._counting.start_if_due(self._count_inputs)
        yield "input_partitions", {}, self._input_partitions
        assigned = self._worker.views().values()
        loaded = [partition for partition in assigned if partition]
        live = [partition for partition in loaded if partition.live]
        yield "partitions", {"phase": "loading"}, len(assigned) - len(loaded)
        yield "partitions", {"phase": "replaying"}, len(loaded) - len(live)
        yield "partitions", {"phase": "live"}, len(live)
        for partition in loaded:
            yield from self._of_partition(partition)
        yield from self._of_episodes(live)
        yield from self._of_streams(live)

    def _of_partition(self, partition: PartitionView) -> Iterator[_Sample]:
        progress = partition.progress()
        if progress.behind_at_ms is None:
            read_until_s = self._now_s() if partition.live else None
        else:
            read_until_s = progress.behind_at_ms / 1e3 if progress.behind_at_ms > 0 else None
        labels = {"partition": str(partition.id.number), "topic": partition.id.topic}
        yield "partition_lag_records", labels, progress.lag_records
        yield "partition_paused", labels, partition.paused
        yield "partition_read_timestamp_seconds", labels, read_until_s
        yield "partition_replay_records", labels, progress.replay_records
        yield "partition_unsaved_records", labels, progress.unsaved_records
        yield "partition_checkpoint_timestamp_seconds", labels, progress.saved_at_s
        yield "partition_checkpoint_bytes", labels, progress.saved_bytes

    def _of_episodes(self, partitions: list[PartitionView]) -> Iterator[_Sample]:
        located = [
            (p.shown_id.topic, episode) for p in free_first(partitions) for episode in p.episodes()
        ]
        counts = Counter((episode.kind, episode.severity) for _, episode in located)
        for kind, severity in product(get_args(EpisodeKind), SEVERITIES):
            yield "open_episodes", {"kind": kind, "severity": severity}, counts[kind, severity]
        worst = heapq.nsmallest(self._limit, located, key=lambda entry: _urgency(entry[1]))
        # They are keyed by their labels, since Prometheus refuses a repeated series, and an id that
        # is on two partitions may have the same episode twice.
        starts = {(e.stream, e.kind, e.severity, topic): e.since_ms for topic, e in worst}
        for values, since_ms in starts.items():
            labels = dict(zip(("stream", "kind", "severity", "topic"), values, strict=True))
            yield "episode_start_timestamp_seconds", labels, (since_ms or 0) / 1e3

    def _of_streams(self, partitions: list[PartitionView]) -> Iterator[_Sample]:
        selection = self._selection
        for stream in selection.chosen:
            if not any(stream in partition for partition in partitions):
                selection.drop(stream)
        if not selection.settled:
            selection.search(list(chain.from_iterable(p.stream_ids() for p in partitions)))
        # An id that is on two partitions of a topic is shown once, or its series would repeat.
        places = {
            (s, p.shown_id.topic): p.id for s in selection.chosen for p in partitions if s in p
        }
        shown = [(stream, place) for (stream, _), place in places.items()][: self._limit]

        banks = []
        for partition in free_first(partitions):
            watermark = partition.watermark()
            with partition.streams() as streams:
                banks += streams.figures(watermark)
                for stream, place in shown:
                    if place == partition.id and stream in streams:  # it may just have been evicted
                        yield from _of_stream(streams, stream, partition.shown_id.topic)
        silent = sum(bank.silent.sum() for bank in banks)
        monitoring = sum((bank.overview.monitoring & ~bank.silent).sum() for bank in banks)
        total = sum(len(bank.silent) for bank in banks)
        yield "streams", {"status": "warming"}, total - monitoring - silent
        yield "streams", {"status": "monitoring"}, monitoring
        yield "streams", {"status": "silent"}, silent
        factors = [bank.overview.forgetting_factor[bank.overview.monitoring] for bank in banks]
        for bound in FORGETTING_BOUNDS:
            count = sum((own <= bound).sum() for own in factors)
            yield "forgetting_factor_streams", {"up_to": f"{bound:g}"}, count


def _urgency(episode: ListedEpisode) -> tuple[int, float, str]:
    return -SEVERITIES.index(episode.severity), -abs(episode.size or 0), episode.stream


def _of_stream(streams: StreamsView, stream: str, topic: str) -> Iterator[_Sample]:
    state, labels = streams.state(stream), {"stream": stream, "topic": topic}
    seen_ms, alarm = streams.seen_ms(stream), streams.last_alarm(stream)
    yield "stream_readings_total", labels, state.count
    yield "stream_monitoring", labels, state.status == "monitoring"
    yield "stream_statistic", labels, state.statistic
    yield "stream_forgetting_factor", labels, state.forgetting_factor
    yield "stream_score", labels, state.score
    yield "stream_last_reading_timestamp_seconds", labels, seen_ms and seen_ms / 1e3
    yield (
        "stream_last_alarm_timestamp_seconds",
        labels,
        alarm.detected_at.timestamp() if alarm else 0,
    )
    for test in state.thresholds:
        of_test = labels | {"test": test.name}
        yield "stream_test_value", of_test, test.value
        yield "stream_test_limit", of_test | {"side": "lower"}, test.lower
        yield "stream_test_limit", of_test | {"side": "upper"}, test.upper
