"""Drive a partition processor, and compare what it remembers."""

import json
import random

from okaff_service.pipeline import (
    PartitionProcessor,
    Recipe,
    Snapshot,
    restore_processor,
    take_snapshot,
)
from okaff_service.settings import Settings
from tests.support.readings import ORIGIN


def recipe_from(schemas=None, **settings):
    return Recipe.from_settings(Settings(**settings), schemas)


def reloaded(processor):
    snapshot = take_snapshot(processor)
    data = json.loads(json.dumps(snapshot.data))
    return restore_processor(processor.origin, Snapshot(data, snapshot.arrays))


def in_pieces(records, recipe, seed, sizes=(1, 2, 30, 300)):
    """Process in batches of random sizes, with a save and load after some."""
    chance = random.Random(seed)
    processor, events = PartitionProcessor(ORIGIN, recipe), []
    while records:
        size = chance.choice(sizes)
        events += processor.process(records[:size]).events
        records = records[size:]
        if chance.random() < 0.3:
            processor = reloaded(processor)
    return processor, events


def state_of(processor):
    streams = processor.streams
    assert sum(map(len, streams.banks.values())) == len(streams.channels)
    assert streams.channel_count == sum(map(len, streams.channels.values()))
    columns = streams.facts.dense | streams.facts.sparse
    plain = {name: value for name, value in vars(streams).items() if not name.startswith("_")}
    del plain["patience"], plain["listed"], plain["cadences"]  # the last is among the facts
    return plain | {
        "banks": {key: streams.bank_of(key).state(key) for key in streams.channels},
        "facts": {name: dict(column) for name, column in columns.items()},
        "preparer": {
            key: streams.preparer.save([key], len(names))["cells"].tobytes()
            for key, names in streams.channels.items()
        },
        "newcomers": streams.newcomers.seen_once.order,
        "seen_again": streams.newcomers.seen_again.order,
    }
