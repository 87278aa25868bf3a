"""Take a batch's records through naming, instances, states and times, in the order of the log."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from okaff_service.ingest.ambiguous import DayOrCount, Names, Repeated, State, Twofold
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.instants import of_day_or_count, of_repeated
from okaff_service.ingest.readings import Reading
from okaff_service.pipeline.ambiguity.instances import Instance, InstanceRouter
from okaff_service.pipeline.ambiguity.naming import Kept, Namer
from okaff_service.pipeline.ambiguity.states import StateNames, numbered


@dataclass(frozen=True)
class Past:
    """Each is by stream, is saved and forgotten with it, and has values that are never changed."""

    kept: dict[str, Kept]
    split_from: dict[str, str]
    state_names: dict[str, StateNames]
    doubtful_ms: dict[str, float]  # the latest time that had two meanings, as it was taken
    instances: dict[str, Instance]


class Settler:
    """For one batch. `channels` are the streams' own, and change as its records are routed."""

    def __init__(self, past: Past, channels: Mapping[str, Names], max_channels: int) -> None:
        self._past, self._channels = past, channels
        self._namer = Namer(channels, past.kept, past.split_from, max_channels)
        self._router = InstanceRouter(channels, past.instances, (past.kept, past.split_from))

    def is_unsettled(self, readings: list[Reading]) -> bool:
        for reading in readings:
            if type(reading) is not tuple or type(reading[1]) is not float:
                return True
            if State in map(type, reading[3]) or self._router.concerns(reading[0], reading[2]):
                return True
        return False

    def name(self, readings: list[Reading], sent_ms: int) -> tuple[list[Reading], list[str]]:
        """One message's readings, and the streams to forget before they are routed."""
        named, mixtures = self._namer.name(readings)
        routed, given_up = self._router.route(named, sent_ms)
        return routed, mixtures + given_up

    def settle(self, readings: list[Reading], sent_ms: int) -> list[Reading]:
        """Of readings that have their names. Those with no value left are left out."""
        settled = []
        for reading in readings:
            stream, time_ms = reading[:2]
            if type(time_ms) is not float:
                reading = stream, self._instant(stream, time_ms, sent_ms), *reading[2:]
            if State in map(type, reading[3]):
                reading = numbered(reading, self._channels.get(stream, ()), self._past.state_names)
            if reading[3]:
                settled.append(reading)
        return settled

    def tidy(self, readings: list[Reading]) -> None:
        """Once they are routed. A stream that was turned away must leave nothing behind."""
        for stream, _, _, _ in readings:
            if stream not in self._channels:
                for notes in vars(self._past).values():
                    notes.pop(stream, None)

    def in_bulk(self, decoded: Decoded, at_risk: Container[str]) -> Decoded:
        """Name the blocks' rows that no record of the batch can have a say in.

        The others become single readings. The streams `at_risk` may be evicted on the way.
        """
        contested = _contested(decoded.singles)
        contested |= self._router.contested(decoded.blocks, decoded.singles.values())
        if not contested and all(block.metric_field is None for block in decoded.blocks):
            return decoded
        singles = dict(decoded.singles)
        namings: list[list[tuple[str, Names] | None]] = []
        for block in decoded.blocks:
            if block.metric_field is None:
                namings.append([(stream, block.names) for stream in block.streams])
                continue
            certain = self._namer.certain(block)
            own = [one if one and one[0] not in at_risk else None for one in certain]
            if None in own:
                open_rows = dict(block.where(np.array([not one for one in own])).one_by_one())
                contested |= _contested(open_rows)
            namings.append(own)
        alike = defaultdict(list)
        for block, own in zip(decoded.blocks, namings, strict=True):
            rows = defaultdict(list)
            for row, one in enumerate(own):
                rows[one[1] if one and one[0] not in contested else None].append(row)
            singles.update(block.take(np.array(rows.pop(None, []), np.int64)).one_by_one())
            for part in _renamed(block, own, rows):
                alike[part.names].append(part)
        return replace(decoded, blocks=list(map(Block.joined, alike.values())), singles=singles)

    def _instant(self, stream: str, time_ms: float, sent_ms: int) -> float:
        doubtful_ms = self._past.doubtful_ms
        if type(time_ms) is Repeated:
            doubtful_ms[stream] = of_repeated(time_ms, doubtful_ms.get(stream), sent_ms)
        elif type(time_ms) is DayOrCount:
            is_new = stream not in self._channels
            doubtful_ms[stream] = of_day_or_count(time_ms, is_new, doubtful_ms.get(stream))
        else:
            return float(time_ms)
        return doubtful_ms[stream]


def _contested(singles: dict[int, list[Reading]]) -> set[str]:
    """The streams that these readings may turn out to be of."""
    twofold = [one for readings in singles.values() for one in readings if type(one) is Twofold]
    return {one.named[0] for one in twofold} | {one.plain[0] for one in twofold}


def _renamed(
    block: Block, namings: list[tuple[str, Names] | None], rows: Mapping[Names | None, list[int]]
) -> Iterator[Block]:
    streams = [one[0] if one else "" for one in namings]
    whole = Block(block.names, block.records, streams, block.times_ms, block.values)
    for names, own in rows.items():
        assert names is not None
        part = whole if len(own) == len(streams) else whole.take(np.array(own))
        order = sorted(range(len(names)), key=names.__getitem__)
        yield replace(part, names=tuple(sorted(names)), values=part.values[:, order])
