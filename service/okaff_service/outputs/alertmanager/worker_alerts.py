"""The alerts of a worker's partitions, from when each is raised until its end has been passed on.

Only the worker that has a partition live changes its alerts. It takes them over from the file that
the last owner wrote, and from Alertmanager. It saves each change before it sends it, so a crash or
a rebalance pages nobody, and all Alertmanagers are given the same labels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from math import inf
from threading import Lock
from typing import Protocol

from okaff_service.outputs.alertmanager.client import base_urls
from okaff_service.outputs.alertmanager.incidents import GroupLabels, with_incidents
from okaff_service.outputs.alertmanager.lifecycle import (
    ActiveAlert,
    Evaluation,
    Labels,
    after_gap,
    reconcile,
)
from okaff_service.outputs.alertmanager.removed import RemovedPartitions
from okaff_service.outputs.alertmanager.resend import PostableAlert
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.alertmanager.store import AlertStore, SavedAlerts
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import Topic

MAX_ENDED_ALERTS = 10_000
"""While no Alertmanager answers, a partition keeps so many ended alerts: the longest-lasting."""
_REMOVED = Evaluation({}, inf, restore_id="removed")
"""The evaluation of a partition that no longer exists. Compare with `is`."""


class Evaluator(Protocol):
    """What `StateEvaluator` does, so that a test can stand in for a worker's state."""

    def evaluate(self) -> Mapping[PartitionId, Evaluation]: ...
    def heard_since(self, group: GroupLabels, time_s: float) -> bool: ...
    def sent_again(self, silences: Sequence[ActiveAlert]) -> set[Labels]: ...


@dataclass(frozen=True)
class Listing:
    """One Alertmanager's alerts of the whole consumer group. They are None if the call failed."""

    url: str
    asked_at_s: float
    postables: Mapping[Labels, PostableAlert] | None


@dataclass(frozen=True)
class Reconciled:
    alerts: Mapping[PartitionId, Sequence[ActiveAlert]]
    # There are alerts to raise or to take over, which cannot be done without a listing.
    needs_listing: bool
    # Other workers' silences from a lost state, marked to tell their owners that the sensor is back
    # and now sends to this worker.
    for_others: list[PostableAlert]


@dataclass
class _PartitionAlerts:
    restore_id: str
    lineage_root: str
    offset: int  # recoveries below it have been dealt with
    alerts: dict[Labels, ActiveAlert] = field(default_factory=dict)
    unsaved: bool = True

    def put(self, alerts: Iterable[ActiveAlert]) -> None:
        for alert in alerts:
            if self.alerts.get(alert.labels) is not alert:
                self.alerts[alert.labels], self.unsaved = alert, True


class WorkerAlerts:
    """Any thread may call. All methods but `has_lost` may wait for the disk."""

    def __init__(
        self,
        evaluator: Evaluator,
        store: AlertStore,
        describe: Callable[[str], Future[Topic]],
        settings: AlertingSettings,
        owner: str,
        now_s: Callable[[], float],
    ) -> None:
        self._evaluator = evaluator
        self._store = store
        self._removed = RemovedPartitions(describe, store, settings.alertmanager_settle_s())
        self._group_wait_s = settings.alertmanager_group_wait_s
        self._now_s = now_s
        self._answering = set(base_urls(settings))
        self._owned: dict[PartitionId, _PartitionAlerts] = {}
        self._lock = Lock()
        if self._answering:
            store.register(owner)

    def reconcile(self, listing: Listing | None = None) -> Reconciled:
        """Bring the alerts up to date, and save them.

        A new alert's incident depends on the other workers' alerts. So without a listing, a
        partition that has new alerts is left as it is.
        """
        with self._lock:
            listing = self._usable(listing)
            listed = (listing and listing.postables) or {}
            evaluations = self._evaluate(listing)
            if listing:
                self._take_over(evaluations, listed)
            for_others = self._note_sent_again(listed)
            needs_listing, new_alerts, now_s = (
                len(self._owned) < len(evaluations),
                [],
                self._now_s(),
            )
            for partition, owned in self._owned.items():
                evaluation = evaluations[partition]
                if evaluation is _REMOVED:
                    owned.put([a.end(now_s) for a in owned.alerts.values() if not a.ended])
                    continue
                reviewed, new_here = reconcile(
                    owned.alerts.values(), evaluation, owned.offset, now_s
                )
                if new_here and not listing:
                    needs_listing = True
                    continue
                owned.put(reviewed)
                owned.offset = max(owned.offset, evaluation.offset)
                new_alerts += new_here
            if listing and new_alerts:
                self._raise(new_alerts, listed, listing.asked_at_s)
            self._save()
            alerts = {key: list(owned.alerts.values()) for key, owned in self._owned.items()}
            return Reconciled(alerts, needs_listing, for_others)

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
                del owned.alerts[alert.labels]
                owned.unsaved = True
            self._save()

    def has_lost(self, partition: PartitionId, stream: str) -> bool:
        return bool(self._lost(partition, stream))

    def end_lost(self, partition: PartitionId, stream: str) -> bool:
        """End the stream's alerts from a lost state, and return whether that is saved."""
        with self._lock:
            if (owned := self._owned.get(partition)) is None:
                return False
            owned.put(alert.end(self._now_s()) for alert in self._lost(partition, stream))
            self._save()
            return not owned.unsaved

    def _lost(self, partition: PartitionId, stream: str) -> list[ActiveAlert]:
        owned = self._owned.get(partition)
        alerts = owned.alerts.copy().values() if owned else ()
        return [a for a in alerts if a.lost and not a.ended and a.condition.stream == stream]

    def _usable(self, listing: Listing | None) -> Listing | None:
        """A failed listing is used only if no Alertmanager answers, so that alerts still fire."""
        if listing is None:
            return None
        if listing.postables is not None:
            self._answering.add(listing.url)
            return listing
        self._answering.discard(listing.url)
        return None if self._answering else listing

    def _evaluate(self, listing: Listing | None) -> dict[PartitionId, Evaluation]:
        """It also drops the alerts of partitions that have left, or have been restored since."""
        evaluations = dict(self._evaluator.evaluate())
        topic_ids = {key.topic: own.topic_id for key, own in evaluations.items() if key.number == 0}
        if listing and listing.postables is not None:
            self._removed.check(topic_ids, listing.postables.values(), self._now_s())
        removed = {key: _REMOVED for key in self._removed.found if key.topic in topic_ids}
        evaluations = removed | evaluations
        self._owned = {
            key: owned
            for key, owned in self._owned.items()
            if key in evaluations and evaluations[key].restore_id == owned.restore_id
        }
        return evaluations

    def _take_over(
        self, evaluations: Mapping[PartitionId, Evaluation], listed: Mapping[Labels, PostableAlert]
    ) -> None:
        """Load the files of newly owned partitions, and adopt alerts that only Alertmanager has."""
        loaded = {
            key: self._load(key, evaluations[key]) for key in evaluations.keys() - self._owned
        }
        self._owned = self._owned | loaded
        for labels, postable in listed.items():
            if owned := self._owned.get(postable.alert.partition):
                if (own := owned.alerts.get(labels)) is None:
                    owned.put([postable.alert])
                elif postable.alert.sent_again and own.lost and not own.sent_again:
                    owned.put([replace(own, sent_again=True)])

    def _load(self, partition: PartitionId, evaluation: Evaluation) -> _PartitionAlerts:
        owned = _PartitionAlerts(
            evaluation.restore_id, evaluation.lineage_root, evaluation.news_from_offset
        )
        if (saved := self._store.load(partition)) is None:
            return owned
        last_owner, is_ours = evaluation.previous_owner, saved.restore_id == evaluation.restore_id
        if is_ours or last_owner is None or self._store.is_shared_with(last_owner):
            owned.put(saved.alerts)
            if saved.lineage_root == evaluation.lineage_root:
                owned.offset = saved.offset
        else:
            # A worker with a folder of its own has had the partition since, and may have resolved
            # any of these. To send one as firing again would page for a fault that is long over.
            owned.put(
                replace(alert, confirmed=False, min_firing_s=0.0 if alert.ended else None)
                for alert in saved.alerts
                if alert.lineage_root == evaluation.lineage_root
            )
        if evaluation.gap_from_offset is not None and not is_ours:
            owned.put([after_gap(a, evaluation.gap_from_offset) for a in owned.alerts.values()])
            owned.offset = min(owned.offset, evaluation.news_from_offset)
        return owned

    def _note_sent_again(self, listed: Mapping[Labels, PostableAlert]) -> list[PostableAlert]:
        """Mark the silences of a lost state whose sensors are back. Return those of other workers.

        A recreated topic may have put the stream on another partition, and so on another worker.
        """
        own = [alert for owned in self._owned.values() for alert in owned.alerts.values()]
        others = [n.alert for n in listed.values() if n.alert.partition not in self._owned]
        silences = [
            alert
            for alert in (*own, *others)
            if alert.lost
            and not (alert.ended or alert.sent_again)
            and alert.condition.type != "change"
        ]
        heard = self._evaluator.sent_again(silences) if silences else set()
        for_others = []
        for alert in (replace(a, sent_again=True) for a in silences if a.labels in heard):
            if owned := self._owned.get(alert.partition):
                owned.put([alert])
            else:
                for_others.append(replace(listed[alert.labels], alert=alert))
        return for_others

    def _raise(
        self, new_alerts: list[ActiveAlert], listed: Mapping[Labels, PostableAlert], at_s: float
    ) -> None:
        known = {labels: postable.alert for labels, postable in listed.items()}
        for owned in self._owned.values():
            known |= owned.alerts
        firing = [alert for alert in known.values() if not alert.ended]
        by_partition = defaultdict(list)
        for alert in with_incidents(
            new_alerts, firing, at_s, self._group_wait_s, self._evaluator.heard_since
        ):
            by_partition[alert.partition].append(alert)
        for partition, raised in by_partition.items():
            owned = self._owned[partition]
            owned.put(raised)
            ended = [alert for alert in owned.alerts.values() if alert.ended]
            for alert in sorted(ended, key=lambda alert: alert.min_firing_s or 0)[
                :-MAX_ENDED_ALERTS
            ]:
                del owned.alerts[alert.labels]

    def _still_ended(
        self, alerts: Iterable[ActiveAlert]
    ) -> Iterable[tuple[_PartitionAlerts, ActiveAlert]]:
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
