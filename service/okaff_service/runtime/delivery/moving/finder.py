"""Ask whether a partition's streams have a state on another partition of its input topic.

It asks before a batch admits a stream, and the batch waits for any state that is coming. It asks
again afterwards, and about all its streams after a restore. That finds a second state which a
partition that lagged or did not answer could not tell of, and the two are then made one.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from math import inf

from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline.moves import UNKNOWN_MS, Heard, sightings
from okaff_service.records import PartitionId, Record
from okaff_service.runtime.delivery.directory import Owners
from okaff_service.runtime.delivery.moving.progress import Admission, Inquiry
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.peers import Answer
from okaff_service.runtime.delivery.ports import Clock
from okaff_service.runtime.delivery.reporter import Reporter

ASK_AGAIN_S = 0.2
"""The seconds before a question or an offer is repeated."""

_RECHECK_EVERY_S = 2.0
"""The seconds between a worker's rounds of asking about streams that it has admitted."""

_STREAMS_A_RECHECK = 20_000
"""A round asks about no more streams than this, which takes a few hundredths of a second."""

_REST_S_A_SPLIT = 5e-5
"""A stream that stays on several partitions is asked about again and again. Each adds so many
seconds between rounds for each partition, which keeps the cost to about a tenth of a core."""

_FAILURE_KEPT_S = 15.0
"""A partition that has not been tried for so many seconds is waited for again."""

Assigned = Mapping[PartitionId, OwnedPartition | None]


class Finder:
    def __init__(
        self, patience_s: float, clock: Clock, wall_clock: Clock, reporter: Reporter
    ) -> None:
        self._patience_s = patience_s
        self._clock, self._wall_clock = clock, wall_clock
        self._reporter = reporter
        # Since when each partition has given no answer, and when it was last tried.
        self._failing: dict[PartitionId, tuple[float, float]] = {}
        self._rechecked_at = -inf

    def screen(self, partition: OwnedPartition, records: list[Record], decoded: Decoded) -> bool:
        """Hold the batch back if it has new streams, and say so."""
        processor, now = partition.processor, self._clock()
        # A stream that moves in is never turned away, so a partition past its cap looks for none.
        if processor.streams.channel_count > processor.config.watching.max_partition_channels:
            return False
        now_ms = round(self._wall_clock() * 1e3)
        if not (new := sightings(processor, records, decoded, now_ms, new_only=True)):
            return False
        inquiry = Inquiry({name: seen.heard for name, seen in new.items()}, True, now)
        partition.moves.admission = Admission(
            records, decoded, partition.state_identity, new, set(new), now, inquiry, records[0][0]
        )
        return True

    def begin_rechecks(self, live: list[OwnedPartition]) -> None:
        if self._clock() - self._rechecked_at < _RECHECK_EVERY_S:
            return
        due = [p for p in live if p.moves.unchecked and not p.moves.recheck and p.batch is None]
        if due:
            self._rechecked_at = self._clock()
        for partition in due:
            streams = _take_unchecked(partition, max(_STREAMS_A_RECHECK // len(due), 1))
            partition.moves.recheck = Inquiry(streams, False, self._clock()) if streams else None

    def inquiries(self, partition: OwnedPartition) -> Iterator[Inquiry]:
        """Those that are under way."""
        admission, recheck = partition.moves.admission, partition.moves.recheck
        if admission and admission.awaited and self._clock() >= admission.inquiry.began_at:
            yield admission.inquiry
        if recheck:
            yield recheck

    def address(
        self, partition: OwnedPartition, inquiry: Inquiry, owners: Owners, assigned: Assigned
    ) -> None:
        """Say which partitions are to answer. One that was never committed has no state."""
        input_topic = partition.processor.origin.input_topic
        topics = {t.name for t in owners.topics if t.origin(0).input_topic == input_topic}
        inquiry.unanswered = {key for key in owners.urls if key.topic in topics} | {
            key
            for key, other in assigned.items()
            if other and other.processor.origin.input_topic == input_topic
        }
        inquiry.unanswered.discard(partition.id)
        if inquiry.may_wait and (dead := set(filter(self._is_given_up, inquiry.unanswered))):
            inquiry.unanswered -= dead
            inquiry.is_complete = False

    def answered(self, inquiry: Inquiry, asked: list[PartitionId], answer: Answer) -> None:
        inquiry.coming.update(answer.coming)
        inquiry.kept.update(answer.kept)
        self._rechecked_at += _REST_S_A_SPLIT * len(answer.kept) * len(asked)
        for key in asked:
            if key in answer.partitions and inquiry.unanswered is not None:
                inquiry.unanswered.discard(key)
                self._failing.pop(key, None)
        silent = [key for key in asked if key not in answer.partitions]
        self.unanswered(inquiry, silent, "is restoring it, or has let it go")

    def unanswered(
        self, inquiry: Inquiry, asked: list[PartitionId], why: str, *, for_good: bool = False
    ) -> None:
        now = self._clock()
        for key in asked:
            since, tried_at = self._failing.get(key, (now, now))
            self._failing[key] = since if now - tried_at < _FAILURE_KEPT_S else now, now
            if is_lasting := for_good or self._is_given_up(key):
                text = f"streams cannot follow from {key} for now: its owner {why}"
                self._reporter.warn("moves", text)
            if (is_lasting or not inquiry.may_wait) and inquiry.unanswered is not None:
                inquiry.unanswered.discard(key)
                inquiry.is_complete = False

    def conclude(self, partition: OwnedPartition) -> None:
        """Act on the rounds that have ended, and let through what no longer needs to wait."""
        moves = partition.moves
        if (recheck := moves.recheck) and recheck.unanswered == set():
            moves.recheck, both = None, recheck.kept | recheck.coming
            for name, heard in recheck.streams.items():
                if name in both or not recheck.is_complete:
                    moves.unchecked.setdefault(name, heard.first_ms)
        if (admission := moves.admission) and admission.awaited:
            self._conclude_admission(partition, admission)
        elif admission and partition.next_offset > admission.records[-1][0]:
            moves.admission = None

    def _conclude_admission(self, partition: OwnedPartition, admission: Admission) -> None:
        inquiry, now = admission.inquiry, self._clock()
        # A stream that had no key may have a state on every input partition, so all are awaited.
        is_input = not partition.processor.origin.forwarded_from
        if is_input and partition.state_identity != admission.decoded_for:
            arrived = partition.processor.state.places.find_all(admission.awaited)
            admission.awaited.difference_update(arrived)
        if now - admission.began_at >= self._patience_s + ASK_AGAIN_S:
            self._reporter.warn(
                "moves",
                f"{partition.id} has waited {self._patience_s:g} s to hear of its new streams, and "
                "goes on; any state that they have elsewhere follows later",
            )
            admission.awaited.clear()
        elif inquiry.unanswered == set():
            admission.awaited &= inquiry.coming
            streams = {name: admission.new[name].heard for name in sorted(admission.awaited)}
            admission.inquiry = Inquiry(streams, True, now + ASK_AGAIN_S)
        elif admission.awaited and now - admission.began_at < ASK_AGAIN_S:
            return  # To read a part of the batch would mean to decode it again.
        end = admission.records[-1][0] + 1
        firsts = (admission.new[name].first_offset for name in admission.awaited)
        admission.barrier = min(firsts, default=end)
        partition.in_round |= not partition.is_held_back
        if not admission.awaited:
            _note_unchecked(partition, admission)

    def _is_given_up(self, key: PartitionId) -> bool:
        since, tried_at = self._failing.get(key, (inf, -inf))
        now = self._clock()
        return now - since >= self._patience_s and now - tried_at < _FAILURE_KEPT_S


def check_all(partition: OwnedPartition) -> None:
    """A restored partition does not know what its last owner had left unchecked."""
    partition.moves.unchecked = dict.fromkeys(partition.streams().ids(), UNKNOWN_MS)


def _note_unchecked(partition: OwnedPartition, admission: Admission) -> None:
    moves, streams = partition.moves, partition.streams()
    if len(moves.unchecked) > 2 * len(streams) + _STREAMS_A_RECHECK:  # Most have been evicted.
        known = partition.processor.state.places.find_all(moves.unchecked)
        moves.unchecked = {name: moves.unchecked[name] for name in known}
    for name, seen in admission.new.items():
        moves.unchecked.setdefault(name, seen.heard.first_ms)


def _take_unchecked(partition: OwnedPartition, most: int) -> dict[str, Heard]:
    """Those that may still wait to be admitted go to the back."""
    moves, state = partition.moves, partition.processor.state
    unread, is_merging = moves.admission.new if moves.admission else {}, state.merger.earliest()
    firsts_ms = dict(islice(moves.unchecked.items(), most))
    found = state.places.find_all(firsts_ms)
    for name, first_ms in firsts_ms.items():
        del moves.unchecked[name]
        if name not in found and (is_merging or name in unread):
            moves.unchecked[name] = first_ms
    return {
        state.places.name_of(stream): Heard(firsts_ms[name], state.silence.seen_ms[stream])
        for name, stream in found.items()
        if stream in state.streams.channels
    }
