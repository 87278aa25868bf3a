"""Which cluster, group and topics to use."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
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
    repartition_template: str = "{topic}-repartition"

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
        is_internal = topic.endswith("-repartition") or self.forwarded_from(topic) is not None
        if topic in self.outputs or topic.startswith("_") or is_internal:
            return topic in self.names
        return topic in self.names or any(pattern.match(topic) for pattern in self.patterns)

    def repartition_topic(self, name: str) -> str:
        return self.repartition_template.replace("{topic}", name)

    def forwarded_from(self, topic: str) -> str | None:
        """The input whose repartition topic has that name, if there is one."""
        start, placeholder, end = self.repartition_template.partition("{topic}")
        name = topic.removeprefix(start).removesuffix(end) if placeholder else self.names[0]
        is_its_name = topic not in self.names and self.repartition_topic(name) == topic
        return name if is_its_name and self.matches(name) else None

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
    repartition_topic: str = "{group}-{topic}-repartition"
    """Internal topic for groups and records with no key, made when first needed. {group} stands for
    the group id, and {topic} for the input topic."""
    partitions: PositiveInt = 6
    """Partitions of an input or repartition topic, if it has to be created."""

    def topic_for(self, route: Route) -> str:
        return str(getattr(self, route.topic_setting))

    def inputs(self) -> Inputs:
        inputs = Inputs.parse(self.input_topic, (self.alarm_topic, self.reject_topic))
        # The settings of a whole worker have a group's id, which may have any character.
        group = re.sub(r"[^A-Za-z0-9._-]", "_", getattr(self, "group_id", "okaff"))
        return replace(
            inputs, repartition_template=self.repartition_topic.replace("{group}", group)
        )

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
        inputs = self.inputs()
        template = inputs.repartition_template
        if not re.fullmatch(NAME, template.replace("{topic}", "t", 1)) or template == "{topic}":
            raise ValueError(f"repartition_topic gives {template!r}, which is no new topic's name")
        if "{topic}" not in template and (inputs.patterns or len(inputs.names) > 1):
            raise ValueError(
                "each input has a topic of its own, so repartition_topic needs {topic}"
            )
        if template in (*inputs.names, *inputs.outputs):
            raise ValueError(f"repartition_topic must be a topic of its own, and {template} is not")
        return self


class GroupSettings(SettingsGroup):
    """Consumer group"""

    group_id: str = Field(default="okaff", min_length=1)
    """Workers with the same group id share the partitions."""
    worker_id: str | None = None
    """Unique among live workers and stable over restarts. Default: host name and HTTP port."""
