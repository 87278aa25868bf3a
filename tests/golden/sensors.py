"""Seeded sensors, their messages, and the records that a partition holds of them."""

import json
from itertools import accumulate
from typing import NamedTuple
from zlib import crc32

import numpy as np

MINUTE, HOUR, DAY = 60, 3_600, 86_400
# Times are given in seconds from this instant, which is midnight in UTC on Monday, 2 March 2026.
MONDAY_MS = 1_772_409_600_000


def ms(seconds):
    return MONDAY_MS + round(1_000 * seconds)


class Message(NamedTuple):
    sent_s: float
    key: str | None
    body: object  # bytes, None, or anything that JSON can hold
    learn_only: bool = False
    stamped: bool = True  # whether its record has a Kafka timestamp


class Sensor:
    """The parts of which a signal is made. Each is an array with one entry for each reading."""

    def __init__(self, key, count, step_s, start_s):
        # The key is the seed, so that one more sensor changes no other. Unlike `default_rng`,
        # `RandomState` promises the same numbers in every version of NumPy.
        self.random = np.random.RandomState(crc32(key.encode()))
        self.rows = np.arange(count)
        self.times_s = start_s + np.cumsum(np.broadcast_to(step_s, count)) - np.ravel(step_s)[0]
        self.hours = self.times_s % DAY / HOUR
        self.days = self.times_s / DAY

    def noise(self):
        return self.random.standard_normal(len(self.rows))

    def chance(self, probability):
        return self.random.random_sample(len(self.rows)) < probability

    def inertia(self, persistence):
        """Noise of unit variance, of which each reading keeps this share of the one before."""
        steps = self.noise() * (1 - persistence**2) ** 0.5
        return np.array(list(accumulate(steps, lambda last, step: persistence * last + step)))

    def during(self, first, end=np.inf):
        return (self.rows >= first) & (self.rows < end)

    def on_days(self, first, end=np.inf):
        return (self.days >= first) & (self.days < end)

    def ramp(self, first, end):
        return np.clip((self.rows - first) / (end - first), 0, 1)

    def wave(self, period):
        return np.sin(2 * np.pi * self.rows / period)

    def daily(self):
        return -np.cos(2 * np.pi * self.hours / 24)

    def office(self):
        """True in working hours from Monday to Friday."""
        return (self.hours >= 8) & (self.hours < 18) & (self.days % 7 < 5)

    def duty(self, on, off):
        return self.rows % (on + off) < on

    def stuck(self, values, first, end=np.inf):
        return np.where(self.during(first, end), values[first], values)

    def absent(self, values, first, end=np.inf):
        return np.where(self.during(first, end), np.nan, values)


def plain(time_ms, fields):
    return {"ts": time_ms, **fields}


def sensor(key, count, signal, step_s=1, start_s=0, shape=plain):
    """The messages of one key.

    `signal` takes a `Sensor`, and returns an array or a dictionary of arrays by channel. NaN leaves
    a channel out, and a reading with no channel is not sent. `shape` makes each message's body.
    """
    parts = Sensor(key, count, step_s, start_s)
    channels = signal(parts)
    channels = channels if isinstance(channels, dict) else {"flow": channels}
    # Rounding hides the last bits of a sine or a logarithm, which differ between processors.
    columns = [(c.round(4) if c.dtype.kind == "f" else c).tolist() for c in channels.values()]
    messages = []
    for time_s, *values in zip(parts.times_s.tolist(), *columns, strict=True):
        if fields := {name: v for name, v in zip(channels, values, strict=True) if v == v}:
            messages.append(Message(time_s, key, shape(ms(time_s), fields)))
    return messages


def as_history(messages, until_s):
    """Those before that time get the header that marks a backfill."""
    return [message._replace(learn_only=message.sent_s < until_s) for message in messages]


def in_order(sensors):
    return sorted((message for own in sensors for message in own), key=lambda m: m.sent_s)


def records_of(messages):
    return [
        (
            offset,
            ms(m.sent_s) if m.stamped else -1,
            m.key and m.key.encode(),
            _value(m),
            m.learn_only,
        )
        for offset, m in enumerate(messages)
    ]


def _value(message):
    body = message.body
    return body if body is None or isinstance(body, bytes) else json.dumps(body).encode()


def one_metric(name):
    return lambda time_ms, fields: {
        "ts": time_ms,
        "metric": name,
        **{"value" if field == "flow" else field: value for field, value in fields.items()},
    }


def named_list(time_ms, fields):
    return {"ts": time_ms, "metrics": [{"name": n, "value": v} for n, v in fields.items()]}


def kepware(time_ms, fields):
    return {"values": [{"id": n, "v": v, "q": True, "t": time_ms} for n, v in fields.items()]}


def senml(time_ms, fields):
    first, *others = ({"n": name, "v": value} for name, value in fields.items())
    return [{"bn": "dev1:", "bt": time_ms // 1_000, **first}, *others]


def prometheus(time_ms, fields):
    ((name, value),) = fields.items()
    return {"timestamp": time_ms, "labels": {"__name__": name, "job": "node"}, "value": str(value)}


def opc_ua(time_ms, fields):
    payload = {name: {"Value": value} for name, value in fields.items()}
    data_set = {"DataSetWriterId": 2, "Timestamp": time_ms, "Payload": payload}
    return {"MessageType": "ua-data", "PublisherId": "hall", "Messages": [data_set]}
