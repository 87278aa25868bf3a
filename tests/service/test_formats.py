import contextlib
import json
import math
import random
import struct

import pytest

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from tests.service.processing import state_of
from tests.support.readings import ORIGIN, as_records

KAFKA_MS = 1_600_000_000_000
INSTANT_MS = 1_700_000_000_000
METRIC = {"name": "pump", "tags": {"id": "p1"}, "fields": {"temp": 21.5}, "timestamp": 1700000000}
ROW = {"id": "p1", "temp": 21.5}


def encoded(value):
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


def read(value, key=b"key", **settings):
    decoder = Decoder(DecodingSettings(**settings))
    readings = decoder.decode(encoded(key), encoded(value), KAFKA_MS)
    return [(s, time, dict(zip(names, v, strict=True))) for s, time, names, v in readings]


@pytest.mark.parametrize(
    "value",
    [
        b"pump,id=p1 temp=21.5 1700000000000000000",
        b'\xef\xbb\xbf# a comment\n\npump,id=p1 temp=2.15e1,ok=true,at="a b,c=1" 1700000000\r\n',
        b'pump,id=p1 temp=21.5,time=3i,note="two\nlines \\" x" 1700000000000\nlog text="x"',
        METRIC,
        {"metrics": [METRIC, {"name": "log", "fields": {"text": "x"}}]},
        {"schema": None, "payload": METRIC | {"timestamp": "2023-11-14T22:13:20Z"}},
    ],
)
def test_line_protocol_and_telegraf_name_the_same_stream(value):
    assert read(value, key=None) == [("pump,id=p1", INSTANT_MS, {"temp": 21.5})]


def test_line_protocol_has_escapes_whole_numbers_and_several_lines():
    lines = rb"my\ pump,z=C:\dir,a\=b=x\,y\ z r\ pm=-1450i,n=7u,t=.5" + b"\n7 v=1"
    metric = {"name": "my pump", "tags": {"a=b": "x,y z", "z": "C:\\dir"}, "fields": {"t": 1}}
    assert read(lines) == [
        (read(metric)[0][0], KAFKA_MS, {"r pm": -1450, "n": 7, "t": 0.5}),
        ("7", KAFKA_MS, {"v": 1}),
    ]


def test_a_tag_can_name_the_stream():
    assert read(b"pump,id=7,site=n temp=1", id_field="site, id") == [("n/7", KAFKA_MS, {"temp": 1})]


@pytest.mark.parametrize(
    "value",
    [
        [{"ts": 1, "a": 5}, {"ts": 2, "a": 6}],
        b'{"ts": 1, "a": 5}\n{"ts": 2, "a": 6}\n',
    ],
)
def test_a_message_may_hold_several_json_readings(value):
    assert read(value) == [("key", 1_000, {"a": 5}), ("key", 2_000, {"a": 6})]


def test_a_list_of_objects_of_one_moment_is_one_reading():
    assert read([{"id": 7, "x": 1}, {"id": 3, "x": 2}])[0][2] == {"values.7.x": 1, "values.3.x": 2}
    by_position = read([{"x": 1}, {"x": 2}], message_format="json")
    assert by_position[0][2] == {"values.0.x": 1, "values.1.x": 2}


@pytest.mark.parametrize(
    ("key", "stream"),
    [
        ({"schema": {"type": "string"}, "payload": "p1"}, "p1"),
        ({"schema": {}, "payload": {"id": 7}}, "7"),
        ({"site": "n", "id": "p1"}, "p1/n"),
        (b'"p1"', "p1"),
        (b"{p1}", "{p1}"),
        (b'\0\0\0\0\x01{"id": "p1"}', "p1"),
        (struct.pack(">i", 200), "200"),
        (struct.pack(">q", 200), "200"),
    ],
)
def test_a_key_is_unwrapped_too(key, stream):
    value = {"schema": {"type": "struct"}, "payload": {"temp": 21.5}}
    assert read(value, key) == [(stream, KAFKA_MS, {"temp": 21.5})]


def test_connects_decimals_are_numbers_and_its_timestamps_are_not_channels():
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    fields = [
        {"field": "fixed", **decimal},
        {"field": "free", "name": "io.debezium.data.VariableScaleDecimal"},
        {"field": "at", "name": "io.debezium.time.MicroTimestamp"},
        {"field": "time", "name": "org.apache.kafka.connect.data.Time"},
    ]
    row = {
        "time": 3_600_000,
        "fixed": "95o=",
        "free": {"scale": 1, "value": "ANc="},
        "at": INSTANT_MS * 1_000,
    }
    value = {
        "schema": {"fields": [{"field": "after", "fields": fields}]},
        "payload": {"op": "u", "after": row},
    }
    assert read(value) == [("key", KAFKA_MS, {"fixed": -21.5, "free": 21.5})]
    assert read(value, time_field="at")[0][1] == INSTANT_MS


@pytest.mark.parametrize("row", [ROW, json.dumps(ROW)])
@pytest.mark.parametrize("operation", "cur")
def test_a_debezium_row_is_read_at_the_time_of_its_change(operation, row):
    source = {"ts_ms": INSTANT_MS, "lsn": 5}
    change = {"before": {"temp": 1}, "after": row, "op": operation, "source": source}
    assert read(change, key=None) == [("p1", INSTANT_MS, {"temp": 21.5})]


@pytest.mark.parametrize(
    "value",
    [
        {"before": ROW, "after": None, "op": "d"},
        {"source": {"lsn": 5}, "op": "t"},
        ROW | {"__deleted": "true"},
        {"schema": None, "payload": None},
    ],
)
def test_deletes_are_skipped(value):
    assert read(value) == []


@pytest.mark.parametrize(
    ("value", "settings", "names"),
    [
        ({"payload": {"a": 1}, "b": 2}, {}, ["b", "payload.a"]),
        ({"op": "c", "a": 1}, {}, ["a"]),
        ({"metrics": [1, 2]}, {}, ["metrics.0", "metrics.1"]),
        ({"name": "x", "fields": {"a": 1}, "b": 2}, {}, ["b", "fields.a"]),
        (METRIC, {"message_format": "json"}, ["fields.temp"]),
    ],
)
def test_what_only_resembles_an_envelope_is_plain_json(value, settings, names):
    assert list(read(value, **settings)[0][2]) == names


def test_a_java_double_needs_its_setting_and_the_reject_says_so():
    value = bytes.fromhex("4035800000000000")
    assert read(value, message_format="java-double") == [("key", KAFKA_MS, {"value": 21.5})]
    with pytest.raises(Rejected, match="java-double"):
        read(value)


def test_a_nested_time_is_found():
    assert read({"meta": {"ts": INSTANT_MS}, "a": 1}) == [("key", INSTANT_MS, {"a": 1})]


def test_5000_channels_are_read():
    assert len(read(list(range(5_000)))[0][2]) == 5_000


@pytest.mark.parametrize(
    ("value", "settings", "cause", "words"),
    [
        (b"# a v=1\na v=", {}, "malformed", "line 2"),
        (b"a v=1 soon", {}, "malformed", "line protocol"),
        (b"a,t= v=1", {}, "malformed", "line protocol"),
        (b'a v="open' + b"\\" * 100_000, {}, "malformed", "line protocol"),
        (b'a v="text",w=nan', {}, "no_channels", "finite"),
        (b"a" * 5_000 + b" v=1", {}, "name_too_long", "4096"),
        (b"a v=1,w=2", {"max_channels": 1}, "too_many_channels", "max_channels is 1"),
        ([1] * 5_001, {"split_channels": True}, "too_many_channels", "max_channels is 5000"),
        ([1] * 300_000, {}, "too_many_channels", "over 25000 fields"),
        (b"123", {"message_format": "java-double"}, "malformed", "8 bytes"),
        (b"\0\0\0\0\x07\x04p1", {}, "no_registry", "set schema_registry_url"),
        (b"\0\0\0\0\x072", {}, "no_registry", "schema 7"),
        (b"\0\0", {}, "malformed", "schema id"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_reject_names_its_cause_and_limit(value, settings, cause, words):
    with pytest.raises(Rejected, match=words) as raised:
        read(value, **settings)
    assert raised.value.cause == cause


SOUND = [
    b'pump,id=p1 temp=21.5,rpm=1450i,s="a\\"b" 1700000000000000000\nfan v=1',
    b'\0\0\0\0\x01{"a": [1, {"b": 2}]}',
    *map(encoded, ({"metrics": [METRIC]}, {"schema": {"fields": []}, "payload": ROW}, [ROW, ROW])),
]
WORDS = (
    *("schema", "payload", "op", "c", "d", "after", "source", "ts_ms", "ts", "id", "metrics"),
    *("name", "tags", "fields", "field", "items", "timestamp", "parameters", "scale", "value"),
    *("org.apache.kafka.connect.data.Decimal", "io.debezium.data.VariableScaleDecimal"),
    *("io.debezium.time.Date", "0001-01-01T00:00+23:00", "", None, True, 1.5, 10**400, math.nan),
)


def document(chance, depth=0):
    """Well-formed JSON made of the envelopes' own words, in the wrong places."""
    if depth > 3 or chance.random() < 0.25 * depth:
        return chance.choice(WORDS)
    if chance.random() < 0.15:
        return [document(chance, depth + 1) for _ in range(chance.randrange(3))]
    shapes = (WORDS[:2], ("op", "after", "source"), ("metrics",), WORDS[11:14], WORDS[11:20:3])
    names = chance.choice([*shapes, chance.sample(WORDS[:20], 3)])
    return {name: document(chance, depth + 1) for name in names}


def arbitrary(chance):
    match chance.randrange(3):
        case 0:
            return chance.randbytes(chance.choice([0, 1, 4, 8, 40]))
        case 1:
            return encoded(document(chance) or 0)
    value = bytearray(chance.choice(SOUND))
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(value))
        value[at : at + chance.randrange(3)] = chance.choices(b'019eiu-.,=:"[]{}\\ \n\0\xff', k=1)
    return bytes(value)


@pytest.mark.parametrize("message_format", ["auto", "json", "influx", "java-double"])
def test_arbitrary_bytes_give_sound_readings_or_a_reject(message_format):
    chance, count = random.Random(0), 0
    decoder = Decoder(DecodingSettings(message_format=message_format, id_field="id"))
    for _ in range(6_000):
        key = arbitrary(chance) if chance.random() < 0.3 else b"key"
        with contextlib.suppress(Rejected):
            for stream, time_ms, names, values in decoder.decode(key, arbitrary(chance), 0):
                assert 0 < len(stream.encode().decode()) <= 512
                assert list(names) == sorted(set(names))
                assert len(names) == len(values) > 0
                assert all(isinstance(x, float) and math.isfinite(x) for x in [time_ms, *values])
                count += 1
    assert count > 50


def test_arbitrary_bytes_never_change_another_streams_state():
    chance = random.Random(1)
    sound = [
        (b"bystander", json.dumps({"ts": n, "a": chance.gauss(n // 300 * 9)}).encode())
        for n in range(400)
    ]
    mixed = []
    for message in sound:
        mixed += [(b"other %d" % len(mixed), arbitrary(chance)) for _ in range(3)] + [message]
    states = []
    for messages in (sound, mixed):
        processor = PartitionProcessor(ORIGIN, PipelineConfig())
        events = processor.process(as_records(messages)).events
        assert all(json.loads(event.model_dump_json()) for event in events)
        states.append(state_of(processor)["banks"])
    assert len(states[1]) > 50
    assert states[0]["bystander"] == states[1]["bystander"]
