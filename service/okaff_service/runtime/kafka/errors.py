"""Put librdkafka's errors into plain words."""

import re

from confluent_kafka import KafkaError

_PLAIN_WORDS = {
    KafkaError._AUTHENTICATION: "Kafka refused the user name or password",
    KafkaError._SSL: "the TLS connection failed",
    KafkaError._RESOLVE: "the broker's host name is unknown",
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "this user has no permission on the topic",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "this user has no permission on the consumer group",
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "this user may not use transactions",
    KafkaError.UNKNOWN_TOPIC_OR_PART: "the topic does not exist",
    KafkaError.ILLEGAL_GENERATION: "the group is rebalancing",
    KafkaError.UNKNOWN_MEMBER_ID: "the group has dropped this worker",
    KafkaError.MSG_SIZE_TOO_LARGE: "events do not fit the topic's max.message.bytes",
    KafkaError.INVALID_PRODUCER_ID_MAPPING: "the broker has forgotten this worker's producer",
    KafkaError._FENCED: "another worker has the same worker_id",
}
_CONNECTION_ERRORS = (KafkaError._AUTHENTICATION, KafkaError._SSL, KafkaError._RESOLVE)

# These share their error codes with other faults, or have none. Only the text tells them apart.
_TEXT_CAUSES = {
    r"connecting to a PLAINTEXT broker listener\?|wrong version number": (
        "the port does not seem to speak TLS: check it and security.protocol"
    ),
    r"alert (bad certificate|certificate \w+|unknown ca)": (
        "the broker needs a client certificate that it trusts: "
        "check ssl.certificate.location and ssl.key.location"
    ),
    r"mechanism handshake failed": (
        "the port does not offer this way to sign in: check security.protocol and sasl.mechanism"
    ),
    r"SASL authentication error: \{": "Kafka refused the token",
}
# A broker says nothing to a client that lacks a part of `security.protocol`. It only hangs up.
_TEXT_CAUSES_IF_LACKING = {
    "SSL": (
        r"Disconnected.* in state APIVERSION_QUERY",
        "the port hung up at once, so it may need TLS: set security.protocol to SSL or SASL_SSL",
    ),
    "SASL": (
        r"Disconnected.*after \d{1,3}ms in state UP",
        "the port hung up on the first request, so it may need a sign-in: "
        "set security.protocol to SASL_SSL or SASL_PLAINTEXT",
    ),
}


def explain(error: KafkaError) -> str:
    words = _PLAIN_WORDS.get(error.code())
    return f"{words} ({error.str()})" if words else error.str()


def cause_in_text(text: str, protocol: str) -> str | None:
    """Why a connection failed, if a message of librdkafka's shows a fault of configuration."""
    lacking = [
        sign for part, sign in _TEXT_CAUSES_IF_LACKING.items() if part not in protocol.upper()
    ]
    signs = [*_TEXT_CAUSES.items(), *lacking]
    return next((f"{words} ({text})" for sign, words in signs if re.search(sign, text)), None)


def cause_of(error: KafkaError, protocol: str) -> str | None:
    """As `cause_in_text`, for an error. A broker that is merely down has no such cause."""
    by_code = explain(error) if error.code() in _CONNECTION_ERRORS else None
    return cause_in_text(error.str(), protocol) or by_code


def shows_broker_down(text: str) -> bool:
    """Whether the broker is simply down. It hangs up as it stops, with no setting to blame."""
    return "Connection refused" in text
