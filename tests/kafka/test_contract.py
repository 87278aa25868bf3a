"""One suite for the log in memory and for Kafka, so that the simulator's results carry over."""

import time
from contextlib import suppress
from threading import Thread

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions

from okaff_service.errors import ServiceError
from okaff_service.events import RejectEvent
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import CommitRefused, LogUnavailable, Position
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.topics import ClusterTopics
from okaff_service.runtime.kafka.worker import lookup
from okaff_service.runtime.kafka.worker.log import KafkaLog
from tests.support.memory import Cluster, MemoryLog
from tests.support.readings import ORIGIN, uninterrupted
from tests.support.waiting import eventually

FIRST, SECOND = uninterrupted([(0, 0, b"a", b"{"), (1, 0, b"a", b"{")])
AT_ONE = Position(1, "note")


class InMemory:
    def __init__(self):
        self._cluster = Cluster(partitions=2)
        self.first = PartitionId(ORIGIN.topic, 0)

    def log(self, name, **_):
        return MemoryLog(self._cluster, name)

    def write_transaction(self, values):
        self._cluster.partitions[0].append([(b"key", value) for value in values])
        self._cluster.partitions[0].high += 1

    def write_steadily(self, count):
        self._cluster.partitions[0].append([(b"key", b"x")] * count)

    def events(self):
        return self._cluster.events

    def add_partition(self):
        self._cluster.add_partitions(1)

    def delete_below(self, offset):
        self._cluster.partitions[0].low = offset

    def outlast_session(self, log):
        self._cluster.expel(log)

    def outlast_transaction(self, log):
        log.time_out_transaction()


class OnKafka:
    def __init__(self, deployment):
        self._deployment = deployment
        self.logs = []
        self.first = PartitionId(deployment.settings.input_topic, 0)

    def log(self, name, properties=None):
        kafka = {"heartbeat.interval.ms": "100", "fetch.wait.max.ms": "10", **(properties or {})}
        if kafka.get("group.protocol") == "consumer":
            del kafka["heartbeat.interval.ms"]
        settings = ClusterSettings(**self._deployment.settings.model_dump() | {"kafka": kafka})
        clients, group = Clients(settings), self._deployment.name
        self.logs.append(KafkaLog(clients, ClusterTopics(clients), group, name and group + name))
        return self.logs[-1]

    def write_transaction(self, values):
        producer = self._deployment.producer({"transactional.id": self._deployment.name})
        producer.init_transactions(30)
        producer.begin_transaction()
        for value in values:
            producer.produce(self._deployment.settings.input_topic, value, b"key", partition=0)
        producer.commit_transaction(30)

    def write_steadily(self, count):
        producer = self._deployment.producer()
        for _ in range(count):
            producer.produce(self._deployment.settings.input_topic, b"x", b"key", partition=0)
            time.sleep(0.01)
        assert producer.flush(30) == 0

    def events(self):
        messages = self._deployment.read(self._deployment.settings.reject_topic)
        return [RejectEvent.model_validate_json(message.value()) for message in messages]

    def add_partition(self):
        settings = self._deployment.settings
        admin = AdminClient({"bootstrap.servers": settings.bootstrap_servers})
        admin.create_partitions([NewPartitions(self.first.topic, 3)])[self.first.topic].result()

    def delete_below(self, offset):
        settings = self._deployment.settings
        admin = AdminClient({"bootstrap.servers": settings.bootstrap_servers})
        for done in admin.delete_records(
            [TopicPartition(settings.input_topic, 0, offset)]
        ).values():
            done.result()

    def outlast_session(self, log):
        """It does not poll, and the test waits for another member to get its partitions."""

    def outlast_transaction(self, log):
        time.sleep(1)


class Member:
    def __init__(self, broker, name, **options):
        self.log, self.first = broker.log(name, **options), broker.first
        self.owned, self.given_up = set(), set()
        self.before_revocation = lambda: None
        eventually(self._connected, "a connection")

    def on_assigned(self, partitions):
        self.owned.update(self._numbers(partitions))

    def on_revoked(self, partitions):
        self.before_revocation()
        self.on_lost(partitions)

    def on_lost(self, partitions):
        self.owned.difference_update(self._numbers(partitions))
        self.given_up.update(self._numbers(partitions))

    def holding(self, count):
        eventually(lambda: (self.log.poll(0.01), len(self.owned) == count)[1], "its partitions")
        return self

    def read_to(self, end_offset):
        records = []

        def at_end():
            fetched = self.log.poll(0.01).get(self.first)
            records.extend(fetched.records if fetched else [])
            return fetched and fetched.end_offset == end_offset

        eventually(at_end, "the end of the partition")
        return [(offset, value) for offset, _, _, value in records]

    def prepare(self, events, position):
        self.log.begin_transaction()
        self.log.publish(events)
        self.log.send_offsets({self.first: position})

    def committed(self):
        def answer():
            with suppress(LogUnavailable):
                return [self.log.committed(self.first)]

        return eventually(answer, "the committed offset")[0]

    def _numbers(self, partitions):
        assert {partition.topic for partition in partitions} <= {self.first.topic}
        return [partition.number for partition in partitions]

    def _connected(self):
        with suppress(LogUnavailable):
            self.log.connect(self)
            return self.log.topic(self.first.topic)


@pytest.fixture(params=["memory", pytest.param("kafka", marks=pytest.mark.kafka)])
def broker(request, deploy):
    if request.param == "memory":
        yield InMemory()
        return
    broker = OnKafka(deploy(request.getfixturevalue("bootstrap_servers"), partitions=2))
    yield broker
    for log in broker.logs:
        log.close()


def test_fetching_starts_where_it_is_told_and_passes_markers(broker):
    member = Member(broker, "a").holding(2)
    log = member.log
    assert (
        log.topic(broker.first.topic).partitions,
        member.committed(),
        log.bounds(broker.first),
    ) == (2, None, (0, 0))
    broker.write_transaction([b"x", b"y"])
    broker.write_transaction([b"z"])
    assert log.poll(0.1) == {}
    log.fetch_from(broker.first, 1)
    assert member.read_to(5) == [(1, b"y"), (3, b"z")]
    log.fetch_from(broker.first, 4)
    assert member.read_to(5) == []
    log.stop_fetching(broker.first)
    broker.write_transaction([b"w"])
    assert log.poll(0.1) == {}
    log.fetch_from(broker.first, 3)
    assert member.read_to(7) == [(3, b"z"), (5, b"w")]


@pytest.mark.parametrize("offset", [0, 99])
def test_an_offset_outside_the_log_is_reported_and_never_reset(broker, offset):
    member = Member(broker, "a").holding(2)
    log = member.log
    broker.write_transaction([b"x", b"y"])
    broker.delete_below(1)
    eventually(lambda: log.bounds(broker.first) == (1, 3), "the new bounds")
    log.fetch_from(broker.first, offset)
    fetched = eventually(lambda: log.poll(0.01).get(broker.first), "an answer")
    assert (fetched.out_of_range, fetched.records) == (True, [])
    log.stop_fetching(broker.first)
    log.fetch_from(broker.first, 1)
    assert member.read_to(3) == [(1, b"y")]


def test_the_ends_of_unknown_partitions_are_left_out_and_added_ones_are_known_at_once(broker):
    log, first = Member(broker, "a").log, broker.first
    added, missing = PartitionId(first.topic, 2), PartitionId(f"{first.topic}.missing", 0)
    broker.write_transaction([b"x"])
    eventually(lambda: log.ends([first]) == {first: 2}, "the transaction's marker")
    assert log.bounds(first) == (0, 2)
    assert log.ends([missing, added, first]) == {first: 2}
    assert log.ends([missing]) == {}
    broker.add_partition()
    eventually(lambda: log.topic(first.topic).partitions == 3, "the new partition")
    # The broker may take a moment to lead it. The client's cache would take 30 s or more.
    eventually(lambda: log.ends([added, first]) == {first: 2, added: 0}, "its end", timeout_s=15)
    assert log.bounds(added) == (0, 0)


def test_fetching_from_the_moment_of_assignment_skips_nothing(broker):
    member = Member(broker, "a")
    broker.write_transaction([b"deleted"])
    broker.delete_below(2)
    writer = Thread(target=broker.write_steadily, args=(200,))
    writer.start()
    member.holding(2).log.fetch_from(broker.first, 2)
    assert [offset for offset, _ in member.read_to(202)] == list(range(2, 202))
    writer.join()


def test_events_and_offsets_appear_together_or_not_at_all(broker, monkeypatch):
    member = Member(broker, "a").holding(2)
    member.prepare([FIRST], Position(9, "aborted"))
    member.log.abort_transaction()
    assert member.committed() is None
    member.prepare([SECOND], AT_ONE)
    assert broker.events() == []
    with monkeypatch.context() as patch:
        patch.setattr(lookup, "REQUEST_TIMEOUT_S", 0.5)
        with pytest.raises(LogUnavailable):
            member.log.committed(broker.first)
    member.log.commit_transaction()
    assert member.committed() == AT_ONE
    assert eventually(broker.events, "the event") == [SECOND]


def test_a_successor_aborts_the_open_transaction_and_fences_its_owner(broker):
    old = Member(broker, "a").holding(2)
    old.prepare([FIRST], AT_ONE)
    new = Member(broker, "a")
    with pytest.raises(ServiceError, match="same worker_id"):
        old.log.commit_transaction()
    assert (new.committed(), broker.events()) == (None, [])


def test_a_transaction_that_timed_out_is_aborted_and_its_owner_may_start_again(broker):
    member = Member(broker, "a", properties={"transaction.timeout.ms": "1000"}).holding(2)
    member.prepare([FIRST], Position(9, "too slow"))
    broker.outlast_transaction(member.log)
    assert member.committed() is None
    with pytest.raises(LogUnavailable):
        member.log.commit_transaction()
    eventually(member._connected, "a new producer")
    member.prepare([SECOND], AT_ONE)
    member.log.commit_transaction()
    assert eventually(broker.events, "the event") == [SECOND]


def test_a_partition_moves_only_after_its_owner_could_commit(broker):
    old = Member(broker, "a").holding(2)
    new, held_by_new = Member(broker, "b"), []

    def commit():
        old.before_revocation = lambda: None
        new.log.poll(0.1)
        held_by_new.append(set(new.owned))
        old.prepare([FIRST], AT_ONE)
        old.log.commit_transaction()

    old.before_revocation = commit
    eventually(lambda: (old.log.poll(0.01), new.log.poll(0.01), new.owned)[2], "the handover")
    assert (held_by_new, old.owned | new.owned, old.owned & new.owned) == ([set()], {0, 1}, set())
    assert new.committed() == AT_ONE


@pytest.mark.parametrize(
    ("name", "protocol"),
    [("a", "classic"), (None, "classic"), pytest.param("a", "consumer", marks=pytest.mark.kafka_4)],
    ids=["classic", "at-least-once", "consumer"],
)
def test_a_member_dropped_in_mid_rebalance_cannot_commit_and_loses_all(broker, name, protocol):
    """Left to itself, librdkafka reports only the partition that was about to move anyway."""
    common = {"group.protocol": protocol}
    session = {"session.timeout.ms": "2000"} if protocol == "classic" else {}
    impatient = common | session | {"max.poll.interval.ms": "2000"}
    old = Member(broker, name, properties=impatient).holding(2)
    broker.outlast_session(old.log)
    new = Member(broker, "b", properties=common).holding(2)

    def fail_to_commit():
        with pytest.raises(CommitRefused):
            old.prepare([], AT_ONE) if name else old.log.commit_offsets({old.first: AT_ONE})
        if name:
            old.log.abort_transaction()

    fail_to_commit()
    old.before_revocation = fail_to_commit
    eventually(lambda: (old.log.poll(0.01), old.given_up == {0, 1})[1], "news of the loss")
    assert new.committed() is None
    old.before_revocation = lambda: None

    def shared():
        for member in (old, new):
            member.log.poll(0.01)
        return sorted([*old.owned, *new.owned]) == [0, 1] and old.owned

    eventually(shared, "it to join again")
