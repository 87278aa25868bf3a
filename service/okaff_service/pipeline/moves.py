"""Carry streams' whole state from one partition to another, or to other ids.

`export_streams` copies it as a snapshot, `drop_streams` forgets it with no event, and
`import_streams` takes it in. No record holds a move, so the caller must save both states.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from okaff_service.events import AlarmEvent
from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline.groups.records import Readings, Received
from okaff_service.pipeline.processor import PartitionProcessor
from okaff_service.pipeline.snapshot import (
    Snapshot,
    copy_of_streams,
    restore_processor,
    take_snapshot,
)
from okaff_service.pipeline.state import PartitionState
from okaff_service.records import NO_TIMESTAMP, Origin, Record

UNKNOWN_MS = NO_TIMESTAMP - 1
"""As the time of a stream's first record, it lies before every other."""

_LONGEST_OVERLAP_MS = 86_400_000
"""A stream that has no timeout has left a partition once it has been heard elsewhere for a day."""

_OUT_OF_DATE_MS = 86_400_000
"""A state that was last heard so long before another of its stream is out of date."""

_READINGS_TO_STAND_ALONE = 1_000
"""A state with so many readings is worth more than one that is out of date."""


class UnusableState(Exception):
    """A snapshot cannot be imported, and nothing has changed."""


class Heard(NamedTuple):
    """The Kafka timestamps of a stream's first and latest record on a partition."""

    first_ms: int  # or UNKNOWN_MS
    last_ms: int


class Sighting(NamedTuple):
    """A stream's first and last record in a batch."""

    first_offset: int
    last_offset: int
    heard: Heard


def sightings(
    processor: PartitionProcessor,
    records: Sequence[Record],
    decoded: Decoded,
    now_ms: int,
    *,
    new_only: bool,
) -> dict[str, Sighting]:
    """By name, for `processor.streams_in`. A record with no timestamp counts as sent now."""
    spans = processor.streams_in(decoded, new_only=new_only)
    if spans and isinstance(decoded, Received):
        times_ms = processor.streams_in(_by_timestamp(decoded), new_only=new_only)
    else:
        times_ms = {name: (records[a][1], records[b][1]) for name, (a, b) in spans.items()}
    return {
        name: Sighting(
            records[first][0],
            records[last][0],
            Heard(*times_ms[name]) if min(times_ms[name]) >= 0 else Heard(now_ms, now_ms),
        )
        for name, (first, last) in spans.items()
    }


def _by_timestamp(received: Received) -> Decoded:
    """Its readings as a batch in which each one's number is its input record's Kafka timestamp."""
    batch = Decoded()
    for message in received.messages.values():
        for one in message.readings if isinstance(message, Readings) else ():
            if one.use in ("live", "history"):
                plain = one.stream, one.time_ms, one.names, one.values
                reading = one.reading() if one.holds_payload() else plain
                batch.singles.setdefault(one.timestamp_ms, []).append(reading)
    return batch


def have_left(
    processor: PartitionProcessor, elsewhere: Mapping[str, Heard], now_ms: float
) -> set[str]:
    """Of streams that were heard on another partition, those whose state belongs there.

    It does if the records there began after those here had ended, unless the stream keeps going to
    and fro. It also does once the stream is `overdue` here while it goes on there.
    """
    state, known = processor.state, processor.streams.channels
    rows = {stream: heard for stream, heard in elsewhere.items() if stream in known}
    left = elsewhere.keys() - rows.keys()  # Those were evicted long ago.
    for stream, (first_ms, last_ms) in rows.items():
        seen_ms = state.silence.seen_ms[stream]
        has_ended = seen_ms <= first_ms or (seen_ms < last_ms and state.silence.is_excused(stream))
        if has_ended and not state.places.is_bouncing(stream, now_ms):
            left.add(stream)
    return left.union(overdue(processor, {s: heard.last_ms for s, heard in rows.items()}))


def overdue(processor: PartitionProcessor, times_ms: Mapping[str, float]) -> list[str]:
    """The streams that by those times have paused for half their timeout, which is not usual."""
    state = processor.state
    slots = state.table.slots_of(list(times_ms))
    seen_ms = state.silence.seen_ms.by_slot[slots]
    longest_ms = np.minimum(state.silence.timeouts_ms(slots) / 2, _LONGEST_OVERLAP_MS)
    pauses_ms = np.fromiter(times_ms.values(), np.float64) - seen_ms
    return state.table.streams_at(slots[(seen_ms != NO_TIMESTAMP) & (pauses_ms > longest_ms)])


def size_bytes(processor: PartitionProcessor, stream: str) -> int:
    """About what its export takes."""
    if stream not in processor.streams.channels:
        return 0
    bank = processor.streams.bank_of(stream)
    return bank.nbytes // len(bank)


def export_streams(processor: PartitionProcessor, streams: Collection[str]) -> Snapshot:
    """Between batches only. They may include streams that were evicted while silent."""
    return take_snapshot(processor, only=set(streams))


def drop_streams(processor: PartitionProcessor, streams: Collection[str]) -> None:
    """Their episodes go on elsewhere, so none is ended."""
    state = processor.state
    state.alerts.drop(streams)
    state.aligner.drop(set(streams))
    for stream in streams:
        state.rename(stream, {})


def forget_streams(processor: PartitionProcessor, streams: Collection[str]) -> list[AlarmEvent]:
    """Their state goes nowhere, so publish the ends that are returned."""
    for stream in streams:
        processor.state.forget(stream, "reset")
    return processor.take_ends()


def import_streams(
    processor: PartitionProcessor,
    snapshot: Snapshot,
    ids: Mapping[str, str],
    source: Origin,
    offset: int,
    at_ms: float,
) -> list[AlarmEvent]:
    """Take in the exported streams, each under its new id. Publish the ends that are returned.

    `offset` is the next that the processor will read, and `at_ms` when they left their `source`. A
    renamed stream is not missed until it has sent. Where an id has a state already, the worse is
    given up and its episode ends, but a renamed stream always stays.
    """
    try:
        carrier = restore_processor(source, snapshot)
    except ValueError as error:
        raise UnusableState(error) from error
    state, moved, taken = processor.state, carrier.state, set[str]()
    renamed = {new for old, new in ids.items() if new != old}
    for old, new in ids.items():
        if has_row := old in moved.streams.channels:
            moved.places.note_move(old, source.partition_id, at_ms)
        if (own := new if new != old else state.places.id_for(old, moved.places, taken)) != old:
            _rename(moved, old, own)
        if has_row and new != old:
            moved.silence.await_reading(own)
        taken.add(own)
    if taken != ids.keys() or carrier.config != processor.config:
        moved.reconfigure(state.streams.profiles, moved.streams.channel_count)

    streams = sorted(taken)
    both = [stream for stream in streams if stream in state.streams.channels]
    with state.silence.keeping_last_heard(both):
        for stream in both:
            stays = stream in moved.streams.channels and (
                stream in renamed or _is_better(stream, moved, state)
            )
            _give_up(stream, *((state, moved) if stays else (moved, state)))
        # An end becomes its stream's latest alarm, so each is taken from the state that it ended.
        record = state.alerts.latest_record or (offset, NO_TIMESTAMP)
        theirs, ends = moved.alerts.take_ends(processor.origin, record), processor.take_ends()
        _take_in(state, moved, streams, offset)
    state.alerts.keep_recent(recent for _, recent in theirs)
    return [*ends, *(event for event, _ in theirs), *processor.take_ends()]


def _rename(state: PartitionState, old: str, new: str) -> None:
    """It keeps neither its old id's settings, nor the channels of a group that it leaves."""
    names, added = (
        state.streams.channels.get(old, ()),
        state.streams.profiles.membership.added_channels,
    )
    gone = added(old, names) - added(new, names)
    state.rename(old, {new: {name: name for name in names if name not in gone}})
    state.streams.renamed_from.pop(new, None)


def _is_better(stream: str, moved: PartitionState, own: PartitionState) -> bool:
    """A state that began in the middle of a fault takes that for normal, so an episode wins."""
    age_ms = own.silence.seen_ms[stream] - moved.silence.seen_ms[stream]
    if age_ms > _OUT_OF_DATE_MS and own.streams.readings[stream] >= _READINGS_TO_STAND_ALONE:
        return False

    def rank(state: PartitionState) -> tuple[bool, int]:
        alert = state.alerts.of(stream)
        return bool(alert and alert["opening"]), state.streams.readings[stream]

    return rank(moved) >= rank(own)


def _give_up(stream: str, loser: PartitionState, winner: PartitionState) -> None:
    """After a gap both may have the same episode, which then goes on."""
    own, other = loser.alerts.of(stream), winner.alerts.of(stream)
    if own and other and own["opening"] == other["opening"]:
        loser.alerts.put(stream, None)
    if stream in loser.streams.channels:
        loser.forget(stream, "reset")
    else:
        loser.rename(stream, {})


def _take_in(state: PartitionState, moved: PartitionState, streams: list[str], offset: int) -> None:
    rows = [stream for stream in streams if stream in moved.streams.channels]
    for stream in filter(state.silence.was_evicted, rows):
        state.rename(stream, {})
    state.table.add(rows)
    state.table.load_columns(rows, moved.table.save_columns(rows))
    state.table.load_notes(moved.table.save_notes(rows))
    for (dim, profile), bank in moved.streams.banks.items():
        keys = bank.keys()
        for stream in keys:
            state.streams.set_channels(stream, moved.streams.channels[stream], profile)
        state.streams.banks.setdefault((dim, profile), copy_of_streams(bank, [])).adopt(bank)
        state.transforms.load_cells(keys, moved.transforms.save_cells(keys, dim))
    arrived = [*rows, *filter(moved.silence.was_evicted, streams)]
    # A bank whose features another NumPy has drawn keeps no episode.
    with state.alerts.ending("settings"):
        for part, source in zip(state.parts, moved.parts, strict=True):
            part.arrived(source, arrived, offset)
