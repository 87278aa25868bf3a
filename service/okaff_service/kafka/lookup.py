"""Ask the broker about the input topics and the group's offsets.

These consumers never join the group. On the member's own connection, each question would queue
behind a fetch.
"""

from collections.abc import Iterable, Sequence

from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from okaff_service.delivery.ports import Position, Topic
from okaff_service.kafka.clients import REQUEST_TIMEOUT_S, Clients, unavailable_on_error
from okaff_service.kafka.topics import Topics, input_names
from okaff_service.records import PartitionId


class KafkaLookup:
    def __init__(self, clients: Clients, topics: Topics, group_id: str) -> None:
        self._topics = topics
        self._asker = clients.consumer(group_id)
        self._sounder = clients.consumer(group_id, committed_only=False)

    def topic(self, name: str) -> Topic:
        self._asker.poll(0)  # or its news of lost connections piles up
        return self._topics.describe(name)

    def committed(self, partition: PartitionId) -> Position | None:
        return _positions(self._asker, [partition]).get(partition)

    def bounds(self, partition: PartitionId) -> tuple[int, int]:
        with unavailable_on_error("read the partition's first and last offsets"):
            asked = TopicPartition(*partition)
            return self._asker.get_watermark_offsets(asked, timeout=REQUEST_TIMEOUT_S)

    def ends(self, partitions: Sequence[PartitionId]) -> dict[PartitionId, int]:
        with unavailable_on_error("read the partitions' last offsets"):
            self._sounder.poll(0)
            asked = [TopicPartition(*partition, OFFSET_END) for partition in partitions]
            answers = _checked(self._sounder.offsets_for_times(asked, timeout=REQUEST_TIMEOUT_S))
        return {PartitionId(a.topic, a.partition): a.offset for a in answers if a.offset >= 0}


class KafkaOwners:
    """Reads offsets without waiting out open transactions: an owner a moment old will do."""

    def __init__(self, clients: Clients, topics: Topics, group_id: str) -> None:
        self._topics = topics
        self._inputs = clients.settings.inputs()
        self._asker = clients.consumer(group_id, committed_only=False)

    def read(self) -> tuple[list[Topic], dict[PartitionId, Position]]:
        self._asker.poll(0)
        topics = list(map(self._topics.describe, input_names(self._inputs, self._topics)))
        partitions = [partition for topic in topics for partition in topic.partition_ids()]
        return topics, _positions(self._asker, partitions) if partitions else {}


def _checked(answers: list[TopicPartition]) -> list[TopicPartition]:
    for answer in answers:
        if answer.error is not None:
            raise KafkaException(answer.error)
    return answers


def _positions(asker: Consumer, partitions: Iterable[PartitionId]) -> dict[PartitionId, Position]:
    with unavailable_on_error("read the committed offset"):
        asked = [TopicPartition(*partition) for partition in partitions]
        answers = _checked(asker.committed(asked, timeout=REQUEST_TIMEOUT_S))
    return {
        PartitionId(a.topic, a.partition): Position(a.offset, a.metadata or "")
        for a in answers
        if a.offset >= 0
    }
