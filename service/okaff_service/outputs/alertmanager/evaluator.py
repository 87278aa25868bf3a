"""Read from the state of a worker's partitions which alerts should be firing."""

import secrets
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from math import ceil, inf

import numpy as np

from okaff_service.events import AlarmEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.alertmanager.incidents import GroupLabels
from okaff_service.outputs.alertmanager.labels import IdLabels
from okaff_service.outputs.alertmanager.lifecycle import (
    ActiveAlert,
    Condition,
    Evaluation,
    Labels,
    RecoveredChange,
)
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.page.address import stream_address
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR
from okaff_service.pipeline.view import ListedEpisode, RecentAlarm, StreamsView, Watermark
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.view import PartitionView, WatchedWorker, live_partitions

_STALLED_AFTER_S = 10.0
"""A worker that has not polled for so long may have lost its partitions without knowing it."""


@dataclass
class _Cache:
    """The results of a partition's last evaluation, most of which still hold at the next."""

    partition: PartitionView
    restore_id: str = field(default_factory=lambda: secrets.token_hex(8))
    alerts: dict[ListedEpisode, ActiveAlert] = field(default_factory=dict)
    alarms: dict[RecentAlarm, AlarmEvent] = field(default_factory=dict)
    recoveries: list[RecoveredChange] = field(default_factory=list)


class StateEvaluator:
    """Any thread may call it, but only one at a time."""

    def __init__(
        self, worker: WatchedWorker, settings: AlertingSettings, group: str, own_url: str
    ) -> None:
        self._worker = worker
        self._group = group
        self._id_labels = IdLabels(settings.id_labels)
        self._page_url = settings.page_url or own_url
        # Changes that are noticed within so many seconds of each other count as beginning together.
        self._onset_span_s = 2 * settings.alertmanager_group_wait_s
        self._caches: dict[PartitionId, _Cache] = {}

    def evaluate(self) -> dict[PartitionId, Evaluation]:
        """A partition that is left out keeps its alerts as they are, for its next owner."""
        if self._worker.since_last_step_s() > _STALLED_AFTER_S:
            return {}
        before, self._caches = self._caches, {}
        for partition in live_partitions(self._worker):
            cache = before.get(partition.id)
            is_same = cache is not None and cache.partition == partition
            self._caches[partition.id] = cache if cache and is_same else _Cache(partition)
        return {key: self._evaluation(cache) for key, cache in self._caches.items()}

    def heard_since(self, group: GroupLabels, time_s: float) -> bool:
        """Whether any of this worker's streams in that alert group has sent since then."""
        name = {"alertname": group.alertname}
        for partition in live_partitions(self._worker):
            ids = partition.stream_ids()
            there = [s for s in ids if GroupLabels.of(self._id_labels.of(s) | name) == group]
            with partition.streams() as streams:
                known = [stream for stream in there if streams.knows(stream)]
                if known and streams.heard_ms(known, partition.watermark()).max() > time_s * 1e3:
                    return True
        return False

    def sent_again(self, silences: Sequence[ActiveAlert]) -> set[Labels]:
        """The labels of the silences whose sensors are back, on any partition of their topic."""
        back = set()
        for partition in live_partitions(self._worker):
            topic = partition.id.topic
            here = [
                a
                for a in silences
                if a.partition.topic == topic and a.condition.stream in partition
            ]
            if here:
                with partition.streams() as streams:
                    watermark = partition.watermark()
                    back |= {alert.labels for alert in here if _is_back(streams, watermark, alert)}
        return back

    def _evaluation(self, cache: _Cache) -> Evaluation:
        partition = cache.partition
        # The watermark is read first, so that the episodes are judged up to its time at least.
        watermark = partition.watermark()
        with partition.streams() as streams:
            overdue = streams.open_episodes(watermark.without_doubts(), decided=())
        episodes = partition.episodes()
        offset = partition.committed_offset
        with partition.streams() as streams:
            kept = streams.recent_alarms()
            renamed = self._renamed(streams, [*episodes, *overdue])
            onsets = {e: self._onset(e, streams) for e in episodes if e not in cache.alerts}
        cache.alerts = {
            episode: cache.alerts.get(episode) or self._alert(partition, episode, onsets[episode])
            for episode in episodes
        }
        if kept != list(cache.alarms):
            self._find_recoveries(cache, kept)
        # The list of episodes lags a commit by a moment. A recovery is held back while its episode
        # is still listed, or the alert would end and then be raised again.
        listed = {alert.condition for alert in cache.alerts.values()}
        offset = min([offset, *(r.offset for r in cache.recoveries if r.alert.condition in listed)])
        return Evaluation(
            {alert.labels: alert for alert in cache.alerts.values()},
            watermark.now_ms / 1e3,
            {Condition(episode.stream, "silent stream") for episode in overdue},
            topic_id=partition.topic_id,
            lineage_root=partition.lineage_root,
            offset=offset,
            recoveries=[recovery for recovery in cache.recoveries if recovery.offset < offset],
            renamed=renamed,
            restore_id=cache.restore_id,
            previous_owner=partition.previous_owner,
            news_from_offset=partition.news_from_offset,
            gap_from_offset=partition.gap_from_offset,
        )

    def _renamed(self, streams: StreamsView, episodes: list[ListedEpisode]) -> dict[str, list[str]]:
        renamed = defaultdict(list)
        for stream in sorted({episode.stream for episode in episodes if episode.kind == "silent"}):
            if (former_id := streams.former_id(stream)) is not None:
                renamed[former_id].append(stream)
        return dict(renamed)

    def _find_recoveries(self, cache: _Cache, kept: list[RecentAlarm]) -> None:
        """Rebuild, from the recent alarms, the alert that each ended change had at its worst."""
        cache.alarms = {
            k: cache.alarms.get(k) or AlarmEvent.model_validate_json(k.text) for k in kept
        }
        by_episode = defaultdict(list)
        for own, alarm in cache.alarms.items():
            by_episode[alarm.stream, alarm.episode].append((own.raised_ms, alarm))
        cache.recoveries = []
        for (stream, episode_id), alarms in by_episode.items():
            (opened_ms, first), (ended_ms, last) = alarms[0], alarms[-1]
            if first is last or last.phase != "recovered":
                continue
            _, worst = alarms[-2]
            episode = ListedEpisode(
                stream,
                first.channels[0].kind,
                worst.severity,
                worst.summary,
                episode_id,
                since_ms=first.detected_at.timestamp() * 1e3 if first.dated else None,
                channels=tuple(change.name for change in worst.channels),
            )
            lasted_s = (ended_ms - opened_ms) / 1e3 if opened_ms and ended_ms else 0.0
            alert = self._alert(cache.partition, episode, onset=None)
            cache.recoveries.append(RecoveredChange(alert, last.source.offset, lasted_s))

    def _onset(self, episode: ListedEpisode, streams: StreamsView) -> tuple[int, int] | None:
        """The seconds in which the condition may have begun.

        A stream fell silent some time between its last reading and when the next was due.
        """
        if episode.since_ms is None:
            return None
        since_s, span_s = episode.since_ms / 1e3, float(self._onset_span_s)
        if episode.kind == "silent" and not episode.channels and episode.stream in streams:
            limit_s = streams.timeout_ms(episode.stream) / 1e3
            span_s = limit_s / OVERDUE_FACTOR if 0 < limit_s < inf else 0.0
        return int(since_s), ceil(since_s + span_s)

    def _alert(
        self, partition: PartitionView, episode: ListedEpisode, onset: tuple[int, int] | None
    ) -> ActiveAlert:
        labels = self._id_labels.of(episode.stream) | {
            "alertname": "SensorSilent" if episode.kind == "silent" else "SensorChanged",
            "stream": episode.stream,
            "kind": episode.kind,
            "severity": episode.severity,
            "topic": partition.id.topic,
            "partition": str(partition.id.number),
            "consumer_group": self._group,
        }
        since_ms = episode.since_ms
        annotations = {
            "summary": episode.summary,
            "episode": episode.id,
            "since": "" if since_ms is None else to_datetime(since_ms).isoformat("T", "seconds"),
            "channels": ", ".join(episode.channels),
        }
        return ActiveAlert(
            partition.id,
            tuple(sorted((name, text) for name, text in labels.items() if text)),
            {name: text for name, text in annotations.items() if text},
            stream_address(self._page_url, episode.stream, partition.id.topic),
            onset=onset,
            topic_id=partition.topic_id,
            lineage_root=partition.lineage_root,
        )


def _is_back(streams: StreamsView, watermark: Watermark, silence: ActiveAlert) -> bool:
    """A new state may read the records from before the silence again. Those do not count."""
    stream = silence.condition.stream
    if stream not in streams:
        return False
    # The latest records may have no arrival time yet. They came after the watermark.
    heard_s = min(float(streams.heard_ms([stream], watermark)[0]), watermark.now_ms) / 1e3
    if not silence.channels:
        try:
            # The annotation is rounded down to a second.
            last_s = datetime.fromisoformat(silence.annotations["since"]).timestamp() + 1
        except (KeyError, ValueError):
            last_s = silence.raised_s
        return heard_s >= last_s
    if heard_s < silence.raised_s:
        return False
    _, values = streams.recent_readings(stream)
    has_value = np.count_nonzero(np.isfinite(values[-1:]), axis=0)
    names = streams.channels(stream)
    return silence.channels <= {name for name, has in zip(names, has_value, strict=True) if has}
