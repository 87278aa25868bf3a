"""Queue a batch's readings for their banks, and admit, change and evict streams on the way.

Steady readings are queued as arrays. The others are taken one by one in the order of the log, since
each may make or take room.
"""

from collections import defaultdict
from collections.abc import Generator
from itertools import chain, repeat
from math import nan

import numpy as np

from okaff_core.engine.pool import Update
from okaff_service.ingest import Cause, Reading, Rejected
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.readings import KeepAlive
from okaff_service.ingest.times import NO_OWN_TIME_MS, parse_time_ms
from okaff_service.pipeline.ambiguity.plain_reading import PlainReader
from okaff_service.pipeline.batch import Batch
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.rows import Position, Queue, Work
from okaff_service.pipeline.streams.channel_changes import why_refused
from okaff_service.pipeline.streams.clock import Tick
from okaff_service.pipeline.streams.registry import bank_key
from okaff_service.pipeline.streams.steady import set_apart
from okaff_service.records import Record

# The most single readings that wait for the banks, counted in values. A few bytes can make
# thousands of those, since a reading is laid out by all of its stream's channels.
VALUES_QUEUED = 500_000
_VALUES_A_READING = 24  # what one costs beside its values
_EVICTIONS_A_PIECE = 1_000
_LEAST_CLOCK_S = 1e9
_DAY_MS = 86_400_000


class Router:
    """Routes one batch."""

    def __init__(self, batch: Batch, plain_reader: PlainReader) -> None:
        config = batch.config
        self._batch, self._plain_reader = batch, plain_reader
        self._origin = batch.origin
        self._records = batch.records
        self._state, self._streams = batch.state, batch.state.streams
        self._newcomers = batch.state.eviction.newcomers
        self._outcome = batch.outcome
        self._max_partition_channels = config.watching.max_partition_channels
        self._max_stream_channels = config.decoding.max_channels
        self._idle_ms = config.watching.evict_after_s * 1e3
        # Where the first reading of each stream that began in this batch was put.
        self._first_rows: dict[str, tuple[Queue, int]] = {}
        # The queue that took each stream's latest single reading.
        self._queued_in: dict[str, Queue] = {}
        # Streams by each beginning of their ids. It is made only if a keep-alive needs it.
        self._by_prefix: defaultdict[str, set[str]] | None = None
        self._values_queued = 0
        self._resolver = batch.state.resolver

    def route(self, decoded: Decoded) -> Work:
        read = np.arange(len(self._records))
        if unread := [*decoded.rejects, *(set(decoded.skipped) - decoded.keep_alives.keys())]:
            read = np.delete(read, unread)
        ticks = self._batch.begin(read)
        if has_passed := self._state.eviction.pass_quickly(ticks, self._idle_ms):
            ticks = []
        if has_passed and not decoded.keep_alives:
            decoded = self._resolver.unblock_instances(decoded)
            steady, unsteady = set_apart(decoded, self._state, self._max_partition_channels)
        else:  # the end of an idle period, or a keep-alive, may touch any stream
            steady, unsteady = [], decoded.blocks
        tick_after = {tick.record: tick for tick in ticks}
        singles = dict(chain(decoded.singles.items(), *map(Block.one_by_one, unsteady)))
        for number in sorted(singles.keys() | decoded.keep_alives.keys()):
            readings = singles.get(number, [])
            if self._resolver.is_ambiguous(readings):
                yield from self._route_ambiguous(number, readings)
            else:
                if self._state.plain_streams.marks:
                    yield from self._rename_plain(number, readings)
                yield from self._route_record(number, readings)
            if number in decoded.keep_alives:
                self._route_keep_alives(number, len(readings), decoded.keep_alives[number])
            if number in tick_after:
                yield from self._evict_idle(tick_after[number])
        for block in steady:
            self._route_steady(block)

    def _route_steady(self, block: Block) -> None:
        streams, dim = self._streams, len(block.names)
        if not streams.matched:
            self._batch.queues[dim].blocks.append(block)
            return
        numbers = np.fromiter(map(streams.matched.get, block.streams, repeat(0)), np.int64)
        for number in np.unique(numbers).tolist():
            self._batch.queues[bank_key(dim, number)].blocks.append(block.where(numbers == number))

    def _route_ambiguous(self, number: int, readings: list[Reading]) -> Work:
        sent_ms = self._records[number][1]
        assigned, given_up = self._resolver.assign_streams(readings, sent_ms)
        for stream in given_up:
            yield from self._catch_up(stream, number)
            self._state.forget(stream)
        if self._state.plain_streams.marks:
            yield from self._rename_plain(number, assigned)
        if not (resolved := self._resolver.resolve(assigned, sent_ms)):
            detail = "the message has a boolean or a name where its stream has numbers; see states"
            self._batch.reject((number, 0), Rejected(Cause.NO_CHANNELS, detail))
        yield from self._route_record(number, resolved)
        self._resolver.forget_refused(assigned)

    def _rename_plain(self, number: int, readings: list[Reading]) -> Work:
        plain_streams = self._state.plain_streams
        if not plain_streams.concern(readings):
            return
        renames, paths = plain_streams.review(self._records[number], readings, self._plain_reader)
        for old, successors in renames.items():
            if old in self._streams.channels:
                yield from self._catch_up(old, number)
            self._batch.rename(old, successors)
            self._by_prefix = None
            yield None
        plain_streams.count(readings, paths)

    def _route_record(self, number: int, readings: list[Reading]) -> Work:
        streams, record = self._streams, self._records[number]
        for place, (stream, time_ms, names, values) in enumerate(readings):
            position = number, place
            if is_newcomer := stream in self._newcomers:
                self._newcomers.discard(stream)  # so that it is not evicted for its own channels
            if stream in streams.channels:
                values = yield from self._align(stream, names, values, position)
            elif (yield from self._make_room(len(names), number)):
                is_newcomer = not self._state.silence.was_evicted(stream)  # or else it is a sensor
                self._admit(stream, names, record)
                dated_ms = record[1] if time_ms == NO_OWN_TIME_MS else time_ms
                self._look_for_clocks(stream, names, values, dated_ms)
            else:
                self._refuse(stream, position)
                continue
            if is_newcomer:
                self._newcomers.count(stream, record[0])
            if not values:
                continue
            queue = self._batch.queues[streams.key_of(stream) if streams.matched else len(values)]
            self._queued_in[stream] = queue
            queue.put(stream, time_ms, values, position)
            self._values_queued += _VALUES_A_READING + len(values)
            if self._values_queued >= VALUES_QUEUED:
                self._values_queued = 0
                self._first_rows.clear()
                yield from self._batch.detect_all()

    def _route_keep_alives(self, number: int, place: int, keep_alives: list[KeepAlive]) -> None:
        """Each is a row with no values. It starts no stream, and never reaches the detector."""
        streams = self._streams
        for source, time_ms, is_split in keep_alives:
            for stream in sorted(self._split_from(source)) if is_split else [source]:
                if stream not in streams.channels:
                    continue
                queue = self._batch.queues[streams.key_of(stream)]
                if stream in self._newcomers:
                    self._newcomers.discard(stream)
                    self._newcomers.count(stream, self._records[number][0])
                self._queued_in[stream] = queue
                queue.keep_alives.append(len(queue.streams))
                queue.put(stream, time_ms, [nan] * len(streams.channels[stream]), (number, place))
                place += 1

    def _split_from(self, source: str) -> set[str]:
        if self._by_prefix is None:
            self._by_prefix = defaultdict(set)
            for stream in self._streams.channels:
                self._index_prefixes(stream)
        return self._by_prefix[source]

    def _index_prefixes(self, stream: str) -> None:
        prefix = stream
        while self._by_prefix is not None and (prefix := prefix.rpartition("/")[0]):
            self._by_prefix[prefix].add(stream)

    def _admit(self, stream: str, names: Names, record: Record) -> None:
        streams, key = self._streams, record[2]
        self._state.add(stream, names)
        self._index_prefixes(stream)
        queue = self._batch.queues[streams.key_of(stream)]
        self._first_rows[stream] = queue, len(queue.streams)
        if key is None and self._origin.partition > 0:
            self._outcome.notice(
                "unkeyed",
                f"stream {stream!r} comes with no Kafka key on a topic of several partitions, so "
                "its readings may be scattered over them: key the messages by stream",
            )

    def _look_for_clocks(
        self, stream: str, names: Names, values: list[float], time_ms: float
    ) -> None:
        """A time under an unknown name is watched as a channel, though it measures nothing."""
        for name, value in zip(names, values, strict=True):
            if value > _LEAST_CLOCK_S and abs((parse_time_ms(value) or 0) - time_ms) < _DAY_MS:
                self._outcome.notice(
                    "clock",
                    f"the channel {name!r} of stream {stream!r} looks like a time, but is "
                    "watched as a measurement: name it in time_field or exclude",
                )

    def _refuse(self, stream: str, position: Position) -> None:
        detail = (
            f"there is no room for the new stream {stream!r}; "
            f"max_partition_channels is {self._max_partition_channels}"
        )
        self._batch.reject(position, Rejected(Cause.TOO_MANY_STREAMS, detail))

    def _make_room(self, channels: int, number: int) -> Generator[Update | None, None, bool]:
        """Evict newcomers until so many more channels fit, if that can be done."""
        streams, most = self._streams, self._max_partition_channels - channels
        if streams.channel_count <= most:
            return True
        self._outcome.notice("full", self._why_full())
        while streams.channel_count > most >= 0:
            if (stream := self._newcomers.pick(self._records[number][0])) is None:
                break
            yield from self._catch_up(stream, number)
            self._state.evict(stream)
            self._outcome.evicted += 1
        return streams.channel_count <= most

    def _catch_up(self, stream: str, number: int) -> Work:
        """Before a stream is removed at that record, deal with all that has happened to it."""
        key = self._streams.key_of(stream)
        first, queue = self._first_rows.pop(stream, None), self._queued_in.pop(stream, None)
        if first and stream in self._newcomers.seen_once.places:
            # One reading can raise no alarm, so it need not join the bank at all.
            first[0].withdrawn.append(first[1])
            return
        if queue is not None and queue is self._batch.queues.get(key):
            yield from self._batch.detect(key)
        if self._batch.deadlines:
            self._batch.deadlines.expire(number, only=stream)

    def _why_full(self) -> str:
        newcomers, total = len(self._newcomers), len(self._streams.channels)
        cause = (
            f"{newcomers} of its {total} streams came only a few times, so the key is probably "
            "unique to each message or session: key by sensor, or set id_field"
            if newcomers
            else "new streams and channels are turned away: raise it, or add partitions"
        )
        return (
            f"partition {self._origin.partition} has reached max_partition_channels "
            f"({self._max_partition_channels}); {cause}"
        )

    def _evict_idle(self, tick: Tick) -> Work:
        if self._state.eviction.period_ends_at(tick, self._idle_ms):
            yield from self._batch.detect_all()
            if self._batch.deadlines:
                self._batch.deadlines.expire(tick.record + 1)
            for stream in self._state.eviction.begin_period():
                self._state.evict(stream)
                self._outcome.evicted += 1
                if not self._outcome.evicted % _EVICTIONS_A_PIECE:
                    yield None

    def _align(
        self, stream: str, names: Names, values: list[float], position: Position
    ) -> Generator[Update | None, None, list[float]]:
        """Lay a reading out by its stream's channels, and change those if the reading must.

        It gives no values if the stream may not change just now, and none of them are its own.
        """
        changes, known = self._state.channel_changes, self._streams.channels[stream]
        number, offset = position[0], self._records[position[0]][0]
        mismatch = changes.compare(stream, known, names, offset, self._max_stream_channels)
        if mismatch is None:
            return values
        if mismatch.new and not mismatch.may_change:
            why = why_refused(stream, mismatch.new[0])
            self._batch.reject(position, Rejected(Cause.TOO_MANY_CHANNELS, why))
        if (wanted := mismatch.wanted) is None:
            return []
        is_due = wanted != known and mismatch.may_change
        if is_due and (yield from self._make_room(len(wanted) - len(known), number)):
            changes.charge(stream, offset, mismatch)
            # Earlier readings belong to the old channels, so they go first.
            yield from self._batch.detect(self._streams.key_of(stream))
            yield None
            self._state.change_channels(stream, wanted)
            self._outcome.relearned.append((stream, wanted))
            known = wanted
        self._outcome.absent_values += changes.note_absent(stream, known, mismatch)
        given = dict(zip(names, values, strict=True))
        return [given.get(name, nan) for name in known]
