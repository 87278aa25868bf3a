"""Records whose Kafka timestamps are their readings' own times, and what is then open."""

import json

import numpy as np

from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.view import Watermark
from tests.service.processing import config_from
from tests.support.readings import ORIGIN, START_MS


def at(seconds):
    return START_MS + round(1_000 * seconds)


def sent(stream, seconds, values=None):
    """One stream's messages, as (time in seconds, stream, fields). By default, plain noise."""
    if values is None:
        values = np.random.default_rng(0).normal(60, 1, len(seconds)).tolist()
    fields = (value if isinstance(value, dict) else {"flow": value} for value in values)
    return [(second, stream, own) for second, own in zip(seconds, fields, strict=True)]


def probes(lacking, length):
    """`lacking(n)` says whether reading n has null for `temp`."""
    noise = np.random.default_rng(0).normal(size=(length, 2)).tolist()
    rows = [{"temp": None if lacking(n) else a, "batt": b} for n, (a, b) in enumerate(noise)]
    return sent("s", range(length), rows)


def window(start_s, end_s, match="*"):
    return {"match": match, "start": to_datetime(at(start_s)), "end": to_datetime(at(end_s))}


def log_of(*streams):
    messages = sorted((message for stream in streams for message in stream), key=lambda m: m[0])
    return [
        (offset, at(second), stream.encode(), json.dumps({"ts": at(second), **fields}).encode())
        for offset, (second, stream, fields) in enumerate(messages)
    ]


def after(records, **settings):
    """A processor that has had the records, and their events."""
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    return processor, processor.process(records).events


def open_at(processor, seconds):
    return processor.view().open_episodes(Watermark(at(seconds)))


def kinds_at(processor, seconds):
    return sorted((episode.stream, episode.kind) for episode in open_at(processor, seconds))
