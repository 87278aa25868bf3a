"""Seeded fleets whose members move together, and the steps that take them through a group."""

import json

import numpy as np
from pydantic_core import to_json

from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.groups.records import Release, pack
from okaff_service.records import Origin
from tests.support.readings import ORIGIN, START_MS

GROUPS = [{"match": "{site}/pump/*", "context": ["{site}/weather"]}]
INTERNAL = Origin("readings-repartition", "internal-id", 0, ORIGIN.topic)
EVERYTHING = to_json(Release(2**62, 0))


def fleet(members=5, length=900, site="north", fault=(700, 800), seed=0, weather=True):
    """(timestamp, key, value), a reading a second. Pump 0 loses half its flow during the fault."""
    random = np.random.default_rng(seed)
    common = 100 + random.normal(0, 2, length)
    messages = []
    for tick in range(length):
        time_ms = START_MS + 1_000 * tick
        for number in range(members):
            share = 0.5 if number == 0 and fault[0] <= tick < fault[1] else 1
            flow = (1 + number) * (common[tick] * share + random.normal())
            messages.append(message(f"{site}/pump/{number}", time_ms, flow=flow))
        if weather:
            messages.append(message(f"{site}/weather", time_ms, air=random.normal(10)))
    return messages


def message(stream, time_ms, sent_ms=None, **values):
    return sent_ms or time_ms, stream.encode(), json.dumps({"ts": time_ms, **values}).encode()


def records_of(messages):
    return [(offset, *own) for offset, own in enumerate(messages)]


def forwarded(messages, config):
    """The readings that leave an input partition."""
    outgoing = PartitionProcessor(ORIGIN, config).process(records_of(messages)).outgoing
    return sorted((reading for _, reading in outgoing), key=lambda reading: reading.offset)


def internal_records(readings, size=1_000):
    pieces = (readings[start : start + size] for start in range(0, len(readings), size))
    values = [value for piece in pieces for value in (*pack(ORIGIN, piece), EVERYTHING)]
    return records_of((START_MS, None, value) for value in values)


def told(events):
    """The alarms, by stream and in order, without what names their records."""
    alarms = [event for event in events if isinstance(event, AlarmEvent)]
    fields = (event.model_dump(exclude={"id", "episode", "source"}) for event in alarms)
    return sorted(fields, key=lambda event: event["stream"])
