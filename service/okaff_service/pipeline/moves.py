"""Carry streams' whole state from one partition to another, or to other ids.

`export_streams` copies it as a snapshot, `drop_streams` forgets it with no event, and
`import_streams` takes it in. No record holds a move, so the caller must save both states.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from okaff_service.events import AlarmEvent
from okaff_service.pipeline.processor import PartitionProcessor
from okaff_service.pipeline.snapshot import (
    Snapshot,
    copy_of_streams,
    restore_processor,
    take_snapshot,
)
from okaff_service.pipeline.state import PartitionState
from okaff_service.records import NO_TIMESTAMP, Origin

_LONGEST_OVERLAP_MS = 86_400_000
"""A stream that has no timeout has left a partition once it has been heard elsewhere for a day."""


class Heard(NamedTuple):
    """The Kafka timestamps of a stream's first and latest record on a partition."""

    first_ms: float  # -inf if it is not known
    last_ms: float


def has_left(processor: PartitionProcessor, stream: str, elsewhere: Heard, now_ms: float) -> bool:
    """Whether the stream's state belongs on the other partition, where it was heard then.

    That is so if its records there began after those here had ended, unless it keeps going to and
    fro. It is also so if it has gone on there for half the time after which it is missed here.
    """
    state = processor.state
    if stream not in state.streams.channels:  # It was evicted long ago.
        return True
    seen_ms = state.silence.seen_ms[stream]
    if not state.places.is_bouncing(stream, now_ms):
        is_history = state.silence.is_excused(stream) and seen_ms < elsewhere.last_ms
        if seen_ms <= elsewhere.first_ms or is_history:
            return True
    return is_overdue(processor, stream, elsewhere.last_ms)


def is_overdue(processor: PartitionProcessor, stream: str, at_ms: float) -> bool:
    """Whether half its timeout has passed by then, which is more than its usual pause."""
    state = processor.state
    timeout_ms = float(state.silence.timeouts_ms(state.table.slots_of([stream]))[0])
    return at_ms - state.silence.seen_ms[stream] > min(timeout_ms / 2, _LONGEST_OVERLAP_MS)


def export_streams(processor: PartitionProcessor, streams: Collection[str]) -> Snapshot:
    """Between batches only. They may include streams that were evicted while silent."""
    return take_snapshot(processor, only=streams)


def drop_streams(processor: PartitionProcessor, streams: Collection[str]) -> None:
    """Their episodes go on elsewhere, so none is ended."""
    state = processor.state
    state.alerts.drop(streams)
    for stream in streams:
        state.rename(stream, {})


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
    renamed stream is not missed until it has sent. Where an id has a state already, the one with
    fewer readings is given up and its episode ends, but a renamed stream always stays.

    Raises ValueError if the snapshot is unusable, and then nothing has changed.
    """
    carrier, state = restore_processor(source, snapshot), processor.state
    moved, taken = carrier.state, set[str]()
    carrier.take_ends()  # A migration may have left some, which are the source's to publish.
    renamed = {new for old, new in ids.items() if new != old}
    for old, new in ids.items():
        if has_row := old in moved.streams.channels:
            moved.places.note_move(old, source.partition_id, at_ms)
        if (own := new if new != old else state.places.id_for(old, moved.places, taken)) != old:
            moved.rename(old, {own: {name: name for name in moved.streams.channels.get(old, ())}})
            moved.streams.renamed_from.pop(own, None)  # or it would keep its old id's settings
        if has_row and new != old:
            moved.silence.await_reading(own)
        taken.add(own)
    if taken != ids.keys() or carrier.config != processor.config:
        moved.reconfigure(state.streams.profiles, moved.streams.channel_count)

    streams = sorted(taken)
    both = [stream for stream in streams if stream in state.streams.channels]
    with state.silence.keeping_last_heard(both):
        for stream in both:
            is_longer = moved.streams.readings.get(stream, -1) >= state.streams.readings[stream]
            stays = is_longer or (stream in renamed and stream in moved.streams.channels)
            _give_up(stream, *((state, moved) if stays else (moved, state)))
        # An end becomes its stream's latest alarm, so each is taken from the state that it ended.
        record = state.alerts.latest_record or (offset, NO_TIMESTAMP)
        theirs, ends = moved.alerts.take_ends(processor.origin, record), processor.take_ends()
        _take_in(state, moved, streams, offset)
    state.alerts.keep_recent(recent for _, recent in theirs)
    return [*ends, *(event for event, _ in theirs), *processor.take_ends()]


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
