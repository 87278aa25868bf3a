"""Bridges' envelopes, lists of objects, partly readable messages, and what formats declare."""

import gzip
import json
import random
from base64 import b64encode
from datetime import UTC, datetime

import pytest

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.readings import MAX_BAD_PARTS, MAX_NAME_LENGTH
from okaff_service.pipeline import PartitionProcessor
from tests.service.processing import config_from, in_pieces, state_of
from tests.service.test_blocks import alone
from tests.service.test_shapes import ISO, KAFKA_MS, MS, S, attributes, mangled, named, read
from tests.support.readings import ORIGIN

HUB_DEVICE = {"iothub-connection-device-id": "d", "iothub-enqueuedtime": ISO}
KINESIS = {"partitionKey": "d", "sequenceNumber": "49", "approximateArrivalTimestamp": S}
ENVELOPES = {
    "emqx": lambda p: {"topic": "d", "qos": 1, "publish_received_at": MS, "payload": p},
    "mosquitto": lambda p: {"tst": ISO, "topic": "d", "qos": 0, "payloadlen": 9, "payload": p},
    "iot hub": lambda p: {"deviceId": "d", "enqueuedTime": ISO, "offset": "9", "content": p},
    "iot hub route": lambda p: {"SystemProperties": HUB_DEVICE, "Body": p},
    "event grid": lambda p: {
        "subject": "devices/d",
        "data": {"systemProperties": HUB_DEVICE, "body": p},
    },
    "pub/sub": lambda p: {
        "subscription": "s",
        "message": {
            "messageId": "7",
            "publishTime": ISO,
            "attributes": {"deviceId": "d"},
            "data": p,
        },
    },
    "kinesis": lambda p: KINESIS | {"data": p},
    "lambda": lambda p: {"kinesis": KINESIS | {"data": p}},
    "connect": lambda p: {"schema": {}, "payload": ENVELOPES["iot hub"](p)},
}


def in_base64(document):
    return b64encode(json.dumps(document).encode()).decode()


def watched(documents, step_s=10, **settings):
    records = [
        (n, MS + 1_000 * step_s * n, b"k", json.dumps(one).encode())
        for n, one in enumerate(documents)
    ]
    processor = PartitionProcessor(ORIGIN, config_from(**settings))
    return processor.view(), processor.process(records).events


def alarms(events):
    return [(e.stream, e.channels[0].name, e.channels[0].kind) for e in events]


@pytest.mark.parametrize("form", [dict, json.dumps, in_base64])
@pytest.mark.parametrize("envelope", ENVELOPES)
def test_an_envelope_gives_the_id_and_the_time_and_no_channels(envelope, form):
    document, expected = ENVELOPES[envelope](form({"t": 4})), [("d", MS, {"t": 4})]
    assert read(document) == read(document, None) == read([document]) == expected
    records = [(n, KAFKA_MS, b"k", json.dumps(document).encode()) for n in range(20)]
    assert Decoder(DecodingSettings()).decode_all(records).singles[19] == [("d", MS, ("t",), [4])]


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        ("1234", [("d", MS, {"value": 1234})]),
        (in_base64(21.5), [("d", MS, {"value": 21.5})]),
        ("true", [("d", MS, {"value": 1})]),
        (json.dumps({"ts": S + 1, "t": 4}), [("d", MS + 1_000, {"t": 4})]),
        (in_base64({"m": named(a=1)}), [("d", MS, {"a": 1})]),
        ("pump,id=1 t=4", [("pump,id=1", MS, {"t": 4})]),
        ("", []),
        (None, []),
        (in_base64({"t": 44.5}).rstrip("="), [("d", MS, {"t": 44.5})]),
        (b64encode(gzip.compress(b'{"t": 4}', mtime=0)).decode(), [("d", MS, {"t": 4})]),
        (b64encode(b"pump,id=1 t=4.5").decode(), [("pump,id=1", MS, {"t": 4.5})]),
    ],
)
def test_a_payload_is_read_as_any_message_is(payload, expected):
    assert read(ENVELOPES["emqx"](payload)) == expected


@pytest.mark.parametrize(
    "word", ["OPEN", "ON", "OFF", "RUN1", "Disconnected", "CONNECTED_OK", "EmergencyStopped"]
)
def test_a_word_is_a_state_and_no_base64(word):
    value = json.dumps(ENVELOPES["emqx"](word)).encode()
    ((*_, (state,)),) = Decoder(DecodingSettings(states="value")).decode(b"k", value, 0)
    assert state.name == word


def test_connect_may_make_text_of_a_message():
    for text in (json.dumps({"t": 4}), in_base64({"t": 4})):
        wrapped = {"schema": {"type": "bytes"}, "payload": text}
        assert read(wrapped) == read(text) == [("k", KAFKA_MS, {"t": 4})]


def test_senders_that_share_a_source_stay_apart_by_their_keys():
    message = ENVELOPES["emqx"]("1") | {"topic": "cold/room1", "clientid": "room1"}
    assert read(message, b"room1")[0][0] == "cold/room1"
    assert read(message | {"clientid": "a"}, b"a")[0][0] == "a/cold/room1"
    event = {"specversion": "1.0", "source": "/app", "time": ISO, "data_base64": in_base64([1])}
    assert read(event) == [("k/app", MS, {"values.0": 1})]
    assert read(event | {"subject": "p1"})[0][0] == "/app/p1"


def test_the_settings_of_fields_look_in_the_payload_and_in_the_envelope():
    message = ENVELOPES["emqx"](json.dumps({"no": 7, "t": 4})) | {"clientid": "c", "at": S + 1}
    assert read(message, id_field="no") == [("7", MS, {"t": 4})]
    assert read(message, id_field="clientid", time_field="at", exclude="no") == [
        ("c", MS + 1_000, {"t": 4})
    ]
    assert read(ENVELOPES["emqx"]({"t": 4}), include="payload.t") == [
        ("k", KAFKA_MS, {"payload.t": 4})
    ]
    own = {"topic": "a", "payload": 7, "battery": 3}
    assert read(own) == [("k", KAFKA_MS, {"battery": 3, "payload": 7})]


def test_one_setting_opens_an_unknown_envelope_and_a_reject_names_it():
    message = {"ts": S, "via": {"body": in_base64({"t": 4})}}
    with pytest.raises(Rejected, match=r"'via\.body' holds a message .* payload_field"):
        read(message)
    assert read(message | {"hops": 2}, payload_field="via.body") == [("k", MS, {"t": 4})]


def test_envelopes_nest_to_a_limit():
    document = {"t": 4}
    for _ in range(4):
        document = ENVELOPES["emqx"](in_base64(document))
    assert read(document) == [("d", MS, {"t": 4})]
    with pytest.raises(Rejected, match="over 4 envelopes"):
        read(ENVELOPES["emqx"](document))


@pytest.mark.parametrize("form", [json.dumps, in_base64])
def test_a_fault_in_emqxs_payload_alarms_once(form):
    chance = random.Random(0)
    payloads = (
        {"temp": chance.gauss(4 + 5 * (n >= 300), 0.2), "humidity": chance.gauss(61)}
        for n in range(310)
    )
    view, events = watched(
        ENVELOPES["emqx"](form(one)) | {"publish_received_at": MS + 10_000 * n}
        for n, one in enumerate(payloads)
    )
    assert (view.channels("d"), alarms(events)) == (
        ("humidity", "temp"),
        [("d", "temp", "level_up")],
    )


def sitewise(*values):
    listed = [
        {
            "timestamp": {"timeInSeconds": at, "offsetInNanos": 500_000_000},
            "quality": quality,
            "value": {"doubleValue": value},
        }
        for at, value, quality in values
    ]
    own = {"assetId": "a", "propertyId": "temp", "values": listed}
    return {"type": "PropertyValueUpdate", "payload": own}


def test_sitewise_has_one_channel_whose_good_values_have_their_own_times():
    chance = random.Random(0)
    values = [
        (S + 10 * n, *((0, "BAD") if n % 50 > 44 else (chance.gauss(70 + 9 * (n >= 400)), "GOOD")))
        for n in range(420)
    ]
    view, events = watched(sitewise(*values[n : n + 3]) for n in range(0, 420, 3))
    assert (view.count("a/temp"), alarms(events)) == (380, [("a/temp", "temp", "level_up")])
    assert events[0].changed_at.timestamp() == S + 4_000.5
    entry = {"propertyAlias": "/a/t", "propertyValues": sitewise(values[0])["payload"]["values"]}
    assert read({"entries": [entry]})[0][:2] == ("k//a/t", MS + 500)


def test_a_zigbee_plug_is_dated_by_last_seen_and_its_update_is_no_fault():
    chance, energy, documents = random.Random(0), 40.0, []
    for n in range(520):
        energy += chance.gauss(0.15 if n < 500 else 1.5, 0.01)
        update = {"installed_version": 7 + (n >= 500), "latest_version": 7 + (n >= 400)}
        seen = datetime.fromtimestamp(S + 300 * n, UTC).isoformat()
        documents.append({"energy": energy, "last_seen": seen, "update": update})
    view, events = watched(documents, step_s=1)
    assert (view.roles("k"), alarms(events)) == (("rate_per_hour",), [("k", "energy", "level_up")])


def test_a_shellys_last_minutes_and_its_events_are_not_watched():
    energy = {"total": 5, "by_minute": [1, 2, 3], "minute_ts": S}
    params = {
        "ts": S,
        "switch:0": {"id": 0, "apower": 80, "aenergy": energy},
        "sys": {"cfg_rev": 9},
    }
    assert read({"src": "a", "method": "NotifyStatus", "params": params}) == [
        ("k", MS, {"params.switch:0.aenergy.total": 5, "params.switch:0.apower": 80})
    ]
    assert read({"method": "NotifyEvent", "params": {"ts": S, "events": [{"id": 0}]}}) == []


def test_telegrafs_line_of_text_is_passed_over():
    line = b'system,host=a uptime_format="1 day,  2:03" 1700000000000000000'
    assert Decoder(DecodingSettings()).decode(None, line, 0) == []


@pytest.mark.parametrize(
    ("pack", "values"),
    [
        ([{"bn": "d", "bv": 20}], [{"d": 20}]),
        ([{"bn": "d:", "bv": 20, "n": "a"}, {"n": "b", "v": 1}], [{"d:a": 20}, {"d:b": 21}]),
        ([{"bn": "d:", "bv": 20}, {"n": "b", "v": 1}], [{"d:b": 21}]),
        ([{"bn": "d:", "bs": 5, "n": "a"}], [{"d:a": 5}]),
    ],
)
def test_a_senml_base_is_the_value_of_a_record_that_has_none(pack, values):
    assert [own for _, _, own in read(pack)] == values


LISTS = {
    "by a label": (
        [{"phase": "L1", "volts": 1}, {"phase": "L2", "volts": 2}],
        [("k", KAFKA_MS, {"m.L1.volts": 1, "m.L2.volts": 2})],
    ),
    "by a number": (
        [{"channelId": 7, "v": 1, "type": "a"}, {"channelId": 3, "v": 2, "type": "b"}],
        [("k", KAFKA_MS, {"m.7.v": 1, "m.3.v": 2})],
    ),
    "by time": (
        [{"t": S, "v": 1}, {"t": S + 1, "v": 2}],
        [("k/m", MS, {"v": 1}), ("k/m", MS + 1_000, {"v": 2})],
    ),
    "by a label and time": (
        [{"sensor": 5, "ts": S, "x": 1}, {"sensor": 6, "ts": S, "x": 2}],
        [("k/m/5", MS, {"x": 1}), ("k/m/6", MS, {"x": 2})],
    ),
    "by time, with ids of their own": (
        [{"readingId": f"r{n}", "ts": S + n, "values": {"x": n}} for n in (0, 1)],
        [("k/m", MS, {"values.x": 0}), ("k/m", MS + 1_000, {"values.x": 1})],
    ),
    "by the label that they do not share": (
        [{"deviceName": "d", "pointName": name, "x": 1} for name in "ab"],
        [("k", KAFKA_MS, {"m.a.x": 1, "m.b.x": 1})],
    ),
}


@pytest.mark.parametrize("case", LISTS)
def test_a_list_of_objects_is_read_alike_in_any_order_and_at_any_length(case):
    items, expected = LISTS[case]
    assert read({"m": items}) == sorted(read({"m": items[::-1]})) == expected
    ((stream, _, values),) = read({"m": items[1:]})
    assert (stream, values.items() <= expected[-1][2].items()) == (expected[-1][0], True)


def test_lists_of_dated_values_stay_apart_whether_they_come_together_or_not():
    lists = {name: [{"ts": S, "value": 1}] for name in ("temp", "rpm")}
    apart = [reading for name in lists for reading in read({name: lists[name]})]
    assert read(lists) == apart == [(f"k/{name}", MS, {"value": 1}) for name in lists]
    assert read({"temp": lists["temp"], "dev": "d"}, id_field="dev")[0][0] == "d/temp"
    assert read({"m": [{"ts": S, "dev": "d", "t": 1}]}, id_field="dev")[0][0] == "d"


def test_an_mqtt_rule_may_select_few_fields_and_a_clients_events_are_skipped():
    assert read({"clientid": "c", "qos": 1, "payload": "4"}) == [("c", KAFKA_MS, {"value": 4})]
    assert read({"qos": 1, "payload": "4"}) == [("k", KAFKA_MS, {"value": 4})]
    assert read({"event": "client.connected", "clientid": "c", "keepalive": 60}) == []


UNNAMED = [
    [{"x": 1}, {"x": 2}],
    [{"what": "a", "x": 1}, {"what": "b", "x": 2}],
    [{"id": 1, "x": 1}, {"id": 1, "x": 2}],
    [{"ts": S, "x": 1}, {"ts": S, "x": 2}],
    [{"ts": S, "what": "a", "x": 1}, {"ts": S + 1, "what": "b", "x": 2}],
]


@pytest.mark.parametrize("items", UNNAMED)
def test_objects_that_only_their_position_names_are_rejected_with_the_settings(items):
    view, (reject,) = watched([{"m": items, "battery": 3}])
    assert view.channels("k") == ("battery",)
    assert all(word in reject.detail for word in ("'m'", "item_name", "message_format", "exclude"))
    with pytest.raises(Rejected, match="tells the objects"):
        read({"m": items})
    assert watched([{"m": items, "battery": 3}], exclude="m")[1] == []
    for settings in ({"message_format": "json"}, {"include": "m.1.x"}):
        assert read({"m": items}, **settings)[0][2]["m.1.x"] == 2


def test_lists_and_envelopes_decode_in_a_batch_as_they_do_alone():
    chance, decoder, in_blocks = random.Random(0), Decoder(DecodingSettings()), 0
    documents = [{"m": items, "a": 1} for items in (*UNNAMED, *(own for own, _ in LISTS.values()))]
    documents += [wrap(json.dumps({"t": 4})) for wrap in ENVELOPES.values()]
    documents += [sitewise((S, 1, "GOOD")), {"message": "a", "subject": "b", "t": 4}]
    for document in documents:
        for share in (0, 0.1, 1):
            own = (
                mangled(document, chance) if chance.random() < share else document
                for _ in range(60)
            )
            records = [(0, 0, b"k", json.dumps(one).encode()) for one in own]
            decoded = decoder.decode_all(records)
            found = dict(row for block in decoded.blocks for row in block.one_by_one())
            in_blocks += len(found)
            found |= {n: (no.cause, no.detail) for n, no in decoded.rejects.items()}
            found |= decoded.singles
            assert [found.get(n, []) for n in range(60)] == [alone(decoder, r) for r in records]
    assert in_blocks >= 3 * 60


def otlp(name, value, kind="sum", resource=None, at=S, **more):
    data = {"dataPoints": [{"asDouble": value, "timeUnixNano": f"{at}000000000"}], **more}
    scopes = [{"metrics": [{"name": name, kind: data}]}]
    own = {"resource": {"attributes": attributes(resource or {})}, "scopeMetrics": scopes}
    return {"resourceMetrics": [own]}


def together(*messages):
    return {"resourceMetrics": [one["resourceMetrics"][0] for one in messages]}


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (b"a v=1\na v=\nb v=2", "malformed"),
        (
            json.dumps([{"id": "a", "v": 1}, {"id": "x" * 600, "v": 1}, {"id": "b", "v": 2}]),
            "name_too_long",
        ),
        (json.dumps(together(otlp("a", 1), otlp("", 1), otlp("b", 2))), "malformed"),
        (json.dumps(together(otlp("a", 1), otlp("x" * 5_000, 1), otlp("b", 2))), "name_too_long"),
    ],
    ids=range(4),
)
def test_a_part_that_cannot_be_read_is_rejected_and_costs_no_other(value, cause):
    processor = PartitionProcessor(ORIGIN, config_from(id_field="id"))
    value = value if type(value) is bytes else value.encode()
    (reject,) = processor.process([(0, MS, b"k", value)]).events
    assert (reject.cause, sorted(processor.view().ids())) == (cause, ["a", "b"])


def test_a_message_is_given_up_after_too_many_bad_parts():
    decode = Decoder(DecodingSettings()).decode
    assert len(decode(None, b"a v=\n" * (MAX_BAD_PARTS - 1) + b"a v=1", 0)) == 1
    with pytest.raises(Rejected, match="line 1 "):
        decode(None, b"a v=\n" * MAX_BAD_PARTS + b"a v=1", 0)


def pod(run, note):
    name = f"app-7d9c8b6f5d-x2k4{run}"
    labels = {"k8s.pod.name": name, "k8s.pod.uid": run * 36, "container.id": "a" * 64}
    return labels | {"k8s.node.name": run * 300, "note": note}


@pytest.mark.parametrize("length", [40, 900])
def test_a_pods_long_id_is_shortened_and_outlives_the_pod(length):
    messages = (
        together(
            *(
                otlp("m", n, "gauge", pod("bc"[n // 20], "n" * length + own), S + 10 * n)
                for own in "12"
            )
        )
        for n in range(40)
    )
    view, events = watched(messages, publish_silence=True)
    assert events == []
    assert [view.count(s) > 35 and len(s) <= MAX_NAME_LENGTH for s in view.ids()] == [True, True]


CUMULATIVE = {"aggregationTemporality": 2, "isMonotonic": True}


def prometheus(name, value, at=S):
    return {"labels": {"__name__": name, "h": "0"}, "timestamp": at, "value": str(value)}


def entity(value, at):
    kind = {"state_class": "total_increasing"}
    return {"entity_id": "e", "state": str(value), "attributes": kind, "last_updated": at}


@pytest.mark.parametrize(
    "message",
    [
        lambda value, at: otlp("m", value, at=at, **CUMULATIVE),
        lambda value, at: prometheus("m_total", value, at),
        entity,
    ],
)
def test_a_declared_counter_is_a_rate_however_steady_it_is(message):
    totals = (2.5 * n + 1.25 * max(n - 300, 0) for n in range(310))
    _, (alarm,) = watched(message(total, S + 10 * n) for n, total in enumerate(totals))
    assert "from 0.250 per second to 0.375 per second" in alarm.summary


@pytest.mark.parametrize(
    ("message", "settings", "is_rate"),
    [
        (lambda v, at: otlp("m.total", v, "gauge", {"h": "0"}, at), {}, False),
        (lambda v, at: otlp("m", v, at=at, **CUMULATIVE | {"isMonotonic": False}), {}, False),
        (
            lambda v, at: otlp("m", v, at=at, **CUMULATIVE | {"aggregationTemporality": 1}),
            {},
            False,
        ),
        (lambda v, at: otlp("m", v, at=at, **CUMULATIVE), {"counters": "!m"}, False),
        (lambda v, at: otlp("m", v, at=at, **CUMULATIVE), {"counters": []}, False),
        (lambda v, at: otlp("m", v, "gauge", at=at), {"counters": "m"}, True),
        (lambda v, at: prometheus("water", v, at), {}, False),
        (lambda v, at: prometheus("water", v, at), {"counters": "wat*"}, True),
        (lambda v, at: prometheus("water_count", v, at), {}, True),
    ],
)
def test_the_settings_outrank_the_format_and_that_a_guess(message, settings, is_rate):
    view, _ = watched((message(2.5 * n, S + 10 * n) for n in range(40)), **settings)
    assert [view.roles(s) for s in view.ids()] == [("rate_per_second" if is_rate else "level",)]


def test_a_counter_that_is_declared_late_ends_alike_under_any_split():
    messages = (otlp("m", 2.5 * n, at=S + n, **(CUMULATIVE if n > 50 else {})) for n in range(99))
    records = [(n, MS + n, b"k", json.dumps(one).encode()) for n, one in enumerate(messages)]
    whole = PartitionProcessor(ORIGIN, config_from())
    whole.process(records)
    assert whole.view().roles("m") == ("rate_per_second",)
    assert state_of(whole) == state_of(in_pieces(records, config_from(), 0, (1, 7))[0])
