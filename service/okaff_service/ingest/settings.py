"""Which fields of a message mean what, how large it may be, and where its schemas are."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, PositiveInt, SecretStr

from okaff_service.ingest.dates import zone_named
from okaff_service.ingest.time_reader import TimeReader
from okaff_service.setting_types import NameList, SettingsGroup


def _existing_zone(name: str) -> str:
    zone_named(name)
    return name


ZoneName = Annotated[str, AfterValidator(_existing_zone)]


@dataclass(frozen=True)
class ChannelChoice:
    """Which of a message's numbers are watched, and whether each is a stream of its own."""

    include: tuple[str, ...]
    exclude: tuple[str, ...]
    split_channels: bool


class DecodingSettings(SettingsGroup):
    """Messages"""

    message_format: Literal["auto", "json", "influx", "java-double"] = "auto"
    """Every format but java-double is recognised by auto; json unwraps no envelope."""
    id_field: str | None = None
    """Field or column that names the stream, or several separated by commas. Without it, the
    Kafka key or file name does."""
    time_field: str | None = None
    """Field or column that holds the time, if it has no usual name such as ts or timestamp."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first in a date such as 01/02/2024."""
    timezone: ZoneName | None = None
    """The zone of times that name none, of daily patterns, and of the times in alarms' sentences,
    such as Europe/Berlin or +08:00. Default: UTC."""
    payload_field: str | None = None
    """Field of an unknown envelope that holds the device's message: an object, text or base64."""
    items: str | None = None
    """Dotted path of a message's list of named items. PATH.* takes an object's fields as items."""
    item_name: str | None = None
    """Field of an item that holds its name, if it has no usual one such as name or metric."""
    item_value: str | None = None
    """Field of an item that holds its value, if that is not value or v."""
    item_time: str | None = None
    """Field of an item that holds its own time, if that is not ts, timestamp, time or t."""
    item_quality: str | None = None
    """Field of an item that holds its quality, if that is not quality or q."""
    good_quality: NameList = ()
    """The qualities that mean good, such as 192. An item with any other is absent."""
    include: NameList = ()
    """Watch only these channels: names or patterns such as imu.*, separated by commas."""
    exclude: NameList = ()
    """Never watch these channels: names or patterns, separated by commas."""
    states: NameList = ()
    """Watch these booleans or named states, such as RUN and FAULT: names or patterns."""
    split_channels: bool = False
    """Watch each channel as a stream of its own, named STREAM/CHANNEL."""
    max_message_bytes: PositiveInt = 1_048_576
    """Reject larger messages."""
    max_channels: PositiveInt = 5_000
    """Reject readings with more channels."""

    def time_reader(self) -> TimeReader:
        zone = None if self.timezone is None else zone_named(self.timezone)
        return TimeReader(zone, self.date_order)

    def id_fields(self) -> tuple[str, ...]:
        return tuple(filter(None, map(str.strip, (self.id_field or "").split(","))))

    def channel_choice(self) -> ChannelChoice:
        return ChannelChoice(self.include, self.exclude, self.split_channels)


class RegistrySettings(SettingsGroup):
    """Schema Registry"""

    schema_registry_url: SecretStr | None = None
    """Needed for Avro and Protobuf. Separate the addresses of several nodes by commas."""
    schema_registry_auth: SecretStr | None = None
    """USER:PASSWORD, or an API key and its secret in the same form."""
    schema_registry_ca_file: Path | None = None
    """Certificates to trust, in PEM."""
    schema_registry_cert_file: Path | None = None
    """The client's certificate, in PEM."""
    schema_registry_key_file: Path | None = None
    """The key of the client's certificate, in PEM."""
