"""What the broker has said about the events of one commit."""

from confluent_kafka import KafkaError, Message

from okaff_service.runtime.kafka.causes import explain

TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
# These follow from another failure, or from an abort.
_PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)


class Receipts:
    """A delivery callback. It holds no producer, which could then never be freed."""

    def __init__(self) -> None:
        self.all_delivered = True
        self.refusal: str | None = None  # the first, in words
        self.too_large_bytes: dict[str, int] = {}  # by topic, the largest event refused for size

    def __call__(self, error: KafkaError | None, message: Message) -> None:
        if error is None:
            return
        topic = message.topic() or ""
        self.all_delivered = False
        if self.refusal is None and error.code() not in _PURGED:
            self.refusal = f"cannot write to {topic}: {explain(error)}"
        if error.code() in TOO_LARGE:
            self.too_large_bytes[topic] = max(self.too_large_bytes.get(topic, 0), len(message))
