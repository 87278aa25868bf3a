"""The events that the service publishes. Field names are a public contract."""

from base64 import b64encode
from dataclasses import dataclass
from datetime import datetime
from hashlib import blake2b
from typing import ClassVar, Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, model_validator

from okaff_core.results import EndedBy, FiredTest, Kind, Phase, Severity
from okaff_service.channel_roles import Role
from okaff_service.ingest import Cause
from okaff_service.records import ForwardedOffset, Origin


class Contract(BaseModel):
    """A model that other programs read. Docstrings become its schema's descriptions."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


@dataclass(frozen=True)
class Route:
    """How the events of one model are published."""

    type: str  # the CloudEvents type
    topic_setting: Literal["alarm_topic", "reject_topic"]
    key_field: str


class Source(Contract):
    """The input record behind an event. For a file: its name, 0 and the line number."""

    topic: str
    partition: int
    offset: int


class Behaviour(Contract):
    """A channel's typical value and its scatter, in the channel's own units."""

    level: float
    spread: float


class NamedChange(Contract):
    """How one channel changed."""

    # The published schemas have it under this name. In the core, that is a change by column.
    __qualname__ = "ChannelChange"
    model_config = ConfigDict(title="ChannelChange")

    name: str
    kind: Kind
    before: Behaviour
    after: Behaviour
    size: float
    """The change, in units of the channel's usual variation."""
    watched_as: Role = "level"
    """What the figures are of. An angle's levels are bearings, and `level_up` is clockwise."""
    expected_from: tuple[str, ...] = ()
    """The channels from which `before` was predicted. Empty if its own past gave it."""


# Pickle finds a class by its `__qualname__`, and the report pickles alarms.
ChannelChange = NamedChange


class AlarmEvent(Contract):
    """A stream's behaviour has changed."""

    route: ClassVar[Route] = Route("okaff.alarm.v1", "alarm_topic", key_field="stream")

    id: str
    """The same whenever the same reading raises the alarm again."""
    stream: str
    """The stream's id, which is also the message's key."""
    group: str | None = None
    """The id of its group of peers, if it has one. The group's own stream has that id."""
    phase: Phase = "opened"
    """Whether the stream has left normal, has gone further, or its episode has ended."""
    ended_by: EndedBy | None = None
    """How the episode ended, if the phase is `recovered`. Only `recovery` means back to normal."""
    by: str | None = None
    """Who gave the command that ended it, in their own words."""
    reason: str | None = None
    """Why they did."""
    commanded_at: datetime | None = None
    """When they did."""
    episode: str
    """The id of the alarm that opened the episode."""
    occurrence: int = 1
    """1 the first time that the stream fails in this way."""
    severity: Severity
    """The highest that the episode has reached."""
    index: int
    """Which of the stream's readings raised the alarm, counted from 0."""
    change_index: int
    """The reading at which the change is thought to have begun."""
    detected_at: datetime
    """The time of the reading at `index`."""
    changed_at: datetime
    """The time of the reading at `change_index`."""
    dated: bool = True
    """False if either of those readings has no time. An unknown time is given as 1970-01-01."""
    statistic: float
    """The detector's statistic S_t at the alarm."""
    forgetting_factor: float
    """The detector's forgetting factor λ_t at the alarm."""
    test: FiredTest
    channels: list[NamedChange]
    """Most changed first; 20 at most."""
    summary: str
    """One sentence on the most changed channel. It is for people: do not parse it."""
    source: Source

    @model_validator(mode="after")
    def _read_old_recovery(self) -> Self:
        """Topics and checkpoints hold alarms from when only a recovery had the last phase."""
        if self.phase == "recovered" and self.ended_by is None:
            object.__setattr__(self, "ended_by", "recovery")  # The model is frozen.
        return self


class SilenceEvent(Contract):
    """A stream or some of its channels have stopped sending, or are back. See publish_silence."""

    route: ClassVar[Route] = Route("okaff.silence.v1", "alarm_topic", key_field="stream")

    id: str
    """The same whenever the same record leads to the event again."""
    stream: str
    """The stream's id, which is also the message's key."""
    kind: Literal["silent"] = "silent"
    phase: Phase
    """Whether the silence has begun, has spread to more channels, or is over."""
    ended_by: EndedBy | None = None
    """If the phase is `recovered`: `recovery` if readings have come, or else the command."""
    by: str | None = None
    """Who gave that command, in their own words."""
    reason: str | None = None
    """Why they did."""
    commanded_at: datetime | None = None
    """When they did."""
    episode: str
    """The id of the event that opened the silence."""
    severity: Severity
    channels: list[str]
    """The silent channels; 20 at most. Empty if the whole stream is silent."""
    silent_since: datetime | None
    """A stream's last Kafka timestamp, or the time of the first reading that lacked a channel."""
    detected_at: datetime | None
    """The Kafka timestamp of the record in `source`."""
    summary: str
    """One sentence. It is for people: do not parse it."""
    source: Source

    @model_validator(mode="after")
    def _end_is_recovery_by_default(self) -> Self:
        """Topics hold events from when no command ended a silence with one."""
        if self.phase == "recovered" and self.ended_by is None:
            object.__setattr__(self, "ended_by", "recovery")  # The model is frozen.
        return self


class Excerpt(Contract):
    """The start of a key or value, as text if it is text."""

    encoding: Literal["utf-8", "base64"]
    data: str
    length: int
    """Bytes in the whole original."""

    @classmethod
    def of(cls, original: bytes, max_bytes: int) -> Self:
        start = original[:max_bytes]
        try:
            return cls(encoding="utf-8", data=start.decode(), length=len(original))
        except UnicodeDecodeError:
            return cls(encoding="base64", data=b64encode(start).decode(), length=len(original))


class RejectEvent(Contract):
    """A message could not be read, or some of its readings could not be used."""

    route: ClassVar[Route] = Route("okaff.reject.v1", "reject_topic", key_field="id")

    id: str
    """The same whenever the same record is rejected again. It is also the message's key."""
    cause: Cause
    detail: str
    """The cause in words."""
    key: Excerpt | None
    """The first 4 KiB of the original's key."""
    value: Excerpt | None
    """The first 64 KiB of the original's value."""
    source: Source


Event = AlarmEvent | SilenceEvent | RejectEvent
EVENT_TYPES: dict[type[Event], str] = {model: model.route.type for model in get_args(Event)}


def key_of(event: Event) -> str:
    return str(getattr(event, event.route.key_field))


def fixed_headers(model: type[Event]) -> dict[str, str]:
    return {
        "ce_specversion": "1.0",
        "ce_type": model.route.type,
        "content-type": "application/json",
    }


def headers_of(event: Event, input_topic: str) -> dict[str, str]:
    """The headers of CloudEvents' binary mode.

    Consumers recognise a repeat by `ce_source` and `ce_id`, so the source is the same on all
    workers.
    """
    return {**fixed_headers(type(event)), "ce_id": event.id, "ce_source": f"/okaff/{input_topic}"}


def source_of(origin: Origin, offset: int) -> Source:
    if isinstance(offset, ForwardedOffset):
        origin, offset, _ = offset.source
    return Source(topic=origin.topic, partition=origin.partition, offset=offset)


def event_id(origin: Origin, offset: int, place: int | str = 0, stream: str = "") -> str:
    """An id that is the same whenever the record is read again.

    `place` tells the readings of one record apart. A reject has no `stream`.
    """
    if isinstance(offset, ForwardedOffset):
        origin, offset, first_place = offset.source
        place = f"{first_place}.{place}"
    identity = f"{origin.topic_id}/{origin.partition}/{offset}/{place}/{stream}"
    return blake2b(identity.encode(), digest_size=16).hexdigest()
