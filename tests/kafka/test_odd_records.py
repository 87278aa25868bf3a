"""Records that only some producers can write, on a real Kafka."""

import json
import shutil
import subprocess

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.readings import as_records, plant_messages, uninterrupted
from tests.support.tools import give_up

NOT_UTF8 = b"\xff\xfe=x"
# Records to one call of kcat. Python optimises a call after a few, and then checks it less.
MANY = 500


def kcat(deployment, topic, lines, *headers):
    """Python's producer takes only text for a header's name."""
    if not shutil.which("kcat"):
        give_up("no kcat on PATH")
    command = ["kcat", "-P", "-b", deployment.settings.bootstrap_servers, "-t", topic, "-K", "|"]
    flags = [part for header in headers for part in ("-H", header)]
    subprocess.run([*command, *flags], input=b"\n".join(lines), check=True, timeout=60)


def create_for_any_timestamp(deployment, topic):
    config = {"message.timestamp.after.max.ms": str(2**63 - 1), "retention.ms": "-1"}
    admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})
    admin.create_topics([NewTopic(topic, 1, config=config)])[topic].result(30)


@pytest.mark.long
def test_no_header_or_timestamp_ends_a_worker_or_inspect(bootstrap_servers, deploy):
    deployment = deploy(bootstrap_servers, partitions=1)
    settings, producer = deployment.settings, deployment.producer()
    topic, values = settings.input_topic, [value for _, value in plant_messages(1, MANY)]
    create_for_any_timestamp(deployment, topic)
    kcat(deployment, topic, [b"live|" + v for v in values], NOT_UTF8, b"null", b"a=1", b"a=2")
    learn_only = NOT_UTF8, b"okaff-learn-only", b"\xc3"
    kcat(deployment, topic, [b"history|" + v for v in values], *learn_only)
    kcat(deployment, topic, [b"avro|2"], b"__value_schema_id=\1" + b"g" * 16, NOT_UTF8)
    for timestamp_ms in (2**63 - 1, 2**62, 1, -1, -2):
        producer.produce(topic, b"1", b"odd clock", timestamp=timestamp_ms)
        assert producer.flush(30) == 0

    counts = {"live": MANY, "history": MANY, "odd clock": 5}
    for _ in range(2):
        worker = deployment.start_worker()
        worker.wait_until_ready()
        deployment.wait_until_committed()
        assert worker.counts() == counts
        assert [worker.get(path).status_code for path in ("/metrics", "/episodes")] == [200, 200]
        assert worker.terminate() == 0
    assert list(deployment.published()) == ["live"]
    (reject,) = deployment.read(settings.reject_topic)
    assert json.loads(reject.value())["cause"] == "no_registry"
    inspected = deployment.run("inspect")
    assert (inspected.returncode, f"live  (readings: {MANY})" in inspected.stdout) == (0, True)


def test_no_record_on_the_alarm_topic_ends_the_command_that_prints_it(deployment):
    (alarm,) = uninterrupted(as_records(plant_messages(streams=1, length=500)))
    topic, producer = deployment.settings.alarm_topic, deployment.producer()
    create_for_any_timestamp(deployment, topic)
    text = alarm.model_dump_json().encode()
    for value in (text, None, b"\xff", b"[" * 9_000):
        producer.produce(topic, value, b"\xff", timestamp=2**63 - 1)
    assert producer.flush(30) == 0
    kcat(deployment, topic, [b"pump|" + text], NOT_UTF8)
    printed = deployment.run("alarms", "--no-follow", "--format", "jsonl", "--since", "2001-01-01")
    assert (printed.returncode, printed.stdout.encode().splitlines()) == (0, [text, text])
