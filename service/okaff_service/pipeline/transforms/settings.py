"""The settings that say which channels are counters, angles or context."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal

from pydantic_settings import NoDecode

from okaff_service.setting_types import NameList, Patterns, SettingsGroup

Told = Literal["angle", "counter", "level"]


class RoleSettings(SettingsGroup):
    """Counters, angles and context"""

    counters: Annotated[NameList | None, NoDecode] = None
    """Channels to watch as rates, by name or pattern; others that only rise are guessed to be.
    !NAME is never one, and an empty list means that none is."""
    angles: Annotated[NameList | None, NoDecode] = None
    """Channels that are directions in degrees, by name or pattern, so that 359 is next to 0."""
    context_channels: Annotated[NameList | None, NoDecode] = None
    """Channels that explain the others and never alarm, such as a set point, by name or pattern."""


@dataclass(frozen=True)
class RoleChoice:
    counters: tuple[str, ...] | None = None
    angles: tuple[str, ...] = ()

    def told(self, name: str) -> Told | None:
        """None leaves it to be guessed."""
        if is_named(name, self.angles):
            return "angle"
        is_counter = False if self.counters == () else is_named(name, self.counters)
        return None if is_counter is None else "counter" if is_counter else "level"


def is_named(name: str, entries: tuple[str, ...] | None) -> bool | None:
    """By the first entry that matches, which says no if it begins with "!". None if none does."""
    if entries and (number := _patterns(entries).first(name)):
        return not entries[number - 1].startswith("!")
    return None


@lru_cache(maxsize=256)
def _patterns(entries: tuple[str, ...]) -> Patterns:
    return Patterns([entry.removeprefix("!") for entry in entries])
