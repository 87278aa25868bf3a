"""Configure librdkafka clients, and remember why they cannot connect."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from okaff_service.errors import ServiceError, UsageError
from okaff_service.runtime.delivery.ports import BATCH_RECORDS, LogUnavailable
from okaff_service.runtime.kafka import msk
from okaff_service.runtime.kafka.errors import cause_in_text, cause_of, explain, shows_broker_down
from okaff_service.runtime.kafka.settings import ClusterSettings

logger = logging.getLogger(__name__)

REQUEST_TIMEOUT_S = 5.0
"""The most seconds that one request to Kafka may block its caller."""

_TRANSACTION_TIMEOUT_MS = 20_000
"""The broker aborts a dead worker's transaction after this long. Until then its readers wait."""

_BATCH_BYTES = 1_000_000
"""librdkafka's default for `batch.size`."""

_EVENT_RETRIES = 15
"""These retries take about 9 s, and so end before the message times out.

Only an event that runs out of retries is reported with the broker's reason.
"""

_SYSLOG_INFO = 6
"""The `log_level` at which librdkafka says that a broker has hung up."""

_SECRET_PROPERTY = re.compile(r"password|passphrase|secret|pem$|config$")

Client = TypeVar("Client")


class Clients:
    """Makes the clients of one cluster, and remembers what they say about the connection.

    Users' properties override the tuning here, but not what correctness depends on.
    """

    def __init__(self, settings: ClusterSettings) -> None:
        self.settings = settings
        self._passed = {name: value.get_secret_value() for name, value in settings.kafka.items()}
        self._cause: str | None = None
        self._tokens = msk.MskTokens(settings.msk_iam_region) if settings.msk_iam_region else None
        given = self._passed | (msk.PROPERTIES if self._tokens else {})
        self._protocol = given.get("security.protocol", "PLAINTEXT")
        self.outages = 0  # times that a client has lost every broker
        self.broker_assigns = given.get("group.protocol") == "consumer"  # Kafka's newer protocol

    # These two are read only once a producer has been made, which refuses a bad number in words.
    @property
    def transaction_timeout_s(self) -> float:
        return int(self._passed.get("transaction.timeout.ms", _TRANSACTION_TIMEOUT_MS)) / 1e3

    @property
    def batch_bytes(self) -> int:
        return int(self._passed.get("batch.size", _BATCH_BYTES))

    def consumer(
        self, group_id: str, *, committed_only: bool = True, large_fetches: bool = False
    ) -> Consumer:
        """With `large_fetches`, the broker lets a trickle gather, since each fetch has a cost."""
        tuning: dict[str, Any] = {
            "fetch.queue.backoff.ms": 10,
            "fetch.wait.max.ms": 100,
            # Enough to work on while the next fetch comes. More would only take memory.
            "queued.min.messages": 2 * BATCH_RECORDS,
            # This is how soon added partitions are noticed. The default is five minutes.
            "topic.metadata.refresh.interval.ms": 30_000,
        }
        if large_fetches:
            tuning |= {"fetch.min.bytes": 16_384, "fetch.wait.max.ms": 50}
            # Streams must have followed to added partitions before their least timeout of 30 s.
            tuning["topic.metadata.refresh.interval.ms"] = 10_000
        fixed = {
            "group.id": group_id,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            # A silent rewind would count readings twice.
            "auto.offset.reset": "error",
        }
        # Under the newer protocol the broker decides these, and librdkafka refuses them.
        if not self.broker_assigns:
            tuning |= {"session.timeout.ms": 10_000, "heartbeat.interval.ms": 1_000}
            fixed["partition.assignment.strategy"] = "cooperative-sticky"
        overrides = {} if committed_only else {"isolation.level": "read_uncommitted"}
        return self._make(Consumer, tuning, fixed, overrides)

    def producer(
        self,
        transactional_id: str | None = None,
        *,
        for_events: bool = False,
        batch_bytes: int | None = None,
    ) -> Producer:
        """`batch_bytes` overrides even the user's, since it comes from a refusal."""
        tuning: dict[str, Any] = {"partitioner": "murmur2_random", "retry.backoff.ms": 10}
        if for_events:
            tuning["retries"] = _EVENT_RETRIES
        fixed: dict[str, Any] = {}
        if transactional_id is None:
            # Some brokers without transactions lack idempotence too, so it can be turned off.
            tuning |= {"enable.idempotence": True, "message.timeout.ms": 30_000}
        else:
            tuning["transaction.timeout.ms"] = _TRANSACTION_TIMEOUT_MS
            fixed = {"enable.idempotence": True, "transactional.id": transactional_id}
        return self._make(
            Producer, tuning, fixed, {"batch.size": batch_bytes} if batch_bytes else {}
        )

    def admin(self) -> AdminClient:
        """It is the first client to connect, and only its log shows a port that hangs up."""
        log = logging.Logger("librdkafka")
        log.addFilter(self._on_log)
        tuning = {} if "debug" in self._passed else {"logger": log, "log_level": _SYSLOG_INFO}
        return self._make(AdminClient, tuning, {})

    def unreachable(self) -> str:
        known = (self._tokens and self._tokens.failure) or self._cause
        cause = f": {known}" if known else ""
        return f"cannot reach Kafka at {self.settings.bootstrap_servers}{cause}"

    def mark_reachable(self) -> None:
        self._cause = None

    def _make(
        self,
        kind: Callable[[dict[str, Any]], Client],
        tuning: dict[str, Any],
        fixed: dict[str, Any],
        overrides: dict[str, Any] | None = None,
    ) -> Client:
        passed = self._passed
        if self._tokens is not None:
            fixed = {**fixed, **msk.PROPERTIES, "oauth_cb": self._tokens}
        for name in passed.keys() & fixed.keys():
            if passed[name].lower() != str(fixed[name]).lower():
                raise UsageError(f"the Kafka property {name} is set by okaff and cannot be changed")
        common = {
            "bootstrap.servers": self.settings.bootstrap_servers,
            "client.id": "okaff",
            "reconnect.backoff.max.ms": 2_000,
            # librdkafka would log every retry; the callback hears the same news.
            "log_level": 7 if "debug" in passed else 0,
            "error_cb": self._on_error,
        }
        try:
            return kind({**common, **tuning, **passed, **fixed, **(overrides or {})})
        except KafkaException as error:
            raise UsageError(f"bad Kafka property: {self._redact(error.args[0].str())}") from None

    def _redact(self, text: str) -> str:
        """librdkafka quotes a value that it cannot parse."""
        for name, value in self._passed.items():
            if value and _SECRET_PROPERTY.search(name):
                for part in sorted({value, *value.split()}, key=len, reverse=True):
                    text = text.replace(part, "***")
        return text

    def _on_error(self, error: KafkaError) -> None:
        logger.debug("librdkafka: %s", self._redact(error.str()))
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            self.outages += 1
        self._remember(error.str(), cause_of(error, self._protocol))

    def _on_log(self, record: logging.LogRecord) -> bool:
        """A logging filter that takes in each line, and lets none through."""
        # The line begins with the names of the client and the thread, which are dropped.
        text = record.getMessage().rpartition("]: ")[2]
        self._remember(text, cause_in_text(text, self._protocol))
        return False

    def _remember(self, text: str, cause: str | None) -> None:
        if cause:
            self._cause = self._redact(cause)
        elif shows_broker_down(text):
            self._cause = None


@contextmanager
def unavailable_on_error(doing: str) -> Iterator[None]:
    try:
        yield
    except KafkaException as raised:
        error = raised.args[0]
        kind = ServiceError if error.fatal() else LogUnavailable
        raise kind(f"cannot {doing}: {explain(error)}") from None
