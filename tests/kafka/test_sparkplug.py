"""Sparkplug B on a real topic, with births, data and deaths on different partitions."""

import json

import pytest

from tests.kafka.test_forwarding import create_topics, has_read
from tests.service.test_sparkplug import PUMP, TAGS, born, report
from tests.support.sparkplug import EdgeNode
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka


@pytest.mark.long
def test_aliases_meet_their_birth_with_no_setting_and_outlive_a_restart(deployment):
    topic, streams = deployment.settings.input_topic, [f"{PUMP}/{name}" for name in TAGS]
    create_topics(deployment, topic)
    node, producer = report(born(EdgeNode()), 400), deployment.producer()

    def produce(records):
        for _, _, key, value in records:
            partition = {b"DDATA": 0, b"DBIRTH": 1}.get(key.split(b"/")[2], 2)
            producer.produce(topic, value, key, partition=partition)
            assert partition == 0 or producer.flush(30) == 0
        assert producer.flush(30) == 0

    produce(node.records)
    worker, done = deployment.start_worker("--publish-silence"), len(node.records)
    eventually(lambda: has_read(worker, streams, 401), "the readings")
    assert worker.terminate() == 0

    report(node, 20, TAGS | {"Flow": (1, 22.0)}).die(0)
    produce(node.records[done:-1])
    worker = deployment.start_worker("--publish-silence")
    eventually(lambda: has_read(worker, streams, 421), "the fault")
    produce(node.records[-1:])

    def summaries():
        events = deployment.read(deployment.settings.alarm_topic)
        return sorted(json.loads(event.value())["summary"][:9] for event in events)

    eventually(lambda: summaries() == ["Flow fell", "no readin", "no readin"], "the death")
    assert worker.terminate() == 0
