"""Readings that are taken as arrays must end exactly as those that are taken one by one."""

import json
import math
import random

import pytest

from okaff_service.ingest import ChannelChoice, Decoder, DecodingSettings, Rejected
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.routing import Router
from tests.service.processing import config_from, in_pieces, state_of
from tests.support.readings import ORIGIN, START_MS, as_records

ODD_FIELDS = [
    *(None, True, "21.5", "1_0", "C", "", "nan", math.nan, -math.inf, -0.0, 1e308, 5e-324),
    *(10**400, 2**53 + 1, 2**64 + 2_049, -(2**63) - 1, [], [1, 2], {}, {"x": 1}, "x" * 600),
    *(10**11 - 1, 10**11, 10**14 - 1, 10**14 + 1, 1_700_000_000_123_456_789, 1e20, "14.11.2023"),
]
ODD_VALUES = [
    *(None, b"", b"null", b"true", b'"7"', b" 1 ", b"\xef\xbb\xbf1", b"\xff", b"1,", b"[1", b"2]"),
    *(b'{"a": 1, "a": 2}', b'{"a": 1}\n{"a": 2}', b"m,id=1 a=1", b'\0\0\0\0\1{"a": 1}', b"1e999"),
    *(b"[" * 300 + b"]" * 300, b"[%s1]" % (b"1," * 1_500), b"\x40\x35\x80\0\0\0\0\0"),
]
ODD_KEYS = [None, b"", b"\xff", b'{"id": 7}', b'"q"', b"{", b"\0\0\0\7", b"\0\0\0\0\1", b"k" * 513]
SHAPES = [
    lambda x: x(),
    lambda x: [x(), x()],
    lambda x: {"value": x()},
    lambda x: {"ts": START_MS + x(), "value": x()},
    lambda x: {"value": x(), "ts": round(START_MS / 1e3 + x()), "unit": "C", "ok": True},
    lambda x: {"ts": START_MS * 10**6 + round(1e9 * x()), "a": str(x()), "b": round(x())},
    lambda x: {"time": "2023-11-14T22:13:20Z", "id": round(x()), "site": "n", "a": x()},
    lambda x: {"id": "p1", "imu": {"x": x(), "y": [x(), {"z": x()}]}, "seq": 1},
    lambda x: dict(sorted({"a.b": x(), "a": {"b": x()}}.items(), reverse=x() > 0)),
    lambda x: [{"ts": 1, "a": x()}, {"ts": round(x()), "a": x()}],
    lambda x: {"schema": {}, "payload": {"a": x()}},
    lambda x: {"name": "m", "fields": {"a": x()}},
    lambda x: {"op": "c", "after": {"a": x()}},
    lambda x: {"metric": "s1" if x() > -2 else "a", "value": x()},
    lambda x: {"d": {"m": [{"name": "a" if x() > 2 else 1, "value": x()}]}},
    lambda x: {"values": [{"id": "a", "v": x(), "q": x() > 0}]},
    lambda x: {"MessageType": "ua-data" if x() > 2 else "other", "a": x()},
    lambda x: {"n" * 513: x()},
    lambda x: {"n" * 512: {"id": 1}, "a": x()},
    *(lambda x, n=n: json.loads("[" * n + str(x()) + "]" * n) for n in (15, 16)),
    *(lambda x, n=n: json.loads('{"a":' * n + str(x()) + "}" * n) for n in (16, 17)),
    lambda x: {"unit": "C"},
    lambda x: {},
]
SETTINGS = [
    *({}, {"message_format": "json"}, {"id_field": "id"}, {"id_field": "site,id"}),
    *({"time_field": "ts"}, {"include": "a,imu.*"}, {"exclude": "value"}, {"max_channels": 1}),
    *({"split_channels": True}, {"max_message_bytes": 45}, {"message_format": "java-double"}),
    {"item_name": "metric"},
]
CHOICES = [("s1", ChannelChoice((), ("a",), False)), ("s2", ChannelChoice((), (), True))]


def messy_records(chance, shapes, count, oddity):
    records = []
    for offset in range(count):
        document = chance.choice(shapes)(chance.gauss)
        if document and type(document) is dict and chance.random() < oddity:
            document[chance.choice([*document, "extra"])] = chance.choice(ODD_FIELDS)
        elif chance.random() < oddity:
            document = chance.choice(ODD_FIELDS)
        key, value = b"s%d" % chance.randrange(4), json.dumps(document).encode()
        key = chance.choice(ODD_KEYS) if chance.random() < oddity else key
        value = chance.choice(ODD_VALUES) if chance.random() < oddity else value
        records.append((offset, START_MS + offset, key, value))
    return records


def alone(decoder, record):
    try:
        return decoder.decode(record[2], record[3], NO_OWN_TIME_MS)
    except Rejected as rejected:
        return rejected.cause, rejected.detail


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.mostly_long
def test_a_batch_decodes_as_its_messages_do_alone(settings):
    chance, in_blocks, total = random.Random(str(settings)), 0, 0
    mixes = [[shape] for shape in SHAPES] * 2 + [chance.sample(SHAPES, 4) for _ in range(12)]
    for shapes, count in [*((mix, 80 * len(mix)) for mix in mixes), (SHAPES[2:5], 4_500)]:
        decoder = Decoder(DecodingSettings(**settings), chance.choice([(), (), CHOICES]))
        records = messy_records(chance, shapes, count, chance.choice([0, 0.01, 0.1]))
        decoded = decoder.decode_all(records)
        found = [row for block in decoded.blocks for row in block.one_by_one()]
        in_blocks, total = in_blocks + len(found), total + count
        found += [*decoded.singles.items(), *((number, []) for number in decoded.skipped)]
        found += [(number, (no.cause, no.detail)) for number, no in decoded.rejects.items()]
        # The text of a float tells -0.0 from 0.0, and 1.0 from 1.
        assert list(map(repr, sorted(found))) == [
            repr((number, alone(decoder, record))) for number, record in enumerate(records)
        ]
        assert all(list(block.records) == sorted(block.records) for block in decoded.blocks)
    if settings.keys().isdisjoint({"split_channels", "include", "exclude", "message_format"}):
        assert in_blocks > total / 10


def changing_fleet(chance, count):
    """Streams that come and go, of two shapes, with clocks and channels that sometimes slip."""
    records = []
    for offset in range(count):
        number = offset // 900 * 3 + chance.randrange(10)
        key = f"s{number}" if chance.random() < 0.98 else f"once {chance.randrange(50)}"
        names = "ab"[: 1 + (number % 2 != (chance.random() < 0.004))]
        fields = {name: 50 * (offset // 500 % 2) + chance.gauss() for name in names}
        fields["ts"] = START_MS + 1_000 * (offset // 8 - chance.randrange(3))
        value = (
            json.dumps(fields).encode() if chance.random() < 0.99 else chance.choice([None, b""])
        )
        at_ms = chance.choice([-1, 2**62]) if chance.random() < 0.05 else START_MS + 1_000 * offset
        records.append((2 * offset, at_ms, key.encode(), value))
    return records


@pytest.mark.parametrize("room", [100, 6])
def test_a_new_stream_is_steady_from_the_batch_after_its_eighth_reading(room, monkeypatch):
    chance, config = random.Random(0), config_from(max_partition_channels=room)
    records = as_records((b"%d" % chance.randrange(8), b"%f" % chance.random()) for _ in range(200))
    plain = PartitionProcessor(ORIGIN, config)
    events = [event for record in records for event in plain.process([record]).events]

    steady, route_steady = [], Router._route_steady

    def counted(router, block):
        steady.extend(block.streams)
        route_steady(router, block)

    monkeypatch.setattr(Router, "_route_steady", counted)
    whole = PartitionProcessor(ORIGIN, config)
    early, view = whole.process(records[:100]).events, whole.view()
    established = {stream for stream in view.ids() if view.count(stream) >= 8}
    assert steady == []
    assert early + whole.process(records[100:]).events == events
    assert state_of(whole) == state_of(plain)
    late = [key.decode() for _, _, key, _ in records[100:]]
    assert steady == [stream for stream in late if stream in established] != []


@pytest.mark.parametrize(("seed", "room"), list(enumerate([*[28] * 6, 1_000, 1_000])))
@pytest.mark.mostly_long
def test_steady_streams_end_as_if_taken_one_by_one(seed, room, monkeypatch):
    records = changing_fleet(random.Random(seed), 4_000)
    tables = [{"match": "s[12]", "burn_in": 12}] if seed % 2 else []
    config = config_from(
        max_partition_channels=room, evict_after_s=700, rule="fixed", burn_in=10, streams=tables
    )
    steady, route_steady = [], Router._route_steady

    def counted(router, block):
        steady.extend(block.streams)
        route_steady(router, block)

    monkeypatch.setattr(Router, "_route_steady", counted)
    processor, events = in_pieces(records, config, seed, sizes=(50, 200))
    assert len(steady) > len(records) / 3

    plain = PartitionProcessor(ORIGIN, config)
    outcomes = [plain.process(records[at : at + 15]) for at in range(0, len(records), 15)]
    assert events == [event for outcome in outcomes for event in outcome.events] != []
    assert state_of(processor) == state_of(plain)

    quick = PartitionProcessor(ORIGIN, config)
    batches = [quick.process(records[at : at + 150]) for at in range(0, len(records), 150)]
    for name in ("readings", "skipped_records", "absent_values", "evicted", "backward_times"):
        ours, theirs = (sum(getattr(one, name) for one in run) for run in (batches, outcomes))
        assert ours == theirs > 0, name
