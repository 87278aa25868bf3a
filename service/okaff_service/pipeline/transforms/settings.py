"""The settings that say which channels are counters or angles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

from pydantic_settings import NoDecode

from okaff_service.setting_types import NameList, Patterns, SettingsGroup

Told = Literal["angle", "counter", "level"]


class RoleSettings(SettingsGroup):
    """Counters and angles"""

    counters: Annotated[NameList | None, NoDecode] = None
    """Channels to watch as rates, by name or pattern; others that only rise are guessed to be.
    !NAME is never one, and an empty list means that none is."""
    angles: Annotated[NameList | None, NoDecode] = None
    """Channels that are directions in degrees, by name or pattern, so that 359 is next to 0."""


@dataclass(frozen=True)
class RoleChoice:
    counters: tuple[str, ...] | None = None
    angles: tuple[str, ...] = ()

    def told(self, name: str) -> Told | None:
        """None leaves it to be guessed. In each list, the first pattern that matches counts."""
        if self._is_named(name, "angles"):
            return "angle"
        is_counter = False if self.counters == () else self._is_named(name, "counters")
        return None if is_counter is None else "counter" if is_counter else "level"

    def _is_named(self, name: str, setting: str) -> bool | None:
        entries = getattr(self, setting)
        number = entries and self._patterns[setting].first(name)
        return not entries[number - 1].startswith("!") if number else None

    @cached_property
    def _patterns(self) -> dict[str, Patterns]:
        lists = {"counters": self.counters or (), "angles": self.angles}
        return {key: Patterns([e.removeprefix("!") for e in each]) for key, each in lists.items()}
