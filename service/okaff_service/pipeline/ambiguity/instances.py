"""Give a restarted process the stream that it had, and two running processes a stream each.

An instance is one run of a process, container or pod, and `instance_labels` tells it from the
series that it sends. One message cannot show whether a new instance follows an old one or runs
beside it. So the new one starts in a stream of its own, `SERIES#2`. If the old one then misses its
turn, the new one takes over the old stream, and its own is forgotten. No stream ever has readings
of two instances in turn.
"""

from collections.abc import Container, Iterable, Iterator
from itertools import chain
from typing import TypedDict

from okaff_service.ingest.blocks import Block
from okaff_service.ingest.readings import Names, Reading
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline.ambiguity.instance_labels import InstanceId, parse_id
from okaff_service.pipeline.part import Part
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable

MOST_NUMBERED = 64
"""So many instances of a series are numbered, which bounds the search for a reading's stream. Any
more keep their labels in their ids."""

_OVERDUE_INTERVALS = 1.5
"""An instance has missed its turn after so many of its intervals."""

_JITTER = 0.1
"""Intervals that differ by no more than this share count as the same."""

_LONGEST_OVERLAP_MS = 600_000
"""A rolling update starts the new instance before it stops the old, by this much at most. It is the
default of a Kubernetes Deployment's progressDeadlineSeconds."""


class Instance(TypedDict):
    """The process that sends a stream's readings. A message counts once, at its latest time."""

    labels: str
    first_ms: float
    resumed_ms: float  # It has missed no turn since then.
    last_ms: float
    # The latest two. A process sends once more as it stops, so its last interval is short.
    intervals_ms: list[float]
    # Whether it may yet turn out to have replaced another.
    is_new: bool


def may_replace(new: Instance, old: Instance) -> bool:
    """Whether it began clearly later than the old one, and has not long run beside it."""
    began_later = new["first_ms"] > old["first_ms"] + _interval_ms(old) / 2
    return began_later and old["last_ms"] <= new["first_ms"] + _LONGEST_OVERLAP_MS


def has_replaced(new: Instance, old: Instance) -> bool:
    if not old["intervals_ms"] or not may_replace(new, old):
        return False
    old_ms, new_ms = _interval_ms(old), _interval_ms(new)
    is_overdue = new["last_ms"] > old["last_ms"] + _OVERDUE_INTERVALS * max(old_ms, new_ms)
    # After an outage of both, either may come back first. So the new one must have been sending
    # all through a turn of the old one, which a single long interval does not show.
    has_sent_throughout = new["last_ms"] - new["resumed_ms"] > (1 - _JITTER) * old_ms
    may_have_paused = len(new["intervals_ms"]) == 1 and new_ms > (1 + _JITTER) * old_ms
    return is_overdue and has_sent_throughout and not may_have_paused


def first_heard(labels: str, time_ms: float) -> Instance:
    return Instance(
        labels=labels,
        first_ms=time_ms,
        resumed_ms=time_ms,
        last_ms=time_ms,
        intervals_ms=[],
        is_new=True,
    )


def free_stream(name: InstanceId, *taken: Container[str]) -> str | None:
    return next((s for s in _numbered(name) if not any(s in some for some in taken)), None)


class Instances(Part):
    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._channels = streams.channels
        self._instances: dict[str, Instance] = table.notes("instances")

    def labels(self, stream: str) -> str | None:
        known = self._instances.get(stream)
        return (known["labels"] or None) if known else None

    def concerns(self, stream: str, names: Names) -> bool:
        """Whether the id has an instance's labels, or is that of an instance's stream."""
        return stream in self._instances or (
            "=" in stream and bool(parse_id(stream, names).instance)
        )

    def route(self, readings: list[Reading], sent_ms: int) -> tuple[list[Reading], list[str]]:
        """One message's readings under their streams' ids, and the streams to forget before."""
        latest: dict[str, tuple[float, Names]] = {}
        for given, own_ms, names, _ in readings:
            if self.concerns(given, names):
                time_ms = float(sent_ms if own_ms == NO_OWN_TIME_MS else own_ms)
                latest[given] = max(latest.get(given, (time_ms, names)), (time_ms, names))
        if not latest:
            return readings, []
        plain = {reading[0] for reading in readings}.difference(latest)
        parts = {given: parse_id(given, names) for given, (_, names) in latest.items()}
        streams = {
            given: self._hear(given, parts[given], latest[given][0], plain) for given in parts
        }
        heard, given_up = set(streams.values()), []
        for given, own in streams.items():
            if self._instances[own]["is_new"] and (old := self._replaced(own, parts[given], heard)):
                self._instances[old] = self._instances.pop(own) | {"is_new": False}
                given_up += [own] if own in self._channels else []
                streams[given] = old
                heard.add(old)
        return [
            (streams.get(reading[0], reading[0]), *reading[1:]) for reading in readings
        ], given_up

    def affected(self, blocks: list[Block], singles: Iterable[list[Reading]]) -> set[str]:
        """The blocks' streams that `route` may rename, or give to an instance, in this batch."""
        sent = [(reading[0], reading[2]) for reading in chain.from_iterable(singles)]
        for block in blocks:
            if "=" in "".join(block.streams):
                sent += [(stream, block.names) for stream in set(block.streams)]
        found = {name for name in sent if self.concerns(*name)}
        if not found and not self._instances:
            return set()
        series = {parse_id(*name).stream(1) for name in found}
        return {stream for stream, _ in found} | {
            stream
            for block in blocks
            for stream in set(block.streams)
            if stream in self._instances or stream in series or stream.rpartition("#")[0] in series
        }

    def _hear(self, given: str, name: InstanceId, time_ms: float, plain: set[str]) -> str:
        """Note that the instance has sent, and return its stream."""
        for stream in chain([given], _numbered(name)):
            if (known := self._instances.get(stream)) and known["labels"] == name.instance:
                self._instances[stream] = _heard_again(known, time_ms)
                return stream
        stream = free_stream(name, self._channels, self._instances, plain) or given
        self._instances[stream] = first_heard(name.instance, time_ms)
        return stream

    def _replaced(self, own: str, name: InstanceId, heard: set[str]) -> str | None:
        """The stream to take over: of several, the one that stopped last, as a restart is quick."""
        new = self._instances[own]
        others = ((s, self._instances.get(s)) for s in _numbered(name) if s != own)
        older = [(stream, old) for stream, old in others if old and may_replace(new, old)]
        if not older:
            self._instances[own] = new | {"is_new": False}
        stopped = [(o["last_ms"], s) for s, o in older if s not in heard and has_replaced(new, o)]
        return max(stopped)[1] if stopped else None


def _heard_again(known: Instance, time_ms: float) -> Instance:
    heard, interval_ms = known.copy(), time_ms - known["last_ms"]
    heard["last_ms"] = time_ms
    if interval_ms > 0:
        heard["intervals_ms"] = [*known["intervals_ms"][-1:], interval_ms]
    if interval_ms < 0 or interval_ms > _OVERDUE_INTERVALS * _interval_ms(known) > 0:
        heard["resumed_ms"] = time_ms
    return heard


def _numbered(name: InstanceId) -> Iterator[str]:
    return map(name.stream, range(1, MOST_NUMBERED + 1))


def _interval_ms(instance: Instance) -> float:
    return max(instance["intervals_ms"], default=0)
