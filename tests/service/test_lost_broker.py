"""The Kafka adapter when its broker vanishes. The embedded broker will do for that."""

from itertools import chain, repeat
from unittest.mock import Mock

import pytest
from confluent_kafka import KafkaError, TopicPartition

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import (
    LogUnavailable,
    PartitionsUnavailable,
    Position,
    Topic,
)
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.embedded import EmbeddedBroker
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.worker import lookup, writer
from okaff_service.runtime.kafka.worker.log import KafkaLog

KEY = PartitionId("readings", 0)


def test_sending_offsets_gives_up_so_that_the_poll_loop_goes_on(monkeypatch):
    broker = EmbeddedBroker()
    clients = Clients(ClusterSettings(bootstrap_servers=broker.address))
    topics = Mock(
        describe=lambda name: Topic(name, name, 1),
        describe_own=Mock(side_effect=PartitionsUnavailable),
    )
    log = KafkaLog(clients, topics, "group", transactional_id="worker")
    log.connect(Mock())
    log.begin_transaction()
    monkeypatch.setattr(log, "_check_membership", lambda: None)
    del broker
    monkeypatch.setattr(writer, "REQUEST_TIMEOUT_S", 0.3)
    for _ in range(2):
        with pytest.raises(LogUnavailable):
            log.send_offsets({KEY: Position(1, "")})
    log.close()


def waking_broker(monkeypatch, refusals=0, leader=1, brokers=(1,)):
    """A lookup whose broker answers as Kafka 4.1 does while it is elected again after a freeze."""
    monkeypatch.setattr(lookup, "REQUEST_TIMEOUT_S", 1)
    refusal = Mock(error=KafkaError(KafkaError.UNKNOWN_LEADER_EPOCH), offset=-1)
    answers = chain(repeat([refusal], refusals), repeat([TopicPartition(*KEY, 7)]))
    metadata = Mock(brokers=brokers, topics={KEY.topic: Mock(partitions={0: Mock(leader=leader)})})
    consumer = Mock(**{"list_topics.return_value": metadata})
    consumer.offsets_for_times.side_effect = answers
    return lookup.KafkaLookup(Mock(**{"consumer.return_value": consumer}), Mock(), "group")


def test_a_leader_that_refuses_its_offsets_for_a_moment_is_asked_again(monkeypatch):
    assert waking_broker(monkeypatch, refusals=2).ends([KEY]) == {KEY: 7}


@pytest.mark.parametrize("state", [{"refusals": 10**6}, {"leader": -1, "brokers": ()}])
def test_a_broker_that_serves_nothing_is_away_and_no_partition_is_blamed(monkeypatch, state):
    with pytest.raises(LogUnavailable):
        waking_broker(monkeypatch, **state).ends([KEY])


def test_a_partition_with_no_leader_among_live_brokers_is_left_out(monkeypatch):
    assert waking_broker(monkeypatch, leader=-1).ends([KEY]) == {}
