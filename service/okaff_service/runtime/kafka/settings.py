"""Which cluster, group and topics to use."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Annotated, Self

from pydantic import Field, PositiveInt, SecretStr, field_validator, model_validator

from okaff_service.errors import UsageError
from okaff_service.events import Route
from okaff_service.setting_types import SettingsGroup

NAME = r"^[A-Za-z0-9._-]{1,249}$"
# No topic's name has a comma, so a pattern needs one only in a count such as {1,3}.
_COMMA = re.compile(r",(?!\d*\})")


@dataclass(frozen=True)
class Inputs:
    """Which topics are input: some by name, and others by pattern."""

    names: tuple[str, ...]
    patterns: tuple[re.Pattern[str], ...]
    outputs: Collection[str]

    @classmethod
    def parse(cls, text: str, outputs: Collection[str] = ()) -> Self:
        """Raises ValueError for what is neither a topic's name nor a pattern."""
        parts = list(dict.fromkeys(filter(None, map(str.strip, _COMMA.split(text)))))
        if not parts:
            raise ValueError("name at least one topic")
        names = tuple(_name(part) for part in parts if not part.startswith("^"))
        return cls(names, tuple(_pattern(part) for part in parts if part.startswith("^")), outputs)

    def matches(self, topic: str) -> bool:
        """Kafka and its tools begin the names of their own topics with an underscore."""
        if topic in self.outputs or topic.startswith("_"):
            return topic in self.names
        return topic in self.names or any(pattern.match(topic) for pattern in self.patterns)

    def among(self, existing: Iterable[str]) -> list[str]:
        """The named topics, whether or not they exist, and those that a pattern matches."""
        return sorted({*self.names, *filter(self.matches, existing)})


def _name(text: str) -> str:
    if not re.fullmatch(NAME, text):
        raise ValueError(
            f"{text!r} is no topic's name, which has up to 249 letters, digits, dots, hyphens and "
            "underscores. A pattern is a regular expression that starts with ^"
        )
    return text


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise ValueError(f"{text!r} is no regular expression: {error}") from None


TopicName = Annotated[str, Field(pattern=NAME)]


class ClusterSettings(SettingsGroup):
    """Kafka"""

    bootstrap_servers: str = Field(default="127.0.0.1:9092", min_length=1)
    """Brokers as HOST:PORT, separated by commas."""
    kafka: dict[str, SecretStr] = Field(default_factory=dict)
    """A librdkafka property, such as security.protocol=SASL_SSL. May be repeated."""
    msk_iam_region: str | None = Field(default=None, pattern=r"^[a-z]+(-[a-z0-9]+)+$")
    """Sign in to Amazon MSK in this region, such as eu-west-1, with IAM."""
    input_topic: str = "okaff.readings"
    """Topics of readings, separated by commas: names, or regular expressions that start with ^.
    May be repeated."""
    alarm_topic: TopicName = "okaff.alarms"
    """Topic of alarms."""
    reject_topic: TopicName = "okaff.rejects"
    """Topic of messages that could not be read."""
    partitions: PositiveInt = 6
    """Partitions of an input topic, if it has to be created."""

    def topic_for(self, route: Route) -> str:
        return str(getattr(self, route.topic_setting))

    def inputs(self) -> Inputs:
        return Inputs.parse(self.input_topic, (self.alarm_topic, self.reject_topic))

    def only_input(self) -> str:
        """For a command that works on one topic. Raises `UsageError` if there may be several."""
        inputs = self.inputs()
        if inputs.patterns or len(inputs.names) > 1:
            raise UsageError(
                f"input_topic is {self.input_topic}, but this command works on one topic: "
                "name it with --input-topic"
            )
        return inputs.names[0]

    @field_validator("input_topic", mode="before")
    @classmethod
    def _names_or_patterns(cls, given: object) -> object:
        if isinstance(given, list | tuple) and all(isinstance(part, str) for part in given):
            given = ",".join(given)
        if isinstance(given, str):
            Inputs.parse(given)
        return given

    @model_validator(mode="after")
    def _output_is_not_input(self) -> Self:
        if {self.alarm_topic, self.reject_topic} & set(self.inputs().names):
            raise ValueError("input_topic is also an output topic, so events would be read back")
        return self


class GroupSettings(SettingsGroup):
    """Consumer group"""

    group_id: str = Field(default="okaff", min_length=1)
    """Workers with the same group id share the partitions."""
    worker_id: str | None = None
    """Unique among live workers and stable over restarts. Default: host name and HTTP port."""
