"""Find the readings that can go to their banks as arrays, without being routed one by one.

A reading is *steady* if it can change nothing but its own stream's state: the stream is
established, and this reading and the one before have just its channels. While the partition has
room for the whole batch, nothing is evicted. A new stream is then sure to be established by its
first few readings, so its later ones are steady too.
"""

from collections import Counter
from itertools import chain, compress, count, repeat
from operator import ne

import numpy as np

from okaff_core.engine.grouping import Grouping
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.state import PartitionState
from okaff_service.pipeline.streams.eviction import READINGS_TO_ESTABLISH

_STEADY, _UNSTEADY = range(2)


def set_apart(
    decoded: Decoded, state: PartitionState, max_channels: int
) -> tuple[list[Block], list[Block]]:
    """The blocks' steady rows, and the others. Of a stream that has both, the others come first."""
    if not decoded.blocks:
        return [], []
    members = [(block.names, set(block.streams)) for block in decoded.blocks]
    singles = list(chain.from_iterable(decoded.singles.values()))
    unsteady = {reading[0] for reading in singles}
    unsteady.update(*(_unsteady(state, names, own) for names, own in members))
    if not unsteady:
        return decoded.blocks, []

    kinds = dict.fromkeys(unsteady, _UNSTEADY)
    members = [(names, own & unsteady) for names, own in members]
    most_added = sum(len(names) * len(own) for names, own in members)
    most_added += sum(len(reading[3]) for reading in singles)
    if state.streams.channel_count + most_added <= max_channels and not state.plain_streams.marks:
        new = _new_and_alike(state, members) - {reading[0] for reading in singles}
        kinds.update(zip(new, count(_UNSTEADY + 1)))

    steady, others = [], []
    for block in decoded.blocks:
        numbers = np.fromiter(map(kinds.get, block.streams, repeat(_STEADY)), np.int64)
        apart = numbers == _UNSTEADY
        if len(rows := (numbers > _UNSTEADY).nonzero()[0]):
            groups = Grouping(numbers[rows])
            apart[rows[groups.rows]] = groups.ranks() < READINGS_TO_ESTABLISH
        others.append(block.where(apart))
        if not apart.all():
            steady.append(block.where(~apart))
    return steady, others


def _unsteady(state: PartitionState, names: Names, members: set[str]) -> set[str]:
    known, found = list(map(state.streams.channels.get, members)), set[str]()
    # The shared tuple is told from others by its address alone.
    if known[0] != names or known.count(known[0]) < len(known):
        found.update(compress(members, map(ne, known, repeat(names))))
    seen_once, seen_again = state.eviction.newcomers.seen_once, state.eviction.newcomers.seen_again
    newcomers = seen_once.places, seen_again.places
    for special in (*state.channel_changes.unsettled(), *newcomers, state.plain_streams.marks):
        if special:
            found.update(filter(special.__contains__, members))
    return found


def _new_and_alike(state: PartitionState, members: list[tuple[Names, set[str]]]) -> set[str]:
    """The streams that are not yet established, and whose channels are always the same."""
    blocks = Counter(chain.from_iterable(own for _, own in members))
    channels, newcomers = state.streams.channels, state.eviction.newcomers
    return {
        stream
        for names, own in members
        for stream in own
        if blocks[stream] == 1
        and not state.channel_changes.owes(stream)
        and (stream not in channels or (stream in newcomers and channels[stream] == names))
    }
