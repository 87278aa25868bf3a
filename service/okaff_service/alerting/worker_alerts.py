"""The alerts of a worker's partitions, from when each is raised until its end has been passed on.

Only the worker that has a partition live changes its alerts. It takes them over from the file that
the last owner wrote, and from Alertmanager, and it saves each change before anyone is told. So a
crash or a rebalance is not heard by anyone, and all Alertmanagers are given the same labels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from math import inf
from threading import Lock
from typing import Protocol

from okaff_service.alerting.client import base_urls
from okaff_service.alerting.incidents import Place, with_incidents
from okaff_service.alerting.ledger import Notice
from okaff_service.alerting.lifecycle import Alert, Labels, Standing, over_gap, review
from okaff_service.alerting.removed import RemovedPartitions
from okaff_service.alerting.settings import AlertingSettings
from okaff_service.alerting.store import AlertStore, SavedAlerts
from okaff_service.delivery.ports import Topic
from okaff_service.records import PartitionId

# While no Alertmanager answers, a partition keeps so many ended alerts, those that lasted longest.
MOST_ENDED = 10_000
# It stands for a partition that no longer exists, and is known by its identity.
_REMOVED = Standing({}, inf, restore_id="removed")


class Source(Protocol):
    """What a worker's state shows. `OpenAlerts` is the real one."""

    def look(self) -> Mapping[PartitionId, Standing]: ...
    def heard_since(self, place: Place, time_s: float) -> bool: ...
    def sent_again(self, silences: Sequence[Alert]) -> set[Labels]: ...


@dataclass(frozen=True)
class Listing:
    """One Alertmanager's alerts of the whole consumer group, or None if it would not say."""

    url: str
    asked_at_s: float
    notices: Mapping[Labels, Notice] | None


@dataclass(frozen=True)
class Current:
    alerts: Mapping[PartitionId, Sequence[Alert]]
    # There are alerts to be raised or taken over, which takes a listing.
    has_news: bool
    # Other workers' lost silences, marked to tell their owners that the sensor now sends here.
    for_others: list[Notice]


@dataclass
class _Owned:
    restore_id: str
    lineage_root: str
    offset: int  # recoveries below it have been dealt with
    alerts: dict[Labels, Alert] = field(default_factory=dict)
    unsaved: bool = True

    def put(self, alerts: Iterable[Alert]) -> None:
        for alert in alerts:
            if self.alerts.get(alert.labels) is not alert:
                self.alerts[alert.labels], self.unsaved = alert, True


class WorkerAlerts:
    """Any thread may call. All methods but `has_lost` may wait for the disk."""

    def __init__(
        self,
        source: Source,
        store: AlertStore,
        describe: Callable[[str], Future[Topic]],
        settings: AlertingSettings,
        owner: str,
        now_s: Callable[[], float],
    ) -> None:
        self._source = source
        self._store = store
        self._removed = RemovedPartitions(describe, store, settings.alertmanager_settle_s())
        self._group_wait_s = settings.alertmanager_group_wait_s
        self._now_s = now_s
        self._answering = set(base_urls(settings))
        self._owned: dict[PartitionId, _Owned] = {}
        self._lock = Lock()
        if self._answering:
            store.sign_in(owner)

    def review(self, listing: Listing | None = None) -> Current:
        """Bring the alerts up to date. Without a listing, a partition that has news is left."""
        with self._lock:
            listing = self._usable(listing)
            listed = (listing and listing.notices) or {}
            standings = self._standings(listing)
            if listing:
                self._take_over(standings, listed)
            for_others = self._note_sent_again(listed)
            has_news, news, now_s = len(self._owned) < len(standings), [], self._now_s()
            for partition, owned in self._owned.items():
                standing = standings[partition]
                if standing is _REMOVED:
                    owned.put([a.end(now_s) for a in owned.alerts.values() if not a.ended])
                    continue
                reviewed, own_news = review(owned.alerts.values(), standing, owned.offset, now_s)
                if own_news and not listing:
                    has_news = True
                    continue
                owned.put(reviewed)
                owned.offset = max(owned.offset, standing.offset)
                news += own_news
            if listing and news:
                self._raise(news, listed, listing.asked_at_s)
            self._save()
            alerts = {key: list(owned.alerts.values()) for key, owned in self._owned.items()}
            return Current(alerts, has_news, for_others)

    def resolving(self, alerts: Iterable[Alert]) -> None:
        """Call it before they are sent, so that a lost answer or a crash fires none again."""
        with self._lock:
            for owned, alert in self._still_ended(alerts):
                if alert.owed_s:
                    owned.put([replace(alert, owed_s=0.0)])
            self._save()

    def forget(self, alerts: Iterable[Alert]) -> None:
        with self._lock:
            for owned, alert in self._still_ended(alerts):
                del owned.alerts[alert.labels]
                owned.unsaved = True
            self._save()

    def has_lost(self, partition: PartitionId, stream: str) -> bool:
        return bool(self._lost(partition, stream))

    def end_lost(self, partition: PartitionId, stream: str) -> bool:
        """Returns whether their end would survive a crash."""
        with self._lock:
            if (owned := self._owned.get(partition)) is None:
                return False
            owned.put(alert.end(self._now_s()) for alert in self._lost(partition, stream))
            self._save()
            return not owned.unsaved

    def _lost(self, partition: PartitionId, stream: str) -> list[Alert]:
        owned = self._owned.get(partition)
        alerts = owned.alerts.copy().values() if owned else ()
        return [a for a in alerts if a.lost and not a.ended and a.fault.stream == stream]

    def _usable(self, listing: Listing | None) -> Listing | None:
        """Alerts are raised with no sight of other workers' only if no Alertmanager answers."""
        if listing is None:
            return None
        if listing.notices is not None:
            self._answering.add(listing.url)
            return listing
        self._answering.discard(listing.url)
        return None if self._answering else listing

    def _standings(self, listing: Listing | None) -> dict[PartitionId, Standing]:
        """It also lets go of the partitions that have left, or have been restored since."""
        standings = dict(self._source.look())
        topic_ids = {key.topic: own.topic_id for key, own in standings.items() if key.number == 0}
        if listing and listing.notices is not None:
            self._removed.check(topic_ids, listing.notices.values(), self._now_s())
        removed = {key: _REMOVED for key in self._removed.found if key.topic in topic_ids}
        standings = removed | standings
        self._owned = {
            key: owned
            for key, owned in self._owned.items()
            if key in standings and standings[key].restore_id == owned.restore_id
        }
        return standings

    def _take_over(
        self, standings: Mapping[PartitionId, Standing], listed: Mapping[Labels, Notice]
    ) -> None:
        loaded = {key: self._load(key, standings[key]) for key in standings.keys() - self._owned}
        self._owned = self._owned | loaded
        for labels, notice in listed.items():
            if owned := self._owned.get(notice.alert.partition):
                if (own := owned.alerts.get(labels)) is None:
                    owned.put([notice.alert])
                elif notice.alert.sent_again and own.lost and not own.sent_again:
                    owned.put([replace(own, sent_again=True)])

    def _load(self, partition: PartitionId, standing: Standing) -> _Owned:
        owned = _Owned(standing.restore_id, standing.lineage_root, standing.news_from_offset)
        if (saved := self._store.load(partition)) is None:
            return owned
        last_owner, is_ours = standing.previous_owner, saved.restore_id == standing.restore_id
        if is_ours or last_owner is None or self._store.is_shared_with(last_owner):
            owned.put(saved.alerts)
            if saved.lineage_root == standing.lineage_root:
                owned.offset = saved.offset
        else:
            # A worker with a folder of its own has had the partition since, and may have resolved
            # any of these. To send one as firing again would page for a fault that is long over.
            owned.put(
                replace(alert, confirmed=False, owed_s=0.0 if alert.ended else None)
                for alert in saved.alerts
                if alert.lineage_root == standing.lineage_root
            )
        if standing.gap_from_offset is not None and not is_ours:
            owned.put([over_gap(a, standing.gap_from_offset) for a in owned.alerts.values()])
            owned.offset = min(owned.offset, standing.news_from_offset)
        return owned

    def _note_sent_again(self, listed: Mapping[Labels, Notice]) -> list[Notice]:
        """A recreated topic may have put the stream on another partition, and another worker."""
        own = [alert for owned in self._owned.values() for alert in owned.alerts.values()]
        others = [n.alert for n in listed.values() if n.alert.partition not in self._owned]
        silences = [
            alert
            for alert in (*own, *others)
            if alert.lost and not (alert.ended or alert.sent_again) and alert.fault.sort != "change"
        ]
        heard = self._source.sent_again(silences) if silences else set()
        for_others = []
        for alert in (replace(a, sent_again=True) for a in silences if a.labels in heard):
            if owned := self._owned.get(alert.partition):
                owned.put([alert])
            else:
                for_others.append(replace(listed[alert.labels], alert=alert))
        return for_others

    def _raise(self, news: list[Alert], listed: Mapping[Labels, Notice], at_s: float) -> None:
        known = {labels: notice.alert for labels, notice in listed.items()}
        for owned in self._owned.values():
            known |= owned.alerts
        firing = [alert for alert in known.values() if not alert.ended]
        by_partition = defaultdict(list)
        for alert in with_incidents(
            news, firing, at_s, self._group_wait_s, self._source.heard_since
        ):
            by_partition[alert.partition].append(alert)
        for partition, raised in by_partition.items():
            owned = self._owned[partition]
            owned.put(raised)
            ended = [alert for alert in owned.alerts.values() if alert.ended]
            for alert in sorted(ended, key=lambda alert: alert.owed_s or 0)[:-MOST_ENDED]:
                del owned.alerts[alert.labels]

    def _still_ended(self, alerts: Iterable[Alert]) -> Iterable[tuple[_Owned, Alert]]:
        for alert in alerts:
            owned = self._owned.get(alert.partition)
            if owned and (own := owned.alerts.get(alert.labels)) and own.ended:
                yield owned, own

    def _save(self) -> None:
        for partition, owned in self._owned.items():
            if not owned.unsaved:
                continue
            if owned.restore_id == _REMOVED.restore_id and not owned.alerts:
                self._store.delete(partition)
                owned.unsaved = False
                continue
            alerts = list(owned.alerts.values())
            saved = SavedAlerts(owned.restore_id, owned.lineage_root, owned.offset, alerts)
            owned.unsaved = not self._store.save(partition, saved)
