"""Seeded readings with changes that any rule finds, and the events that they should give."""

import json

import numpy as np

from okaff_core import Config
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.records import Origin

ORIGIN = Origin("readings", "topic-id", 0)
START_MS = 1_700_000_000_000
# For tests that want many alarms from few readings, and do not care whether they are right.
QUICK = PipelineConfig(Config(rule="adaptive", burn_in=10, limit=1.0, features=8))


def plant_messages(streams=3, length=1_200, seed=0, period=400):
    """Interleaved (key, value) pairs. Each stream's flow falls by 10σ every `period` readings."""
    random = np.random.default_rng(seed)
    messages = []
    for tick in range(length):
        for number in range(streams):
            jumped = max(tick - 7 * number, 0) // period
            fields = {"ts": START_MS + 1_000 * tick, "flow": 30 - 10 * jumped + random.normal()}
            if number % 2:
                fields["rpm"] = 1_450 + random.normal()
            messages.append((f"line {number}/pump".encode(), json.dumps(fields).encode()))
    return messages


def undated_messages(length):
    """One such stream, whose readings have no time of their own."""
    messages = plant_messages(streams=1, length=length)
    return [(key, b"%r" % json.loads(value)["flow"]) for key, value in messages]


def as_records(messages):
    return [(offset, START_MS + offset, *message) for offset, message in enumerate(messages)]


def uninterrupted(records, config=None, origin=ORIGIN):
    return PartitionProcessor(origin, config or PipelineConfig()).process(records).events
