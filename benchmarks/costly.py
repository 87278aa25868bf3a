"""What the costliest legal input on one partition does to the alarms of another, and to memory.

`okaff serve` runs on a Kafka node of its own (Java 17 and Maven). Partition 0 gets the input. On
partition 1 a fresh stream steps four times a second, and each is timed until its alarm is read.
"""

import json
import os
import time
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from statistics import median
from typing import Any

import numpy as np

from benchmarks.rig.kafka import PATIENCE_S, AlarmReader, Broker, Feed, Message, running_broker
from benchmarks.rig.workers import Served, seconds
from benchmarks.tables import Row, line, table
from okaff_core import Bank
from okaff_service.pipeline import PipelineConfig

SCALES = (1, 10)
PROBE_EVERY_S = 0.25
_MESSAGE_BYTES = 900_000
_CALM_READINGS, _STEPPED_READINGS, _STEP_SIGMAS = 400, 40, 30

Values = Iterator[tuple[bytes, bytes]]  # value and key


@dataclass(frozen=True)
class Case:
    name: str
    messages: int  # at the usual size
    make: Callable[[], Values]
    settings: dict[str, Any] = field(default_factory=dict)


def _packed(lines: Iterator[bytes]) -> Values:
    """As many lines to a message as Kafka's default limit allows."""
    while True:
        message = bytearray()
        while len(message) < _MESSAGE_BYTES:
            message += next(lines) + b"\n"
        yield bytes(message), b"k"


def _noise() -> Iterator[float]:
    random = np.random.default_rng(0)
    while True:
        yield from random.normal(size=10_000).tolist()


def _wide(channels: int) -> Values:
    """A thousand messages in turn, since making each anew would take longer than reading it."""
    rows = np.random.default_rng(0).normal(size=(1_000, channels)).round(2).tolist()
    texts = [json.dumps({f"c{n}": value for n, value in enumerate(row)}).encode() for row in rows]
    return ((texts[number % len(texts)], b"k") for number in count())


def _densest() -> Values:
    """Two bytes a reading."""
    row = b'{"v":[%s]}' % b",".join([b"1"] * 5_000)
    message = b"\n".join([row] * (_MESSAGE_BYTES // len(row)))
    return ((message, b"k") for _ in count())


def _storms() -> Values:
    """Each message is one reading of 5,000 streams, all of which step at every 200th."""
    random = np.random.default_rng(0)
    for number in count():
        values = random.normal(number // 200 % 2 * _STEP_SIGMAS, size=5_000)
        yield json.dumps(values.round(2).tolist()).encode(), b"k"


SPLIT = {"split_channels": True}
CASES = [
    Case("900 KB, a new field on each line", 1, lambda: _packed(b"m f%d=1" % n for n in count())),
    Case("small, a new field in each", 80_000, lambda: ((b"m f%d=1" % n, b"k") for n in count())),
    Case("900 KB, a new stream on each line", 1, lambda: _packed(b"m%d f=1" % n for n in count())),
    Case("900 KB, one stream", 60, lambda: _packed(b"m f=%.2f" % x for x in _noise())),
    Case("1,000 channels, split", 12_000, lambda: _wide(1_000), SPLIT),
    Case("900 KB, 450,000 readings, split", 6, _densest, SPLIT),
    Case("5,000 streams that step together", 220, _storms, SPLIT),
]


def _probe(stream: str) -> Iterator[Message]:
    values = np.random.default_rng(0).normal(size=_CALM_READINGS + _STEPPED_READINGS)
    values[_CALM_READINGS:] += _STEP_SIGMAS
    return ((b"%.3f" % value, stream.encode(), 1) for value in values.tolist())


def _delays_s(feed: Feed, alarms: AlarmReader, worker: Served, watch_s: float) -> list[float]:
    sent_at: dict[str, float] = {}
    delays_s, names = [], (f"probe-{number}" for number in count())
    due_at = began_at = time.monotonic()
    while (now := time.monotonic()) < began_at + watch_s or sent_at:
        worker.check_alive()
        if now > began_at + PATIENCE_S:
            raise TimeoutError(f"{len(sent_at)} steps raised no alarm")
        if due_at <= now < began_at + watch_s:
            stream, due_at = next(names), due_at + PROBE_EVERY_S
            sent_at[stream] = now
            feed.produce(_probe(stream))
        alarm = alarms.poll(0.01)
        if alarm and (at := sent_at.pop(alarm.stream.partition("/")[0], None)):
            delays_s.append(time.monotonic() - at)
    return delays_s


def _stream_bytes() -> int:
    """All the streams here but one have a single channel."""
    bank = Bank(1, PipelineConfig().detector)
    bank.add("stream")
    return bank.nbytes


def measure(broker: Broker, name: str, case: Case, scale: int, watch_s: float) -> Row:
    """The worker is paused while the input is sent, so it meets all of it at once."""
    settings = broker.settings(name, partitions=2, **case.settings)
    feed, alarms, messages = Feed(settings), AlarmReader(settings), case.messages * scale
    with Served(settings) as worker:
        worker.wait_until(worker.is_ready)
        idle_bytes = worker.resident_bytes()
        worker.pause()
        values = case.make()
        feed.produce((*next(values), 0) for _ in range(messages))
        feed.flush()
        worker.resume(*os.sched_getaffinity(0))
        delays_s = _delays_s(feed, alarms, worker, watch_s)
        metrics, peak_bytes = worker.metrics(), worker.peak_bytes()
        stop_s = seconds(worker.stop)
    probed = len(delays_s) * (_CALM_READINGS + _STEPPED_READINGS)
    return [
        case.name,
        f"{messages:,}",
        f"{sum(metrics['okaff_readings_total']) - probed:,.0f}",
        *(f"{each:.1f} s" for each in (median(delays_s), max(delays_s))),
        f"{(peak_bytes - idle_bytes) / 1e6:,.0f} MB",
        f"{sum(metrics['okaff_streams']) * _stream_bytes() / 1e6:,.0f} MB",
        f"{stop_s:.1f} s",
    ]


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--watch-s", type=float, default=20.0, help="seconds for each row")
    parser.add_argument("--only", default="", help="part of the name of an input")
    arguments = parser.parse_args()
    header = ["input", "messages", "readings done", "median delay", "worst delay"]
    header += ["peak above idle", "state", "stop"]
    with running_broker() as broker:
        print(table(f"Costly input, watched for {arguments.watch_s:g} s.", header), flush=True)
        for number, case in enumerate(CASES):
            for scale in SCALES if arguments.only in case.name else ():
                row = measure(broker, f"costly-{number}-{scale}", case, scale, arguments.watch_s)
                print(line(row), flush=True)


if __name__ == "__main__":
    main()
