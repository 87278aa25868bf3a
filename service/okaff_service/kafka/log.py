"""Kafka as the worker's log: a reader, a lookup and a writer."""

import logging
from dataclasses import replace

from okaff_service.delivery.ports import Fetched, Listener, Topic
from okaff_service.kafka.clients import Clients
from okaff_service.kafka.discovery import Discovery
from okaff_service.kafka.lookup import KafkaLookup
from okaff_service.kafka.reader import KafkaReader
from okaff_service.kafka.topics import Topics
from okaff_service.kafka.writer import KafkaWriter
from okaff_service.records import PartitionId

logger = logging.getLogger(__name__)


class KafkaLog(KafkaReader, KafkaLookup, KafkaWriter):
    def __init__(
        self, clients: Clients, topics: Topics, group_id: str, transactional_id: str | None
    ) -> None:
        KafkaReader.__init__(self, clients, group_id)
        KafkaLookup.__init__(self, clients, topics, group_id)
        KafkaWriter.__init__(self, clients, self._member, transactional_id)
        self._discovery = Discovery(clients.settings.inputs(), topics)

    def connect(self, listener: Listener) -> None:
        settings = self._clients.settings
        for name in settings.inputs().names:
            self._topics.ensure(name, settings.partitions)
        self._topics.ensure(settings.alarm_topic)
        self._topics.ensure(settings.reject_topic)
        if not self._member.subscribed:
            self._discovery.look()
        self.start_producer()
        self._warn_of_compaction()
        self._member.subscribe(listener, self._discovery.names)

    def poll(self, timeout_s: float) -> dict[PartitionId, Fetched]:
        if self._member.subscribed:
            self._discovery.keep_looking()
            self._warn_of_compaction()
            self._member.follow(self._discovery.names)
        return super().poll(timeout_s)

    def topic(self, name: str) -> Topic:
        return replace(super().topic(name), appeared=self._discovery.has_appeared(name))

    def _warn_of_compaction(self) -> None:
        for name in sorted(set(self._discovery.names).difference(self._member.topics)):
            if self._topics.is_compacted(name):
                logger.warning(
                    "the topic %s is compacted: readings may vanish before they are read, and a "
                    "state that has lost its checkpoints cannot be rebuilt",
                    name,
                )
