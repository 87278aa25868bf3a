"""What each known shape's specification allows, beyond its most ordinary message."""

import json
import math
import random
from contextlib import suppress

import pytest

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.times import NO_OWN_TIME_MS
from tests.service.test_shapes import (
    BAD,
    CHIRPSTACK,
    DEVICE,
    FREEZER,
    ISO,
    KAFKA_MS,
    MS,
    PROMETHEUS,
    UPLINK,
    S,
    attributes,
    collectd,
    mangled,
    read,
)

UNCERTAIN = 0x4000_0000


def otlp(*points, resource=()):
    metrics = [{"name": "m", "gauge": {"dataPoints": points}}]
    group = {"resource": {"attributes": resource}, "scopeMetrics": [{"metrics": metrics}]}
    return {"resourceMetrics": [group]}


def point(value, key="a"):
    return {"asDouble": 1, "attributes": [{"key": key, "value": value}]}


def array(*values):
    return {"arrayValue": {"values": [{"stringValue": value} for value in values]}}


def kvlist(**values):
    return {"kvlistValue": {"values": attributes(values)}}


def streams(document):
    return [stream for stream, _, _ in read(document)]


def test_otlp_series_that_differ_by_an_attribute_of_any_type_are_different_streams():
    values = [
        *(array("x"), array("x", "y"), array("y", "x"), array("x y")),
        *(array("x" * 600), array("x" * 601)),
        *(kvlist(x="1"), kvlist(x="2"), kvlist(y="1")),
        *({"arrayValue": {"values": [inner]}} for inner in (array("x"), kvlist(x="1"))),
        *({"bytesValue": "AQ=="}, {"bytesValue": "Ag=="}, {"boolValue": False}, {}),
    ]
    found = streams(otlp(*map(point, values)))
    assert len(set(found)) == len(values)
    assert found[1] == 'm,a=["x" "y"]'


@pytest.mark.parametrize(
    "values",
    [
        [kvlist(x="1", y="2"), kvlist(y="2", x="1")],
        [{"arrayValue": {"values": [{"intValue": seven}]}} for seven in (7, "7")],
        [array(), {"arrayValue": {}}],
    ],
)
def test_an_otlp_attribute_names_one_stream_however_it_is_written(values):
    one, other = streams(otlp(*map(point, values)))
    assert one == other


def test_what_only_describes_an_otlp_resource_is_not_in_the_id():
    lists = [{"key": key, "value": array("x")} for key in ("host.ip", "container.image.tags", "z")]
    resource = lists + attributes({"os.type": "linux", "container.name": "c"})
    assert streams(otlp({"asInt": 1}, resource=resource)) == ['m,container.name=c,z=["x"]']


def test_every_attribute_of_an_otlp_point_is_in_the_id():
    points = [point({"stringValue": name}, "os.type") for name in ("linux", "zos")]
    assert streams(otlp(*points)) == ["m,os.type=linux", "m,os.type=zos"]


@pytest.mark.parametrize("unset", [0, "0"])
def test_an_otlp_time_of_zero_is_no_time(unset):
    points = [{"asInt": "0", "timeUnixNano": unset}, {"asDouble": "NaN"}]
    assert read(otlp(*points)) == [("m", KAFKA_MS, {"value": 0})]


def data_set(**payload):
    return {"DataSetWriterId": 1, "Payload": payload}


TYPE_ID = {"Id": 3001, "Namespace": 2}
DECIMAL = {"Scale": 2, "Value": "-1250"}
OPC_UA_FIELDS = {
    "1.04 bad variant": ({"Type": 19, "Body": BAD}, {}),
    "1.05 bad variant": ({"UaType": 19, "Value": {"Code": BAD}}, {}),
    "bad raw data": ({"Code": BAD, "Symbol": "Bad"}, {}),
    "uncertain variant": (
        {"Type": 23, "Body": {"Value": {"Type": 11, "Body": 3}, "Status": UNCERTAIN}},
        {},
    ),
    "good status": ({"Type": 19, "Body": 0}, {"f": 0}),
    "good subcode": ({"UaType": 11, "Value": 3, "Status": {"Code": 0x0096_0000}}, {"f": 3}),
    "compact null": ({"UaType": 12}, {}),
    "verbose null": ({"UaType": 12, "Value": None}, {}),
    "infinity": ({"UaType": 11, "Value": "-Infinity"}, {}),
    "int64": ({"UaType": 8, "Value": "-7"}, {"f": -7}),
    "matrix": ({"UaType": 6, "Value": [4, 5], "Dimensions": [1, 2]}, {"f.0": 4, "f.1": 5}),
    "decimal": (DECIMAL, {"f": -12.5}),
    "1.04 decimal": ({"Type": 22, "Body": {"TypeId": {"Id": 50}, "Body": DECIMAL}}, {"f": -12.5}),
    "1.05 decimal": ({"UaType": 22, "Value": {"UaTypeId": "i=50"} | DECIMAL}, {"f": -12.5}),
    "1.04 structure": (
        {"Type": 22, "Body": {"TypeId": TYPE_ID, "Body": {"x": 4}}},
        {"f.Body.x": 4},
    ),
    "1.05 structure": ({"UaType": 22, "Value": {"UaTypeId": "ns=2;i=3001", "x": 4}}, {"f.x": 4}),
    "structure with a status": ({"Status": 2, "x": 4}, {"f.Status": 2, "f.x": 4}),
    "publisher's own fields": ({"Value": 3, "Handle": 9}, {"f": 3}),
    "bad, with publisher's own fields": ({"StatusCode": BAD, "Node": "f"}, {}),
}


@pytest.mark.parametrize("case", OPC_UA_FIELDS)
def test_an_opc_ua_field_gives_its_value_and_nothing_of_its_wrappers(case):
    field, channels = OPC_UA_FIELDS[case]
    assert read(data_set(a=1, f=field)) == [("k/1", KAFKA_MS, {"a": 1} | channels)]


def state_changed(data, new_state, **more):
    change = {"entity_id": "sensor.f", "old_state": FREEZER | {"state": "-9"}}
    return {"event_type": "state_changed", data: change | {"new_state": new_state}, **more}


KEEP_ALIVE = {"DataSetWriterId": "2", "SequenceNumber": 8, "MetaDataVersion": {"MajorVersion": 5}}
CHIRPSTACK_3 = {"applicationID": "1", "devEUI": "AAAAAAAAAQE="}
INTEGRATION = {"integrationName": "geo", "eventType": "fix"}
FROZEN = [("sensor.f", MS, {"state": -18, "attributes.a": 1})]
MESSAGES = {
    "opc ua, with no source time": (
        data_set(f={"Value": 1, "SourceTimestamp": "0001-01-01T00:00:00Z", "ServerTimestamp": ISO}),
        [("k/1", MS, {"f": 1})],
    ),
    "opc ua writer with only a name": (
        {"PublisherId": "p", "DataSetWriterName": "w", "Payload": {"f": 1}},
        [("p/w", KAFKA_MS, {"f": 1})],
    ),
    "opc ua 1.04 keep-alive": (KEEP_ALIVE, []),
    "opc ua list with a keep-alive": ([data_set(f=1), KEEP_ALIVE], [("k/1", KAFKA_MS, {"f": 1})]),
    "plain, with a writer's id": (
        {"DataSetWriterId": "w", "f": 1},
        [("k", KAFKA_MS, {"f": 1})],
    ),
    "senml that opens with bases": (
        [{"bt": S, "bv": 10}, {"n": "a", "v": 1}, {"n": "b", "t": 0.5, "v": 2}],
        [("k/a", MS, {"a": 11}), ("k/b", MS + 500, {"b": 12})],
    ),
    "plain, with fields like senml's bases": (
        [{"bv": 3, "n": "hall", "temp": 4}],
        [("k", KAFKA_MS, {"bv": 3, "temp": 4})],
    ),
    "senml with two units under one name": (
        [{"n": "d", "u": "Cel", "t": S, "v": 4}, {"n": "d", "u": "Pa", "t": S, "v": 990}],
        [("k/d/Cel", MS, {"d/Cel": 4}), ("k/d/Pa", MS, {"d/Pa": 990})],
    ),
    "senml that gives its unit once": (
        [{"bn": "d", "bt": S, "u": "Cel", "v": 4}, {"t": 1, "v": 5}],
        [("k/d", MS, {"d": 4}), ("k/d", MS + 1_000, {"d": 5})],
    ),
    "senml with a value and a sum under one name": (
        [{"bn": "d", "bt": S, "bs": 900, "v": 4}, {"s": 5}],
        [("k/d", MS, {"d": 4}), ("k/d/sum", MS, {"d/sum": 905})],
    ),
    "senml with an extension, data and a boolean": (
        [{"bn": "d:", "n": "a", "v": 1, "rank": 7}, {"n": "b", "vd": "1234"}, {"vb": True}],
        [("k/d:a", KAFKA_MS, {"d:a": 1}), ("k/d:", KAFKA_MS, {"d:": 1})],
    ),
    "kepware with text, and a tag twice": (
        {
            "timestamp": MS + 9,
            "values": [
                {"id": "a", "v": "1.5", "q": True, "t": MS},
                {"id": "job", "v": "rinse", "q": True, "t": MS},
                {"id": "a", "v": 2, "q": True, "t": MS + 1},
            ],
        },
        [("k/a", MS, {"a": 1.5}), ("k/a", MS + 1, {"a": 2})],
    ),
    "collectd with no rate yet, and with meta": (
        [collectd("a", rx=None), collectd("b", rx=2) | {"time": S + 0.25, "meta": {"hops": 1}}],
        [("h/if/b/octets/", MS + 250, {"rx": 2})],
    ),
    "collectd notification": (
        [
            {
                "labels": {"alertname": "collectd_cpu", "cpu": "3", "service": "collectd"},
                "annotations": {"severity": "WARNING", "CurrentValue": "97"},
                "startsAt": ISO,
            }
        ],
        [],
    ),
    "prometheus infinity": (PROMETHEUS | {"value": "+Inf"}, []),
    "things stack in nanoseconds": (
        DEVICE
        | {"received_at": "2023-11-14T22:13:20.250000000Z"}
        | {"uplink_message": UPLINK | {"decoded_payload": {"t": 4, "ts": 5}}},
        [("a/d", MS + 250, {"t": 4})],
    ),
    "things stack with no payload": (DEVICE | {"uplink_message": {"f_cnt": 6}}, []),
    "things stack downlink": (DEVICE | {"downlink_sent": {"decoded_payload": {"t": 9}}}, []),
    "things stack normalized copy": (
        DEVICE | {"uplink_normalized": UPLINK | {"normalized_payload": {"t": 4}}},
        [],
    ),
    "chirpstack status": ({"deviceInfo": CHIRPSTACK["deviceInfo"], "batteryLevel": 80}, []),
    "chirpstack integration": (CHIRPSTACK | INTEGRATION, []),
    "chirpstack 3 integration": (CHIRPSTACK_3 | INTEGRATION | {"objectJSON": '{"t": 9}'}, []),
    "chirpstack 3 with no payload": (CHIRPSTACK_3 | {"data": None, "objectJSON": ""}, []),
    "home assistant event": (state_changed("data", FREEZER, time_fired=ISO), FROZEN),
    "home assistant event over mqtt": (state_changed("event_data", FREEZER), FROZEN),
    "home assistant entity removed": (state_changed("data", None, time_fired=ISO), []),
    "home assistant entity lost": (state_changed("event_data", FREEZER | {"state": "unknown"}), []),
}


@pytest.mark.parametrize("case", MESSAGES)
def test_a_message_is_read_as_its_specification_means_it(case):
    document, expected = MESSAGES[case]
    assert read(document) == expected


@pytest.mark.parametrize("case", [case for case in MESSAGES if not case.startswith("plain")])
def test_many_alike_are_not_taken_for_plain_json(case):
    value, decoder = json.dumps(MESSAGES[case][0]).encode(), Decoder(DecodingSettings())
    decoded = decoder.decode_all([(n, KAFKA_MS, b"k", value) for n in range(40)])
    assert decoded.blocks == []
    assert decoded.singles.get(39, []) == decoder.decode(b"k", value, NO_OWN_TIME_MS)


def test_plain_events_are_still_read_the_quick_way():
    value = b'{"event_type": "reading", "event_data": {"temp": 4.5}}'
    records = [(n, KAFKA_MS, b"k", value) for n in range(40)]
    (block,) = Decoder(DecodingSettings()).decode_all(records).blocks
    assert block.names == ("event_data.temp",)


def test_a_senml_extension_that_must_be_understood_is_rejected():
    with pytest.raises(Rejected, match="'gain_'") as raised:
        read([{"bn": "d", "v": 1, "gain_": 10}])
    assert raised.value.cause == "malformed"


def test_mangled_messages_give_finite_readings_or_a_reject():
    fields = {case: field for case, (field, _) in OPC_UA_FIELDS.items()}
    labelled = otlp(point(array("x", "y")), point(kvlist(x="1")))
    documents = [labelled, data_set(**fields), *(document for document, _ in MESSAGES.values())]
    chance, decoder, numbers = random.Random(0), Decoder(DecodingSettings()), []
    for document in documents * 200:
        with suppress(Rejected):
            readings = decoder.decode(b"k", json.dumps(mangled(document, chance)).encode(), 0)
            numbers += [n for _, time_ms, _, values in readings for n in (time_ms, *values)]
    assert len(numbers) > 1_000
    assert all(map(math.isfinite, numbers))
