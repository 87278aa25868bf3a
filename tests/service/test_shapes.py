"""Messages of named items: the known shapes, and those that settings describe."""

import json
import math
import random

import pytest

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.readings import MAX_NAME_LENGTH
from okaff_service.pipeline import PartitionProcessor
from tests.service.processing import config_from
from tests.support.readings import ORIGIN

KAFKA_MS = 1_600_000_000_000
S, MS, ISO = 1_700_000_000, 1_700_000_000_000, "2023-11-14T22:13:20Z"
BAD = 0x8000_0000
BY_METRIC = {"item_name": "metric"}


def read(document, key=b"k", **settings):
    decoder = Decoder(DecodingSettings(**settings))
    readings = decoder.decode(key, json.dumps(document).encode(), KAFKA_MS)
    return [(s, at, dict(zip(names, values, strict=True))) for s, at, names, values in readings]


def named(**values):
    return [{"name": name, "value": value} for name, value in values.items()]


def attributes(values):
    return [{"key": key, "value": {"stringValue": value}} for key, value in values.items()]


def collectd(instance, **values):
    source = {"host": "h", "plugin": "if", "plugin_instance": instance, "type": "octets"}
    fields = {"dsnames": [*values], "values": [*values.values()], "time": S, "interval": 10}
    return source | fields | {"type_instance": ""}


KEPWARE = {
    "timestamp": MS + 9,
    "values": [
        {"id": "L.Flow", "v": 31, "q": True, "t": MS + 2},
        {"id": "L.Temp", "v": 0, "q": False, "t": MS},
        {"id": "L.Speed", "v": 9, "q": True, "t": MS + 1},
    ],
}
OPC_UA = {
    "MessageType": "ua-data",
    "PublisherId": "hall",
    "Messages": [
        {
            "DataSetWriterId": 1,
            "SequenceNumber": 7,
            "Timestamp": ISO,
            "Payload": {
                "raw": 1,
                "Status": BAD,
                "variant": {"Type": 11, "Body": 2},
                "both": {"Value": {"Type": 11, "Body": 3}},
                "structure": {"x": 4},
                "bad": {"Value": 5, "Status": {"Code": BAD, "Symbol": "Bad"}},
                "lost": {"StatusCode": BAD},
            },
        },
        {"DataSetWriterId": 2, "Payload": {"raw": {"Value": 6, "SourceTimestamp": ISO}}},
        {"DataSetWriterId": 3, "Status": BAD, "Payload": {"raw": 7}},
        {"DataSetWriterId": 4, "MessageType": "ua-keepalive"},
    ],
}
PROMETHEUS = {
    "labels": {"__name__": "up", "cpu": "0"},
    "name": "up",
    "timestamp": ISO,
    "value": "1",
}
POINTS = [
    {"asInt": "3", "timeUnixNano": f"{S}000000000", "attributes": attributes({"cpu": "0"})},
    {"asDouble": 0, "flags": 1},
]
METRICS = [
    {"name": "busy", "sum": {"aggregationTemporality": 1, "dataPoints": POINTS}},
    {"name": "wait", "histogram": {"dataPoints": [{"count": "4", "sum": 2}]}},
]
RESOURCE = {"attributes": attributes({"host.name": "h", "telemetry.sdk.version": "1"})}
OTLP = {"resourceMetrics": [{"resource": RESOURCE, "scopeMetrics": [{"metrics": METRICS}]}]}
DEVICE = {"end_device_ids": {"device_id": "d", "application_ids": {"application_id": "a"}}}
UPLINK = {"f_cnt": 5, "frm_payload": "AZIC", "rx_metadata": [{"rssi": -70}]}
THINGS = DEVICE | {"received_at": ISO, "uplink_message": UPLINK | {"decoded_payload": {"t": 4}}}
CHIRPSTACK = {
    "deviceInfo": {"tenantId": "t", "devEui": "0101"},
    "time": ISO,
    "fCnt": 5,
    "object": {"t": 4, "time": 12},
}
FREEZER = {"entity_id": "sensor.f", "state": "-18", "attributes": {"a": 1}, "last_updated": ISO}
SENML = [
    {"bn": "d:", "bt": S, "bv": 10, "n": "a", "t": 2, "v": 1},
    {"n": "a", "v": 2},
    {"n": "label", "vs": "hall"},
    {"bn": "e:", "n": "b", "t": 3, "s": 7},
]
SHAPES = {
    "list": (
        {"ts": S, "battery": 3, "data": {"tags": named(b=2, a=1, c=None)}},
        [("k", MS, {"a": 1, "b": 2, "battery": 3})],
    ),
    "bare list": (named(a=1) + named(a=2), [("k", KAFKA_MS, {"a": 1, "a#2": 2})]),
    "dated list": (
        {"ts": S, "battery": 3, "m": [{"tag": "a", "v": 1, "t": S + 1}]},
        [("k/a", MS + 1_000, {"a": 1}), ("k", MS, {"battery": 3})],
    ),
    "kepware": (
        KEPWARE,
        [("k/L.Flow", MS + 2, {"L.Flow": 31}), ("k/L.Speed", MS + 1, {"L.Speed": 9})],
    ),
    "opc ua": (
        OPC_UA,
        [
            ("hall/1", MS, {"raw": 1, "Status": BAD, "variant": 2, "both": 3, "structure.x": 4}),
            ("hall/2", MS, {"raw": 6}),
        ],
    ),
    "opc ua, dated by its fields": (
        {
            "DataSetWriterId": 1,
            "Payload": {
                "unset": {"Value": 1, "SourceTimestamp": "0001-01-01T00:00:00Z"},
                "steady": {"Value": 2, "SourceTimestamp": "2020-01-01T00:00:00Z"},
                "fresh": {"Value": 3, "SourceTimestamp": ISO},
                "bad": {"Value": 0, "StatusCode": {"Symbol": "BadNoCommunication"}},
            },
        },
        [("k/1", MS, {"unset": 1, "steady": 2, "fresh": 3})],
    ),
    "a tag that ends like a time": (
        {"values": [{"id": "Press.Cycle.Time", "v": 5, "q": True, "t": MS}]},
        [("k/Press.Cycle.Time", MS, {"Press.Cycle.Time": 5})],
    ),
    "capitals": (
        {"Tags": [{"TagName": "a", "Value": 1, "TimeStamp": ISO}]},
        [("k/a", MS, {"a": 1})],
    ),
    "senml by unit": (
        [{"bn": "d", "bt": S, "bu": "%RH", "v": 20}, {"u": "lon", "v": 24}],
        [("k/d", MS, {"d": 20}), ("k/d/lon", MS, {"d/lon": 24})],
    ),
    "opc ua data set": (OPC_UA["Messages"][1], [("k/2", MS, {"raw": 6})]),
    "collectd": (
        [collectd("", rx=1, tx=None), collectd("eth0", rx=2, tx=3)],
        [("h/if//octets/", MS, {"rx": 1}), ("h/if/eth0/octets/", MS, {"rx": 2, "tx": 3})],
    ),
    "prometheus": (PROMETHEUS, [("up,cpu=0", MS, {"value": 1})]),
    "otlp": (OTLP, [("busy,cpu=0,host.name=h", MS, {"value": 3})]),
    "things stack": (THINGS, [("a/d", MS, {"t": 4})]),
    "chirpstack": (CHIRPSTACK, [("0101", MS, {"t": 4})]),
    "padded and missing names": (
        {"ts": S, "m": [{"value": 1}, {"name": "t \0", "value": 2}]},
        [("k", MS, {"t": 2})],
    ),
    "chirpstack 3": (
        {
            "applicationID": "1",
            "devEUI": "AAAAAAAAAQE=",
            "fCnt": 7,
            "publishedAt": ISO,
            "objectJSON": '{"t": 4}',
        },
        [("0000000000000101", MS, {"t": 4})],
    ),
    "chirpstack 3, older": (
        {"applicationID": "1", "devEUI": "0101", "rxInfo": [{"rssi": -9}], "object": {"t": 4}},
        [("0101", KAFKA_MS, {"t": 4})],
    ),
    "home assistant": (FREEZER, [("sensor.f", MS, {"state": -18, "attributes.a": 1})]),
    "senml": (
        SENML,
        [
            ("k/d:a", MS, {"d:a": 12}),
            ("k/d:a", MS + 2_000, {"d:a": 11}),
            ("k/e:b", MS + 3_000, {"e:b": 7}),
        ],
    ),
    "relative senml": (
        [{"n": "a", "v": 2}, {"n": "a", "t": -5, "v": 1}],
        [("k/a", KAFKA_MS, {"a": 1}), ("k/a", KAFKA_MS, {"a": 2})],
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_known_shape_is_read_by_name(shape):
    document, expected = SHAPES[shape]
    assert read(document) == expected


@pytest.mark.parametrize(
    "document",
    [
        FREEZER | {"state": "unavailable"},
        PROMETHEUS | {"value": "NaN"},
        {"values": KEPWARE["values"][1:2]},
        {"ts": S, "m": [{"name": "a", "value": 1, "q": False}]},
        DEVICE | {"join_accept": {"session_key_id": "7"}},
        {"MessageType": "ua-metadata", "DataSetWriterId": 1},
    ],
)
def test_absent_items_and_status_messages_are_skipped(document):
    assert read(document) == []


@pytest.mark.parametrize("field", ["metric", "metric_name", "tagName", "measurement"])
def test_a_message_of_one_metric_is_named_by_it(field):
    one, later = {field: "temp", "value": 21.5}, {field: "temp", "value": 22, "ts": S + 1}
    assert read(one) == read([one]) == [("k/temp", KAFKA_MS, {"temp": 21.5})]
    assert read([one | {"ts": S}, later]) == [
        ("k/temp", MS, {"temp": 21.5}),
        ("k/temp", MS + 1_000, {"temp": 22}),
    ]


def test_item_name_gives_each_metric_of_a_key_its_own_stream():
    a = {"meta": {"ts": S}, "metric": "a", "value": 1, "quality": 192}
    assert read(a, item_name="metric") == [("k/a", MS, {"a": 1})]
    assert read(a | {"quality": "Bad_NotConnected"}, item_name="metric") == []
    batch = [{"ts": S, "metric": name, "value": 1} for name in "ab"]
    assert read(batch, item_name="metric") == [("k/a", MS, {"a": 1}), ("k/b", MS, {"b": 1})]


def test_settings_describe_any_other_shape():
    rows = [{"p": 7, "r": {"x": 1}, "at": S, "ok": 192}, {"p": 8, "r": {"x": 2}, "at": S, "ok": 0}]
    fields = {"item_name": "p", "item_value": "r.x", "item_time": "at", "item_quality": "ok"}
    document = {"units": [{"unit": "u1", "rows": rows}]}
    assert read(
        document, None, items="units.rows", id_field="unit", good_quality="192", **fields
    ) == [("u1/7", MS, {"7": 1})]
    tags = {"ts": S, "tags": {"a": {"v": 1, "q": True}, "b": {"v": 2, "q": False}, "c": 3}}
    assert read(tags, items="tags.*") == [("k", MS, {"a": 1, "c": 3})]
    assert read({"name": "a", "value": 1}, item_name="name") == [("k/a", KAFKA_MS, {"a": 1})]


def test_each_device_of_a_message_has_its_time_and_none_has_the_gateways_numbers():
    items = [{"device": device, "name": "a", "value": 1} for device in "xy"]
    document = {"head": {"ts": S}, "battery": 3, "m": items}
    assert read(document, id_field="device") == [
        ("x", MS, {"a": 1}),
        ("y", MS, {"a": 1}),
        ("k", MS, {"battery": 3}),
    ]


def test_items_with_no_value_field_are_readings():
    devices = [{"no": 1, "t": 4, "q": 5}, {"no": 2, "t": 6, "ts": S + 1}]
    assert read({"ts": S, "devices": devices}, None, items="devices", id_field="no") == [
        ("1", MS, {"q": 5, "t": 4}),
        ("2", MS + 1_000, {"t": 6}),
    ]
    rows = [{"at": S + n, "x": n, "ok": n < 2} for n in range(3)]
    assert read({"rows": rows}, items="rows", item_time="at", item_quality="ok") == [
        ("k", MS, {"x": 0}),
        ("k", MS + 1_000, {"x": 1}),
    ]


def test_the_nested_fields_of_one_metric_are_not_channels_too():
    document = {"node": "a", "data": {"x": 1, "at": S}}
    fields = {"item_name": "node", "item_value": "data.x", "item_time": "data.at"}
    assert read(document, **fields) == [("k/a", MS, {"a": 1})]


def test_a_row_dates_the_items_in_it():
    rows = [{"ts": S + n, "tags": named(a=n)} for n in range(2)]
    assert read({"ts": S + 9, "battery": 3, "rows": rows}, items="rows.tags") == [
        ("k", MS, {"a": 0}),
        ("k", MS + 1_000, {"a": 1, "battery": 3}),
    ]
    assert read({"ts": S, "run": {"time": 5, "tags": named(a=1)}}) == [("k", MS, {"a": 1})]


@pytest.mark.parametrize("name", [{}, {"metric": "a"}])
@pytest.mark.parametrize("settings", [{"item_quality": "quality"}, {"good_quality": "ok"}])
def test_a_setting_of_quality_holds_for_a_plain_message(name, settings):
    documents = [name | {"value": n, "quality": "Bad" if n == 7 else "OK"} for n in range(40)]
    records = [(n, KAFKA_MS, b"k", json.dumps(one).encode()) for n, one in enumerate(documents)]
    assert Decoder(DecodingSettings(**settings)).decode_all(records).skipped == [7]
    stream, channel = ("k/a", "a") if name else ("k", "value")
    assert read(documents[1], **settings) == [(stream, KAFKA_MS, {channel: 1})]


def test_an_entity_in_error_is_not_absent():
    ((_, _, channels),) = read(FREEZER | {"state": "error"}, states="state")
    assert "state" in channels


def test_the_settings_of_fields_hold_for_items():
    one = {"device": "d", "metric": "a", "value": 1, "at": S}
    assert read(
        one, item_name="metric", id_field="device", time_field="at", split_channels=True
    ) == [("d/a", MS, {"a": 1})]
    assert read({"metric": "a", "value": 1}, item_name="metric", exclude="a") == []
    assert read({"m": named(a=1, b=2)}, include="b") == [("k", KAFKA_MS, {"b": 2})]
    assert [stream for stream, _, _ in read(OPC_UA, id_field="PublisherId")] == ["hall/1", "hall/2"]
    assert [stream for stream, _, _ in read(KEPWARE, None)] == ["L.Flow", "L.Speed"]


@pytest.mark.parametrize(
    ("document", "options"),
    [
        ({"name": "Boiler", "value": 1}, {"key": b"Boiler"}),
        ({"metric": "temp", "value": 1}, BY_METRIC | {"key": b"d1/temp"}),
        ({"metric": "temp", "value": 1}, BY_METRIC | {"key": b'{"metric": "temp", "unit": 1}'}),
        ({"metric": "temp", "value": 1}, BY_METRIC | {"include": "value"}),
        ({"device": "d", "metric": "temp", "value": 1}, BY_METRIC | {"id_field": "device,metric"}),
        ([{"ts": 1, "name": "k", "value": 1}, {"ts": 2, "name": "k", "value": 2}], {}),
        ([{"id": "p1", "name": "p1", "value": 1}], {"id_field": "id"}),
        ([{"t": 1, "v": 1}], {}),
        ({"axes": [{"speed": 1}]}, {}),
        ({"m": named(a=1)}, {"include": "m.0.value"}),
        ({"MessageType": "ua-data", "Messages": [{"a": 1}]}, {}),
        (THINGS, {"include": "uplink_message.decoded_payload"}),
        (CHIRPSTACK, {"include": "object.*"}),
        (PROMETHEUS, {"id_field": "name,labels.cpu"}),
    ],
)
def test_what_is_right_as_plain_json_is_read_so(document, options):
    plain = options | {"message_format": "json", "item_name": None}
    assert read(document, **options) == read(document, **plain) != []


def test_with_no_key_an_id_may_have_empty_parts_or_be_all_the_labels():
    document = {"a": "x", "b": "", "labels": {"z": "p", "y": "q"}, "value": 1}
    assert read(document, None, id_field="a,b")[0][0] == "x/"
    assert read(document, None, id_field="labels")[0][0] == "y=q,z=p"


@pytest.mark.parametrize(
    ("document", "options", "cause", "words"),
    [
        (DEVICE | {"uplink_message": UPLINK}, {}, "no_channels", "decoded_payload"),
        ({"metric": "a", "value": "high"}, BY_METRIC, "no_channels", "finite number"),
        ({"metric": "a", "value": 1}, BY_METRIC | {"key": None}, "no_stream_id", "id_field"),
        ({"m": named(a=1)}, {"items": "m", "item_value": "valu"}, "no_channels", "'valu'"),
        ({"m": [{"value": 1}]}, {"items": "m"}, "malformed", "'name'"),
        (collectd("", a=1) | {"values": [1, 2]}, {}, "malformed", "'dsnames'"),
        ({"m": named(a=1, b=2)}, {"max_channels": 1}, "too_many_channels", "max_channels"),
        ([{"bn": "n" * 600, "v": 1}], {}, "name_too_long", "512"),
        (PROMETHEUS | {"labels": {"__name__": "a", "b": "c" * 5_000}}, {}, "name_too_long", "4096"),
        ({"m": named(a=json.loads("[" * 20 + "1" + "]" * 20))}, {}, "too_deep", "16"),
        (FREEZER | {"at": "noon"}, {"time_field": "at"}, "bad_time", "noon"),
    ],
)
def test_a_reject_names_its_cause(document, options, cause, words):
    with pytest.raises(Rejected, match=words) as raised:
        read(document, **options)
    assert raised.value.cause == cause


ODD = [
    None,
    True,
    0,
    -1.5,
    1e308,
    10**400,
    math.nan,
    "",
    "7",
    "x" * 600,
    [],
    {},
    [{}],
    [[1]],
    {"a": 1},
]


def mangled(node, chance):
    if chance.random() < 0.06:
        return chance.choice(ODD)
    if type(node) is dict:
        return {name: mangled(v, chance) for name, v in node.items() if chance.random() > 0.04}
    return [mangled(item, chance) for item in node] if type(node) is list else node


@pytest.mark.parametrize("settings", [{}, {"items": "values", "id_field": "host"}], ids=str)
def test_mangled_shapes_give_sound_readings_or_a_reject(settings):
    chance, decoder, outcomes = random.Random(0), Decoder(DecodingSettings(**settings)), set()
    for document, _ in [*SHAPES.values()] * 200:
        value = json.dumps(mangled(document, chance)).encode()
        try:
            readings = decoder.decode(chance.choice([b"k", b"k", None]), value, KAFKA_MS)
        except Rejected as rejected:
            outcomes.add(rejected.cause)
            continue
        for stream, time_ms, names, values in readings:
            outcomes.add("read")
            assert all(0 < len(name) <= MAX_NAME_LENGTH for name in (stream, *names))
            assert list(names) == sorted(set(names)) != []
            assert all(map(math.isfinite, [time_ms, *values]))
    assert outcomes >= {"read", "malformed", "name_too_long", "no_channels", "no_stream_id"}


def test_a_fault_in_a_list_that_changes_its_order_is_told_by_name():
    chance, records = random.Random(0), []
    for offset in range(400):
        flow = chance.gauss(32 if offset < 300 else 22)
        items = chance.sample(named(flow=flow, rpm=chance.gauss(1_450), temp=chance.gauss(60)), 3)
        value = json.dumps({"ts": S + offset, "metrics": items[: chance.choice([2, 3, 3])]})
        records.append((offset, KAFKA_MS, b"k", value.encode()))
    (alarm,) = PartitionProcessor(ORIGIN, config_from()).process(records).events
    assert alarm.summary.startswith("flow fell")


def test_otlp_series_of_different_scopes_are_different_streams():
    path = "github.com/open-telemetry/opentelemetry-collector-contrib/receiver/{}/scraper"
    scopes = [
        {},
        {"name": "a", "version": "1"},
        {"name": "a", "version": "2"},
        {"name": "a", "attributes": attributes({"cpu": "x"})},
        {"name": path.format("one")},
        {"name": path.format("two")},
    ]
    metric = {"name": "m", "gauge": {"dataPoints": [{"asDouble": 1.5}]}}
    groups = [{"scope": scope, "metrics": [metric]} for scope in scopes]
    message = json.dumps({"resourceMetrics": [{"scopeMetrics": groups}]}).encode()
    *short, one, two = (r[0] for r in Decoder(DecodingSettings()).decode(None, message, 0))
    assert short == ["m", "m,otel.scope=a", "m,otel.scope=a", "m,otel.scope=a,otel.scope.cpu=x"]
    assert one != two
    assert one[:-8] == two[:-8] == "m,otel.scope=scraper~"
