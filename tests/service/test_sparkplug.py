"""Sparkplug B: its forms, its aliases, and its births and deaths."""

import gzip
import json
import random
import zlib
from base64 import b64encode
from collections import defaultdict
from dataclasses import replace

import pytest

from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.pipeline import Outcome, PartitionProcessor
from okaff_service.pipeline.ambiguity import sparkplug
from okaff_service.pipeline.groups.forwarding import has_unkeyed
from okaff_service.pipeline.groups.merging import Arrival
from okaff_service.pipeline.groups.records import pack, unpack
from okaff_service.pipeline.moves import drop_streams, export_streams, import_streams, sightings
from okaff_service.pipeline.view import Watermark
from tests.service.processing import config_from, in_pieces, reloaded, state_of
from tests.service.test_shapes import mangled
from tests.support import sparkplug as wire
from tests.support.readings import ORIGIN
from tests.support.sparkplug import EdgeNode, metric, payload

MS = 1_700_000_000_000
PUMP, DATA = "plant/edge/pump", b"spBv1.0/plant/DDATA/edge/pump"
TAGS = {"Flow": (1, 32.0), "Speed": (2, 1_450.0)}


def born(node, session=0, tags=TAGS):
    node.be_born(session)
    own = (metric(level, name, alias, wire.DOUBLE) for name, (alias, level) in tags.items())
    node.send("DBIRTH", *own, after_ms=5)
    return node


def report(node, count, tags=TAGS, share=1.0):
    """Each message has some of the tags, in any order."""
    chance = random.Random(len(node.records))
    for _ in range(count):
        own = [tag for tag in tags.values() if chance.random() < share]
        chance.shuffle(own)
        node.send("DDATA", *(metric(level + chance.gauss() / 2, alias=n) for n, level in own))
    return node


def run(records, **settings):
    processor, values = PartitionProcessor(ORIGIN, config_from(**settings)), defaultdict(list)

    def keep(streams, _, rows):
        for stream, (value,) in zip(streams, rows.tolist(), strict=True):
            values[stream.removeprefix(f"{PUMP}/")].append(value)

    processor.tap = keep
    return processor, processor.process(records).events, dict(values)


def silent(processor, now_ms):
    episodes = processor.view().open_episodes(Watermark(now_ms))
    return sorted(episode.stream for episode in episodes if episode.kind == "silent")


def told(events):
    return [(e.stream.removeprefix(f"{PUMP}/"), kind_of(e), e.phase) for e in events]


def kind_of(event):
    return event.channels[0].kind if type(event) is AlarmEvent else event.kind


def as_json(style, at_ms, seq, tags):
    """`tags` has (name, alias, value), and a birth has names."""
    forms = {
        "tahu": lambda n, a, v: {"name": n, "alias": a, "dataType": "Float", "value": v},
        "node": lambda n, a, v: {"name": n, "alias": {"low": a, "high": 0}, "value": v},
        "protobuf": lambda n, a, v: {"name": n, "alias": str(a), "floatValue": v},
        "emqx": lambda n, a, v: {"name": n, "alias": a, "datatype": 9, "float_value": v},
    }
    metrics = [{k: v for k, v in forms[style](*tag).items() if v is not None} for tag in tags]
    at = str(at_ms) if style == "protobuf" else at_ms
    return json.dumps({"timestamp": at, "metrics": metrics, "seq": seq}).encode()


@pytest.mark.parametrize("style", ["tahu", "node", "protobuf", "emqx"])
def test_json_with_no_topic_gives_a_stream_for_each_tag_and_one_alarm(style):
    chance, levels = random.Random(0), {1: 32, 2: 4.2, 3: 1_450}
    birth = [(name, n, levels[n]) for n, name in enumerate(("Flow", "Pressure", "Speed"), 1)]
    values = [as_json(style, MS, 0, birth)]
    for tick in range(1, 700):
        levels[1] = 32 if tick < 600 else 27
        aliases = chance.sample([1, 2, 3], chance.choice([1, 2, 3]))
        tags = [(None, n, levels[n] * chance.gauss(1, 0.01)) for n in aliases]
        values.append(as_json(style, MS + 10_000 * tick, tick % 256, tags))
    records = [(n, MS + 10_000 * n, b"edge", value) for n, value in enumerate(values)]
    processor, events, _ = run(records, publish_silence=True)
    assert sorted(processor.view().ids()) == ["edge/Flow", "edge/Pressure", "edge/Speed"]
    assert told(events) == [("edge/Flow", "level_down", "opened")]


def in_emqx(record):
    offset, at_ms, topic, value = record
    envelope = {"topic": topic.decode(), "qos": 0, "clientid": "c"}
    value = json.dumps(envelope | {"payload": b64encode(value).decode()})
    return offset, at_ms, b"c", value.encode()


def in_connect(record):
    offset, at_ms, topic, value = record
    key = {"schema": {"type": "string"}, "payload": topic.decode()}
    value = {"schema": {"type": "bytes"}, "payload": b64encode(value).decode()}
    return offset, at_ms, json.dumps(key).encode(), json.dumps(value).encode()


def compressed(record, compress=gzip.compress):
    algorithm = metric("GZIP", "algorithm", datatype=wire.STRING)
    body = compress(record[3])
    return *record[:3], payload(record[1], None, algorithm, uuid="SPBV1.0_COMPRESSED", body=body)


@pytest.mark.parametrize(
    "carried", [in_emqx, in_connect, compressed, lambda r: compressed(r, zlib.compress)]
)
def test_a_payload_is_read_alike_however_it_is_carried(carried):
    records = report(born(EdgeNode()), 20).records
    _, events, values = run(map(carried, records))
    assert (events, values) == ([], run(records)[2])
    assert {name: len(own) for name, own in values.items()} == {"Flow": 21, "Speed": 21}


def test_tahus_json_has_the_topic_in_parts():
    topic = {"namespace": "spBv1.0", "groupId": "plant", "edgeNodeId": "edge", "deviceId": "pump"}
    sent = [("DBIRTH", ("Flow", 1, 3)), ("DDATA", (None, 1, 4)), ("DCMD", (None, 1, 5))]
    documents = (
        {"topic": topic | {"type": kind}, "payload": json.loads(as_json("tahu", MS + n, n, [tag]))}
        for n, (kind, tag) in enumerate(sent)
    )
    records = [(n, MS, b"k", json.dumps(one).encode()) for n, one in enumerate(documents)]
    assert run(records)[2] == {"Flow": [3, 4]}


@pytest.mark.parametrize(
    ("datatype", "sent", "value"),
    [
        (wire.INT8, 0xFF, -1),
        (wire.INT8, 0xFFFF_FFFE, -2),
        (wire.INT16, 0x8000, -32_768),
        (wire.INT32, 0xFFFF_FFEC, -20),
        (wire.INT64, 2**64 - 5, -5),
        (wire.UINT32, 0xFFFF_FFEC, 4_294_967_276),
        (wire.UINT64, 2**63, 2**63),
    ],
)
@pytest.mark.parametrize("by", [{"alias": 1}, {"name": "t"}], ids=str)
def test_the_birth_says_whether_an_integer_is_signed(datatype, sent, value, by):
    node = EdgeNode()
    node.send("DBIRTH", metric(1, datatype=datatype, **{"name": "t"} | by))
    node.send("DDATA", metric(sent, long=sent >= 2**32, **by))
    assert run(node.records)[2] == {"t": [1, value]}


def test_what_is_no_current_measurement_is_left_out():
    node = born(EdgeNode(), tags={"Flow": (1, 1.0)})
    node.send("DDATA", metric(None, alias=1))
    node.send("DDATA", *(metric(9.0, alias=1, quality=code) for code in (0, 500)))
    node.send("DDATA", metric(2.0, alias=1, quality=192))
    node.send("DDATA", metric(3.0, alias=1, transient=True))
    node.send("DDATA", metric(9.0, alias=1, at_ms=node.now_ms - 1, historical=True))
    node.send("DDATA", metric(4.0, alias=1, at_ms=node.now_ms - 1, historical=True))
    node.send("DDATA", metric(MS, "Started", datatype=wire.DATE_TIME, long=True), metric("a", "T"))
    node.send("DCMD", metric(9.0, alias=1))
    states = [(90, MS, b"spBv1.0/STATE/host", text) for text in (b"ONLINE", b'{"online": true}')]
    _, events, values = run(node.records + states)
    assert (events, values) == ([], {"Flow": [1, 2, 3, 4]})


def test_a_templates_members_are_streams_and_its_definition_is_none():
    node, members = EdgeNode(), [metric(1, "RPM", datatype=wire.INT16)]
    node.be_born(0, metric(name="Motor", datatype=wire.TEMPLATE, members=members, definition=True))
    node.send("DBIRTH", metric(name="M1", alias=5, datatype=wire.TEMPLATE, members=members))
    node.send("DDATA", metric(alias=5, members=[metric(0xFFFF, "RPM")]))
    assert run(node.records)[2] == {"M1/RPM": [1, -1]}


def test_devices_share_their_nodes_aliases_and_keep_their_own_apart():
    node = EdgeNode()
    node.be_born(0, metric(1.0, "Volts", 7, wire.DOUBLE))
    for device, name in (("pump", "Flow"), ("fan", "Speed")):
        node.send("DBIRTH", metric(2.0, name, 1, wire.DOUBLE), device=device)
    node.send("DDATA", metric(3.0, alias=1), metric(4.0, alias=7))
    node.send("NDATA", metric(5.0, alias=7))
    assert run(node.records)[2] == {
        "plant/edge/Volts": [1, 5],
        "plant/edge/fan/Speed": [2],
        "Flow": [2, 3],
        "Volts": [4],
    }


def test_with_no_topic_two_devices_metrics_of_one_name_stay_apart():
    node = EdgeNode(key=b"edge")
    node.be_born(0)
    for alias in (1, 2):
        node.send("DBIRTH", metric(float(alias), "Flow", alias, wire.DOUBLE))
    node.send("DDATA", metric(20.0, alias=2), metric(10.0, alias=1))
    node.die(0)
    processor, _, values = run(node.records)
    assert values == {"edge/Flow": [1, 10], "edge/Flow#2": [2, 20]}
    assert silent(processor, node.now_ms) == sorted(values)


def test_data_before_a_birth_keeps_what_it_has_learned_when_its_name_comes():
    node = report(EdgeNode(), 400)
    assert sorted(run(node.records)[2]) == ["#1", "#2"]
    report(born(node), 20, TAGS | {"Flow": (1, 22.0)})
    processor, events, _ = run(node.records, publish_silence=True)
    view = processor.view()
    assert {s: view.count(s) for s in view.ids()} == {f"{PUMP}/{name}": 421 for name in TAGS}
    assert told(events) == [("Flow", "level_down", "opened")]


def test_an_alias_that_turns_out_to_be_misread_or_unwanted_is_forgotten():
    node = EdgeNode()
    for _ in range(10):
        node.send("DDATA", *(metric(0xFFFF, alias=alias) for alias in (1, 2, 3)))
    kinds = {"t": wire.INT16, "Started": wire.DATE_TIME, "junk": wire.INT32}
    node.send("DBIRTH", *(metric(1, name, n, kinds[name]) for n, name in enumerate(kinds, 1)))
    view = run(node.records, exclude="junk")[0].view()
    assert {s: view.count(s) for s in view.ids()} == {f"{PUMP}/t": 1}


def test_a_rebirth_may_swap_the_aliases_and_overtake_the_old_sessions_data():
    node, swapped = report(born(EdgeNode()), 300), {"Flow": (2, 32.0), "Speed": (1, 1_450.0)}
    overtaken = node.records.pop()
    born(node, 1, swapped).records.append(overtaken)
    _, events, values = run(report(node, 100, swapped).records)
    assert events == []
    assert max(values["Flow"]) < 40 < min(values["Speed"])


@pytest.mark.parametrize("death", ["node", "device"])
def test_a_death_opens_a_silence_at_once_and_a_birth_ends_it(death):
    node, streams = report(born(EdgeNode(), 7), 30), [f"{PUMP}/{name}" for name in TAGS]
    node.send("DBIRTH", metric(1.0, "t", 9, wire.DOUBLE), device="fan")
    node.die(7) if death == "node" else node.send("DDEATH", after_ms=100)
    streams = ["plant/edge/fan/t"] * (death == "node") + streams
    processor, events, _ = run(node.records, publish_silence=True)
    assert [(e.stream, e.phase, e.source.offset) for e in events] == [
        (stream, "opened", len(node.records) - 1) for stream in streams
    ]
    assert silent(processor, node.now_ms) == silent(run(node.records)[0], node.now_ms) == streams

    processor, done = reloaded(processor), len(node.records)
    node.send("DDATA", metric(1.0, alias=1, at_ms=node.now_ms, historical=True), after_ms=1)
    assert processor.process(node.records[done:]).events == []
    ends = processor.process(born(node, 8).records[done + 1 :]).events
    assert [(e.phase, e.episode) for e in ends] == [("recovered", e.id) for e in events[-2:]]
    assert silent(processor, node.now_ms) == streams[:-2]


def test_the_death_of_an_earlier_session_silences_nothing():
    node = report(born(report(born(EdgeNode(), 7), 20), 8), 1)
    node.die(7)
    node.send("DDEATH", after_ms=-15_000)
    processor, events, _ = run(node.records, publish_silence=True)
    assert (events, silent(processor, node.now_ms + 15_000)) == ([], [])


@pytest.mark.parametrize("how", ["accept", "never", "maintenance"])
def test_a_death_is_excused_as_any_silence_is(how):
    node = report(born(EdgeNode()), 20)
    node.die(0)
    window = {"match": "*", "start": "2023-01-01T00:00:00Z", "end": "2024-01-01T00:00:00Z"}
    settings = {"never": {"silent_after_s": 0}, "maintenance": {"maintenance": [window]}}
    processor, events, _ = run(node.records, publish_silence=True, **settings.get(how, {}))
    for stream in processor.view().ids() if how == "accept" else ():
        assert processor.command("accept", stream).changed
    assert (len(events), silent(processor, node.now_ms + 9)) == (2 * (how == "accept"), [])


def test_an_unchanged_metric_is_alive_while_its_node_is_and_a_null_one_is_not():
    node = report(born(EdgeNode(), tags=TAGS | {"Setpoint": (3, 5.0)}), 50)
    node.send("DDATA", metric(None, alias=2))
    report(node, 100, {"Flow": TAGS["Flow"]})
    processor, events, values = run(node.records, publish_silence=True, silent_after_s=60)
    assert told(events) == [("Speed", "silent", "opened")]
    assert (values["Setpoint"], silent(processor, node.now_ms)) == ([5], [f"{PUMP}/Speed"])


def test_a_metric_that_falls_to_zero_and_so_is_no_longer_sent_alarms():
    node = report(born(EdgeNode()), 400)
    node.send("DDATA", metric(0.0, alias=1))
    _, events, _ = run(report(node, 20, {"Speed": TAGS["Speed"]}).records, publish_silence=True)
    assert [e.summary[:14] for e in events] == ["Flow fell to 0"]


def test_missing_sequence_numbers_are_told_and_their_wrap_is_not():
    records, processor = report(born(EdgeNode()), 300).records, run([])[0]
    assert processor.process(records[:280]).notices == []
    assert (
        "skip from seq 23 to 26" in dict(processor.process(records[282:]).notices)["sparkplug_seq"]
    )


def eventful(seed):
    chance, node = random.Random(seed), report(EdgeNode(), 30)
    for session in range(1, 13):
        aliases = chance.sample([1, 2, 3], 2)
        tags = {
            name: (n, chance.choice([30.0, 30.0, 60.0]))
            for name, n in zip(TAGS, aliases, strict=True)
        }
        report(born(node, session, tags) if chance.random() < 0.8 else node, 60, tags, share=0.6)
        report(node, chance.randrange(30), {"Flow": tags["Flow"]})
        node.die(session - chance.randrange(2)) if chance.random() < 0.5 else node.send("DDEATH")
        node.records += [(len(node.records) + n, node.now_ms, b"plain", b"1") for n in range(20)]
    return node.records


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.mostly_long
def test_any_split_into_batches_and_any_restart_give_the_same(seed):
    records, config = eventful(seed), config_from(publish_silence=True, rule="fixed", burn_in=20)
    whole, (pieces, events) = PartitionProcessor(ORIGIN, config), in_pieces(records, config, seed)
    assert whole.process(records).events == events
    assert {kind_of(event) == "silent" for event in events} == {True, False}
    assert state_of(whole) == state_of(pieces)


def test_a_nodes_topics_meet_on_one_partition_and_in_no_group():
    node = report(born(EdgeNode()), 20)
    node.die(0)
    config = replace(config_from(groups=[{"match": "plant/*"}]), forwards="all")
    arrivals, keys = [], set()
    for topic in {record[2] for record in node.records}:
        source = PartitionProcessor(ORIGIN, config)
        records = [record for record in node.records if record[2] == topic]
        assert has_unkeyed(records, Decoder(config.decoding).decode_all(records))
        outgoing = source.process(records).outgoing
        keys |= {key for key, _ in outgoing}
        (value,) = pack(ORIGIN, [reading for _, reading in outgoing])
        readings = unpack([(0, 0, None, value)], None).messages[0].readings
        arrivals += [Arrival(reading, ORIGIN, 0) for reading in readings]
        assert source.view().ids() == []
        inner, record = PartitionProcessor(ORIGIN, config), (0, 0, None, value)
        new = sightings(inner, [record], unpack([record], None), MS, new_only=True)
        assert len(new) == 2 * topic.endswith(b"pump")
        forged = value.replace(
            b'"metrics":[', b'"metrics":[["a"],' if b'"metrics":[[' in value else b'"metrics":[7'
        )
        assert list(unpack([(0, 0, None, forged)], None).rejects) == [0]
    merged = PartitionProcessor(ORIGIN, config)
    for _ in merged.work_aligned(sorted(arrivals, key=lambda one: one.reading[:4]), Outcome()):
        continue
    assert keys == {"plant/edge"}
    assert [merged.view().count(stream) for stream in silent(merged, node.now_ms)] == [21, 21]


def test_a_nodes_streams_and_aliases_follow_its_records_to_another_partition():
    node = report(born(EdgeNode(key=b"edge")), 20)
    old, new, done = run(node.records)[0], run([])[0], len(node.records)
    records = report(node, 5, {"Flow": TAGS["Flow"]}).records[done:]
    for expected in (["edge/Flow"], ["edge/Speed"], []):
        found = old.state.places.find_all(new.streams_in(new.decode(records), new_only=True))
        assert list(found.values()) == expected
        import_streams(new, export_streams(old, expected), {s: s for s in expected}, ORIGIN, 0, MS)
        drop_streams(old, expected)
    new.process(records)
    view = new.view()
    assert {stream: view.count(stream) for stream in view.ids()} == {
        "edge/Flow": 26,
        "edge/Speed": 23,  # It has stopped changing, and so is repeated.
    }


def test_the_nodes_heard_longest_ago_give_way(monkeypatch):
    monkeypatch.setattr(sparkplug, "MOST_DEFINITIONS", 40)
    birth = payload(MS, 0, metric("text", "Name", 1, wire.STRING))
    processor = run([(n, MS, b"spBv1.0/g/NBIRTH/%d" % n, birth) for n in range(100)])[0]
    assert [name for name, *_ in state_of(processor)["sparkplug_nodes"]] == [
        f"g/{n}" for n in range(90, 100)
    ]


def nested(depth):
    return metric(name="t", members=[nested(depth - 1)]) if depth else metric(1.0, "t")


@pytest.mark.parametrize(
    ("value", "cause", "words"),
    [
        (payload(MS, 0, metric(1.0, "t"))[:-5], "malformed", "not a Sparkplug B payload"),
        (payload(MS, 0, nested(20)), "too_deep", "16"),
        (payload(MS, 0, nested(200)), "malformed", "not a Sparkplug B payload"),
        (compressed((0, MS, DATA, bytes(2_000_000)))[3], "too_large", "expands"),
        (compressed((0, MS, DATA, b"x"), bytes)[3], "malformed", "damaged"),
    ],
    ids=range(5),
)
def test_a_reject_names_its_cause(value, cause, words):
    with pytest.raises(Rejected, match=words) as raised:
        Decoder(DecodingSettings()).decode(DATA, value, MS)
    assert raised.value.cause == cause


def test_a_batch_ends_early_if_its_messages_expand_much():
    bomb = compressed((0, MS, DATA, payload(MS, 0, metric("x" * 300_000, "t"))))
    records = [(0, MS, b"k", b"1"), bomb] * 40
    decoded = Decoder(DecodingSettings()).decode_all(records, most_bytes=1 << 20)
    assert 0 < decoded.records < 20
    assert len(decoded.singles) + sum(len(b.streams) for b in decoded.blocks) == decoded.records


def test_a_metric_that_cannot_be_read_costs_no_other():
    _, events, values = run(
        [(0, MS, DATA, payload(MS, 0, metric(1.0, "n" * 600), metric(2.0, "t")))]
    )
    assert ([event.cause for event in events], values) == (["name_too_long"], {"t": [2]})


def test_damaged_payloads_give_readings_or_rejects_and_a_state_that_can_be_saved():
    chance, records = random.Random(0), []
    tags = [("a", 1, 2.5), (None, 2, 7), ("b/c", None, True)]
    for offset, _, key, value in eventful(0)[:600]:
        damaged = bytearray(value)
        damaged[chance.randrange(len(value))] = chance.randrange(256)
        document = json.loads(as_json(chance.choice(["tahu", "node", "emqx"]), MS, 3, tags))
        for one in (bytes(damaged), json.dumps(mangled(document, chance)).encode()):
            records.append((offset, MS, chance.choice([key, key, b"k", None]), one))
    processor = PartitionProcessor(ORIGIN, config_from(rule="fixed", features=2))
    events = processor.process(records).events
    assert {type(event) for event in events} - {AlarmEvent} == {RejectEvent}
    assert (
        state_of(reloaded(processor))["sparkplug_nodes"] == state_of(processor)["sparkplug_nodes"]
    )
