"""Ask the broker about the input topics and the group's offsets.

These consumers never join the group. On the member's own connection, each question would queue
behind a fetch.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from confluent_kafka import OFFSET_END, Consumer, KafkaException, TopicPartition

from okaff_service.records import PartitionId
from okaff_service.runtime.background import on_a_thread
from okaff_service.runtime.delivery.ports import LogUnavailable, Position, Topic
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, Clients, unavailable_on_error
from okaff_service.runtime.kafka.topics import Topics, describe_inputs

_STRAGGLER_S = 0.5
"""Once one broker has answered, the others are waited for only this many seconds.

Three such waits must stay below the two seconds after which a slow answer counts as an outage.
"""

_ASK_AGAIN_AFTER_S = 0.1
"""The seconds between questions to a leader that is named but does not yet give its offsets."""

Answer = TypeVar("Answer")


class KafkaLookup:
    def __init__(self, clients: Clients, topics: Topics, group_id: str) -> None:
        self._topics = topics
        self._inputs = clients.settings.inputs()
        self._consumer = clients.consumer(group_id)
        self._uncommitted_consumer = clients.consumer(group_id, committed_only=False)
        self._leaders: dict[PartitionId, int] = {}  # the brokers' ids

    def topic(self, name: str) -> Topic:
        # Without a poll, the client's reports of lost connections would pile up.
        self._consumer.poll(0)
        return replace(
            self._topics.describe(name), forwarded_from=self._inputs.forwarded_from(name)
        )

    def positions(self, partitions: Sequence[PartitionId]) -> dict[PartitionId, Position]:
        return _positions(self._uncommitted_consumer, partitions)

    def committed(self, partition: PartitionId) -> Position | None:
        return _positions(self._consumer, [partition]).get(partition)

    def group_offsets(self) -> tuple[list[Topic], dict[PartitionId, Position]]:
        """For a `Directory`. It waits out no open transaction: an owner a moment old will do."""
        self._uncommitted_consumer.poll(0)
        usable, unusable = describe_inputs(self._inputs, self._topics)
        if unusable and not usable:
            raise LogUnavailable("; ".join(unusable.values()))
        keys = [key for topic in usable.values() for key in topic.partition_ids()]
        return list(usable.values()), _positions(self._uncommitted_consumer, keys) if keys else {}

    def bounds(self, partition: PartitionId) -> tuple[int, int]:
        with unavailable_on_error("read the partition's first and last offsets"):
            # librdkafka would go by its cached metadata, and not ask again for a minute or more.
            # That lacks any partition added since, and all of them if a request once timed out.
            self._consumer.list_topics(partition.topic, timeout=REQUEST_TIMEOUT_S)
            asked = TopicPartition(*partition)
            return self._consumer.get_watermark_offsets(asked, timeout=REQUEST_TIMEOUT_S)

    def ends(self, partitions: Sequence[PartitionId]) -> dict[PartitionId, int]:
        """Ask each leader separately, and only about the partitions that it is known to lead.

        librdkafka fails a whole call for one partition, and waits for any that has no leader.
        """
        with unavailable_on_error("read the partitions' last offsets"):
            self._uncommitted_consumer.poll(0)
        if not (ends := self._ask_leaders(partitions, _STRAGGLER_S)):
            return self._ask_until_answered(partitions)
        if missing := [partition for partition in partitions if partition not in ends]:
            asked = self._leaders
            self._find_leaders(missing, _STRAGGLER_S)
            moved = [p for p in missing if self._leaders.get(p) != asked.get(p)]
            ends |= self._ask_leaders(moved, _STRAGGLER_S)
        return ends

    def _ask_until_answered(self, partitions: Sequence[PartitionId]) -> dict[PartitionId, int]:
        """While no partition answers, only the lack of a leader shows a trouble to be its own.

        A broker that was frozen is elected again as it wakes. For a moment its metadata names it as
        the leader, while it still refuses offsets with UNKNOWN_LEADER_EPOCH.
        """
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while time.monotonic() < deadline and self._find_leaders(partitions, REQUEST_TIMEOUT_S):
            ends = self._ask_leaders(partitions, REQUEST_TIMEOUT_S)
            if ends or self._leaders.keys().isdisjoint(partitions):
                return ends
            time.sleep(_ASK_AGAIN_AFTER_S)
        raise LogUnavailable("cannot read the partitions' last offsets: no broker answers")

    def _ask_leaders(
        self, partitions: Sequence[PartitionId], wait_s: float
    ) -> dict[PartitionId, int]:
        by_leader = defaultdict(list)
        for partition in partitions:
            if (leader := self._leaders.get(partition)) is not None:
                by_leader[leader].append(TopicPartition(*partition, OFFSET_END))
        answers = _ask_each(
            self._uncommitted_consumer.offsets_for_times, by_leader.values(), wait_s
        )
        found = (a for answer in answers for a in answer if a.error is None and a.offset >= 0)
        return {PartitionId(a.topic, a.partition): a.offset for a in found}

    def _find_leaders(self, partitions: Sequence[PartitionId], wait_s: float) -> bool:
        """It renews the client's own metadata too. Returns whether any broker is in service."""
        topics = {partition.topic for partition in partitions}
        answers = _ask_each(self._uncommitted_consumer.list_topics, topics, wait_s)
        listed = {name: topic for answer in answers for name, topic in answer.topics.items()}
        self._leaders = {p: n for p, n in self._leaders.items() if p.topic not in listed} | {
            PartitionId(name, number): partition.leader
            for name, topic in listed.items()
            for number, partition in topic.partitions.items()
            if partition.leader >= 0
        }
        return any(answer.brokers for answer in answers)


def _ask_each(
    ask: Callable[..., Answer], questions: Iterable[object], wait_s: float
) -> list[Answer]:
    """Ask side by side, and return the answers that have come in time. Errors are left out."""
    timed = partial(ask, timeout=REQUEST_TIMEOUT_S)
    waiting = {on_a_thread("log-ends", timed, question) for question in questions}
    answers, deadline = [], time.monotonic() + wait_s
    while waiting and (left_s := deadline - time.monotonic()) > 0:
        done, waiting = wait(waiting, left_s, FIRST_COMPLETED)
        for asked in done:
            with suppress(KafkaException):
                answers.append(asked.result())
                deadline = min(deadline, time.monotonic() + _STRAGGLER_S)
    return answers


def _positions(
    consumer: Consumer, partitions: Iterable[PartitionId]
) -> dict[PartitionId, Position]:
    with unavailable_on_error("read the committed offset"):
        asked = [TopicPartition(*partition) for partition in partitions]
        answers = consumer.committed(asked, timeout=REQUEST_TIMEOUT_S)
        for answer in answers:
            if answer.error is not None:
                raise KafkaException(answer.error)
    return {
        PartitionId(a.topic, a.partition): Position(a.offset, a.metadata or "")
        for a in answers
        if a.offset >= 0
    }
