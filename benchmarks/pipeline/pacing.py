"""Produce at a steady rate, whether or not the worker keeps up, and time the alarms that come."""

import time
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np

from benchmarks.rig.kafka import AlarmReader, Feed, Place
from benchmarks.rig.load import Readings

_TICK_S = 0.002
_TAIL_S = 0.5


class Paced(NamedTuple):
    rate: float
    latencies_s: list[float]


def pace(
    feed: Feed, readings: Readings, rate: float, alarms: AlarmReader, finished: Callable[[], bool]
) -> Paced:
    """Send the readings, and listen until the worker is `finished`. Earlier alarms are left out.

    One thread does both, so that neither waits for the other to give up the interpreter.
    """
    starts, messages = feed.ends, feed.messages(readings)
    partitions = feed.partitions_of(readings)
    sent_at, sent = np.empty(len(partitions)), 0
    seen: list[tuple[Place, float]] = []

    def listen(until: float) -> None:
        while (left_s := until - time.monotonic()) > 0:
            if alarm := alarms.poll(max(left_s, 0.001)):
                seen.append((alarm, time.monotonic()))

    began_at = time.monotonic()
    while sent < len(partitions):
        now = time.monotonic()
        due = min(int((now - began_at) * rate), len(partitions))
        sent_at[sent:due] = now
        feed.produce(islice(messages, due - sent))
        sent = due
        listen(time.monotonic() + _TICK_S)
    achieved = len(partitions) / (time.monotonic() - began_at)
    while not finished():
        listen(time.monotonic() + _TAIL_S)
    listen(time.monotonic() + _TAIL_S)

    by_partition = [sent_at[partitions == number] for number in range(len(starts))]
    return Paced(
        achieved,
        [
            seen_at - by_partition[alarm.partition][alarm.offset - starts[alarm.partition]]
            for alarm, seen_at in seen
            if alarm.offset >= starts[alarm.partition]
        ],
    )
