"""Publish readings to the input topic."""

from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message

from okaff_service.errors import ServiceError
from okaff_service.records import LEARN_ONLY_HEADER
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.errors import explain


class Sender:
    """Keeps each key's order. Both methods raise `ServiceError` once a message has failed."""

    def __init__(self, clients: Clients, *, learn_only: bool = False) -> None:
        self._topic = clients.settings.input_topic
        self._producer = clients.producer()
        self._headers: dict[str, Any] = {"headers": {LEARN_ONLY_HEADER: b"1"}} if learn_only else {}
        self._error: KafkaError | None = None
        self.delivered = 0

    def send(self, key: bytes | None, value: bytes | None) -> None:
        while self._error is None:
            try:
                self._producer.produce(
                    self._topic, value, key, on_delivery=self._on_delivery, **self._headers
                )
            except BufferError:
                self._producer.poll(0.1)
            except KafkaException as error:
                self._error = error.args[0]
            else:
                self._producer.poll(0)
                return
        self._raise_failure()

    def flush(self) -> None:
        """Wait until the broker has every message, or one has timed out."""
        while self._producer.flush(0.2) and self._error is None:
            continue
        self._raise_failure()

    def _raise_failure(self) -> None:
        if self._error is not None:
            raise ServiceError(
                f"cannot send to {self._topic} after {self.delivered} messages: "
                f"{explain(self._error)}"
            )

    def _on_delivery(self, error: KafkaError | None, _: Message) -> None:
        self._error = self._error or error
        self.delivered += error is None
