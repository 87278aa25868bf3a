"""Resolve the number of a named state, and the instant of a time that has two meanings.

The decoder cannot tell either from one message. Each depends on earlier records, so such readings
are resolved one message at a time, in the order of the log.
"""

from okaff_service.ingest.ambiguous import (
    BOOLEANS,
    DayOrCount,
    Repeated,
    State,
    of_day_or_count,
    of_repeated,
)
from okaff_service.ingest.readings import Reading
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

    def state_names(self, stream: str) -> StateNames:
        return self._state_names.get(stream, {})

    def resolve(self, readings: list[Reading], sent_ms: int) -> list[Reading]:
        """Any reading that has no value left is dropped."""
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
