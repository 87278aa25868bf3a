"""Read a running worker at each scrape, so that a series goes when its partition or stream does."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, islice, product
from threading import Lock
from typing import get_args

import numpy as np
from prometheus_client import Metric
from prometheus_client.registry import Collector

from okaff_core.arrays import Floats
from okaff_core.results import SEVERITIES
from okaff_service.metrics import FORGETTING_BOUNDS, Scraped
from okaff_service.outputs.metrics.selection import Selection
from okaff_service.outputs.metrics.settings import ScrapeSettings
from okaff_service.pipeline.view import EpisodeKind, ListedEpisode, StreamsView
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import Clock
from okaff_service.runtime.delivery.view import PartitionView, WatchedWorker, free_first


class WorkerCollector(Collector):
    """Any thread may collect. Series name their topic only if there may be `several_topics`."""

    def __init__(
        self,
        worker: WatchedWorker,
        settings: ScrapeSettings,
        now_s: Clock,
        several_topics: bool = False,
    ) -> None:
        self._several_topics = several_topics
        self._limit = settings.max_metric_streams
        self._worker = worker
        self._now_s = now_s
        self._selection = Selection(settings.metric_streams, settings.max_metric_streams)
        self._one_at_a_time = Lock()

    def collect(self) -> Iterator[Metric]:
        scraped = Scraped()
        scraped.ready.add_metric([], self._worker.problem() is None)
        partitions = [partition for partition in self._worker.views().values() if partition]
        for partition in partitions:
            self._add_progress(scraped, partition)
        live = [partition for partition in partitions if partition.live]
        self._add_episodes(scraped, live)
        with self._one_at_a_time:
            self._add_streams(scraped, live)
        return iter(scraped.families)

    def _topic(self, partition: PartitionId) -> list[str]:
        return [partition.topic] if self._several_topics else []

    def _add_progress(self, scraped: Scraped, partition: PartitionView) -> None:
        label, progress = (
            [str(partition.id.number), *self._topic(partition.id)],
            partition.progress(),
        )
        scraped.lag.add_metric(label, progress.lag_records)
        scraped.paused.add_metric(label, partition.paused)
        scraped.to_replay.add_metric(label, progress.replay_records)
        behind_at_ms = progress.behind_at_ms
        if behind_at_ms is not None and behind_at_ms > 0:
            scraped.read_until.add_metric(label, behind_at_ms / 1e3)
        elif behind_at_ms is None and partition.live:
            scraped.read_until.add_metric(label, self._now_s())
        scraped.unsaved.add_metric(label, progress.unsaved_records)
        scraped.saved_at.add_metric(label, progress.saved_at_s)
        scraped.saved_bytes.add_metric(label, progress.saved_bytes)

    def _add_episodes(self, scraped: Scraped, partitions: list[PartitionView]) -> None:
        located = [(p.id, episode) for p in free_first(partitions) for episode in p.episodes()]
        counts = Counter((episode.kind, episode.severity) for _, episode in located)
        for labels in product(get_args(EpisodeKind), SEVERITIES):
            scraped.episodes.add_metric(labels, counts[labels])
        worst = heapq.nsmallest(self._limit, located, key=lambda entry: _urgency(entry[1]))
        # They are keyed by their labels, since Prometheus refuses a repeated series, and an id that
        # is on two partitions may have the same episode twice.
        starts = {(e.stream, e.kind, e.severity, *self._topic(p)): e.since_ms for p, e in worst}
        for names, since_ms in starts.items():
            scraped.episode_since.add_metric(names, (since_ms or 0) / 1e3)

    def _add_streams(self, scraped: Scraped, partitions: list[PartitionView]) -> None:
        selection = self._selection
        for stream in selection.chosen:
            if not any(stream in partition for partition in partitions):
                selection.drop(stream)
        if not selection.settled:
            selection.search(list(chain.from_iterable(p.stream_ids() for p in partitions)))

        # An id that is on two partitions of a topic is shown once, or its series would repeat.
        locations = {(s, p.id.topic): p.id for s in selection.chosen for p in partitions if s in p}
        shown: defaultdict[PartitionId, list[str]] = defaultdict(list)
        for (stream, _), location in islice(locations.items(), self._limit):
            shown[location].append(stream)
        factors: list[Floats] = [np.empty(0)]
        for partition in free_first(partitions):
            with partition.streams() as streams:
                overviews = list(streams.overviews())
                for stream in shown[partition.id]:
                    if stream in streams:  # it may have been evicted just now
                        _add_stream(scraped, streams, stream, self._topic(partition.id))
            factors += [overview.forgetting_factor[overview.monitoring] for overview in overviews]
        fleet = np.concatenate(factors)
        for bound in FORGETTING_BOUNDS:
            scraped.forgetting.add_metric([f"{bound:g}"], int(np.count_nonzero(fleet <= bound)))


def _urgency(episode: ListedEpisode) -> tuple[int, float, str]:
    return -SEVERITIES.index(episode.severity), -abs(episode.size or 0), episode.stream


def _add_stream(scraped: Scraped, streams: StreamsView, stream: str, topic: list[str]) -> None:
    state, label = streams.state(stream), [stream, *topic]
    scraped.stream_readings.add_metric(label, state.count)
    scraped.stream_monitoring.add_metric(label, state.status == "monitoring")
    scraped.stream_statistic.add_metric(label, state.statistic)
    scraped.stream_forgetting.add_metric(label, state.forgetting_factor)
    scraped.stream_score.add_metric(label, state.score)
    if (seen_ms := streams.seen_ms(stream)) is not None:
        scraped.stream_seen_at.add_metric(label, seen_ms / 1e3)
    alarm = streams.last_alarm(stream)
    alarm_at_s = alarm.detected_at.timestamp() if alarm else 0
    scraped.stream_alarm_at.add_metric(label, alarm_at_s)
    for test in state.thresholds:
        scraped.test_value.add_metric([stream, test.name, *topic], test.value)
        for side, limit in (("lower", test.lower), ("upper", test.upper)):
            if limit is not None:
                scraped.test_limit.add_metric([stream, test.name, side, *topic], limit)
