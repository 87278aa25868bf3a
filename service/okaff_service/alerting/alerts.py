"""A worker's open episodes, as alerts."""

from dataclasses import replace

from okaff_service.alerting.labels import IdLabels
from okaff_service.alerting.ledger import Alert, Standing
from okaff_service.alerting.settings import AlertingSettings
from okaff_service.decoding.times import to_datetime
from okaff_service.delivery.view import WatchedWorker, live_partitions
from okaff_service.detection.view import OpenEpisode
from okaff_service.page.address import stream_address
from okaff_service.records import PartitionId

# A worker that has stood still for so long may have lost its partitions without knowing it.
_IN_DOUBT_AFTER_S = 10.0


class OpenAlerts:
    """Any thread may look."""

    def __init__(
        self, worker: WatchedWorker, settings: AlertingSettings, group: str, own_url: str
    ) -> None:
        self._worker = worker
        self._group = group
        self._id_labels = IdLabels(settings.id_labels)
        self._page_url = settings.page_url or own_url
        self._made: dict[PartitionId, dict[OpenEpisode, Alert]] = {}

    def look(self) -> dict[PartitionId, Standing]:
        if self._worker.since_last_step_s() > _IN_DOUBT_AFTER_S:
            return {}
        made, standings = {}, {}
        for partition in live_partitions(self._worker):
            # Before the episodes, so that they are judged up to this time at least.
            watermark = partition.watermark()
            overdue = []
            if watermark.outages:
                with partition.streams() as streams:
                    overdue = streams.open_episodes(replace(watermark, outages=()), decided=())
            episodes, before = partition.episodes(), self._made.get(partition.id, {})
            alerts = made[partition.id] = {
                episode: before.get(episode) or self._alert(partition.id, episode)
                for episode in (*episodes, *overdue)
            }
            standings[partition.id] = Standing(
                {alerts[episode].labels: alerts[episode] for episode in episodes},
                watermark.now_ms / 1e3,
                {alerts[episode].labels for episode in overdue},
            )
        self._made = made
        return standings

    def _alert(self, partition: PartitionId, episode: OpenEpisode) -> Alert:
        labels = self._id_labels.of(episode.stream) | {
            "alertname": "SensorSilent" if episode.kind == "silent" else "SensorChanged",
            "stream": episode.stream,
            "kind": episode.kind,
            "severity": episode.severity,
            "topic": partition.topic,
            "partition": str(partition.number),
            "consumer_group": self._group,
        }
        since_ms = episode.since_ms
        annotations = {
            "summary": episode.summary,
            "episode": episode.id,
            "since": "" if since_ms is None else to_datetime(since_ms).isoformat("T", "seconds"),
            "channels": ", ".join(episode.channels),
        }
        return Alert(
            partition,
            tuple(sorted((name, text) for name, text in labels.items() if text)),
            {name: text for name, text in annotations.items() if text},
            stream_address(self._page_url, episode.stream, partition.topic),
        )
