"""All the settings: from flags first, then OKAFF_ variables, then a TOML file.

Each feature declares its own group in its `settings` module, and this module joins them.
"""

import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import ValidationError, model_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings, RegistrySettings
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.outputs.metrics.settings import ScrapeSettings
from okaff_service.pipeline import DetectorSettings, PipelineConfig
from okaff_service.runtime.delivery.settings import ConfigByTopic, DeliverySettings
from okaff_service.runtime.kafka.schema_registry import connect_registry
from okaff_service.runtime.kafka.settings import ClusterSettings, GroupSettings
from okaff_service.setting_types import Patterns, SettingsGroup, suggestion

# What decides the results. These may differ by topic, and change while a worker runs.
PIPELINE_SETTINGS = frozenset({*DecodingSettings.model_fields, *DetectorSettings.model_fields})


class LogSettings(SettingsGroup):
    """Logs"""

    log_format: Literal["text", "json"] = "text"
    """Lines for a person, or one JSON object a line. Both go to standard error."""


class TopicSettings(SettingsGroup, extra="allow"):
    """One `[[topics]]` table. What it leaves unset is taken from the top of the file."""

    match: str

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        # A group's context may be on any topic, so every topic must know every group.
        for name in sorted((self.model_extra or {}).keys() - (PIPELINE_SETTINGS - {"groups"})):
            if name in Settings.model_fields:
                raise ValueError(f"{name} cannot differ by topic")
            raise ValueError(
                f"[[topics]] has no setting {name}{suggestion(name, PIPELINE_SETTINGS)}"
            )
        if self.match.startswith("^"):
            raise ValueError("match takes a name or wildcards, such as plant.*, and no ^")
        return self


class Settings(
    # A command's help lists the groups in this order.
    ClusterSettings,
    GroupSettings,
    DecodingSettings,
    RegistrySettings,
    DetectorSettings,
    DeliverySettings,
    ApiSettings,
    AlertingSettings,
    LogSettings,
    ScrapeSettings,
):
    topics: tuple[TopicSettings, ...] = ()
    """Settings for the input topics whose names match a pattern. The first match counts."""

    def pipeline_config(self) -> PipelineConfig:
        return PipelineConfig.from_settings(self, connect_registry(self))

    def pipeline_configs(self) -> ConfigByTopic:
        schemas, patterns = connect_registry(self), self._topic_patterns()
        choices = [self, *map(self._under, self.topics)]
        configs = [PipelineConfig.from_settings(settings, schemas) for settings in choices]
        return lambda topic: configs[patterns.first(topic)]

    def for_topic(self, name: str, keep: Collection[str] = ()) -> "Settings":
        """With its `[[topics]]` table, if it has one, over all settings but those to `keep`."""
        number = self._topic_patterns().first(name)
        return self._under(self.topics[number - 1], keep) if number else self

    def for_files(self) -> "Settings":
        """A table's rows reach the decoder as JSON, whatever format is set for the topic."""
        if self.message_format == "json":
            return self
        return self.model_copy(update={"message_format": "auto"})

    def _topic_patterns(self) -> Patterns:
        return Patterns([table.match for table in self.topics])

    def _under(self, table: TopicSettings, keep: Collection[str] = ()) -> "Settings":
        given = {name: getattr(self, name) for name in self.model_fields_set - {"topics"}}
        own = {name: v for name, v in (table.model_extra or {}).items() if name not in keep}
        if "rule" in own and own["rule"] != self.detector_config().rule:
            given |= {"arl": None, "limit": None}  # each rule has its own dial
        return Settings(**given | own)

    @model_validator(mode="after")
    def _each_topic_is_sound(self) -> Self:
        for table in self.topics:
            try:
                self._under(table)
            except ValidationError as error:
                where = f"[[topics]] with match = {table.match!r}"
                raise ValueError(f"{where}: {_describe_all(error)}") from None
        return self


class _Variables(Settings, BaseSettings):
    """The same fields, in the form from which pydantic-settings reads the environment."""

    model_config = SettingsConfigDict(
        env_prefix="OKAFF_", env_nested_delimiter="__", env_ignore_empty=True
    )


def load_settings(flags: Mapping[str, Any], config_file: Path | None = None) -> Settings:
    """Raises `UsageError`, which names each bad setting but never repeats a secret."""
    merged: dict[str, Any] = {}
    properties: dict[str, str] = {}
    for layer in (read_config_file(config_file), _read_variables(), dict(flags)):
        properties.update(_kafka_properties(layer.pop("kafka", {})))
        merged |= layer
    try:
        return Settings(**merged, kafka=properties)
    except ValidationError as error:
        raise UsageError(_describe_all(error)) from None


def unknown_variables(names: Iterable[str]) -> Iterator[str]:
    """A remark on each that is nearly a setting. No error: Kubernetes makes OKAFF_ names too."""
    known = [name.upper() for name in (*Settings.model_fields, "config")]
    for variable in names:
        name = variable.upper().removeprefix("OKAFF_").partition("__")[0]
        ours = variable.upper().startswith("OKAFF_")
        if ours and name not in known and (near := get_close_matches(name, known, 1, 0.8)):
            yield f"{variable} is not a setting, and is ignored (did you mean OKAFF_{near[0]}?)"


def read_config_file(path: Path | None) -> dict[str, Any]:
    if path is None:
        return {}
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None


def _read_variables() -> dict[str, Any]:
    try:
        return EnvSettingsSource(_Variables)()
    except SettingsError as error:
        raise UsageError(f"bad OKAFF_ variable: {error}") from None


def _kafka_properties(table: object, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Dots come as underscores from a variable, and as nested tables from unquoted TOML keys."""
    if not isinstance(table, dict):
        raise UsageError("kafka must be a table of librdkafka properties")
    for key, value in table.items():
        name = prefix + (key if key == "log_level" else key.replace("_", "."))
        if isinstance(value, dict):
            yield from _kafka_properties(value, f"{name}.")
        else:
            yield name, str(value).lower() if isinstance(value, bool) else str(value)


def _describe_all(error: ValidationError) -> str:
    return "; ".join(dict.fromkeys(map(_describe, error.errors())))


def _describe(error: Mapping[str, Any]) -> str:
    name = ".".join(map(str, error["loc"]))
    if error["type"] == "extra_forbidden":
        return f"there is no setting {name}{suggestion(name, Settings.model_fields)}"
    if "min_change" in error["loc"]:  # pydantic would complain once for each of its two forms
        name = name[: name.index("min_change")] + "min_change"
        return f"{name}: give a number of 0 or more, or in TOML a table of them by channel"
    text = str(error["msg"]).removeprefix("Value error, ")
    return f"{name}: {text}" if name else text
