"""Find the partitions that have alerts but no longer exist, and so will never have an owner.

Every topic has a partition 0, so its owner does this. Kafka never takes partitions from a topic, so
they can only be those of an earlier topic of that name. One counts as removed when for a while:

- the broker has described the topic that this worker is reading, and with fewer partitions;
- none of its alerts is of that topic, which would show the description to be stale;
- no worker has repeated its alerts.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future

from okaff_service.outputs.alertmanager.client import PostableAlert
from okaff_service.outputs.alertmanager.store import AlertStore, PartitionAlerts
from okaff_service.records import PartitionId
from okaff_service.runtime.background import PeriodicTask
from okaff_service.runtime.delivery.ports import Topic

# Alertmanager's clock is known to a second, so a listed time can seem to move by up to this much.
_JITTER_S = 2.0


class RemovedPartitions:
    """It never waits for Kafka. It has the latest answer, and asks for the next."""

    def __init__(
        self, describe: Callable[[str], Future[Topic]], store: AlertStore, settle_s: float
    ) -> None:
        self._describe = describe
        self._store = store
        self._settle_s = settle_s
        self._tasks: defaultdict[str, PeriodicTask[Topic]] = defaultdict(PeriodicTask)
        self._described: dict[str, Topic | None] = {}
        # Since when each has seemed to be removed, and when its alerts were then due to expire.
        self._missed: dict[PartitionId, tuple[float, float]] = {}
        self.found: set[PartitionId] = set()

    def check(
        self, topic_ids: Mapping[str, str], listed: Iterable[PostableAlert], now_s: float
    ) -> None:
        """`topic_ids` is by name, for the topics whose partition 0 is live here."""
        topics = {
            name: topic
            for name, topic_id in topic_ids.items()
            if (topic := self._latest_description(name)) and topic.id == topic_id
        }
        posted = defaultdict(list)
        for postable in listed:
            posted[postable.alert.partition].append(postable)

        missed = {}
        for partition in {*posted, *self._store.partitions()} if topics else ():
            topic = topics.get(partition.topic)
            if topic is None or partition.number < topic.partitions:
                continue
            if partition in self.found:  # so it is this worker that repeats its alerts
                missed[partition] = self._missed[partition]
                continue
            saved = self._store.load(partition) or PartitionAlerts()
            alerts = [*(p.alert for p in posted[partition]), *saved.alerts.values()]
            if topic.has_id and any(alert.topic_id == topic.id for alert in alerts):
                continue
            expires_s = max((postable.ends_s for postable in posted[partition]), default=0.0)
            before = self._missed.get(partition)
            unrepeated = before is not None and expires_s <= before[1] + _JITTER_S
            missed[partition] = before if before and unrepeated else (now_s, expires_s)
        self._missed = missed
        self.found = {p for p, (since_s, _) in missed.items() if now_s - since_s >= self._settle_s}

    def _latest_description(self, name: str) -> Topic | None:
        task = self._tasks[name]
        if asked := task.take_finished():
            self._described[name] = None if asked.exception() else asked.result()
        task.start_if_due(lambda: self._describe(name))
        return self._described.get(name)
