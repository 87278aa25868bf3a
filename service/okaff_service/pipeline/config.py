"""All the settings that decide what a partition's records turn into."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self, TypeVar

from okaff_core import Config
from okaff_service.ingest import DecodingSettings, SchemaSource
from okaff_service.pipeline.fingerprint import fingerprint
from okaff_service.pipeline.settings import CoreSettings, DetectorSettings, WatchSettings
from okaff_service.setting_types import SettingsGroup

Group = TypeVar("Group", bound=SettingsGroup)

# Which readings leave an input partition for the repartition topic. `all` adds to the groups' those
# with no key, or every one under `repartition`. It is no setting: it depends on the topics.
Forwards = Literal["none", "groups", "all"]


@dataclass(frozen=True)
class PipelineConfig:
    """The same config and the same records give the same state and events.

    It is saved in every checkpoint, so it must never hold a secret. Of a Schema Registry, only
    the fact that there is one is saved.
    """

    detector: Config = field(default_factory=lambda: CoreSettings().detector_config())
    decoding: DecodingSettings = field(default_factory=DecodingSettings)
    watching: WatchSettings = field(default_factory=WatchSettings)
    uses_registry: bool = False
    schemas: SchemaSource | None = field(default=None, compare=False, repr=False)
    forwards: Forwards = "none"

    @classmethod
    def from_settings(cls, settings: DetectorSettings, schemas: SchemaSource | None = None) -> Self:
        """`settings` must have the fields of `DecodingSettings` too."""
        decoding, watching = _part(settings, DecodingSettings), _part(settings, WatchSettings)
        return cls(settings.detector_config(), decoding, watching, schemas is not None, schemas)

    def to_dict(self) -> dict[str, Any]:
        return {
            "detector": self.detector.to_dict(),
            "decoding": self.decoding.model_dump(mode="json"),
            "watching": self.watching.model_dump(mode="json"),
            "uses_registry": self.uses_registry,
            "forwards": self.forwards,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """A setting that came after the data was saved takes the service's default."""
        saved = data["detector"]
        return cls(
            Config(**_unset_detector(saved["rule"]).to_dict() | saved),
            DecodingSettings(**data["decoding"]),
            WatchSettings(**data["watching"]),
            data["uses_registry"],
            forwards=data.get("forwards", "none"),
        )

    def fingerprint(self) -> str:
        return self._fingerprint

    @cached_property
    def _fingerprint(self) -> str:
        """Every commit asks for it."""
        unset = PipelineConfig(_unset_detector(self.detector.rule))
        return fingerprint(self.to_dict(), unset.to_dict())


def _unset_detector(rule: str) -> Config:
    """The service's defaults, which need not be the library's."""
    return CoreSettings(rule=rule).detector_config()


def _part(settings: SettingsGroup, group: type[Group]) -> Group:
    return group(**{name: getattr(settings, name) for name in group.model_fields})
