"""The alerts of a worker's partitions, from when each is raised until its end has been passed on.

Only the worker that has a partition live changes its alerts. It takes them over from the file that
the last owner wrote, and from Alertmanager. It saves each change before it sends it, so a crash or
a rebalance pages nobody, and all Alertmanagers are given the same labels.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import replace
from threading import Lock

from okaff_service.outputs.alertmanager.alert import ActiveAlert, Labels
from okaff_service.outputs.alertmanager.client import PostableAlert, base_urls
from okaff_service.outputs.alertmanager.evaluator import Evaluator
from okaff_service.outputs.alertmanager.incidents import GroupLabels, with_incidents
from okaff_service.outputs.alertmanager.labels import IdLabels
from okaff_service.outputs.alertmanager.moved import MovedAlerts
from okaff_service.outputs.alertmanager.removed import RemovedPartitions
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.alertmanager.store import AlertStore, PartitionAlerts
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import Clock, Topic
from okaff_service.runtime.delivery.view import PartitionView, WatchedWorker, live_partitions

MAX_ENDED_ALERTS = 10_000
"""While no Alertmanager answers, a partition keeps so many ended alerts: the longest-lasting."""
_STALLED_AFTER_S = 10.0
"""A worker that has not polled for so long may have lost its partitions without knowing it."""
_SKIPPED = "skipped"
"""The `lineage_root` of an alert that was raised in records that the present state never read.

No lineage has this id, so the alert counts as one of a lost state.
"""

Listing = Mapping[Labels, PostableAlert]
"""One Alertmanager's alerts of the whole consumer group."""


class WorkerAlerts:
    """Any thread may call. All methods but `lost_streams` may wait for the disk."""

    def __init__(
        self,
        worker: WatchedWorker,
        store: AlertStore,
        describe: Callable[[str], Future[Topic]],
        settings: AlertingSettings,
        group: str,
        owner: str,
        now_s: Clock,
    ) -> None:
        self.settings, self.group, self.now_s = settings, group, now_s
        # How many times a partition has been loaded or had a move. Each calls for a new listing.
        self.takeovers = 0
        self._worker = worker
        self._store = store
        self._owner = owner
        self._removed = RemovedPartitions(describe, store, settings.alertmanager_settle_s())
        self._answering = set(base_urls(settings))
        self._evaluators: dict[PartitionId, Evaluator] = {}
        self._moved: dict[PartitionId, MovedAlerts] = {}
        # Those of the live partitions, and of removed ones, which have no evaluator.
        self._owned: dict[PartitionId, PartitionAlerts] = {}
        self._lock = Lock()
        if self._answering:
            store.register(owner)

    def current(self) -> list[ActiveAlert]:
        """A stalled worker has none to send, since they may be another worker's by now."""
        with self._lock:
            return [] if self._is_stalled() else self._all()

    def update(self) -> bool:
        """Bring the alerts up to date and save them. Returns whether there are new ones to raise.

        A new alert's incident depends on the other workers' alerts. So a partition that has new
        alerts is left as it is until `update_with` brings a listing.
        """
        with self._lock:
            if self._is_stalled():
                return False
            self._follow_partitions()
            self._note_sent_again({})
            has_new = bool(self._evaluate(may_raise=False))
            self._save()
            return has_new

    def update_with(self, url: str, listed: Listing | None, at_s: float) -> list[PostableAlert]:
        """As `update`, with what the Alertmanager at `url` listed then, or None if that failed.

        It returns alerts to post for other workers: see `_note_sent_again`.
        """
        with self._lock:
            self._answering = self._answering - {url} if listed is None else self._answering | {url}
            # A failed listing is used only if no Alertmanager answers, so that alerts still fire.
            if self._is_stalled() or (listed is None and self._answering):
                return []
            if listed is not None:
                self._removed.check(self._first_partitions(), listed.values(), self.now_s())
            listed = listed or {}
            self._follow_partitions()
            self._adopt(listed)
            for_others = self._note_sent_again(listed)
            if new_alerts := self._evaluate(may_raise=True):
                self._raise(new_alerts, listed, at_s)
            self._save()
            return for_others

    def resolving(self, alerts: Iterable[ActiveAlert]) -> None:
        """Record that these are about to be resolved.

        Their resolutions may arrive even if the answer is lost or the worker crashes, so they must
        never be sent as firing again.
        """
        with self._lock:
            for owned, alert in self._still_ended(alerts):
                if alert.min_firing_s:
                    owned.put([replace(alert, min_firing_s=0.0)])
            self._save()

    def forget(self, alerts: Iterable[ActiveAlert]) -> None:
        """Drop ended alerts whose resolution has been passed on."""
        with self._lock:
            for owned, alert in self._still_ended(alerts):
                owned.remove([alert])
            self._save()

    def lost_streams(self, partition: PartitionId) -> set[str]:
        """Those that have alerts from a state that is lost. The new one may lack them."""
        owned = self._owned.get(partition)
        alerts = owned.alerts.copy().values() if owned else ()
        return {alert.stream for alert in alerts if alert.lost and not alert.ended}

    def end_lost(self, partition: PartitionId, *streams: str) -> bool:
        """End the streams' alerts from a lost state, and return whether that is saved."""
        with self._lock:
            if self._is_stalled() or (owned := self._owned.get(partition)) is None:
                return False
            named = set(streams)
            lost = [
                a for a in owned.alerts.values() if a.lost and not a.ended and a.stream in named
            ]
            owned.put(alert.end(self.now_s()) for alert in lost)
            self._save()
            return not owned.unsaved

    def _is_stalled(self) -> bool:
        return self._worker.since_last_step_s() > _STALLED_AFTER_S

    def _all(self) -> list[ActiveAlert]:
        return [alert for owned in self._owned.values() for alert in owned.alerts.values()]

    def _first_partitions(self) -> dict[str, str]:
        """By name, the ids of the topics whose partition 0 is live here."""
        return {p.id.topic: p.topic_id for p in live_partitions(self._worker) if p.id.number == 0}

    def _follow_partitions(self) -> None:
        """Load the alerts of partitions that are new or restored. Leave others to their owners."""
        evaluators, owned, topics = {}, {}, self._first_partitions()
        for partition in live_partitions(self._worker):
            key, before = partition.id, self._evaluators.get(partition.id)
            if before and before.partition == partition:
                evaluators[key], owned[key] = before, self._owned[key]
            else:
                evaluators[key] = Evaluator(partition, self.settings, self.group, self._owner)
                owned[key] = self._take_over(partition)
                self.takeovers += 1
        for key in self._removed.found - owned.keys():
            if key.topic in topics:
                owned[key] = self._owned.get(key) or self._store.load(key) or PartitionAlerts()
        self._evaluators, self._owned = evaluators, owned
        self._follow_moves()

    def _follow_moves(self) -> None:
        """A partition is left out while a change awaits its commit, which may never come."""
        before, self._moved = self._moved, {}
        for key, evaluator in self._evaluators.items():
            if (transfers := evaluator.partition.transfers()) is None:
                continue
            if key not in before or before[key].transfers is not transfers:
                before[key] = MovedAlerts(evaluator.partition, transfers)
                self.takeovers += bool(transfers.received)
            if evaluator.partition.transfers() is transfers:
                self._moved[key] = before[key]
        self._claim([alert for alert in self._all() if not alert.ended])
        for key, moved in self._moved.items():
            if moved.transfers.departed_ms:
                owned = self._owned[key]
                owned.remove([alert for alert in owned.alerts.values() if moved.has_left(alert)])

    def _claim(self, alerts: list[ActiveAlert]) -> None:
        """Give each alert to the partition here that its stream has moved to, if there is one."""
        for key, moved in self._moved.items():
            for alert, claimed in moved.claims(alerts):
                left = self._owned.get(alert.partition)
                if left and left.alerts.get(alert.labels) is alert:
                    left.remove([alert])
                if alert.labels not in self._owned[key].alerts:
                    self._owned[key].put([claimed])

    def _take_over(self, partition: PartitionView) -> PartitionAlerts:
        root, last_owner = partition.lineage_root, partition.previous_owner
        owned = PartitionAlerts(root, partition.news_from_offset)
        if (saved := self._store.load(partition.id)) is None:
            return owned
        if last_owner is None or self._store.is_shared_with(last_owner):
            owned.put(saved.alerts.values())
            if saved.lineage_root == root:
                owned.offset = saved.offset
        else:
            # A worker with a folder of its own has had the partition since, and may have resolved
            # any of these. To send one as firing again would page for a fault that is long over.
            owned.put(
                replace(alert, confirmed=False, min_firing_s=0.0 if alert.ended else None)
                for alert in saved.alerts.values()
                if alert.lineage_root == root
            )
        if (gap_offset := partition.gap_from_offset) is not None:
            owned.offset = min(owned.offset, partition.news_from_offset)
            for alert in list(owned.alerts.values()):
                own_root = _SKIPPED if alert.raised_offset > gap_offset else alert.lineage_root
                # The offset is forgotten, since offsets go back when a log is truncated.
                owned.put([replace(alert, lineage_root=own_root, raised_offset=0)])
        return owned

    def _adopt(self, listed: Listing) -> None:
        """Take the alerts that only Alertmanager has, and other workers' word that one is back."""
        self._claim([postable.alert for postable in listed.values()])
        for labels, postable in listed.items():
            key = postable.alert.partition
            if owned := self._owned.get(key):
                if (own := owned.alerts.get(labels)) is None:
                    moved = self._moved.get(key)
                    if key not in self._evaluators or (
                        moved and not moved.has_left(postable.alert)
                    ):
                        owned.put([postable.alert])
                elif postable.alert.sent_again and own.lost and not own.sent_again:
                    owned.put([replace(own, sent_again=True)])

    def _note_sent_again(self, listed: Listing) -> list[PostableAlert]:
        """Mark the silences of a lost state whose sensors are back. Return those of other workers.

        A recreated topic may have put the stream on another partition, and so on another worker.
        """
        others = [p.alert for p in listed.values() if p.alert.partition not in self._owned]
        for_others = []
        for alert in (*self._all(), *others):
            if (
                not alert.lost
                or alert.ended
                or alert.sent_again
                or alert.condition.type == "change"
            ):
                continue
            if any(
                evaluator.partition.shown_id.topic == alert.label["topic"]
                and evaluator.is_back(alert)
                for evaluator in self._evaluators.values()
            ):
                marked = replace(alert, sent_again=True)
                if owned := self._owned.get(alert.partition):
                    owned.put([marked])
                else:
                    for_others.append(listed[alert.labels]._replace(alert=marked))
        return for_others

    def _evaluate(self, may_raise: bool) -> list[ActiveAlert]:
        """Update the known alerts, and return the new ones."""
        new_alerts, now_s = [], self.now_s()
        for key, owned in self._owned.items():
            if (evaluator := self._evaluators.get(key)) is None:
                owned.put([alert.end(now_s) for alert in owned.alerts.values() if not alert.ended])
                continue
            if (moved := self._moved.get(key)) is None:
                continue
            changed, new, offset = evaluator.evaluate(owned.alerts.values(), owned.offset, now_s)
            if evaluator.partition.transfers() is not moved.transfers:
                continue  # Streams have come or gone meanwhile, and their alerts have not.
            new_alerts += new
            if may_raise or not new:
                owned.put(changed)
                owned.offset = max(owned.offset, offset)
        return new_alerts

    def _raise(self, new_alerts: list[ActiveAlert], listed: Listing, at_s: float) -> None:
        known = {a.labels: a for a in (*(p.alert for p in listed.values()), *self._all())}
        firing = [alert for alert in known.values() if not alert.ended]
        wait_s = self.settings.alertmanager_group_wait_s
        for alert in with_incidents(new_alerts, firing, at_s, wait_s, self._heard_since):
            self._owned[alert.partition].put([alert])
        for owned in self._owned.values():
            ended = [alert for alert in owned.alerts.values() if alert.ended]
            ended.sort(key=lambda alert: alert.min_firing_s or 0)
            owned.remove(ended[:-MAX_ENDED_ALERTS])

    def _heard_since(self, group: GroupLabels, time_s: float) -> bool:
        """Whether any of this worker's streams in that alert group has sent since then."""
        id_labels, name = IdLabels(self.settings.id_labels), {"alertname": group.alertname}
        for partition in live_partitions(self._worker):
            ids = partition.stream_ids()
            there = [s for s in ids if GroupLabels.of(id_labels.of(s) | name) == group]
            with partition.streams() as streams:
                known = [stream for stream in there if streams.knows(stream)]
                if known and streams.heard_ms(known, partition.watermark()).max() > time_s * 1e3:
                    return True
        return False

    def _still_ended(
        self, alerts: Iterable[ActiveAlert]
    ) -> Iterator[tuple[PartitionAlerts, ActiveAlert]]:
        for alert in alerts:
            owned = self._owned.get(alert.partition)
            if owned and (own := owned.alerts.get(alert.labels)) and own.ended:
                yield owned, own

    def _save(self) -> None:
        for key, owned in self._owned.items() if not self._is_stalled() else ():
            if owned.unsaved and (owned.alerts or key in self._evaluators):
                owned.unsaved = not self._store.save(key, owned)
            elif owned.unsaved:
                self._store.delete(key)
                owned.unsaved = False
