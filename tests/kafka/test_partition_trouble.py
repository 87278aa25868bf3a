"""Topics that grow, shrink or vanish, a frozen broker and a hung disk, on a real Kafka."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    NewPartitions,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import LogUnavailable
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.topics import ClusterTopics
from okaff_service.runtime.kafka.worker import discovery
from okaff_service.runtime.kafka.worker.lookup import KafkaLookup
from tests.support.kraft import PASSWORDS
from tests.support.replicated import ReplicatedKafka
from tests.support.site import Site, done, until, until_counted
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka

both_protocols = pytest.mark.parametrize(
    "protocol", ["classic", pytest.param("consumer", marks=pytest.mark.kafka_4)]
)


@pytest.fixture
def quick_looks(monkeypatch):
    monkeypatch.setattr(discovery, "LOOK_EVERY_S", 0.5)


def properties(protocol):
    """With the worker's own refresh of metadata, since a quicker one hides stale caches."""
    return {"group.protocol": protocol, "topic.metadata.refresh.interval.ms": 30_000}


def silent(worker):
    episodes = (e for view in worker.views().values() if view for e in view.episodes())
    return {episode.stream for episode in episodes if episode.kind == "silent"}


def lookup_of(address, group="lookup"):
    clients = Clients(ClusterSettings(bootstrap_servers=address))
    return KafkaLookup(clients, ClusterTopics(clients), group)


@contextmanager
def frozen(node):
    node.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        node.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(
    "protocol",
    [
        pytest.param("classic", marks=pytest.mark.long),
        pytest.param("consumer", marks=pytest.mark.kafka_4),
    ],
)
def test_it_is_ready_throughout_while_partitions_are_added(site, protocol):
    problems, producer = set(), site.deployment.producer()
    with site.worker(properties(protocol), silent_after_s=1) as worker:

        def has_three_partitions():
            producer.produce(site.topic, b"1", b"fan", partition=0)
            problems.add(worker.problem())
            return sum(partition.claimed for partition in worker.loaded()) == 3

        done(site.admin.create_partitions([NewPartitions(site.topic, 3)]))
        until(has_three_partitions, worker)
        assert problems == {None}
        site.send(5, partition=2)
        until(lambda: "pump" in silent(worker), worker)


@both_protocols
@pytest.mark.usefixtures("quick_looks")
def test_a_topic_that_is_recreated_with_fewer_partitions(site, protocol):
    done(site.admin.create_topics([NewTopic(site.topic, 3)]))
    with site.worker(properties(protocol), silent_after_s=1) as worker:
        site.send(10, partition=2)
        until_counted(worker, [10])
        done(site.admin.delete_topics([site.topic]))
        done(site.admin.create_topics([NewTopic(site.topic, 1)]))
        site.send(5)
        until(lambda: len(worker.partitions) == 1 and not worker.problem(), worker)
        until_counted(worker, [5])
        until(lambda: silent(worker) == {"pump"} and not worker.troubles(), worker)


@both_protocols
@pytest.mark.usefixtures("quick_looks")
def test_its_only_topic_is_deleted_and_comes_back_later(site, protocol):
    with site.worker(properties(protocol), start_from="latest") as worker:
        site.send(10)
        until_counted(worker, [10])
        done(site.admin.delete_topics([site.topic]))
        until(lambda: not worker.partitions and "does not exist" in str(worker.problem()), worker)
        done(site.admin.create_topics([NewTopic(site.topic, 1)]))
        site.send(5)
        until_counted(worker, [5])
        until(lambda: not worker.problem(), worker)


@pytest.mark.parametrize(
    ("protocol", "delivery", "noticed_by"),
    [
        ("classic", "exactly-once", "worker"),
        ("classic", "exactly-once", "librdkafka"),
        ("classic", "at-least-once", "worker"),
        pytest.param("consumer", "exactly-once", "worker", marks=pytest.mark.kafka_4),
    ],
)
def test_a_deleted_topic_costs_another_nothing(site, monkeypatch, protocol, delivery, noticed_by):
    doomed, problems = f"{site.topic}.doomed", set()
    kafka = properties(protocol) if noticed_by == "worker" else {}
    monkeypatch.setattr(discovery, "LOOK_EVERY_S", 2 if noticed_by == "worker" else 600)
    settings = {"delivery": delivery, "commit_interval_s": 600, "checkpoint_interval_s": 600}
    with site.worker(kafka, input_topic=[site.topic, doomed], **settings) as worker:
        kept = worker.partitions[PartitionId(site.topic, 0)]
        site.deployment.produce([(b"fan", b"1")], topic=doomed)
        until(lambda: worker.partitions[PartitionId(doomed, 0)].needs_commit, worker)
        done(site.admin.delete_topics([doomed]))
        site.deployment.produce([(b"broken", b"{")])

        def has_gone_on():
            problems.add(worker.problem())
            return kept.committed_offset == 1 and len(worker.partitions) == 1

        until(has_gone_on, worker)
        assert (problems, worker.loaded()[0] is kept) == ({None}, True)
        if noticed_by == "worker":
            until(lambda: worker.troubles() == [f"the topic {doomed} does not exist"], worker)
    assert len(site.deployment.read(site.deployment.settings.reject_topic)) == 1


@pytest.mark.long
@pytest.mark.parametrize("may_describe", [False, True])
def test_a_forbidden_topic_costs_another_nothing_and_is_read_once_allowed(
    kafka_node, deploy, may_describe
):
    site = Site(deploy(kafka_node.address, partitions=1))
    settings, forbidden = site.deployment.settings, f"forbidden-{site.deployment.name}"
    topics = (site.topic, forbidden, settings.alarm_topic, settings.reject_topic)
    done(site.admin.create_topics([NewTopic(name, 1) for name in topics]))

    def allow(operation, resource, prefix):
        subject = "User:guest", "*", AclOperation[operation], AclPermissionType.ALLOW
        rule = AclBinding(ResourceType[resource], prefix, ResourcePatternType.PREFIXED, *subject)
        done(site.admin.create_acls([rule]))

    for resource in ("TOPIC", "GROUP", "TRANSACTIONAL_ID"):
        allow("ALL", resource, site.deployment.name)
    if may_describe:
        allow("DESCRIBE", "TOPIC", forbidden)
    guest = {
        "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "guest",
        "sasl.password": PASSWORDS["guest"],
    }
    flags = {"bootstrap_servers": kafka_node.sasl_address, "input_topic": [site.topic, forbidden]}
    site.deployment.produce([(b"pump", b"1")] * 3, topic=forbidden)
    with site.worker(guest, worker_id="a", **flags) as worker:
        site.send(3)
        until_counted(worker, [3])
        until(lambda: forbidden in str(worker.troubles()) and not worker.problem(), worker)
        allow("READ", "TOPIC", forbidden)
        until_counted(worker, [3, 3])
        until(lambda: not worker.troubles(), worker)


@pytest.mark.long
def test_lookups_that_begin_while_the_broker_is_frozen_work_once_it_is_back(kafka_node, deploy):
    """A request that times out can leave a client's cached topic with no partitions."""
    site = Site(deploy(kafka_node.address, partitions=1))
    done(site.admin.create_topics([NewTopic(site.topic, 1)]))
    key, lookups = PartitionId(site.topic, 0), [lookup_of(kafka_node.address) for _ in range(24)]
    for lookup in lookups:
        lookup.committed(key)
    deadline = time.monotonic() + 30

    def restore(number):
        time.sleep(number / len(lookups))
        while time.monotonic() < deadline:
            with suppress(LogUnavailable):
                return lookups[number].bounds(key), lookups[number].ends([key])
            time.sleep(0.5)
        return None

    with ThreadPoolExecutor(len(lookups)) as threads:
        with frozen(kafka_node):
            answers = threads.map(restore, range(len(lookups)))
            time.sleep(10)
        assert list(answers) == [((0, 0), {key: 0})] * len(lookups)


@pytest.mark.long
def test_one_broker_of_three_is_no_outage(tmp_path, deploy):
    with closing(ReplicatedKafka(tmp_path)) as cluster:
        cluster.start()
        site = Site(deploy(cluster.address, partitions=2))
        done(site.admin.create_topics([NewTopic(site.topic, 2, replica_assignment=[[1], [3]])]))
        keys, lookup = [PartitionId(site.topic, n) for n in (0, 1)], lookup_of(cluster.address)
        eventually(lambda: len(lookup.ends(keys)) == 2, "both leaders")
        with site.worker() as worker:
            with frozen(cluster.nodes[2]):
                assert lookup.ends(keys) == {keys[0]: 0}
                until(lambda: "partition 1 is paused" in str(worker.troubles()), worker)
                until(lambda: not worker.problem(), worker)
                assert lookup.ends(keys) == {keys[0]: 0}
            until(lambda: not worker.troubles(), worker)
        cluster.stop()
        with pytest.raises(LogUnavailable):
            lookup.ends(keys)


@pytest.mark.long
def test_checkpoint_reads_that_hang_are_warned_of_and_stop_nothing_else(bootstrap_servers, deploy):
    site = Site(deploy(bootstrap_servers, partitions=6))
    with site.worker() as worker:
        for number in range(6):
            site.send(2, number, f"pump/{number}")
        until_counted(worker, [2] * 6)
    for path in site.deployment.state_dir.rglob("*.ckpt"):
        if path.parent.name != "5":
            path.unlink()
            os.mkfifo(path)  # opening it blocks, as on a hung network disk
    worker = site.deployment.start_worker("--silent-after-s", "1")
    site.send(1, 5, "pump/5")
    eventually(lambda: worker.metric('okaff_open_episodes{kind="silent"'), "the silence")
    eventually(lambda: len(worker.get("/readyz").json().get("unwatched", ())) == 5, "the causes")
    assert worker.metric("okaff_partition_lag_records") == 0
    assert "may hang" in worker.log()
    assert worker.terminate() == 0
