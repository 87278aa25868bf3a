"""Silence on a real Kafka, whatever the sensors' clocks say and whenever the worker starts."""

import time
from contextlib import closing

import pytest

from tests.support.kraft import KraftNode
from tests.support.processes import PROTOCOLS
from tests.support.waiting import eventually

pytestmark = [pytest.mark.kafka, pytest.mark.long]

HOUR = 3_600


def send(deployment, producer, stream, dated_s):
    topic = deployment.settings.input_topic
    producer.produce(topic, b"1", stream.encode(), timestamp=round(dated_s * 1e3))
    assert producer.flush(30) == 0


def silent(worker):
    episodes = worker.get("/episodes?kind=silent").json().get("episodes", [])
    return {episode["stream"] for episode in episodes}


def test_wrong_clocks_neither_fake_a_silence_nor_hide_one(bootstrap_servers, deploy):
    deployment = deploy(bootstrap_servers, partitions=1)
    flags = "--silent-after-s", "8", *PROTOCOLS["classic"]
    worker, producer = deployment.start_worker(*flags), deployment.producer()
    worker.wait_until_ready()
    skews_s, ever_silent = {"behind": -45, "ahead": 1_800, "dies": 1_800}, set()

    def send_and_look():
        for stream, skew_s in skews_s.items():
            send(deployment, producer, stream, time.time() + skew_s)
        ever_silent.update(now := silent(worker))
        return now

    eventually(lambda: send_and_look() or worker.counts().get("dies", 0) > 10, "some readings")
    del skews_s["dies"]
    eventually(send_and_look, "the dead sensor to be missed")
    assert worker.terminate() == 0
    worker = deployment.start_worker(*flags)
    eventually(send_and_look, "the next owner to miss it too")
    assert ever_silent == {"dies"}


def test_a_sensor_dead_for_a_day_is_listed_though_the_worker_starts_before_its_broker(
    tmp_path, deploy
):
    (folder := tmp_path / "kafka").mkdir()
    with closing(KraftNode(folder)) as node:
        node.start()
        deployment = deploy(node.address, partitions=1)
        producer = deployment.producer()
        for hours in range(34, 23, -1):
            send(deployment, producer, "meter", time.time() - hours * HOUR)
        node.stop()
        worker = deployment.start_worker()
        eventually(lambda: "cannot reach" in worker.get("/readyz").text, "the outage to show")
        node.start()
        eventually(lambda: silent(worker) == {"meter"}, "it to be listed", timeout_s=120)
