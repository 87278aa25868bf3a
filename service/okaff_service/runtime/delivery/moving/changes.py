"""The changes of lineage by which streams leave a partition and arrive at it.

Each writes a whole checkpoint, so one change does all that is due, and changes are spaced out.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf

from okaff_service.events import AlarmEvent
from okaff_service.pipeline.moves import (
    UnusableState,
    drop_streams,
    export_streams,
    forget_streams,
    import_streams,
    overdue,
    size_bytes,
)
from okaff_service.pipeline.silence.watermark import NO_OFFSET
from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.format import Checkpoint, encode
from okaff_service.runtime.checkpoints.transfers import Transfer
from okaff_service.runtime.delivery.commands import CommandQueue, QueuedCommand, UnknownStream
from okaff_service.runtime.delivery.moving.holder import has_read_enough, may_leave
from okaff_service.runtime.delivery.partition import OwnedPartition, RaisedAlarm
from okaff_service.runtime.delivery.ports import Ports

logger = logging.getLogger(__name__)

TRANSFER_BYTES = 16 << 20
"""A transfer holds about so many bytes at most, which keeps a call to another worker short."""

_OUTGOING_BYTES = 128 << 20
"""No more streams leave a partition while so many bytes of its transfers are under way."""

_LEAST_SPACING_S = 0.3
"""The least seconds between a partition's changes, so that a trickle of moves shares them."""

_REST_FACTOR = 3
"""After a change, a partition also makes none for so many times as long as that took."""

_FORGET_AFTER_S = 5.0
"""A transfer that is done waits so many seconds for another change, before it gets its own."""

_AFTER_FAILURE_S = 30.0
"""A change that fails costs a restore, so the next is tried only after so many seconds."""

_RECEIVED_KEPT = 1_000
"""A transfer is offered again only if its sender crashes within seconds, so these ids will do."""

_KEPT_MS = 7 * 86_400_000
"""For a week, a partition remembers the ids that were replaced, and those whose alerts left."""


@dataclass
class Changes:
    ports: Ports
    queue: CommandQueue
    _failed_at: dict[PartitionId, float] = field(default_factory=dict)

    def is_due(self, partition: OwnedPartition) -> bool:
        """The partition is live and between batches."""
        moves, now = partition.moves, self.ports.clock()
        idle_s, outgoing = now - moves.changed_at, partition.transfers.outgoing
        failed_s = now - self._failed_at.get(partition.id, -inf)
        if idle_s < max(moves.rest_s, _LEAST_SPACING_S) or failed_s < _AFTER_FAILURE_S:
            return False
        return bool(
            moves.arrivals
            or next(self._ready(partition), None) is not None
            or self._commands(partition)
            or (idle_s >= _FORGET_AFTER_S and any(moves.is_done(t.id) for t in outgoing))
            or self._retired(partition)
        )

    def is_recently_saved(self, partition: OwnedPartition) -> bool:
        """Whether a change that cannot be saved would be undone by a short replay."""
        files = partition.files
        age_s = self.ports.wall_clock() - files.saved_at_s
        return files.saved_offset is not None and age_s < _AFTER_FAILURE_S

    def take_commands(self, partition: OwnedPartition) -> list[QueuedCommand]:
        """The operators' moves that are due. Each must now be answered."""
        return list(filter(self.queue.begin, self._commands(partition)))

    def apply(self, partition: OwnedPartition, commands: list[QueuedCommand]) -> list[AlarmEvent]:
        """At the committed offset. Returns ends to publish, and replaces `transfers` if it acts."""
        before, moves = partition.transfers, partition.moves
        if done := {t.id for t in before.outgoing if moves.is_done(t.id)}:
            left = tuple(t for t in before.outgoing if t.id not in done)
            partition.transfers = replace(before, outgoing=left)
            moves.receipts = {key: own for key, own in moves.receipts.items() if key not in done}
        ends = self.forget(partition, retired) if (retired := self._retired(partition)) else []
        for command in commands:
            self._rename(partition, command)
        self._release_wanted(partition)
        while moves.arrivals:
            ends += self.take_in(partition, next(iter(moves.arrivals)))
        return ends

    def ended(self, partition: OwnedPartition, began_at: float, *, failed: bool) -> None:
        """Call it when an attempt at a change is over, with its checkpoint."""
        now = partition.moves.changed_at = self.ports.clock()
        partition.moves.rest_s = _REST_FACTOR * (now - began_at)
        if failed:
            self._failed_at[partition.id] = now

    def release(self, partition: OwnedPartition, to: PartitionId, ids: dict[str, str]) -> str:
        """Take these streams out of the state and into one transfer, and return its id."""
        processor, transfers, now_ms = partition.processor, partition.transfers, self._now_ms()
        name_of, origin = processor.state.places.name_of, processor.origin
        names = frozenset(name_of(old) if old == new else new for old, new in ids.items())
        place = origin.topic_id, origin.partition, partition.lineage, partition.next_offset
        with partition.lock:
            checkpoint = Checkpoint(*place, export_streams(processor, ids), topic=origin.topic)
            listed = processor.view().open_episodes(partition.tracker.watermark.without_doubts())
            drop_streams(processor, ids)
        payload = b"".join(encode(checkpoint))
        transfer = Transfer(self.ports.new_id(), to, ids, names, now_ms, payload)
        departed = {episode.stream: now_ms for episode in listed if episode.stream in ids}
        retired = {old: now_ms for old, new in ids.items() if old != new}
        partition.transfers = replace(
            transfers,
            outgoing=(*transfers.outgoing, transfer),
            departed_ms=_recent(transfers.departed_ms, now_ms) | departed,
            retired_ms=_recent(transfers.retired_ms, now_ms) | retired,
        )
        # A batch that was let through counted on these streams being here.
        if (admission := partition.moves.admission) and not admission.awaited:
            partition.moves.admission = None
        logger.info("%s: %d of its streams leave for %s", partition.id, len(ids), to)
        return transfer.id

    def take_in(self, partition: OwnedPartition, transfer_id: str) -> list[AlarmEvent]:
        offer, source, snapshot = partition.moves.arrivals.pop(transfer_id)
        processor, transfers, arrived = partition.processor, partition.transfers, offer.ids.values()
        try:
            with partition.lock:
                ends = import_streams(
                    processor, snapshot, offer.ids, source, partition.next_offset, offer.at_ms
                )
        except UnusableState as error:
            logger.warning("%s: cannot take in streams from another: %s", partition.id, error)
            partition.moves.unusable.add(transfer_id)
            return []
        here = set(arrived)
        renamed = here - offer.ids.keys()
        partition.transfers = replace(
            transfers,
            received=(*transfers.received, transfer_id)[-_RECEIVED_KEPT:],
            departed_ms={s: ms for s, ms in transfers.departed_ms.items() if s not in here},
            retired_ms={s: ms for s, ms in transfers.retired_ms.items() if s not in renamed},
        )
        # An episode may end here before any alert has been raised for it.
        streams = partition.streams()
        for episode in streams.decided_episodes():
            is_new = episode.kind != "silent" and episode.stream in here
            if is_new and (alarm := streams.last_alarm(episode.stream)):
                raised_ms = processor.state.alerts.last_alarm_ms[episode.stream]
                partition.unread_alarms.append(RaisedAlarm(raised_ms, NO_OFFSET, alarm))
        logger.info("%s: %d streams arrive from %s", partition.id, len(here), source.partition_id)
        return ends

    def forget(self, partition: OwnedPartition, streams: list[str]) -> list[AlarmEvent]:
        """Drop what was learned under ids that an operator had replaced."""
        with partition.lock:
            ends = forget_streams(partition.processor, streams)
        partition.transfers = replace(partition.transfers)
        return ends

    def _release_wanted(self, partition: OwnedPartition) -> None:
        processor, by_target = partition.processor, defaultdict[PartitionId, list[str]](list)
        ready = {name: partition.moves.requests.pop(name) for name in list(self._ready(partition))}
        elsewhere = {name: request.heard for name, request in ready.items() if request.heard}
        for name, stream in may_leave(partition, elsewhere, self._now_ms()).items():
            by_target[ready[name].to].append(stream)
        # Any that find no room are asked for again.
        for to, streams in by_target.items():
            while streams and _has_room(partition):
                ids, total_bytes = {}, 0
                while streams and total_bytes < TRANSFER_BYTES:
                    stream = streams.pop()
                    ids[stream] = stream
                    total_bytes += size_bytes(processor, stream)
                self.release(partition, to, ids)

    def _rename(self, partition: OwnedPartition, command: QueuedCommand) -> None:
        old, new = command.stream, command.new_id
        if command.request is None or not partition.streams().remembers(old):
            self.queue.fail(command, UnknownStream(f"There is no stream {old!r}."))
            return
        transfer_id = self.release(partition, command.request.to, {old: new})
        command.has_arrived = partial(_has_arrived, partition, transfer_id)

    def _ready(self, partition: OwnedPartition) -> Iterator[str]:
        requests = partition.moves.requests if _has_room(partition) else {}
        return (name for name, own in requests.items() if has_read_enough(partition, name, own))

    def _commands(self, partition: OwnedPartition) -> list[QueuedCommand]:
        name_of = partition.processor.state.places.name_of
        return [
            command
            for command, request in self.queue.moves(partition.id)
            if has_read_enough(partition, name_of(command.stream), request)
        ]

    def _retired(self, partition: OwnedPartition) -> list[str]:
        """The old ids that have been sent again, and would soon be missed."""
        if not (retired_ms := partition.transfers.retired_ms):
            return []
        processor, now_ms = partition.processor, partition.tracker.watermark.now_ms
        sent = sorted(retired_ms.keys() & processor.streams.channels.keys())
        recent = {stream: now_ms for stream in sent if now_ms - retired_ms[stream] < _KEPT_MS}
        return overdue(processor, recent) if recent else []

    def _now_ms(self) -> float:
        return self.ports.wall_clock() * 1e3


def _has_room(partition: OwnedPartition) -> bool:
    return sum(len(transfer.payload) for transfer in partition.transfers.outgoing) < _OUTGOING_BYTES


def _has_arrived(partition: OwnedPartition, transfer_id: str) -> bool:
    is_outgoing = any(transfer.id == transfer_id for transfer in partition.transfers.outgoing)
    return not is_outgoing or partition.moves.is_done(transfer_id)


def _recent(times_ms: Mapping[str, float], now_ms: float) -> dict[str, float]:
    return {stream: at_ms for stream, at_ms in times_ms.items() if now_ms - at_ms < _KEPT_MS}
