"""Sparkplug B's Protobuf, written from the specification's field numbers and not by the product."""

import struct

INT8, INT16, INT32, INT64, UINT32, FLOAT, DOUBLE, BOOLEAN, STRING = 1, 2, 3, 4, 7, 9, 10, 11, 12
UINT64, DATE_TIME, TEMPLATE = 8, 13, 19


def varint(number):
    low, rest = number & 0x7F, number >> 7
    return bytes([low | 0x80]) + varint(rest) if rest else bytes([low])


def field(number, value):
    if value is None:
        return b""
    if type(value) is float:
        return varint(number << 3 | 1) + struct.pack("<d", value)
    if type(value) in (int, bool):
        return varint(number << 3) + varint(value)
    body = value.encode() if type(value) is str else value
    return varint(number << 3 | 2) + varint(len(body)) + body


def metric(value=None, name=None, alias=None, datatype=None, at_ms=None, **more):
    """`more` may have `historical`, `transient`, `quality`, `long`, `members` and `definition`."""
    numbers = {float: 13, bool: 14, str: 15, int: 11 if more.get("long") else 10}
    parts = [field(1, name), field(2, alias), field(3, at_ms), field(4, datatype)]
    parts += [field(5, more.get("historical")), field(6, more.get("transient"))]
    if "quality" in more:
        quality = field(1, INT32) + field(3, more["quality"])
        parts.append(field(9, field(1, "Quality") + field(2, quality)))
    if "members" in more:
        members = b"".join(field(2, member) for member in more["members"])
        parts.append(field(18, members + field(5, more.get("definition", False))))
    else:
        parts.append(field(7, True) if value is None else field(numbers[type(value)], value))
    return b"".join(parts)


def payload(at_ms, seq, *metrics, uuid=None, body=None):
    listed = b"".join(field(2, one) for one in metrics)
    return field(1, at_ms) + listed + field(3, seq) + field(4, uuid) + field(5, body)


class EdgeNode:
    """Appends the records of the node `plant/edge`, each keyed by its topic."""

    def __init__(self, start_ms=1_700_000_000_000, key=None):
        self.records, self.now_ms, self.seq, self._key = [], start_ms, -1, key

    def send(self, kind, *metrics, device="pump", after_ms=10_000):
        self.now_ms += after_ms
        self.seq = self.seq if kind == "NDEATH" else 0 if kind == "NBIRTH" else (self.seq + 1) % 256
        topic = f"spBv1.0/plant/{kind}/edge" + f"/{device}" * kind.startswith("D")
        value = payload(self.now_ms, None if kind == "NDEATH" else self.seq, *metrics)
        self.records.append((len(self.records), self.now_ms, self._key or topic.encode(), value))

    def be_born(self, session, *metrics):
        rebirth = metric(False, "Node Control/Rebirth", datatype=BOOLEAN)
        self.send("NBIRTH", self._session(session), rebirth, *metrics)

    def die(self, session):
        self.send("NDEATH", self._session(session), after_ms=100)

    def _session(self, number):
        return metric(number, "bdSeq", datatype=INT64, long=True)
