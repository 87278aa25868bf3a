"""Queue a batch's readings for their banks, and admit, change and evict streams on the way.

Steady readings are queued as arrays. The others are taken one by one in the order of the log, since
each may make or take room.
"""

from bisect import bisect_left
from collections.abc import Generator
from itertools import chain, repeat
from math import nan

import numpy as np

from okaff_core.pool import Update
from okaff_service.decoding import Cause, Reading, Rejected
from okaff_service.decoding.blocks import Block, Decoded
from okaff_service.decoding.times import NO_OWN_TIME_MS, parse_time_ms
from okaff_service.detection import allowance
from okaff_service.detection.batch import Batch
from okaff_service.detection.clock import Tick
from okaff_service.detection.prepared import follow, layout
from okaff_service.detection.recipe import Recipe
from okaff_service.detection.rows import Position, Queue, Work
from okaff_service.detection.steady import set_apart
from okaff_service.detection.streams import Names, bank_key
from okaff_service.preparing.settling import Settler
from okaff_service.records import Record

ABSENCES_BEFORE_DROP = 1_000
# The most single readings that wait for the banks, counted in values. A few bytes can make
# thousands of those, since a reading is laid out by all of its stream's channels.
VALUES_QUEUED = 500_000
_VALUES_A_READING = 24  # what one costs beside its values
_EVICTIONS_A_PIECE = 1_000
_LEAST_CLOCK_S = 1e9
_DAY_MS = 86_400_000


class Router:
    """Routes one batch."""

    def __init__(self, batch: Batch, recipe: Recipe) -> None:
        self._batch = batch
        self._origin = batch.origin
        self._records = batch.records
        self._streams = batch.streams
        self._profiles = batch.profiles
        self._outcome = batch.outcome
        self._max_partition_channels = recipe.watching.max_partition_channels
        self._max_stream_channels = recipe.decoding.max_channels
        self._idle_ms = recipe.watching.evict_after_s * 1e3
        # Where the one reading of each stream that began in this batch was put.
        self._first_rows: dict[str, tuple[Queue, int]] = {}
        self._values_queued = 0
        self._settler = Settler(
            batch.streams.past, batch.streams.channels, self._max_stream_channels
        )

    def route(self, decoded: Decoded) -> Work:
        streams = self._streams
        read = np.arange(len(self._records))
        if unread := [*decoded.rejects, *decoded.skipped]:
            read = np.delete(read, unread)
        ticks = streams.clock.advance(read, self._batch.timestamps_ms[read])
        self._batch.begin(ticks)
        if idle := streams.idle.after(ticks, self._idle_ms):
            streams.idle, ticks = idle, []
            decoded = self._settler.in_bulk(decoded, streams.newcomers.places)
            steady, unsteady = set_apart(decoded, streams, self._max_partition_channels)
        else:  # the end of an idle period may evict any stream
            steady, unsteady = [], decoded.blocks
        tick_after = {tick.record: tick for tick in ticks}
        singles = dict(chain(decoded.singles.items(), *map(Block.one_by_one, unsteady)))
        for number in sorted(singles):
            is_unsettled = self._settler.is_unsettled(singles[number])
            route = self._route_unsettled if is_unsettled else self._route_record
            yield from route(number, singles[number])
            if number in tick_after:
                yield from self._evict_idle(tick_after[number])
        for block in steady:
            self._route_steady(block)

    def _route_steady(self, block: Block) -> None:
        streams, dim = self._streams, len(block.names)
        if not streams.profiles:
            self._batch.queues[dim].blocks.append(block)
            return
        numbers = np.fromiter(map(streams.profiles.get, block.streams, repeat(0)), np.int64)
        for number in np.unique(numbers).tolist():
            self._batch.queues[bank_key(dim, number)].blocks.append(block.where(numbers == number))

    def _route_unsettled(self, number: int, readings: list[Reading]) -> Work:
        named, mixtures = self._settler.name(readings, self._records[number][1])
        for stream in mixtures:
            if stream not in self._streams.newcomers.places:
                yield from self._batch.detect(self._streams.key_of(stream))
                if self._batch.herald:
                    self._batch.herald.sweep(number, only=stream)
            self._forget(stream)
        if not (settled := self._settler.settle(named, self._records[number][1])):
            detail = "the message has a boolean or a name where its stream has numbers; see states"
            self._batch.reject((number, 0), Rejected(Cause.NO_CHANNELS, detail))
        yield from self._route_record(number, settled)
        self._settler.tidy(named)

    def _route_record(self, number: int, readings: list[Reading]) -> Work:
        streams, record = self._streams, self._records[number]
        for place, (stream, time_ms, names, values) in enumerate(readings):
            position = number, place
            if stream in streams.channels:
                values = yield from self._align(stream, names, values, position)
            elif self._admit(stream, names, record):
                dated_ms = record[1] if time_ms == NO_OWN_TIME_MS else time_ms
                self._look_for_clocks(stream, names, values, dated_ms)
            else:
                self._refuse(stream, position)
                continue
            if not values:
                continue
            queue = self._batch.queues[streams.key_of(stream) if streams.profiles else len(values)]
            queue.streams.append(stream)
            queue.times_ms.append(time_ms)
            queue.values += values
            queue.positions.append(position)
            self._values_queued += _VALUES_A_READING + len(values)
            if self._values_queued >= VALUES_QUEUED:
                self._values_queued = 0
                self._first_rows.clear()
                yield from self._batch.detect_all()

    def _admit(self, stream: str, names: Names, record: Record) -> bool:
        streams = self._streams
        offset, _, key, _ = record
        if not self._make_room(len(names), offset):
            return False
        number = self._profiles.number_for(stream, names)
        streams.add(stream, names, number)
        streams.preparer.start(stream, names, self._profiles[number].roles)
        if stream not in streams.silences:  # its return must be heard, and a newcomer's may not be
            streams.newcomers.add(stream)
        queue = self._batch.queues[streams.key_of(stream)]
        self._first_rows[stream] = queue, len(queue.streams)
        if key is None and self._origin.partition > 0:
            self._outcome.notice(
                "unkeyed",
                f"stream {stream!r} comes with no Kafka key on a topic of several partitions, so "
                "its readings may be scattered over them: key the messages by stream",
            )
        return True

    def _look_for_clocks(
        self, stream: str, names: Names, values: list[float], time_ms: float
    ) -> None:
        """A time under an unknown name is watched as a channel, and alarms at every pause."""
        for name, value in zip(names, values, strict=True):
            if value > _LEAST_CLOCK_S and abs((parse_time_ms(value) or 0) - time_ms) < _DAY_MS:
                self._outcome.notice(
                    "clock",
                    f"the channel {name!r} of stream {stream!r} looks like a time, and will alarm "
                    "whenever the sensor pauses: name it in time_field or exclude",
                )

    def _refuse(self, stream: str, position: Position) -> None:
        detail = (
            f"there is no room for the new stream {stream!r}; "
            f"max_partition_channels is {self._max_partition_channels}"
        )
        self._batch.reject(position, Rejected(Cause.TOO_MANY_STREAMS, detail))

    def _make_room(self, channels: int, offset: int) -> bool:
        """Evict newcomers until so many more channels fit, if that can be done."""
        streams, most = self._streams, self._max_partition_channels - channels
        if streams.channel_count <= most:
            return True
        self._outcome.notice("full", self._why_full())
        while streams.newcomers.order and streams.channel_count > most >= 0:
            self._forget(streams.newcomers.pick(offset))
            self._outcome.evicted += 1
        return streams.channel_count <= most

    def _forget(self, stream: str) -> None:
        # A newcomer's one reading can raise no alarm, so it need not join the bank at all.
        waiting = self._first_rows.pop(stream, None)
        if waiting and stream in self._streams.newcomers.places:
            waiting[0].withdrawn.append(waiting[1])
        self._streams.forget(stream)

    def _why_full(self) -> str:
        seen_once, total = len(self._streams.newcomers.order), len(self._streams.channels)
        cause = (
            f"{seen_once} of its {total} streams were seen only once, so the key is probably "
            "unique to each message: key by sensor, or set id_field"
            if seen_once
            else "new streams and channels are turned away: raise it, or add partitions"
        )
        return (
            f"partition {self._origin.partition} has reached max_partition_channels "
            f"({self._max_partition_channels}); {cause}"
        )

    def _evict_idle(self, tick: Tick) -> Work:
        streams = self._streams
        if streams.idle.ends_at(tick, self._idle_ms, len(streams.channels)):
            yield from self._batch.detect_all()
            if self._batch.herald:
                self._batch.herald.sweep(tick.record + 1)
            for stream in streams.end_idle_period():
                streams.evict_idle(stream)
                self._outcome.evicted += 1
                if not self._outcome.evicted % _EVICTIONS_A_PIECE:
                    yield None

    def _align(
        self, stream: str, names: Names, values: list[float], position: Position
    ) -> Generator[Update | None, None, list[float]]:
        """Lay a reading out by its stream's channels, and change those if the reading must.

        It gives no values if the stream may not change just now, and none of them are its own.
        """
        streams, offset = self._streams, self._records[position[0]][0]
        if stream in streams.newcomers.places:
            streams.newcomers.discard(stream)
        if stream in streams.debts:
            allowance.repay(streams.debts, stream, offset)
        known = streams.channels[stream]
        if names == known:
            streams.absences.pop(stream, None)
            return values

        new = [name for name in names if not _is_among(name, known)]
        may_change = allowance.may_change(streams.debts, stream)
        if new and not may_change:
            why = allowance.why_refused(stream, new[0])
            self._batch.reject(position, Rejected(Cause.TOO_MANY_CHANNELS, why))
            if len(new) == len(names):
                return []

        given, runs = dict(zip(names, values, strict=True)), streams.absences.pop(stream, {})
        missing = {name: runs.get(name, 0) + 1 for name in known if name not in given}
        absent = {name: run for name, run in missing.items() if run < ABSENCES_BEFORE_DROP}
        if len(given) + len(absent) > self._max_stream_channels:
            absent = {}
        wanted = tuple(sorted([*given, *absent]))
        if wanted != known and may_change and self._make_room(len(wanted) - len(known), offset):
            allowance.charge(streams.debts, stream, offset, len(new))
            yield from self._change_channels(stream, wanted)
        else:
            wanted, absent = known, missing
        if absent:
            streams.absences[stream] = absent
            self._outcome.absent_values += len(absent)
        return [given.get(name, nan) for name in wanted]

    def _change_channels(self, stream: str, names: Names) -> Work:
        # Earlier readings belong to the old channels, so they go first.
        yield from self._batch.detect(self._streams.key_of(stream))
        yield None
        number = self._profiles.number_for(stream, names)
        old = layout(self._streams, self._profiles, stream)
        self._streams.change_channels(stream, names, number, self._profiles[number].detector)
        follow(self._streams, self._profiles, stream, old)
        self._outcome.relearned.append((stream, names))


def _is_among(name: str, ordered: Names) -> bool:
    """Without a pass over them all, so that a refused reading costs only its own size."""
    place = bisect_left(ordered, name)
    return ordered[place : place + 1] == (name,)
