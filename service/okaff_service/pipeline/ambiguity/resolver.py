"""Resolve three things that the decoder cannot tell from one message.

They are the number of a named state, the instant of a time with two meanings, and the stream of a
process that may have been restarted. Each depends on earlier records, so such readings are resolved
one message at a time, in the order of the log.
"""

from dataclasses import replace

import numpy as np

from okaff_service.ingest.ambiguous import BOOLEANS, DayOrCount, Repeated, State
from okaff_service.ingest.blocks import Decoded
from okaff_service.ingest.instants import of_day_or_count, of_repeated
from okaff_service.ingest.readings import Reading
from okaff_service.pipeline.ambiguity.instances import Instance, InstanceRouter
from okaff_service.pipeline.part import Part, Successors
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable, rename_channels

MOST_STATES = 64
"""A channel numbers so many states, so that free text cannot fill the memory."""

OTHER_STATES = "another state"
"""The last of a channel's states, which stands for all that came too late to get a number."""

StateNames = dict[str, list[str]]  # by channel; a state's number is its place


class Resolver(Part):
    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._channels = streams.channels
        self._state_names: dict[str, StateNames] = table.notes("state_names")
        # Each stream's latest time that had two meanings, as it was resolved.
        self._resolved_ms: dict[str, float] = table.notes("doubtful_ms")
        self._instances: dict[str, Instance] = table.notes("instances")
        self._router = InstanceRouter(streams.channels, self._instances)

    def state_names(self, stream: str) -> StateNames:
        return self._state_names.get(stream, {})

    def instance_labels(self, stream: str) -> str | None:
        known = self._instances.get(stream)
        return (known["labels"] or None) if known else None

    def is_ambiguous(self, readings: list[Reading]) -> bool:
        for stream, time_ms, names, values in readings:
            if type(time_ms) is not float or State in map(type, values):
                return True
            if self._router.concerns(stream, names):
                return True
        return False

    def unblock_instances(self, decoded: Decoded) -> Decoded:
        """Turn the rows of blocks into single readings wherever `assign_streams` must see them."""
        if not (affected := self._router.affected(decoded.blocks, decoded.singles.values())):
            return decoded
        blocks, singles = [], dict(decoded.singles)
        for block in decoded.blocks:
            is_affected = np.fromiter(map(affected.__contains__, block.streams), np.bool_)
            singles.update(block.where(is_affected).one_by_one())
            if not is_affected.all():
                blocks.append(block.where(~is_affected))
        return replace(decoded, blocks=blocks, singles=singles)

    def assign_streams(
        self, readings: list[Reading], sent_ms: int
    ) -> tuple[list[Reading], list[str]]:
        """One message's readings under their streams' ids, and the streams to forget first."""
        return self._router.route(readings, sent_ms)

    def resolve(self, readings: list[Reading], sent_ms: int) -> list[Reading]:
        """Resolve the times and states of assigned readings. Any with no value left is dropped."""
        resolved = []
        for reading in readings:
            stream, time_ms = reading[:2]
            if type(time_ms) is not float:
                reading = stream, self._instant(stream, time_ms, sent_ms), *reading[2:]
            if State in map(type, reading[3]):
                reading = self._numbered(reading)
            if reading[3]:
                resolved.append(reading)
        return resolved

    def forget_refused(self, readings: list[Reading]) -> None:
        """A stream that was not admitted has no row, so the table would never remove its notes."""
        for stream, _, _, _ in readings:
            if stream not in self._channels:
                for notes in (self._state_names, self._resolved_ms, self._instances):
                    notes.pop(stream, None)

    def renamed(self, old: str, successors: Successors) -> None:
        rename_channels(self._state_names, successors)

    def _instant(self, stream: str, time_ms: float, sent_ms: int) -> float:
        previous_ms = self._resolved_ms.get(stream)
        if type(time_ms) is Repeated:
            self._resolved_ms[stream] = of_repeated(time_ms, previous_ms, sent_ms)
        elif type(time_ms) is DayOrCount:
            is_new = stream not in self._channels
            self._resolved_ms[stream] = of_day_or_count(time_ms, is_new, previous_ms)
        else:
            return float(time_ms)
        return self._resolved_ms[stream]

    def _numbered(self, reading: Reading) -> Reading:
        """Number each channel's states in the order in which they first come.

        A state in a channel of numbers, such as `false` for a failed reading, counts as absent.
        """
        stream, time_ms, names, values = reading
        own, channels = self.state_names(stream), set(self._channels.get(stream, ()))
        found: dict[str, float] = {}
        added: StateNames = {}
        for name, value in zip(names, values, strict=True):
            if type(value) is not State or (value.is_number and name not in own):
                found[name] = float(value)
            elif name in own or not (name in channels or (value.is_lone and channels - own.keys())):
                states = own.get(name) or (list(BOOLEANS) if value.name in BOOLEANS else [])
                is_full = len(states) >= MOST_STATES - 1
                state = OTHER_STATES if is_full and value.name not in states else value.name
                if name not in own or state not in states:
                    states = added[name] = states if state in states else [*states, state]
                found[name] = float(states.index(state))
        if added:
            in_use = channels.union(names)
            self._state_names[stream] = {name: own[name] for name in own if name in in_use} | added
        return stream, time_ms, tuple(found), list(found.values())
