"""Queue a batch's readings for their banks, and admit, change and evict streams on the way.

A stream is *steady* in a batch if its readings can change nothing but its own state: it is
established, and they and the one before have just its channels. Those readings are queued as
arrays. The others are taken one by one in the order of the log, since each may make or take room.
"""

import sys
from collections import defaultdict
from collections.abc import Generator
from itertools import chain, compress, filterfalse, repeat
from math import nan
from operator import ne

import numpy as np

from okaff_core.engine.pool import Update
from okaff_service.ingest import Cause, Reading, Rejected
from okaff_service.ingest.ambiguous import Declared, State
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.formats.sparkplug import Payload, holds_payload
from okaff_service.ingest.readings import KeepAlive
from okaff_service.ingest.times import NO_OWN_TIME_MS, parse_time_ms
from okaff_service.pipeline.ambiguity.plain_reading import PlainReader
from okaff_service.pipeline.batch import Batch
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.rows import Position, Queue, Work
from okaff_service.pipeline.streams.channel_changes import Mismatch, why_refused
from okaff_service.pipeline.streams.clock import Tick

VALUES_QUEUED = 500_000
"""The most values of single readings that wait for the banks. A few bytes can make thousands, since
a reading is laid out by all of its stream's channels."""

_VALUES_A_READING = 24
"""A single reading takes as much memory as this many more values."""

_EVICTIONS_A_PIECE = 1_000
"""The work may rest after this many idle streams have been evicted."""

_LEAST_CLOCK_S = 1e9
"""A smaller value than this, which is a day in 2001, is not suspected of being a time."""

_DAY_MS = 86_400_000

_MARKED = frozenset((State, Declared, Payload))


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
        # The queue that took each stream's latest single reading, and its row there.
        self._queued_at: dict[str, tuple[Queue, int]] = {}
        # Streams by each beginning of their ids. It is made only if a keep-alive needs it.
        self._by_prefix: defaultdict[str, set[str]] | None = None
        self._values_queued = 0

    def route(self, decoded: Decoded) -> Work:
        read = np.arange(len(self._records))
        if unread := [*decoded.rejects, *(set(decoded.skipped) - decoded.keep_alives.keys())]:
            read = np.delete(read, unread)
        ticks = self._batch.begin(read)
        if has_passed := self._state.eviction.pass_quickly(ticks, self._idle_ms):
            ticks = []
        steady, unsteady = list[Block](), decoded.blocks
        # The end of an idle period, a keep-alive or a Sparkplug payload may touch any stream.
        has_payloads = any(map(holds_payload, chain.from_iterable(decoded.singles.values())))
        if has_passed and not decoded.keep_alives and not (unsteady and has_payloads):
            steady, unsteady = self._split_steady(decoded)
        tick_after = {tick.record: tick for tick in ticks}
        singles = dict(chain(decoded.singles.items(), *map(Block.one_by_one, unsteady)))
        for number in sorted(singles.keys() | decoded.keep_alives.keys() | tick_after.keys()):
            readings = singles.get(number, [])
            route = self._route_ambiguous if self._is_ambiguous(readings) else self._queue
            yield from (self._route_payloads if has_payloads else route)(number, readings)
            if keep_alives := decoded.keep_alives.get(number):
                if number in decoded.rejects:
                    keep_alives = self._state.plain_streams.once_read(keep_alives)
                self._route_keep_alives(number, len(readings), keep_alives)
            if number in tick_after:
                yield from self._evict_idle(tick_after[number])
        for block in steady:
            self._route_steady(block)

    def _split_steady(self, decoded: Decoded) -> tuple[list[Block], list[Block]]:
        """The blocks' rows of steady streams, and those of the others."""
        state, blocks, singles = self._state, decoded.blocks, decoded.singles.values()
        if not blocks:
            return [], []
        unsteady = state.instances.affected(blocks, singles)
        unsteady.update(reading[0] for reading in chain.from_iterable(singles))
        newcomers = self._newcomers.seen_once.places, self._newcomers.seen_again.places
        for block in blocks:
            members = block.members
            known = map(self._streams.channels.get, members)
            unsteady.update(compress(members, map(ne, known, repeat(block.names))))
            for some in (*state.channel_changes.unsettled(), *newcomers, state.plain_streams.marks):
                unsteady |= some.keys() & members
        if not unsteady:
            return blocks, []
        flags = [(b, np.fromiter(map(unsteady.__contains__, b.streams), np.bool_)) for b in blocks]
        steady = [block.where(~apart) for block, apart in flags if not apart.all()]
        return steady, [block.where(apart) for block, apart in flags]

    def _route_steady(self, block: Block) -> None:
        numbers = np.zeros(1, np.int32)
        if len(self._streams.profiles) > 1:
            slots = self._state.table.slots_of(block.streams)
            numbers = self._streams.profile_numbers.by_slot[slots]
        for number in np.unique(numbers).tolist():
            queue = self._batch.queues[len(block.names), number]
            queue.blocks.append(block.where(numbers == number))

    def _is_ambiguous(self, readings: list[Reading]) -> bool:
        """Whether the message's streams, times or values may depend on earlier records."""
        for stream, time_ms, names, values in readings:
            if type(time_ms) is not float or not _MARKED.isdisjoint(map(type, values)):
                return True
            if self._state.instances.concerns(stream, names):
                return True
        return bool(self._state.plain_streams.marks)

    def _route_ambiguous(self, number: int, readings: list[Reading]) -> Work:
        """Settle which streams a message's readings are of and what they mean, and queue them."""
        state, sent_ms = self._state, self._records[number][1]
        readings, given_up = state.instances.route(readings, sent_ms)
        for stream in given_up:
            yield from self._catch_up(stream, number)
            state.forget(stream)
            self._batch.take_ends((number, 0))
        if state.plain_streams.marks and state.plain_streams.concern(readings):
            yield from self._rename_plain(number, readings)
        for stream, declared in state.transforms.newly_declared(readings).items():
            if is_known := stream in self._streams.channels:
                yield from self._catch_up_all(number)
            state.transforms.declare(stream, declared)
            if is_known:
                state.follow_roles(stream)
                self._batch.take_ends((number, 0))
        resolved = state.resolver.resolve(readings, sent_ms)
        if readings and not resolved:
            detail = "the message has a boolean or a name where its stream has numbers; see states"
            self._batch.reject((number, 0), Rejected(Cause.NO_CHANNELS, detail))
        yield from self._queue(number, resolved)
        for stream, _, _, _ in readings:
            # A stream that was not admitted has no row, with which its notes would be removed.
            if stream not in self._streams.channels:
                state.table.drop_notes(stream)

    def _route_payloads(self, number: int, readings: list[Reading]) -> Work:
        """Route a message that may hold Sparkplug payloads, each by its edge node's past."""
        state, batch, sent_ms = self._state, self._batch, self._records[number][1]
        yield from self._route_ambiguous(number, list(filterfalse(holds_payload, readings)))
        for payload in filter(holds_payload, readings):
            for old, successors in state.sparkplug.learn(payload, sent_ms).items():
                yield from self._catch_up_all(number)
                batch.rename(old, successors, (number, 0))
            effects = state.sparkplug.read(payload, sent_ms, batch.config.decoding)
            if effects.flaw:
                batch.reject((number, 0), effects.flaw)
            if effects.notice:
                self._outcome.notice("sparkplug_seq", effects.notice)
            yield from self._route_ambiguous(number, effects.readings)
            self._route_keep_alives(number, len(effects.readings), effects.keep_alives)
            if effects.dead:
                yield from self._catch_up_all(number)
                state.silence.report_dead(effects.dead, sent_ms, batch.deadlines, number)

    def _catch_up_all(self, number: int) -> Work:
        """Detect every queued reading, and publish the silences that are due before that record."""
        yield from self._batch.detect_all()
        if self._batch.deadlines:
            self._batch.deadlines.expire(number)

    def _rename_plain(self, number: int, readings: list[Reading]) -> Work:
        plain_streams = self._state.plain_streams
        renames, paths = plain_streams.review(self._records[number], readings, self._plain_reader)
        for old, successors in renames.items():
            if has_row := old in self._streams.channels:
                yield from self._catch_up(old, number)
            self._batch.rename(old, successors, (number, 0))
            for stream in successors:
                self._index_prefixes(stream)
            # Until it is admitted, a reader would see an evicted stream silent under its new id.
            if has_row:
                yield None
        plain_streams.count(readings, paths)

    def _queue(self, number: int, readings: list[Reading]) -> Work:
        streams, record = self._streams, self._records[number]
        compare, most = self._state.channel_changes.compare, self._max_stream_channels
        for place, (stream, time_ms, names, values) in enumerate(readings):
            position = number, place
            if is_newcomer := stream in self._newcomers:
                self._newcomers.discard(stream)  # so that it is not evicted for its own channels
            if known := streams.channels.get(stream):
                if mismatch := compare(stream, known, names, record[0], most):
                    given = dict(zip(names, values, strict=True))
                    values = yield from self._fit_channels(stream, given, mismatch, position)
            elif (yield from self._make_room(len(names), number)):
                is_newcomer = not self._state.silence.was_evicted(stream)  # or else it is a sensor
                self._admit(stream, names)
                dated_ms = record[1] if time_ms == NO_OWN_TIME_MS else time_ms
                self._look_for_clocks(stream, names, values, dated_ms)
            else:
                detail = (
                    f"there is no room for the new stream {stream!r}; "
                    f"max_partition_channels is {self._max_partition_channels}"
                )
                self._batch.reject(position, Rejected(Cause.TOO_MANY_STREAMS, detail))
                continue
            if is_newcomer:
                self._newcomers.count(stream, record[0])
            if not values:
                continue
            self._put(stream, time_ms, values, position)
            if self._values_queued >= VALUES_QUEUED:
                self._values_queued = 0
                self._queued_at.clear()
                yield from self._batch.detect_all()

    def _put(self, stream: str, time_ms: float, values: list[float], position: Position) -> Queue:
        queue = self._batch.queues[self._streams.key_of(stream)]
        self._queued_at[stream] = queue, len(queue.streams)
        queue.put(stream, time_ms, values, position)
        self._values_queued += _VALUES_A_READING + len(values)
        return queue

    def _route_keep_alives(self, number: int, place: int, keep_alives: list[KeepAlive]) -> None:
        """Each is a row with no values. It starts no stream, and never reaches the detector."""
        streams = self._streams
        for source, time_ms, is_split in keep_alives:
            for stream in sorted(self._split_from(source)) if is_split else [source]:
                if stream not in streams.channels:
                    continue
                if stream in self._newcomers:
                    self._newcomers.discard(stream)
                    self._newcomers.count(stream, self._records[number][0])
                values = [nan] * len(streams.channels[stream])
                queue = self._put(stream, time_ms, values, (number, place))
                queue.keep_alives.append(len(queue.streams) - 1)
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

    def _admit(self, stream: str, names: Names) -> None:
        self._state.add(stream, names)
        self._index_prefixes(stream)
        membership = self._streams.profiles.membership
        if membership and (roles := membership.roles(stream)).group and roles.also_matches:
            self._outcome.notice(
                "two_groups",
                f"stream {stream!r} is a member of the group {roles.group.id!r}, so the later "
                f"[[groups]] table with match = {roles.also_matches!r} does not count for it: a "
                "stream can be in only one group",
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

    def _make_room(self, channels: int, number: int) -> Generator[Update | None, None, bool]:
        """Evict newcomers until this many more channels fit, if that can be done."""
        streams, most = self._streams, self._max_partition_channels - channels
        if streams.channel_count <= most:
            return True
        self._outcome.notice("full", self._why_full())
        while streams.channel_count > most >= 0:
            if (stream := self._newcomers.pick(self._records[number][0])) is None:
                break
            yield from self._catch_up(stream, number)
            self._evict(stream, number)
        return streams.channel_count <= most

    def _evict(self, stream: str, number: int) -> None:
        """The end of its episode follows all of that record's alarms."""
        self._state.evict(stream)
        self._batch.take_ends((number, sys.maxsize))
        self._outcome.evicted += 1

    def _catch_up(self, stream: str, number: int) -> Work:
        """As `_catch_up_all`, for one stream that is about to be removed or renamed."""
        key = self._streams.key_of(stream)
        queue, row = self._queued_at.pop(stream, (None, 0))
        if queue is not None and queue is self._batch.queues.get(key):
            if stream in self._newcomers.seen_once.places and not self._state.bounds.on(stream):
                # With no bound, one reading can raise no alarm, so it need not join the bank.
                queue.withdrawn.append(row)
                return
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
            yield from self._catch_up_all(tick.record + 1)
            for stream in self._state.eviction.begin_period():
                self._evict(stream, tick.record)
                if not self._outcome.evicted % _EVICTIONS_A_PIECE:
                    yield None

    def _fit_channels(
        self, stream: str, given: dict[str, float], mismatch: Mismatch, position: Position
    ) -> Generator[Update | None, None, list[float]]:
        """Lay a reading out by its stream's channels, and change those if the reading must.

        It gives no values if the stream may not change just now, and none of them are its own.
        """
        changes, known = self._state.channel_changes, self._streams.channels[stream]
        number, offset = position[0], self._records[position[0]][0]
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
            self._batch.take_ends(position)
            self._outcome.relearned.append((stream, wanted))
            known = wanted
        self._outcome.absent_values += changes.note_absent(stream, known, mismatch)
        return [given.get(name, nan) for name in known]
