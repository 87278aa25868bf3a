"""No record ends a worker, or spoils what it shows afterwards, whatever its parts hold."""

import json
import random
from dataclasses import replace
from types import SimpleNamespace

import pytest
from confluent_kafka import Message
from prometheus_client.parser import text_string_to_metric_families

from okaff_service.cli.alarms import alarm_filter
from okaff_service.cli.printing import print_alarm
from okaff_service.events import RejectEvent
from okaff_service.inspection.inspection import Inspection
from okaff_service.inspection.trial import Sample
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.pipeline import PartitionProcessor, restore_processor, take_snapshot
from okaff_service.runtime.checkpoints.format import Checkpoint, Lineage, decode, encode
from okaff_service.runtime.delivery.view import live_partitions
from okaff_service.runtime.kafka.messages import record_of
from tests.service.processing import config_from, in_pieces
from tests.support.api import client_of, watch
from tests.support.otlp import message
from tests.support.paging import evaluated
from tests.support.readings import ORIGIN, START_MS
from tests.support.world import World

# The years 1 and 10000 are where `datetime` ends. A 64-bit number of nanoseconds ends in 2262.
TIMESTAMPS_MS = [
    *(-1, 0, 1, -2, -(2**31), -(2**60), -(2**63), 1 - 2**63, 2**63 - 1, 2**63 - 2, 2**62),
    *(2**32 * 1_000, 2**53 + 1, 2**63 // 10**6, 253_402_300_800_000, -62_135_596_800_001),
]
KEYS = [
    *(None, b"", b"\xff\xfe", b"\0", bytes(8), b"\0\0\0\0\1{}", b"k" * 512, b"k" * 200_000),
    *(b'"\\ud800"', b'{"id": "\\udc00"}', b'{"a": 1e999}', b"{" * 5_000, b'{"a":' * 5_000),
    *(b'{"id": %s}' % (b"9" * 5_000), b"a\nb\0\x1b", "温度".encode(), b"m,process.pid=\\,="),
]
OWN_TIMES = [
    *(0, -1e19, 9e19, 1e308, 10**400, -99_999_999_999, True, [], "\ud800", "nan", "-inf"),
    *("0001-01-01T00:00:00+23:59", "9999-12-31T23:59:59-23:59", "9999-12-31T24:00:00Z"),
    *("0001-01-01 00:00:00", "9999-12-31 23:59:60", "31.12.9999 23:59:59 CST", 20231114),
]
HEADER_NAMES = [
    *("okaff-learn-only", "__key_schema_id", "__value_schema_id", "apicurio.key.globalId"),
    *("apicurio.value.globalId", "apicurio.value.contentId", "", "other"),
]
HEADER_VALUES = [None, b"", b"\0", b"\1", b"\1" + bytes(16), b"\0\0\0\0\7", b"\xff" * 9, bytes(999)]
VALUES = [None, b"", b"\xff", b"\0", b"1e308", b"-1e308", b"true", b'{"\\ud800": 1}', b"m v=1 -9"]
SETTINGS = [
    {},
    {"publish_silence": True, "evict_after_s": 600},
    {"publish_silence": True, "timezone": "Pacific/Kiritimati", "min_duration_s": 5},
    {"counters": ["v"], "publish_silence": True, "timezone": "America/Chicago"},
    {"rule": "adaptive", "burn_in": 10, "limit": 1.0, "features": 8},
]


def odd_records(seed, length=1_500):
    """Streams that fail and stop, among odd records. Some have odd times for long stretches."""
    chance = random.Random(seed)
    stuck_ms, stuck_from = chance.choice(TIMESTAMPS_MS), chance.choice([0, 700, 1_100, 1_400])
    all_stuck, odd_share = chance.random() < 0.4, chance.choice([0.02, 0.3])
    for offset in range(length):
        number, sent_ms = offset % 4, START_MS + 1_000 * offset
        level = chance.gauss(30 * (offset > 1_200))
        fields = {"v": level} | ({"w": chance.gauss()} if offset < 600 else {})
        if number == 1 or chance.random() < odd_share / 2:
            fields["ts"] = chance.choice(OWN_TIMES) if chance.random() < odd_share else sent_ms
        key, value, headers = b"s%d" % number, json.dumps(fields).encode(), None
        if number == 3 and offset > 900:
            value = message([({"process.pid": offset // 200}, chance.choice([0, sent_ms]), level)])
        if offset >= stuck_from and (all_stuck or number == 0):
            sent_ms = min(stuck_ms + chance.choice([0, 1_000 * offset]), 2**63 - 1)
        if chance.random() < odd_share:
            sent_ms = chance.choice(TIMESTAMPS_MS)
        if chance.random() < odd_share / 2:
            key = chance.choice(KEYS)
        if chance.random() < odd_share / 4:
            value = chance.choice(VALUES)
        if chance.random() < odd_share / 4:
            names = chance.choices(HEADER_NAMES, k=chance.randrange(5))
            headers = [(name, chance.choice(HEADER_VALUES)) for name in names]
        parts = {"key": key, "value": value, "headers": headers, "timestamp": (1, sent_ms)}
        record = record_of(Message(offset=offset, **parts))
        assert record[:2] == (offset, sent_ms)
        yield record


def strictly(text):
    """JSON as any reader takes it: valid UTF-8, with no NaN or infinity."""
    return json.loads(text.encode(), parse_constant=lambda name: pytest.fail(f"it holds {name}"))


@pytest.mark.parametrize("seed", range(15))
def test_events_and_checkpoints_can_be_written_and_read_back(seed, capsys):
    records, config = list(odd_records(seed)), config_from(**SETTINGS[seed % len(SETTINGS)])
    processor = PartitionProcessor(ORIGIN, config)
    processor.guarded = False
    events = processor.process(records).events
    assert in_pieces(records, config, seed, sizes=(1, 30, 300))[1] == events
    assert any(isinstance(event, RejectEvent) for event in events)
    wanted = alarm_filter(SimpleNamespace(since=None, until=None, stream=None, topic=None))
    for event in events:
        assert type(event).model_validate(strictly(event.model_dump_json())) == event
        if not isinstance(event, RejectEvent):
            assert wanted(event)
            print_alarm(event, "table")
            assert capsys.readouterr().out.encode()

    saved = Checkpoint(ORIGIN.topic_id, 0, Lineage("a", 0, 1), 1, take_snapshot(processor))
    restored = restore_processor(ORIGIN, decode(b"".join(encode(saved))).snapshot)
    more = [(offset + len(records), *rest) for offset, *rest in odd_records(seed + 1, 200)]
    assert restored.process(more).events == processor.process(more).events


@pytest.mark.mostly_long
@pytest.mark.parametrize("seed", range(15))
def test_a_worker_goes_on_and_its_answers_metrics_and_alerts_are_sound(seed):
    world = World(config=config_from(**SETTINGS[seed % len(SETTINGS)]), batch_records=400)
    history_store = HistoryStore(100, lambda: world.now_s)
    world.settle()
    history_store.follow(live_partitions(world.worker))
    world.partition.records += odd_records(seed)
    world.partition.high = len(world.partition.records)
    world.now_s += 200_000 * (seed % 2)
    world.settle()
    if seed % 3 == 0:
        world.start()
        world.settle()
    client = client_of(world, now_s=world.wall_s(), history_store=history_store)
    streams = [found["id"] for found in strictly(client.get("/streams").text)["streams"]]
    assert {"s0", "s1", "s2"} <= set(streams)
    asked = [(path, {}) for path in ("/episodes", "/alarms", "/streams?sort=score", "/streams/s0")]
    asked += [(path, {"stream": stream}) for path in ("/history", "/alarms") for stream in streams]
    asked += [("/alarms", {"since": "2023-01-01T00:00:00Z"})]
    for path, query in asked:
        answer = client.get(path, params=query or None)
        assert (answer.status_code, bool(strictly(answer.text))) == (200, True)
    watch(world)
    assert list(text_string_to_metric_families(client.get("/metrics").text))
    alerts = evaluated(world)
    assert len(alerts) == client.get("/episodes").json()["total"]
    for alert in alerts:
        assert alert.annotations["summary"].encode()


@pytest.mark.parametrize("seed", range(10))
def test_any_sample_can_be_inspected(seed):
    records, config = list(odd_records(seed, 800)), config_from(**SETTINGS[seed % len(SETTINGS)])

    def resample(changes):
        decoding = config.decoding.model_copy(update=changes)
        return Sample(replace(config, decoding=decoding), [records])

    report = "\n".join(Inspection("readings", resample({}), resample).lines("undated"))
    assert report.encode().startswith(b"readings: 800 messages")
    assert "rejected as" in report
