"""Which cluster, group and topics to use."""

from typing import Annotated, Self

from pydantic import Field, PositiveInt, SecretStr, field_validator, model_validator

from okaff_service.errors import UsageError
from okaff_service.events import Route
from okaff_service.runtime.kafka.inputs import NAME, Inputs
from okaff_service.setting_types import SettingsGroup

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
