"""Answer for the streams that a partition has, and say when one that is wanted may leave.

A stream leaves once none of its records is left among those that had been sent when it was asked
for. Two partitions may each wait for a stream of the other's, so one that waits scans the records
that it cannot read yet, and lets go of the streams that are not among them.
"""

from contextlib import suppress

from okaff_service.ingest import DecoderUnavailable
from okaff_service.pipeline.moves import UNKNOWN_MS, Heard, have_left, sightings
from okaff_service.pipeline.streams.clock import NEIGHBOURS
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.moving.progress import Request
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.peers import Answer, Question
from okaff_service.runtime.delivery.ports import BATCH_RECORDS
from okaff_service.runtime.delivery.reporter import Reporter

_FAR_BEHIND_RECORDS = BATCH_RECORDS // 2
"""With so many records to go, a partition lets a stream leave once its own clock has passed the
time of the move. To read on to the end would keep the asker waiting, and show a false silence."""

_NEVER_MS = 2**62
"""An input partition may have read a stream until after another began to forward it. So the first
record of such a stream counts as later than any."""


def answer(
    question: Question, partitions: list[OwnedPartition], now_ms: float, reporter: Reporter
) -> Answer:
    """The partitions are live. Each takes note of the streams that it is to give up."""
    asked, asker = question.streams, question.asker
    coming, kept = set[str](), set[str]()
    for partition in partitions:
        processor, moves = partition.processor, partition.moves
        for transfer in partition.transfers.outgoing:
            if not moves.is_done(transfer.id):
                coming |= transfer.names & asked.keys()
        if admission := moves.admission:  # It has yet to read these, but is older with them.
            for name in admission.new.keys() & asked.keys():
                seen, first_ms = admission.new[name], asked[name][0]
                is_older = (seen.heard.last_ms, partition.id) < (first_ms, asker)
                if is_older and seen.last_offset >= partition.next_offset:
                    coming.add(name)
        found = processor.state.places.find_all(asked)
        elsewhere = {name: Heard(*asked[name]) for name in found}
        if question.is_forwarded and not processor.origin.forwarded_from:
            elsewhere = {name: Heard(_NEVER_MS, own.last_ms) for name, own in elsewhere.items()}
        leaving = may_leave(partition, elsewhere, now_ms) if found else {}
        for name, stream in found.items():
            heard = elsewhere[name]
            if name in leaving:
                coming.add(name)
                _request(partition, name, asker, heard)
                continue
            kept.add(name)
            # It may be the asker that has to give it up.
            moves.unchecked.setdefault(name, UNKNOWN_MS)
            if heard.last_ms > processor.state.silence.seen_ms.get(stream, 0):
                reporter.stream_is_split(stream, (partition.id.number, asker.number))
    return Answer(partitions=[p.id for p in partitions], coming=sorted(coming), kept=sorted(kept))


def may_leave(
    partition: OwnedPartition, elsewhere: dict[str, Heard], now_ms: float
) -> dict[str, str]:
    """By name, the ids of those that are here, and have gone on only where they were heard so."""
    found = partition.processor.state.places.find_all(elsewhere)
    if admission := partition.moves.admission:
        for name in admission.scanned.keys() & found.keys():
            if admission.scanned[name].heard.last_ms > elsewhere[name].first_ms:
                del found[name]
    left = have_left(partition.processor, {s: elsewhere[name] for name, s in found.items()}, now_ms)
    return {name: stream for name, stream in found.items() if stream in left}


def has_read_enough(partition: OwnedPartition, name: str, request: Request) -> bool:
    """Between batches only."""
    if request.end_offset is None:
        return False
    reached, reached_ms = partition.next_offset, partition.processor.state.clock.now_ms
    is_far = request.end_offset - reached > _FAR_BEHIND_RECORDS
    if (admission := partition.moves.admission) and admission.awaited:
        unread, is_scanned = admission.scanned.get(name), admission.scanned_until > 0
        if not is_scanned or (unread and unread.last_offset >= reached):
            return False
        reached, reached_ms = max(reached, admission.scanned_until), admission.scanned_ms
        is_far = partition.fetch.refetch_from is not None  # so it can see no further
    if unmerged := partition.processor.state.merger.earliest():
        reached, reached_ms = min(reached, unmerged.below_offset), unmerged.until_ms
    if reached >= request.end_offset:
        return True
    return is_far and request.heard is not None and (reached_ms or 0) >= request.heard.last_ms


def scan(partition: OwnedPartition, most_bytes: int, now_ms: int) -> None:
    """While the partition is held back, look at one more batch of its waiting records."""
    admission, waiting = partition.moves.admission, partition.fetch.waiting
    if not (admission and waiting and partition.is_held_back):
        return
    records = [record for record in waiting.records if record[0] >= admission.scanned_until]
    if not records:
        admission.scanned_until = max(admission.scanned_until, waiting.end_offset or 0)
        return
    with suppress(DecoderUnavailable):
        decoded = partition.processor.decode(records, most_bytes)
        del records[decoded.records :]
        admission.scanned |= sightings(
            partition.processor, records, decoded, now_ms, new_only=False
        )
        admission.scanned_until = records[-1][0] + 1
        admission.scanned_ms = max(record[1] for record in records[-NEIGHBOURS:])


def _request(partition: OwnedPartition, name: str, asker: PartitionId, heard: Heard) -> None:
    """Of two that want it, the one that it went to first has it first."""
    requests = partition.moves.requests
    earlier = requests.get(name)
    if earlier is None or earlier.heard is None or earlier.heard.first_ms > heard.first_ms:
        requests[name] = Request(asker, heard)
    elif earlier.to == asker:
        earlier.heard = heard
