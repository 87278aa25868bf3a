"""Create topics where that is allowed, and learn their ids."""

import logging
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Protocol

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AclOperation,
    ConfigResource,
    NewTopic,
    ResourceType,
    TopicMetadata,
)

from okaff_service.errors import UsageError
from okaff_service.runtime.delivery.ports import LogUnavailable, PartitionsUnavailable, Topic
from okaff_service.runtime.kafka.clients import REQUEST_TIMEOUT_S, Clients
from okaff_service.runtime.kafka.errors import explain
from okaff_service.runtime.kafka.settings import Inputs

logger = logging.getLogger(__name__)

_NO_ANSWER = (KafkaError._TIMED_OUT, KafkaError._TRANSPORT, KafkaError._ALL_BROKERS_DOWN)

_OF_THE_NAME = (KafkaError.TOPIC_AUTHORIZATION_FAILED, KafkaError.TOPIC_EXCEPTION)

_FORBIDDEN_FOR_S = 30.0
"""An internal topic that was forbidden is not asked about for so long: brokers log each denial."""

_OWN_OPERATIONS = {AclOperation.READ, AclOperation.WRITE}


class Topics(Protocol):
    """Every method blocks. All but the last may raise `LogUnavailable`."""

    def ensure(self, name: str, partitions: int = 1) -> None: ...
    def describe(self, name: str) -> Topic: ...
    def describe_own(self, name: str) -> Topic: ...
    def names(self) -> list[str]: ...
    def is_compacted(self, name: str) -> bool: ...


def input_names(inputs: Inputs, topics: Topics) -> list[str]:
    """The input topics' names. The cluster's topics are listed only if there is a pattern."""
    return inputs.among(topics.names() if inputs.patterns else ())


def describe_inputs(inputs: Inputs, topics: Topics) -> tuple[dict[str, Topic], dict[str, str]]:
    """As `describe_each`, with the repartition topics that exist and can be used."""
    usable, unusable = describe_each(topics, input_names(inputs, topics))
    for name in list(usable):
        with suppress(PartitionsUnavailable):
            own = topics.describe_own(inputs.repartition_topic(name))
            usable[own.name] = replace(own, forwarded_from=name)
    return usable, unusable


def count_partitions(inputs: Inputs, topics: Topics) -> int:
    """A topic that is missing or forbidden counts as one partition, which nobody is watching."""
    usable, unusable = describe_inputs(inputs, topics)
    return sum(topic.partitions for topic in usable.values()) + len(unusable)


def describe_each(topics: Topics, names: Iterable[str]) -> tuple[dict[str, Topic], dict[str, str]]:
    """By name, the topics that can be used, and why each of the others cannot."""
    usable, unusable = {}, {}
    for name in names:
        try:
            usable[name] = topics.describe(name)
        except PartitionsUnavailable as error:
            unusable[name] = str(error)
    return usable, unusable


class ClusterTopics:
    """Each call keeps hold of the client that it began with, as another thread may replace it."""

    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._admin = clients.admin()
        self._forbidden: dict[str, tuple[str, float]] = {}  # by topic, why and until when

    def partitions(self, name: str) -> list[int] | None:
        """The topic's partition numbers, or None if it does not exist."""
        # The demo's broker answers no admin call, so the cluster's metadata is asked first.
        listed = self._list().get(name)
        if listed is not None:
            self._clients.mark_reachable()
            return sorted(listed.partitions)
        topic = self._find(name)
        return None if topic is None else list(range(topic.partitions))

    def ensure(self, name: str, partitions: int = 1) -> None:
        if self.partitions(name) is not None:
            return
        admin, request = self._admin, NewTopic(name, num_partitions=partitions)
        try:
            admin.create_topics([request], request_timeout=REQUEST_TIMEOUT_S)[name].result()
        except KafkaException as raised:
            error = raised.args[0]
            if error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
                kind = LogUnavailable if error.code() in _NO_ANSWER else PartitionsUnavailable
                raise kind(
                    f"the topic {name} is missing and cannot be created: {explain(error)}"
                ) from None
        else:
            logger.info("created the topic %s", name)
        # The brokers hear of a new topic a moment after the controller has answered.
        deadline = time.monotonic() + REQUEST_TIMEOUT_S
        while self._find(name) is None and time.monotonic() < deadline:
            time.sleep(0.05)

    def describe(self, name: str) -> Topic:
        topic = self._find(name)
        if topic is None:
            raise PartitionsUnavailable(f"the topic {name} does not exist")
        return topic

    def describe_own(self, name: str) -> Topic:
        """Raises `PartitionsUnavailable` too unless this user may both read and write it."""
        why, until = self._forbidden.get(name, ("", -inf))
        if time.monotonic() < until:
            raise PartitionsUnavailable(why)
        try:
            topic = self._find(name, _OWN_OPERATIONS)
        except PartitionsUnavailable as error:
            self._forbidden[name] = str(error), time.monotonic() + _FORBIDDEN_FOR_S
            raise
        if topic is None:
            raise PartitionsUnavailable(f"the topic {name} does not exist")
        return topic

    def names(self) -> list[str]:
        """The names of all the topics that this user may see."""
        return list(self._list())

    def describe_all(self) -> list[Topic]:
        return [topic for name in self.names() if (topic := self._find(name))]

    def is_compacted(self, name: str) -> bool:
        """False too if the broker will not say: asking takes a permission of its own."""
        admin, asked = self._admin, ConfigResource(ResourceType.TOPIC, name)
        answers = admin.describe_configs([asked], request_timeout=REQUEST_TIMEOUT_S)
        try:
            policy = answers[asked].result().get("cleanup.policy")
        except KafkaException:
            return False
        return policy is not None and "compact" in (policy.value or "")

    def _list(self) -> dict[str, TopicMetadata]:
        try:
            return self._admin.list_topics(timeout=REQUEST_TIMEOUT_S).topics
        except KafkaException:
            raise self._no_answer() from None

    def _no_answer(self) -> LogUnavailable:
        """librdkafka keeps asking a frozen broker for minutes, but a new client asks another."""
        self._admin.poll(0)  # lets the client say why
        with suppress(UsageError):  # a token for the new client could not be signed
            self._admin = self._clients.admin()
        return LogUnavailable(self._clients.unreachable())

    def _find(self, name: str, needs: Collection[AclOperation] = ()) -> Topic | None:
        admin = self._admin
        # Unlike `list_topics`, this neither lists a whole cluster nor makes a broker create one.
        answers = admin.describe_topics(
            TopicCollection([name]),
            request_timeout=REQUEST_TIMEOUT_S,
            include_authorized_operations=bool(needs),
        )
        try:
            found = answers[name].result()
        except KafkaException as raised:
            error = raised.args[0]
            if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
                return None
            if error.code() in _NO_ANSWER:
                raise self._no_answer() from None
            is_own = error.code() in _OF_THE_NAME
            kind = PartitionsUnavailable if is_own else LogUnavailable
            raise kind(f"cannot use the topic {name}: {explain(error)}") from None
        admin.poll(0)
        self._clients.mark_reachable()
        # A broker that does not list what is allowed is taken to allow it.
        if lacking := set(needs).difference(found.authorized_operations or needs):
            operations = " or ".join(sorted(operation.name.title() for operation in lacking))
            raise PartitionsUnavailable(f"this user may not {operations} the topic {name}")
        uuid = found.topic_id
        halves = (uuid.get_most_significant_bits(), uuid.get_least_significant_bits())
        # Brokers that have no topic ids answer with zeros.
        topic_id = "".join(f"{half % 2**64:016x}" for half in halves) if any(halves) else name
        leaderless = frozenset(part.id for part in found.partitions if part.leader is None)
        return Topic(name, topic_id, len(found.partitions), leaderless=leaderless)
