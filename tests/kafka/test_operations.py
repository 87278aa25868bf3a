"""What operators and brokers do to a running group, on a real Kafka."""

import shutil
import signal
import time
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import NewPartitions, NewTopic

from okaff_service.records import PartitionId
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.topics import ClusterTopics
from okaff_service.runtime.kafka.worker import discovery, membership
from okaff_service.settings import load_settings
from tests.support.processes import PROTOCOLS
from tests.support.site import done, until, until_counted
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka


def test_offsets_that_an_operator_resets_or_deletes(site, caplog):
    site.begin_with(10)
    group = site.deployment.name
    reset = ConsumerGroupTopicPartitions(group, [TopicPartition(site.topic, 0, 4)])
    done(site.admin.alter_consumer_group_offsets([reset]))
    with site.worker() as worker:
        until_counted(worker, [6])
    assert "set from outside; learning afresh from 4" in caplog.text

    done(site.admin.delete_consumer_groups([group]))
    site.send(1)
    with site.worker() as worker:
        until_counted(worker, [7])
    assert "resuming from the checkpoint at 10" in caplog.text


def test_accept_publishes_one_end_though_no_record_follows_and_the_worker_restarts(site):
    deployment, home = site.deployment, PartitionId(site.topic, 0)
    values = np.random.default_rng(0).normal([60] * 200 + [80] * 20)
    with site.worker() as worker:
        deployment.produce([(b"pump", b"%.3f" % value) for value in values])
        until_counted(worker, [220])
        answer = worker.command(home, "accept", "pump")
        until(answer.done, worker)
        assert answer.result().changed
        opening, ending = told = deployment.published()["pump"]
    assert (ending["phase"], ending["ended_by"]) == ("recovered", "accept")
    assert ending["episode"] == opening["id"] != ending["id"]

    with site.worker() as worker:
        deployment.produce([(b"pump", b"80")])
        until_counted(worker, [221])
        again = worker.command(home, "accept", "pump")
        until(again.done, worker)
    assert deployment.published() == {"pump": told}


def test_a_topic_recreated_under_a_running_worker(site, monkeypatch):
    monkeypatch.setattr(discovery, "LOOK_EVERY_S", 0.3)
    with site.worker() as worker:
        site.send(10)
        until_counted(worker, [10])
        old = worker.loaded()[0].processor.origin
        done(site.admin.delete_topics([site.topic]))
        done(site.admin.create_topics([NewTopic(site.topic, 1)]))
        site.send(15)  # so that the old offset is in the new log too
        until(lambda: [p for p in worker.loaded() if p.processor.origin != old], worker)
        until_counted(worker, [15])


def test_a_topic_that_gains_an_id_keeps_its_state_and_publishes_nothing_again(site, monkeypatch):
    describe = ClusterTopics.describe
    with monkeypatch.context() as patch:
        patch.setattr(ClusterTopics, "describe", lambda *a: replace(describe(*a), id=site.topic))
        with site.worker() as worker:
            site.deployment.produce([(b"broken", b"{")])
            site.send(10)
            until_counted(worker, [10])
    done(site.admin.delete_records([TopicPartition(site.topic, 0, 5)]))
    with site.worker() as worker:
        site.send(1)
        until_counted(worker, [11])
    assert len(site.deployment.read(site.deployment.settings.reject_topic)) == 1
    assert len(list((site.deployment.state_dir / site.deployment.name).iterdir())) == 2


@pytest.mark.long
def test_a_compacted_topic_is_warned_of_and_a_wiped_folder_is_then_a_gap(site, caplog):
    keep = {"cleanup.policy": "compact", "segment.ms": 100, "min.cleanable.dirty.ratio": 0}
    done(site.admin.create_topics([NewTopic(site.topic, 1, config=keep)]))
    site.begin_with(10)
    assert caplog.text.count(f"the topic {site.topic} is compacted") == 1

    def compacted():
        site.deployment.produce([(b"other", b"1")])  # only a closed segment is compacted
        return [message.key() for message in site.deployment.read(site.topic)].count(b"pump") == 1

    eventually(compacted, "compaction")
    shutil.rmtree(site.deployment.state_dir)
    worker = site.deployment.start_worker()
    eventually(lambda: worker.counts().get("pump") == 1, "the replay")
    assert worker.metric("okaff_state_gaps_total") == 1


def test_a_partition_added_under_a_running_worker(site):
    with site.worker(start_from="latest", kafka={"heartbeat.interval.ms": 100}) as worker:
        done(site.admin.create_partitions([NewPartitions(site.topic, 2)]))
        site.send(5, partition=1)
        until_counted(worker, [5])


@pytest.mark.parametrize(
    "protocol", ["classic", pytest.param("consumer", marks=pytest.mark.kafka_4)]
)
def test_a_worker_with_no_partition_is_ready(site, protocol):
    kafka = {"group.protocol": protocol}
    with ExitStack() as stack:
        pair = [stack.enter_context(site.worker(kafka, worker_id=name)) for name in "ab"]
        until(lambda: [worker.problem() for worker in pair] == [None, None], *pair)
        assert sorted(len(worker.partitions) for worker in pair) == [0, 1]


@pytest.mark.kafka_4
def test_a_member_with_no_partition_is_out_from_its_drop_until_it_is_back(site, monkeypatch):
    monkeypatch.setattr(membership, "_ASSIGNED_WITHIN_S", 0)
    kafka = {"group.protocol": "consumer", "max.poll.interval.ms": 2_000}
    done(site.admin.create_topics([NewTopic(site.topic, 1)]))
    clients = Clients(load_settings({"kafka": kafka}, site.deployment.config))
    member, listener = membership.Membership(clients, site.deployment.name, Mock()), Mock()
    member.subscribe(listener, [site.topic])

    def last_news(*, polling):
        if polling:
            member.consumer.poll(0.01)
        member.review()
        return [name for name, _, _ in listener.mock_calls[-1:]]

    eventually(lambda: last_news(polling=True) == ["on_assigned"], "it to join")
    # librdkafka watches the time between polls only once a member has had a partition.
    done(site.admin.delete_topics([site.topic]))
    eventually(lambda: last_news(polling=True) and not member.partitions, "it to be idle")
    eventually(lambda: last_news(polling=False) == ["on_lost"], "it to be dropped", timeout_s=20)
    for _ in range(3):
        # librdkafka may join again by itself, at any moment.
        news = last_news(polling=False)
        (generation,) = membership._GENERATION.unpack_from(
            member.consumer.consumer_group_metadata()
        )
        assert news == ["on_lost"] or generation > 0
    eventually(lambda: last_news(polling=True) == ["on_assigned"], "it to join again")
    member.consumer.close()


@pytest.mark.long
@pytest.mark.kafka_4
def test_a_worker_whose_group_the_broker_does_not_know_waits_and_joins_again(site):
    deployment = site.deployment
    worker = deployment.start_worker(*PROTOCOLS["consumer"])
    worker.wait_until_ready()

    def group_is_deleted():
        (deleted,) = site.admin.delete_consumer_groups([deployment.name]).values()
        return deleted.exception() is None

    worker.process.send_signal(signal.SIGSTOP)
    try:
        eventually(group_is_deleted, "the member's session to end")
    finally:
        woken_at = time.monotonic()
        worker.process.send_signal(signal.SIGCONT)
    producer = deployment.producer()
    deployment.send(producer, "pump", "1.5")
    producer.flush()
    eventually(deployment.offsets, "the worker to commit again", timeout_s=120)
    assert time.monotonic() - woken_at >= membership.GROUP_LOADS_WITHIN_S
    assert worker.terminate() == 0


@pytest.mark.long
def test_a_lost_broker_is_reported_once_and_outlived(kafka_node, deploy):
    deployment = deploy(kafka_node.address)
    running = deployment.start_worker(*PROTOCOLS["classic"])
    running.wait_until_ready()
    kafka_node.stop()
    try:
        starting = deployment.start_worker(*PROTOCOLS["classic"])
        for worker in (running, starting):
            eventually(lambda w=worker: "cannot reach Kafka" in w.get("/readyz").text, "the cause")
            assert [worker.get(path).status_code for path in ("/livez", "/readyz")] == [200, 503]
        stopped_at = time.monotonic()
    finally:
        kafka_node.start()
    deployment.produce([(b"pump", b"1")] * 3)
    for worker in (running, starting):
        worker.wait_until_ready()
        eventually(lambda w=worker: w.counts() == {"pump": 3}, "the readings")
        minutes = 1 + (time.monotonic() - stopped_at) // 45
        assert 1 <= worker.log().count("cannot reach Kafka") <= minutes
