"""Kafka as the worker's log: a reader, a lookup and a writer."""

from dataclasses import replace

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import (
    Fetched,
    PartitionsUnavailable,
    RebalanceListener,
    Topic,
)
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.topics import Topics
from okaff_service.runtime.kafka.worker.discovery import Discovery
from okaff_service.runtime.kafka.worker.lookup import KafkaLookup
from okaff_service.runtime.kafka.worker.reader import KafkaReader
from okaff_service.runtime.kafka.worker.writer import KafkaWriter


class KafkaLog(KafkaReader, KafkaLookup, KafkaWriter):
    def __init__(
        self, clients: Clients, topics: Topics, group_id: str, transactional_id: str | None
    ) -> None:
        KafkaReader.__init__(self, clients, group_id)
        KafkaLookup.__init__(self, clients, topics, group_id)
        KafkaWriter.__init__(self, clients, topics, self._member, transactional_id)
        self._discovery = Discovery(clients.settings.inputs(), topics)
        self._described: list[Topic] = []
        self._leaving: set[str] = set()
        self._held_at_last_refresh: set[PartitionId] = set()

    def connect(self, listener: RebalanceListener) -> None:
        settings = self._clients.settings
        if not self._member.subscribed:
            self._discovery.start(settings.partitions)
        self._topics.ensure(settings.alarm_topic)
        self._topics.ensure(settings.reject_topic)
        self.start_producer()
        if not self._member.subscribed:
            self._member.subscribe(listener, list(self._discovery.usable))

    def poll(self, timeout_s: float) -> dict[PartitionId, Fetched]:
        refreshed = self._member.subscribed and self._discovery.poll()
        if refreshed:
            self._described = list(self._discovery.usable.values())
        if self._member.subscribed:
            self._follow_topics(refreshed)
        fetches = super().poll(timeout_s)
        for key in self._next_offsets if refreshed else ():
            topic = self._discovery.usable.get(key.topic)
            if topic and key.number in topic.leaderless:
                fetches.setdefault(key, Fetched(error="it has no leader"))
        return fetches

    def take_described_topics(self) -> list[Topic]:
        described, self._described = self._described, []
        return described

    def known_topics(self) -> list[Topic]:
        return list(self._discovery.usable.values())

    def create_repartition_topic(self, input_topic: str) -> None:
        name = self._inputs.repartition_topic(input_topic)
        own = self._topics.describe(input_topic).partitions
        try:
            self._topics.ensure(name, max(own, self._clients.settings.partitions))
            topic = self._topics.describe_own(name)
        except PartitionsUnavailable as error:
            raise PartitionsUnavailable(
                f"{error}; groups and records with no key need Create, Read and Write on {name}"
            ) from None
        self._discovery.add(replace(topic, forwarded_from=input_topic))

    def has_appeared(self, partition: PartitionId) -> bool:
        return self._discovery.has_appeared(partition)

    def unusable_topics(self) -> list[str]:
        return list(self._discovery.unusable.values())

    def problem(self) -> str | None:
        no_topic = self._discovery.why_none() if self._member.subscribed else None
        return super().problem() or no_topic

    def _follow_topics(self, refreshed: bool) -> None:
        """Under the classic protocol, a group never rebalances because a topic has shrunk.

        So a member that holds partitions which are gone leaves their topic, and then takes it up
        again.
        """
        usable, held = self._discovery.usable, self._member.partitions
        if refreshed:
            gone = (p for p in held if p.topic in usable and p.number >= usable[p.topic].partitions)
            # An answer may be older than partitions that have just been added and assigned.
            self._leaving.update(p.topic for p in gone if p in self._held_at_last_refresh)
            self._held_at_last_refresh = set(held)
        if self._leaving:
            self._leaving &= {partition.topic for partition in held}
        self._member.follow([name for name in usable if name not in self._leaving])
