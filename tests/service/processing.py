"""Drive a partition processor, and compare what it remembers."""

import json
import random
from collections import defaultdict

from okaff_service.pipeline import (
    PartitionProcessor,
    PipelineConfig,
    Snapshot,
    restore_processor,
    take_snapshot,
)
from okaff_service.settings import Settings
from tests.support.readings import ORIGIN


def config_from(schemas=None, **settings):
    return PipelineConfig.from_settings(Settings(**settings), schemas)


def reloaded(processor):
    snapshot = take_snapshot(processor)
    data = json.loads(json.dumps(snapshot.data))
    return restore_processor(processor.origin, Snapshot(data, snapshot.arrays))


def in_pieces(records, config, seed, sizes=(1, 2, 30, 300)):
    """Process in batches of random sizes, with a save and load after some."""
    chance = random.Random(seed)
    processor, events = PartitionProcessor(ORIGIN, config), []
    while records:
        size = chance.choice(sizes)
        events += processor.process(records[:size]).events
        records = records[size:]
        if chance.random() < 0.3:
            processor = reloaded(processor)
    return processor, events


def state_of(processor):
    """All that a checkpoint would hold, by stream, so that the order of the rows does not count."""
    streams, snapshot = processor.streams, take_snapshot(processor)
    assert sum(map(len, streams.banks.values())) == len(streams.channels)
    assert streams.channel_count == sum(map(len, streams.channels.values()))
    state = json.loads(json.dumps(snapshot.data))
    del state["layouts"]
    facts, cells = defaultdict(dict, state["facts"]), {}
    for dim, profile in state["banks"]:
        label = f"{dim}-{profile}"
        keys = json.loads(snapshot.arrays[f"bank/{label}/header"].tobytes())["keys"]
        for path, column in snapshot.arrays.items():
            if path.startswith(f"facts/{label}/"):
                facts[path.rpartition("/")[2]].update(zip(keys, column.tolist(), strict=True))
        kept, rows = (snapshot.arrays[f"roles/{label}/{name}"] for name in ("kept", "cells"))
        cells |= {keys[place]: own.tobytes() for place, own in zip(kept, rows, strict=True)}
    return state | {
        "channels": dict(streams.channels),
        "banks": {key: streams.bank_of(key).state(key) for key in streams.channels},
        "facts": dict(facts),
        "cells": cells,
    }
