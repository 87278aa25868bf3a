"""The envelopes in which bridges and connectors wrap a device's own message.

An envelope gives the id and the time, and no channels. What it holds is read as any message is.
"""

import re
from base64 import urlsafe_b64decode
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from okaff_service.ingest.formats import sparkplug
from okaff_service.ingest.formats.sparkplug_wire import parse_payload
from okaff_service.ingest.readings import Names, Rejected, name_from, number_from
from okaff_service.ingest.roles import why_no_channel
from okaff_service.ingest.shapes.shape import LONGEST_WORD, first, fits, has

GZIP = b"\x1f\x8b"

_BASE64 = re.compile(r"[\w+/-]++={0,2}", re.ASCII)
_TEXT = re.compile(r"[^\0-\x08\x0b-\x0c\x0e-\x1f\ufffd]++")
_OPENS_MESSAGE = re.compile(r'\s*(?:\{\s*"|\[.*\]\s*$)|\S++ [^\s=]++=', re.DOTALL)
_CLIENT = ("clientid", "client_id", "clientId", "from_client_id", "from_clientid")


@dataclass(frozen=True)
class Envelope:
    """Fields are dotted paths. Of several for one role, the first that is present counts."""

    title: str
    marks: Mapping[str, type | str]  # as those of a `Shape`
    payload: Names
    source: tuple[Names, ...] = ()  # the parts of the stream id; with none, the key is the id
    time: Names = ()
    unless: Callable[[Any], bool] | None = None  # rules out a message that has the marks
    # Whether devices that have different keys may share the source, so that the key must stay.
    is_shared: Callable[[Any, str], bool] | None = None

    def fits(self, document: dict[str, Any]) -> bool:
        if not fits(self.marks, document) or (self.unless and self.unless(document)):
            return False
        return any(has(document, name) for name in self.payload)

    def source_of(self, document: dict[str, Any]) -> str:
        return "/".join(filter(None, (name_from(first((document,), n)) for n in self.source)))


def _has_own_numbers(message: dict[str, Any]) -> bool:
    """A device too may have fields that are called topic and payload."""
    if "qos" in message or first((message,), _CLIENT) is not None:
        return False
    numbers = (name for name, value in message.items() if type(value) in (int, float))
    return any(name != "payload" and not why_no_channel(name) for name in numbers)


# Those of EMQX, VerneMQ, RMQTT, Node-RED and `mosquitto_sub -F %j` differ only in other fields.
_MQTT = Envelope(
    "an MQTT bridge's envelope",
    marks={"topic": str},
    payload=("payload",),
    source=(("topic",),),
    time=("publish_received_at", "timestamp", "ts", "time", "tst"),
    unless=_has_own_numbers,
    is_shared=lambda message, key: first((message,), _CLIENT) == key,
)
# The Sparkplug topic comes in parts, as Eclipse Tahu writes it.
_TAHU = Envelope(
    "Tahu's envelope",
    marks={"topic.edgeNodeId": str, "topic.namespace": "spBv1.0"},
    payload=("payload",),
    source=tuple(
        (f"topic.{part}",) for part in ("namespace", "groupId", "type", "edgeNodeId", "deviceId")
    ),
)
_IOT_HUB = "Azure IoT Hub's envelope"
_DEVICE_ID = "iothub-connection-device-id"

ENVELOPES = (
    _MQTT,
    _TAHU,
    # A rule may have selected only some of the fields.
    replace(_MQTT, marks={"clientid": str}, source=(("clientid",),), is_shared=None),
    replace(_MQTT, marks={"qos": int}, source=()),
    Envelope(  # from its Kafka connector
        _IOT_HUB,
        marks={"deviceId": str, "enqueuedTime": object},
        payload=("content",),
        source=(("deviceId",),),
        time=("enqueuedTime",),
    ),
    Envelope(  # from a route
        _IOT_HUB,
        marks={"SystemProperties": dict},
        payload=("Body",),
        source=(("SystemProperties.connectionDeviceId", f"SystemProperties.{_DEVICE_ID}"),),
        time=("EnqueuedTimeUtc", "SystemProperties.iothub-enqueuedtime"),
    ),
    Envelope(  # from Event Grid
        _IOT_HUB,
        marks={"subject": "devices/", "data.systemProperties": dict},
        payload=("data.body",),
        source=((f"data.systemProperties.{_DEVICE_ID}",),),
        time=("data.systemProperties.iothub-enqueuedtime",),
    ),
    Envelope(
        "CloudEvents",
        marks={"specversion": str, "source": str},
        payload=("data", "data_base64"),
        source=(("source",), ("subject",)),
        time=("time",),
        is_shared=lambda event, _: not event.get("subject"),
    ),
    Envelope(
        "Pub/Sub's envelope",
        marks={"subscription": str, "message.messageId": str},
        payload=("message.data",),
        source=(("message.attributes.deviceId",),),
        time=("message.publishTime",),
    ),
    *(
        Envelope(
            "Kinesis's envelope",
            marks={f"{at}partitionKey": str, f"{at}sequenceNumber": str},
            payload=(f"{at}data",),
            source=((f"{at}partitionKey",),),
            time=(f"{at}approximateArrivalTimestamp",),
        )
        for at in ("", "kinesis.")
    ),
)
# Every envelope has one of these at its top. They are rare in plain messages.
ENVELOPE_ROOTS = frozenset(
    (
        *("payload", "enqueuedTime", "SystemProperties", "subject", "specversion"),
        *("subscription", "partitionKey", "kinesis"),
    )
)


def contents(text: str) -> bytes:
    """The message in a text, which may be in base64. A word such as OPEN only looks like that."""
    digits = text.rstrip("=")
    if len(digits) % 4 != 1 and _BASE64.fullmatch(text) and number_from(text) is None:
        raw = urlsafe_b64decode(f"{digits}==")
        if raw.startswith((b"\0\0\0", GZIP)) or (raw[0] in sparkplug.OPENINGS and _parses(raw)):
            return raw
        if _TEXT.fullmatch(inner := raw.decode(errors="replace")):
            is_number = len(text) % 4 == 0 and number_from(inner) is not None
            if digits != text or is_number or _OPENS_MESSAGE.match(inner):
                return raw
    return text.encode(errors="replace")


def _parses(raw: bytes) -> bool:
    """Whether it is Sparkplug's Protobuf. A long one is taken to be, since it is no state."""
    with suppress(Rejected):
        return len(raw) > LONGEST_WORD or not parse_payload(raw).keys().isdisjoint(
            ("seq", "metrics")
        )
    return False


def holds_message(value: Any) -> bool:
    """Whether a field's value is a JSON object or list, as text or in base64."""
    if type(value) is not str:
        return False
    message = contents(value).strip()
    return message[:1] + message[-1:] in (b"{}", b"[]") and len(message) > 2
