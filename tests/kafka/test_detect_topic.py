"""`okaff detect` on real topics."""

import json
from collections import defaultdict
from datetime import UTC, datetime

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions
from confluent_kafka.admin import AdminClient, NewTopic

from okaff_service.cli.main import main
from okaff_service.runtime.kafka import sampler
from tests.kafka.test_forwarding import GROUP_TABLE, has_read
from tests.service.test_schema_registry import avro, record, server  # noqa: F401
from tests.support.fleets import fleet
from tests.support.readings import START_MS
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka


def create(deployment, *names):
    admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})
    for name in names:
        admin.create_topics([NewTopic(name, 3, config={"retention.ms": "-1"})])[name].result()
    return admin


def at(second):
    return datetime.fromtimestamp(START_MS / 1e3 + second, UTC).isoformat().replace("+00:00", "Z")


@pytest.fixture
def run(deployment, capsys, monkeypatch):
    monkeypatch.setattr(sampler, "MOST_BYTES", 600_000)  # so that it takes several fetches

    def run(*arguments, status=0):
        flags = "--config", str(deployment.config), "--format", "jsonl"
        assert main([*map(str, arguments), *flags]) == status
        output, notes = capsys.readouterr()
        return list(map(json.loads, output.splitlines())), notes

    return run


@pytest.mark.long
def test_it_leaves_no_trace_and_gives_a_workers_very_events(deployment, run, server):  # noqa: F811
    grouped, keyless, framed = names = [f"{deployment.name}.in.{n}" for n in range(3)]
    admin, producer = create(deployment, *names), deployment.producer()
    with deployment.config.open("a") as config:
        config.write(f'schema_registry_url = "{server.url}"\n{GROUP_TABLE}')
        config.write(f'[[topics]]\nmatch = "{keyless}"\nid_field = "id"\n')
    frame = avro(server, record("R", flow="int"), {"flow": 0})[:-1]
    for number, (_, key, value) in enumerate(fleet(4, 600, fault=(400, 480))):
        producer.produce(grouped, value, key)
        if key == b"north/pump/0":
            fields = json.loads(value)
            producer.produce(keyless, json.dumps(fields | {"id": "loose"}), partition=number % 3)
            # Avro writes a small whole number as one byte, which holds twice its value.
            stamp = {"timestamp": fields["ts"]}
            producer.produce(
                framed, frame + bytes([2 * round(fields["flow"] / 2)]), "avro", **stamp
            )
    assert producer.flush(30) == 0
    inputs = "--input-topic", f"^{deployment.name}\\.in\\."

    before = set(admin.list_topics(timeout=30).topics)
    found, previewed = run("detect", *inputs)[0], defaultdict(list)
    for alarm in found:
        previewed[alarm["stream"]].append(alarm)
    assert previewed.keys() >= {"north/pump/0", "loose", "avro"}
    assert set(admin.list_topics(timeout=30).topics) == before
    groups = admin.list_consumer_groups().result(30).valid
    assert deployment.name not in [group.group_id for group in groups]
    asked = admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(deployment.name)])
    assert asked[deployment.name].result(30).topic_partitions == []

    worker = deployment.start_worker(*inputs)
    eventually(lambda: has_read(worker, list(previewed), 600), "the readings", timeout_s=120)
    assert worker.terminate() == 0
    assert deployment.published() == previewed

    def episodes(*arguments):
        return [row for row in run(*arguments, "--summary")[0] if row["type"] == "episode"]

    assert episodes("alarms") == episodes("detect", *inputs) != []


@pytest.mark.long
def test_ranges_silences_and_other_settings(deployment, run, tmp_path, monkeypatch):
    topic = deployment.settings.input_topic
    assert "does not exist" in run("detect", topic, status=1)[1]
    create(deployment, topic)
    assert "has no readings" in run("detect", topic, status=2)[1]
    producer = deployment.producer({"transactional.id": deployment.name})
    producer.init_transactions(30)
    producer.begin_transaction()
    for time_ms, key, value in fleet(3, 600, fault=(400, 480), weather=False):
        second, number = (time_ms - START_MS) // 1_000, int(key[-1:])
        if number != 1 or not 100 < second < 200:
            is_wrong = (number, second) == (2, 50)
            stamp_ms = time_ms + 3_000_000 * is_wrong
            producer.produce(topic, value, key, partition=number, timestamp=stamp_ms)
    producer.commit_transaction(30)
    producer.begin_transaction()
    producer.produce(topic, '{"flow": 1}', "aborted")
    producer.flush(30)
    producer.abort_transaction(30)

    (opened, recovered), notes = run("detect", topic)
    assert "Streams: 3. Readings: 1701." in notes
    assert run("detect", topic, "--since", at(450))[0] == [recovered]
    # Each partition begins at its first record that is dated so late, rightly or not.
    assert f"Readings: {100 + 100 + 550}." in run("detect", topic, "--learn-since", at(500))[1]

    def silences(*flags):
        rows = run("detect", topic, "--summary", *flags)[0]
        return [
            (r["stream"][-1], r["started_at"], r["ended_at"])
            for r in rows
            if r["type"] == "silence"
        ]

    # Nothing has come since, so a worker would be paging for all three.
    assert silences() == [*((n, at(599), None) for n in "012"), ("1", at(100), at(200))]
    monkeypatch.setattr(sampler, "_RECORDS_PAST_UNTIL", 30)
    assert silences("--until", at(450)) == [("1", at(100), at(200))]
    early, notes = run("detect", topic, "--until", at(450))
    assert (early, "Readings: 1701." in notes) == ([opened], False)

    other = tmp_path / "other.toml"
    other.write_text(f'[[topics]]\nmatch = "{topic}"\nkinds = ["stuck"]')
    (removed,), _ = run("detect", topic, "--against", other, "--report", tmp_path / "r.html")
    assert (removed["type"], removed["id"]) == ("removed", opened["id"])
    assert opened["id"] in (tmp_path / "r.html").read_text(encoding="utf-8")
