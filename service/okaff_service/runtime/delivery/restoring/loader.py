"""Restore partitions away from the poll loop, so that a slow one holds up no other."""

from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from math import inf

from okaff_service.metrics import Metrics
from okaff_service.pipeline import PipelineConfig
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.peers import PeerUnavailable
from okaff_service.runtime.delivery.ports import LogUnavailable, Ports
from okaff_service.runtime.delivery.restoring.hand_over import HandOver
from okaff_service.runtime.delivery.restoring.restorer import Restorer

RETRY_AFTER_S = 0.5
"""The seconds before a failed restore, connection or commit is tried again."""

RESTORES_AT_ONCE = 4
"""Few restores run together, since each holds a file's bytes beside the state made from them."""

_COUNTED_FOR_S = 5.0
"""After this many seconds a restore is not counted, so that hung ones stop no other."""

STUCK_AFTER_S = 15.0
"""After this many seconds a restore is blamed on the disk, since Kafka's calls time out sooner."""

_HELD_BACK_S = 10.0
"""A partition that failed a commit waits this many seconds, since each try delays the others."""


@dataclass
class _Load:
    """How the attempts to restore one partition stand."""

    running: Future[OwnedPartition] | None = None
    began_at: float = -inf
    retry_at: float = -inf
    waits_until: float = inf  # for a last owner that does not answer
    failure: str | None = None
    held_back_because: str | None = None


class Loader:
    """Never blocks. Call it from one thread; others may ask for `failures`."""

    def __init__(
        self, ports: Ports, hand_over: HandOver, start_from: str, metrics: Metrics
    ) -> None:
        self._ports = ports
        self._hand_over = hand_over
        self._start_from = start_from
        self._metrics = metrics
        self._loads: dict[PartitionId, _Load] = {}
        # Kafka deletes a topic's offsets with it, so a new id may be all that shows a recreation.
        self._first_topic_ids: dict[str, str] = {}

    def load(self, key: PartitionId, config: PipelineConfig) -> OwnedPartition | None:
        """Start or check on the partition's restore. Returns None until that has succeeded."""
        load, now = self._loads.setdefault(key, _Load()), self._ports.clock()
        if load.running is None:
            if now < load.retry_at or not self._has_room(now):
                return None
            load.began_at = now
            may_wait = now < load.waits_until
            load.running = self._ports.loading.submit(self._restore, key, config, may_wait)
        if not load.running.done():
            if now - load.began_at >= STUCK_AFTER_S:
                load.failure = (
                    f"cannot restore {key} yet: reading its checkpoint has taken over "
                    f"{STUCK_AFTER_S:.0f} s, so the state folder's disk may hang"
                )
            return None
        finished, load.running, load.retry_at = load.running, None, now + RETRY_AFTER_S
        try:
            restored = finished.result()
        except (LogUnavailable, OSError) as error:
            load.failure = f"cannot restore {key} yet: {error}"
            return None
        except PeerUnavailable as error:
            load.failure = f"cannot restore {key} yet: its last owner {error}"
            load.waits_until = min(load.waits_until, now + self._hand_over.peers.patience_s)
            return None
        load.waits_until = inf
        # A partition that was held back stays in trouble until a fetch from it succeeds.
        restored.fetch.stuck_because = load.held_back_because
        load.failure = load.held_back_because = None
        return restored

    def failures(self) -> dict[PartitionId, str]:
        return {key: why for key, load in self._loads.copy().items() if (why := load.failure)}

    def hold_back(self, key: PartitionId, why: str) -> None:
        retry_at = self._ports.clock() + _HELD_BACK_S
        self._loads[key] = _Load(retry_at=retry_at, failure=why, held_back_because=why)

    def forget(self, partitions: Iterable[PartitionId]) -> None:
        """Drop any running restore too, since another owner may move the offset that it read."""
        for key in partitions:
            if running := self._loads.pop(key, _Load()).running:
                running.cancel()

    def _has_room(self, now: float) -> bool:
        recent = (
            load.running for load in self._loads.values() if now - load.began_at < _COUNTED_FOR_S
        )
        return sum(not running.done() for running in recent if running) < RESTORES_AT_ONCE

    def _restore(self, key: PartitionId, config: PipelineConfig, may_wait: bool) -> OwnedPartition:
        topic = self._ports.log.topic(key.topic)
        if topic.has_id:
            self._first_topic_ids.setdefault(topic.name, topic.id)
        recreated = not topic.may_be(self._first_topic_ids.get(topic.name, topic.id))
        restorer = Restorer(self._ports, self._hand_over, self._metrics, config, topic, key.number)
        return restorer.restore(self._start_from, recreated=recreated, may_wait=may_wait)
