"""The settings that hold for one stream: those of its `[[streams]]` table over the general ones."""

from dataclasses import dataclass
from typing import TypeVar

from okaff_core import ChannelChange, Config
from okaff_service.ingest import ChannelChoice
from okaff_service.pipeline.recipe import Recipe
from okaff_service.pipeline.settings import RECOVERED, StreamSettings
from okaff_service.pipeline.silence.timeouts import Patience
from okaff_service.pipeline.transforms import RoleChoice
from okaff_service.setting_types import Filter, Patterns

Value = TypeVar("Value")


@dataclass(frozen=True)
class Profile:
    detector: Config
    choice: ChannelChoice
    kinds: tuple[str, ...]
    min_change: float | dict[str, float] | None
    roles: RoleChoice
    min_size: float | str | None
    min_duration_s: float
    silent_after_s: float | None

    @property
    def has_episodes(self) -> bool:
        return self.detector.rule == "calibrated" and self.detector.restart

    @property
    def uses_times(self) -> bool:
        return self.detector.rule == "calibrated" and self.detector.time_unit is not None

    @property
    def needs_looks(self) -> bool:
        """Whether an episode may be kept back, and change with no alarm to say so."""
        return self.has_episodes and bool(self.min_change or self.min_size or self.min_duration_s)

    def least_change(self, change: ChannelChange, name: str) -> tuple[float, Filter]:
        """In the channel's units, with the setting that asks for it."""
        least = self.min_change.get(name) if isinstance(self.min_change, dict) else self.min_change
        if isinstance(self.min_size, str):
            by_size = float(self.min_size.removesuffix("%")) / 100 * abs(change.before.level)
        elif self.min_size and change.size:
            by_size = self.min_size * distance_of(change) / change.size
        else:
            by_size = 0.0
        return (by_size, "min_size") if by_size > (least or 0) else (least or 0.0, "min_change")

    def filter_of(self, change: ChannelChange, name: str) -> Filter | None:
        """The setting that holds back a channel's departure from normal, if one does."""
        if self.kinds and change.kind not in self.kinds:
            return "kinds"
        # A frozen sensor's error has no known size.
        if change.kind == "stuck" or not (self.min_change or self.min_size):
            return None
        if isinstance(self.min_size, float) and change.size < self.min_size:
            return "min_size"
        least, setting = self.least_change(change, name)
        return setting if distance_of(change) < least else None

    def wants_recovery(self, change: ChannelChange) -> bool:
        return not self.kinds or RECOVERED in self.kinds or change.kind in self.kinds


def distance_of(change: ChannelChange) -> float:
    """In the channel's units."""
    shift = abs(change.after.level - change.before.level)
    return max(shift, abs(change.after.spread - change.before.spread))


class Profiles:
    """Numbered from 1 in the order of the tables. Number 0 is for streams that match none."""

    def __init__(self, recipe: Recipe) -> None:
        watching = recipe.watching
        general = Profile(
            recipe.detector,
            recipe.decoding.channel_choice(),
            watching.kinds,
            watching.min_change,
            watching.role_choice(),
            watching.min_size,
            watching.min_duration_s,
            watching.silent_after_s,
        )
        self._profiles = [general, *(_overlay(table, general) for table in watching.streams)]
        self._matches = [table.match for table in watching.streams]
        self._patterns = Patterns(self._matches)
        self.patience = Patience([p.silent_after_s for p in self._profiles], watching.maintenance)

    def __getitem__(self, number: int) -> Profile:
        return self._profiles[number]

    def choices(self) -> list[tuple[str, ChannelChoice]]:
        return [(match, self[number].choice) for number, match in enumerate(self._matches, 1)]

    def number_for(self, stream: str, names: tuple[str, ...]) -> int:
        """A stream that was split from another also matches the patterns that that one does."""
        own = self._patterns.first(stream)
        if len(names) == 1 and (whole := stream.removesuffix(f"/{names[0]}")) != stream:
            inherited = self._patterns.first(whole)
            if inherited and self[inherited].choice.split_channels:
                return min(own or inherited, inherited)
        return own


def _overlay(table: StreamSettings, general: Profile) -> Profile:
    choice = ChannelChoice(
        _given(table.include, general.choice.include),
        _given(table.exclude, general.choice.exclude),
        _given(table.split_channels, general.choice.split_channels),
    )
    return Profile(
        table.detector_config(general.detector),
        choice,
        _given(table.kinds, general.kinds),
        general.min_change if table.min_change is None else table.min_change,
        table.role_choice(general.roles),
        general.min_size if table.min_size is None else table.min_size,
        _given(table.min_duration_s, general.min_duration_s),
        _given(table.silent_after_s, general.silent_after_s),
    )


def _given(own: Value | None, general: Value) -> Value:
    return general if own is None else own
