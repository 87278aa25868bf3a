"""Several input topics, reloads and backfill, with real worker processes on a real Kafka."""

import json
import signal

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.processes import PROTOCOLS
from tests.support.readings import plant_messages
from tests.support.site import done
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka

STREAMS = 4
MESSAGES = plant_messages(STREAMS, length=700, period=250)
HALF = len(MESSAGES) // 2


def wait_for_readings(worker, count):
    eventually(lambda: worker.metric("okaff_readings_total") == count, f"{count} readings")


@pytest.mark.long
@pytest.mark.parametrize(
    "protocol", ["classic", pytest.param("consumer", marks=pytest.mark.kafka_4)]
)
def test_a_group_gains_topics_by_name_and_by_pattern_and_a_crash_costs_nothing(
    deployment, protocol
):
    old = deployment.settings.input_topic
    named, matched = f"other-{deployment.name}", f"{deployment.name}.later"
    first = deployment.start_worker(*PROTOCOLS[protocol])
    first.wait_until_ready()
    deployment.produce(MESSAGES[:HALF])
    wait_for_readings(first, HALF)

    # The pattern matches the output topics too. For a time the workers want different topics.
    flags = ["--input-topic", f"^{deployment.name}", "--input-topic", named, *PROTOCOLS[protocol]]
    second = deployment.start_worker(*flags)
    second.wait_until_ready()
    deployment.produce(MESSAGES[:HALF], topic=named)
    assert first.terminate() == 0
    admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})
    done(admin.create_topics([NewTopic(matched, deployment.settings.partitions)]))
    deployment.produce(MESSAGES[:HALF], topic=matched)
    topics = (old, named, matched)
    for topic in topics:
        deployment.wait_until_committed(topic=topic)
    in_all = len(topics) * deployment.settings.partitions
    eventually(lambda: second.metric("okaff_input_partitions") == in_all, "their partitions' count")
    for topic in topics:
        deployment.produce(MESSAGES[HALF:], topic=topic)
    second.kill()
    third = deployment.start_worker(*flags, port=second.port)
    for topic in topics:
        deployment.wait_until_committed(topic=topic)
    third.wait_until_ready()
    assert third.metric("okaff_streams") == len(topics) * STREAMS
    assert third.metric("okaff_state_gaps_total") == 0
    assert third.terminate() == 0

    published = deployment.published()
    for topic in topics:
        own = {s: [a for a in of if a["source"]["topic"] == topic] for s, of in published.items()}
        assert own == deployment.uninterrupted(topic=topic)[0]
        assert len(own) == STREAMS
    ids = [alarm["id"] for alarms in published.values() for alarm in alarms]
    assert len(ids) == len(set(ids))
    assert deployment.read(deployment.settings.reject_topic) == []


@pytest.mark.long
def test_history_raises_no_alarm_and_sighup_takes_only_a_sound_file(deployment, tmp_path):
    lines = [value for _, value in plant_messages(streams=1, length=1_100)]
    path, settings = tmp_path / "pump.jsonl", deployment.config.read_text()
    worker = deployment.start_worker()

    def alarms_for(start, end, *flags):
        path.write_bytes(b"\n".join(lines[start:end]))
        assert deployment.run("send", path, *flags).returncode == 0
        wait_for_readings(worker, end)
        deployment.wait_until_committed()
        return [json.loads(m.value()) for m in deployment.read(deployment.settings.alarm_topic)]

    def reload(text, outcome):
        deployment.config.write_text(settings + text)
        worker.process.send_signal(signal.SIGHUP)
        eventually(lambda: worker.metric(f'okaff_reloads_total{{outcome="{outcome}"}}'), outcome)
        deployment.config.write_text(settings)

    assert alarms_for(0, 700, "--learn-only") == []
    reload("min_change = 1000\narl = 'often'", "refused")
    alarms = alarms_for(700, 1_100)
    assert min(alarm["source"]["offset"] for alarm in alarms) >= 700
    reload("exclude = ['flow']", "applied")
    eventually(lambda: worker.log().count("to the new settings") == 3, "every partition")
    deployment.produce([(b"pump", b'{"flow": 1, "rpm": 2}'), (b"fan", b'{"flow": 1, "rpm": 2}')])
    wait_for_readings(worker, 1_102)
    assert worker.stream("fan")["channels"] == ["rpm"]
    assert "the old ones stay: arl" in worker.log()
