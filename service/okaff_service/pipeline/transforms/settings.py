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

    def told(self, name: str, metric: str = "", declared: bool | None = None) -> Told | None:
        """None leaves it to be guessed.

        `metric` is another name for the channel, and `declared` whether its format calls it a
        counter. The settings outrank the format.
        """
        if is_named(name, self.angles, metric):
            return "angle"
        is_counter = False if self.counters == () else is_named(name, self.counters, metric)
        is_counter = declared if is_counter is None else is_counter
        return None if is_counter is None else "counter" if is_counter else "level"


def metric_of(stream: str, name: str) -> str:
    """The only channel of a series such as `water_total,host=a` goes by the series' name too."""
    return stream.removesuffix("/value").partition(",")[0] if name == "value" else ""


def is_named(name: str, entries: tuple[str, ...] | None, metric: str = "") -> bool | None:
    """By the first entry that matches, which says no if it begins with "!". None if none does."""
    if not entries:
        return None
    numbers = map(_patterns(entries).first, (name, metric) if metric else (name,))
    number = min(filter(None, numbers), default=0)
    return not entries[number - 1].startswith("!") if number else None


@lru_cache(maxsize=256)
def _patterns(entries: tuple[str, ...]) -> Patterns:
    return Patterns([entry.removeprefix("!") for entry in entries])
