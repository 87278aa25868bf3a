"""A broker inside this process, for the demo: librdkafka's mock cluster.

It speaks the Kafka protocol on a loopback port, but keeps only about 5 MiB a partition, has no
working transactions, and does not answer admin calls.
"""

from confluent_kafka import Producer

from okaff_service.runtime.delivery.ports import PartitionsUnavailable, Topic
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, unavailable_on_error

CLIENT_PROPERTIES = {"fetch.wait.max.ms": "10"}
"""The mock holds a fetch for its whole wait even if records come, so its clients wait little."""


class EmbeddedBroker:
    """Lives as long as this object. It serves as its own `Topics`."""

    def __init__(self) -> None:
        self._host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self._host.list_topics(timeout=REQUEST_TIMEOUT_S).brokers.values()
        self.address = f"{broker.host}:{broker.port}"

    def ensure(self, name: str, partitions: int = 1) -> None:
        """Asking about a topic creates it, with a number of partitions that we cannot choose."""
        self.describe(name)

    def describe(self, name: str) -> Topic:
        with unavailable_on_error(f"create the topic {name}"):
            found = self._host.list_topics(name, timeout=REQUEST_TIMEOUT_S).topics[name]
        return Topic(name, name, len(found.partitions))

    def describe_own(self, name: str) -> Topic:
        if name not in self.names():
            raise PartitionsUnavailable(f"the topic {name} does not exist")
        return self.describe(name)

    def names(self) -> list[str]:
        with unavailable_on_error("list the topics"):
            return list(self._host.list_topics(timeout=REQUEST_TIMEOUT_S).topics)

    def is_compacted(self, name: str) -> bool:
        return False
