"""The Kafka adapter when its broker vanishes. The embedded broker will do for that."""

from unittest.mock import Mock

import pytest

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import LogUnavailable, Position, Topic
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.embedded import EmbeddedBroker
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.worker import writer
from okaff_service.runtime.kafka.worker.log import KafkaLog


def test_sending_offsets_gives_up_so_that_the_poll_loop_goes_on(monkeypatch):
    broker = EmbeddedBroker()
    clients = Clients(ClusterSettings(bootstrap_servers=broker.address))
    topics = Mock(describe=lambda name: Topic(name, name, 1))
    log = KafkaLog(clients, topics, "group", transactional_id="worker")
    log.connect(Mock())
    log.begin_transaction()
    monkeypatch.setattr(log, "_check_membership", lambda: None)
    del broker
    monkeypatch.setattr(writer, "REQUEST_TIMEOUT_S", 0.3)
    for _ in range(2):
        with pytest.raises(LogUnavailable):
            log.send_offsets({PartitionId("readings", 0): Position(1, "")})
    log.close()
