"""Decide from one partition's committed state when its alerts begin and end.

1. An alert's labels never change, since Alertmanager would take it for another alert.
2. So a condition that gets worse gains one more alert. All its alerts end together, when it does.
3. Only the state that raised an alert can say that its condition is over. If that state is lost,
   the alert fires until an operator ends it or, for a silence, until its sensor sends again.
4. A stream that an upgrade renames keeps its alerts, with the former id in their labels.
5. A change that opens and ends between two evaluations, as in a backlog, still gets its alert,
   unless an operator has accepted it.
6. A stream that moves to another partition or id takes its alerts along, as `moved.py` says.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from okaff_core.results import SEVERITIES
from okaff_service.events import AlarmEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.alertmanager.alert import ActiveAlert, Condition
from okaff_service.outputs.alertmanager.labels import IdLabels
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.page.address import stream_address
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR
from okaff_service.pipeline.view import ListedEpisode, RecentAlarm, StreamsView
from okaff_service.runtime.delivery.view import PartitionView, RaisedAlarm

_RANKS: dict[str, int] = {severity: rank for rank, severity in enumerate(SEVERITIES)}

_BY_OPERATOR = ("accept", "dismiss")
"""Whoever ends an episode in one of these ways knows of it, and needs no alert afterwards."""


class Evaluation(NamedTuple):
    changed: list[ActiveAlert]  # the known alerts that have changed, as they now are
    new: list[ActiveAlert]  # these still lack the label `incident`
    offset: int  # every recovery below it is accounted for


class _Recovery(NamedTuple):
    alert: ActiveAlert  # as the change was at its worst
    offset: int  # of the record that ended it
    lasted_s: float  # by its records' Kafka timestamps


class Evaluator:
    """It serves one restore of one partition. Any thread may call it, but only one at a time."""

    def __init__(
        self, partition: PartitionView, settings: AlertingSettings, group: str, own_url: str
    ) -> None:
        self.partition = partition
        self._group = group
        self._id_labels = IdLabels(settings.id_labels)
        self._page_url = settings.page_url or own_url
        # Changes that are noticed within so many seconds of each other count as beginning together.
        self._onset_span_s = 2 * settings.alertmanager_group_wait_s
        # The alerts of the last evaluation's episodes, most of which are the same at the next.
        self._alerts: dict[ListedEpisode, ActiveAlert] = {}
        # Each open change, and the Kafka timestamp of its opening. They are kept by the episode's
        # id, since the stream may be renamed before it recovers.
        self._changes: dict[str, tuple[ListedEpisode, float]] = {}
        self._recoveries: dict[Condition, _Recovery] = {}
        # The last owner may have stopped before it saw its latest alarms.
        with partition.streams() as streams:
            kept = streams.recent_alarms()
        self._follow(a for a in map(_as_raised, kept) if a.offset < partition.news_from_offset)

    def evaluate(self, known: Iterable[ActiveAlert], from_offset: int, now_s: float) -> Evaluation:
        """Compare the known alerts with the state, and with the recoveries from that offset on."""
        partition = self.partition
        # The watermark is read first, so that the episodes are judged up to its time at least.
        watermark = partition.watermark()
        with partition.streams() as streams:
            # These include silences that an outage of the broker might explain. Such a silence
            # raises no alert, but ends none either.
            overdue = streams.open_episodes(watermark.without_doubts(), decided=())
        episodes = partition.episodes()
        offset = partition.committed_offset
        with partition.streams() as streams:
            renamed = _renamed(streams, [*episodes, *overdue])
            onsets = {e: self._onset(e, streams) for e in episodes if e not in self._alerts}
        self._alerts = {e: self._alerts.get(e) or self._alert(e, onsets[e]) for e in episodes}
        active = {alert.condition: alert for alert in self._alerts.values()}
        silent = {e.stream for e in overdue} | {c.id for c in active if c.type == "silent stream"}

        self._follow(partition.take_alarms())
        self._recoveries = {c: r for c, r in self._recoveries.items() if r.offset >= from_offset}
        # The list of episodes lags a commit by a moment. A recovery is held back while its episode
        # is still listed, or the alert would end and then be raised again.
        offset = min([offset, *(r.offset for c, r in self._recoveries.items() if c in active)])
        recovered = {c: r for c, r in self._recoveries.items() if r.offset < offset}

        def reviewed(alert: ActiveAlert, conditions: list[Condition]) -> ActiveAlert:
            if latest := next(filter(None, map(active.get, conditions)), None):
                return _updated(alert, latest)
            if recovery := recovered.get(alert.condition):
                return alert.end(now_s, recovery.lasted_s)
            if alert.lineage_root not in ("", partition.lineage_root):
                if alert.sent_again:
                    return alert.end(now_s)
                is_marked = alert.lost and alert.confirmed
                return alert if is_marked else replace(alert, lost=True, confirmed=True)
            # While a whole stream is silent, its silent channels are not listed, but are not back.
            may_be_silent = alert.condition.type != "change" and (
                watermark.now_ms / 1e3 < alert.raised_s or any(c.id in silent for c in conditions)
            )
            return alert if may_be_silent or offset < alert.raised_offset else alert.end(now_s)

        changed, earlier = [], defaultdict(list)
        for alert in (alert for alert in known if not alert.ended):
            conditions = [own := alert.condition]
            if own not in active:  # if it is, a new stream may have taken the former id of another
                conditions += [own._replace(id=stream) for stream in renamed.get(own.id, ())]
            for condition in conditions:
                earlier[condition].append(alert)
            if (after := reviewed(alert, conditions)) is not alert:
                changed.append(after)

        new = []
        for condition, alert in (active | {c: r.alert for c, r in recovered.items()}).items():
            if condition not in earlier or _is_worse(alert, earlier[condition]):
                raised = _raised(alert, condition in earlier, offset, now_s)
                recovery = recovered.get(condition)
                new.append(raised.end(now_s, recovery.lasted_s) if recovery else raised)
        return Evaluation(changed, new, offset)

    def is_back(self, silence: ActiveAlert) -> bool:
        """Whether what an alert says is silent has sent to this partition since.

        A new state may read the records from before the silence again. Those do not count.
        """
        stream = silence.stream
        if stream not in self.partition:  # this needs no lock, and rules out most partitions
            return False
        watermark = self.partition.watermark()
        with self.partition.streams() as streams:
            if stream not in streams:
                return False
            # The latest records may have no arrival time yet. They came after the watermark.
            heard_s = min(float(streams.heard_ms([stream], watermark)[0]), watermark.now_ms) / 1e3
            names, (_, values) = streams.channels(stream), streams.recent_readings(stream)
        if silence.channels:
            present = {names[column] for column in np.isfinite(values[-1:]).nonzero()[1]}
            return heard_s >= silence.raised_s and silence.channels <= present
        try:
            # The annotation is rounded down to a second.
            return heard_s >= datetime.fromisoformat(silence.annotations["since"]).timestamp() + 1
        except (KeyError, ValueError):
            return heard_s >= silence.raised_s

    def _follow(self, alarms: Iterable[RaisedAlarm]) -> None:
        """Find the recoveries among alarms, which are in the log's order."""
        for raised_ms, offset, alarm in alarms:
            change, opened_ms = self._changes.pop(alarm.episode, (None, raised_ms))
            if alarm.ended_by in _BY_OPERATOR:
                continue
            if change is None:
                if alarm.phase == "recovered":
                    continue
                since_ms = alarm.detected_at.timestamp() * 1e3 if alarm.dated else None
                kind, opened_ms = alarm.channels[0].kind, raised_ms
                change = ListedEpisode(alarm.stream, kind, "minor", "", alarm.episode, since_ms)
            change = change._replace(stream=alarm.stream, group=alarm.group)
            if alarm.phase == "recovered":
                lasted_s = (raised_ms - opened_ms) / 1e3 if min(raised_ms, opened_ms) > 0 else 0.0
                alert = self._alert(change, onset=None)
                self._recoveries[alert.condition] = _Recovery(alert, offset, lasted_s)
            else:
                names = tuple(channel.name for channel in alarm.channels)
                worst = change._replace(
                    severity=alarm.severity, summary=alarm.summary, channels=names
                )
                self._changes[alarm.episode] = worst, opened_ms
        # `kinds` may hold back a recovery. Such a change is dropped when its stream opens another,
        # or is evicted.
        latest = {change.stream: episode for episode, (change, _) in self._changes.items()}
        if gone := {stream for stream in latest if stream not in self.partition}:
            with self.partition.streams() as streams:
                gone -= streams.former_ids()
        self._changes = {e: self._changes[e] for stream, e in latest.items() if stream not in gone}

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

    def _alert(self, episode: ListedEpisode, onset: tuple[int, int] | None) -> ActiveAlert:
        partition, since_ms = self.partition, episode.since_ms
        # An id label that is called `group` is older than groups, and goes first.
        labels = {"group": episode.group or ""} | self._id_labels.of(episode.stream)
        labels |= {
            "alertname": "SensorSilent" if episode.kind == "silent" else "SensorChanged",
            "stream": episode.stream,
            "kind": episode.kind,
            "severity": episode.severity,
            "topic": partition.shown_id.topic,
            "partition": str(partition.id.number),
            "consumer_group": self._group,
        }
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
            stream_address(self._page_url, episode.stream, partition.shown_id.topic),
            onset=onset,
            topic_id=partition.topic_id,
            lineage_root=partition.lineage_root,
        )


def _as_raised(kept: RecentAlarm) -> RaisedAlarm:
    event = AlarmEvent.model_validate_json(kept.text)
    offset = event.source.offset if kept.offset is None else kept.offset
    return RaisedAlarm(kept.raised_ms or 0, offset, event)


def _renamed(streams: StreamsView, episodes: list[ListedEpisode]) -> dict[str, list[str]]:
    """By former id, the present ids of the silent streams that an upgrade has renamed."""
    renamed = defaultdict(list)
    for stream in sorted({episode.stream for episode in episodes if episode.kind == "silent"}):
        if (former_id := streams.former_id(stream)) is not None:
            renamed[former_id].append(stream)
    return renamed


def _raised(alert: ActiveAlert, is_worsening: bool, offset: int, now_s: float) -> ActiveAlert:
    onset = alert.onset
    if onset and is_worsening:
        # This alert is about the worsening, so its onset is now and not the episode's.
        onset = int(now_s), int(now_s) + onset[1] - onset[0]
    return replace(
        alert,
        onset=onset,
        raised_s=now_s,
        raised_offset=offset,
        raised_channels=alert.channels,
        confirmed=True,
    )


def _updated(alert: ActiveAlert, latest: ActiveAlert) -> ActiveAlert:
    """The alert with the latest annotations, and its own labels. If they agree, the same object."""
    content = alert.annotations, alert.generator_url, alert.lineage_root
    is_same = content == (latest.annotations, latest.generator_url, latest.lineage_root)
    if is_same and alert.confirmed and not alert.lost:
        return alert
    return replace(
        latest,
        labels=alert.labels,
        renamed_to=alert.renamed_to,
        onset=alert.onset,
        raised_s=alert.raised_s,
        raised_offset=alert.raised_offset if alert.lineage_root == latest.lineage_root else 0,
        raised_channels=alert.raised_channels or alert.channels,
        confirmed=True,
    )


def _is_worse(latest: ActiveAlert, earlier: Sequence[ActiveAlert]) -> bool:
    """Whether a condition is worse than any of its `earlier` alerts says."""
    if latest.condition.type == "silent channels":
        alerted = (alert.raised_channels or alert.channels for alert in earlier)
        return bool(latest.channels.difference(*alerted))
    rank = _RANKS[latest.label["severity"]]
    return all(rank > _RANKS.get(alert.label["severity"], 0) for alert in earlier)
