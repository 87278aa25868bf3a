"""Bounded turns on a real Apache Kafka."""

import json
from functools import partial

import pytest

from okaff_service import service
from okaff_service.outputs.api.server import HttpServer
from okaff_service.runtime.delivery.ports import Ports
from okaff_service.runtime.delivery.settings import Limits
from okaff_service.settings import Settings
from tests.support.bugs import POISON, detector_bug
from tests.support.readings import plant_messages
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka


def send(deployment, partition, messages):
    producer = deployment.producer()
    for key, value in messages:
        producer.produce(deployment.settings.input_topic, value, key, partition)
    assert producer.flush(30) == 0


@pytest.mark.long
@pytest.mark.parametrize("key", [b"m", None])
def test_in_the_middle_of_a_message_others_alarm_and_sigterm_is_honoured(
    bootstrap_servers, deploy, key
):
    deployment = deploy(bootstrap_servers, partitions=2)
    worker = deployment.start_worker()
    worker.wait_until_ready()
    # Each short line is a reading of 900 channels, so this is minutes of work.
    wide = b"m " + b",".join(b"c%d=1" % number for number in range(900))
    lines = [wide, *(b"m c%d=1" % (number % 900) for number in range(90_000))]
    send(deployment, 0, [(key, b"\n".join(lines))])
    eventually(lambda: worker.counts().get("m"), "the message to be begun")

    send(deployment, 1, plant_messages(streams=1, length=500))
    eventually(lambda: deployment.offsets().get(1) == 500, "the other partition to be committed")
    assert list(deployment.published()) == ["line 0/pump"]
    assert worker.terminate() == 0
    # With no key, the message is done once it is forwarded, and its work lies in the other topic.
    assert deployment.offsets() == {0: 0 if key else 1, 1: 500}


@pytest.mark.long
def test_throttling_and_a_detector_bug_lose_and_repeat_nothing(deployment, monkeypatch):
    limits = Limits(work_s=0, batch_bytes=20_000, waiting_bytes=300_000)
    monkeypatch.setattr(service, "Ports", partial(Ports, limits=limits))
    own = {"group_id": deployment.name, "state_dir": deployment.state_dir}
    settings = Settings(**deployment.settings.model_dump() | own)
    messages = plant_messages(streams=12, length=700, period=250)
    messages[4_800] = messages[4_800][0], b'{"flow": %r}' % POISON
    throttled = set()

    def step():
        for _ in range(20):
            worker.step()
            refetches = ((p.id, p.fetch.refetch_from) for p in worker.loaded())
            throttled.update(refetch for refetch in refetches if refetch[1])
        return sum(partition.committed_offset for partition in worker.loaded())

    with detector_bug():
        with service.running_worker(settings, HttpServer("127.0.0.1", 0)) as worker:
            eventually(lambda: step() == 0 and not worker.problem(), "the worker to be ready")
            deployment.produce(messages)
            eventually(lambda: step() == len(messages), "every record to be committed", 120)
        assert deployment.published() == deployment.uninterrupted()[0] != {}
    assert throttled
    (reject,) = deployment.read(settings.reject_topic)
    assert json.loads(reject.value())["cause"] == "detector_failed"
