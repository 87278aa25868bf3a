"""Produce at a steady rate, whether or not the worker keeps up, and time the alarms that come."""

import time
from itertools import islice
from typing import NamedTuple

import numpy as np

from benchmarks.pipeline.fleet import Fleet
from benchmarks.rig.kafka import AlarmReader, Place
from benchmarks.rig.load import Readings

_TICK_S = 0.002
_TAIL_S = 0.5


class Paced(NamedTuple):
    rate: float
    core_used: float
    latencies_s: list[float]


def pace(fleet: Fleet, readings: Readings, rate: float, alarms: AlarmReader) -> Paced:
    """Send the readings, and listen until the worker has finished. Earlier alarms are left out.

    One thread does both, so that neither waits for the other to give up the interpreter.
    """
    feed = fleet.feed
    starts, messages = feed.ends, feed.messages(readings)
    partitions = feed.partitions_of(readings)
    sent_at, sent = np.empty(len(partitions)), 0
    seen: list[tuple[Place, float]] = []

    def listen(until: float) -> None:
        while (left_s := until - time.monotonic()) > 0:
            if alarm := alarms.poll(max(left_s, 0.001)):
                seen.append((alarm, time.monotonic()))

    began_at, used_s = time.monotonic(), fleet.worker.cpu_s()
    while sent < len(partitions):
        now = time.monotonic()
        due = min(int((now - began_at) * rate), len(partitions))
        sent_at[sent:due] = now
        feed.produce(islice(messages, due - sent))
        sent = due
        listen(time.monotonic() + _TICK_S)
    lasted_s, used_s = time.monotonic() - began_at, fleet.worker.cpu_s() - used_s
    while not fleet.contender.has_finished():
        listen(time.monotonic() + _TAIL_S)
    listen(time.monotonic() + _TAIL_S)

    by_partition = [sent_at[partitions == number] for number in range(len(starts))]
    return Paced(
        len(partitions) / lasted_s,
        used_s / lasted_s,
        [
            seen_at - by_partition[alarm.partition][alarm.offset - starts[alarm.partition]]
            for alarm, seen_at in seen
            if alarm.offset >= starts[alarm.partition]
        ],
    )
