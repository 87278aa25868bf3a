"""The settings that hold for one stream: those of its `[[streams]]` table over the general ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, time, tzinfo
from functools import cached_property, lru_cache
from typing import Any, Self
from zoneinfo import ZoneInfo

from okaff_core import SEVERITIES, ChannelChange, Config
from okaff_core.results import Severity
from okaff_service.ingest import ChannelChoice, DecodingSettings
from okaff_service.ingest.dates import zone_named
from okaff_service.ingest.roles import find_roles
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.groups.membership import PEERS, Membership, context_name
from okaff_service.pipeline.settings import RECOVERED, StreamSettings
from okaff_service.pipeline.streams.maintenance import Maintenance
from okaff_service.pipeline.transforms.settings import RoleChoice, is_named
from okaff_service.setting_types import Filter, Patterns


@dataclass(frozen=True)
class Profile:
    """Every field but the first is the setting of that name."""

    detector: Config
    include: tuple[str, ...]
    exclude: tuple[str, ...]
    split_channels: bool
    counters: tuple[str, ...] | None
    angles: tuple[str, ...] | None
    context_channels: tuple[str, ...] | None
    timezone: str | None
    kinds: tuple[str, ...]
    min_change: float | dict[str, float] | None
    min_size: float | str | None
    min_duration_s: float
    max_severity: Severity
    silent_after_s: float | None

    @classmethod
    def of(cls, config: PipelineConfig, table: StreamSettings | None = None) -> Self:
        given: dict[str, Any] = dict(config.decoding) | dict(config.watching)
        given |= {name: value for name, value in table or () if value is not None}
        detector = table.detector_config(config.detector) if table else config.detector
        # The zone joins here and not in `config`, whose fingerprint is stored with the offsets.
        if zone := given["timezone"]:
            detector = replace(detector, timezone=_detector_name(zone_named(zone)))
        given["detector"] = detector
        # The peers' value of a counter is a rate already.
        if config.watching.groups and given["counters"] != ():
            given["counters"] = ("!" + context_name(PEERS, "*"), *(given["counters"] or ()))
        return cls(**{name: given[name] for name in cls.__dataclass_fields__})

    @cached_property
    def choice(self) -> ChannelChoice:
        return ChannelChoice(self.include, self.exclude, self.split_channels)

    @cached_property
    def roles(self) -> RoleChoice:
        return RoleChoice(self.counters, self.angles or ())

    @cached_property
    def zone(self) -> tzinfo:
        return zone_named(self.timezone) if self.timezone else UTC

    def is_context(self, name: str) -> bool:
        return bool(is_named(name, self.context_channels))

    @property
    def has_episodes(self) -> bool:
        return self.detector.rule == "calibrated" and self.detector.restart

    @property
    def uses_times(self) -> bool:
        return self.detector.rule == "calibrated" and self.detector.time_unit is not None

    @property
    def needs_rechecks(self) -> bool:
        """Whether an episode may be held back, and then change with no alarm to say so."""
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
        # A change of timing alone, such as a shorter cycle, has no size in the channel's units.
        return setting if 0 < distance_of(change) < least else None

    def capped(self, severity: Severity) -> Severity:
        return min(severity, self.max_severity, key=SEVERITIES.index)

    def wants_recovery(self, change: ChannelChange) -> bool:
        return not self.kinds or RECOVERED in self.kinds or change.kind in self.kinds


def _detector_name(zone: tzinfo) -> str:
    """The setting takes offsets in many spellings, and the detector only such as +0530."""
    return zone.key if isinstance(zone, ZoneInfo) else time(tzinfo=zone).strftime("%z")


def distance_of(change: ChannelChange) -> float:
    """In the channel's units."""
    shift = abs(change.after.level - change.before.level)
    return max(shift, abs(change.after.spread - change.before.spread))


class Profiles:
    """Numbered from 1 in the order of the tables. Number 0 is for streams that match none."""

    def __init__(self, config: PipelineConfig) -> None:
        tables = config.watching.streams
        self._profiles = [Profile.of(config), *(Profile.of(config, table) for table in tables)]
        self._matches = [table.match for table in tables]
        self._patterns = Patterns(self._matches)
        self._decoding = config.decoding
        self.maintenance = Maintenance(
            config.watching.maintenance, lambda stream: self.by_id(stream).timezone
        )
        self.membership = Membership(config.watching.groups)
        self.bounds = config.watching.bounds
        self.has_caps = any(profile.max_severity != "critical" for profile in self._profiles)
        self.publish_silence = config.watching.publish_silence

    def __getitem__(self, number: int) -> Profile:
        return self._profiles[number]

    def __iter__(self) -> Iterator[Profile]:
        return iter(self._profiles)

    def __len__(self) -> int:
        return len(self._profiles)

    def choices(self) -> list[tuple[str, ChannelChoice]]:
        return [(match, self[number].choice) for number, match in enumerate(self._matches, 1)]

    def number_for(self, stream: str, names: tuple[str, ...], former: str | None = None) -> int:
        """The first table that matches the stream's id, its `former` id, or its device's.

        `pump/temp` is a stream of the device `pump` if it has the channel `temp`, whether
        `split_channels` or a metric's name gave it that id.
        """
        if not self._matches:
            return 0
        devices = (stream.removesuffix(f"/{name}") for name in names)
        ids = {stream, former or stream, *devices}
        return min(filter(None, map(self._patterns.first, ids)), default=0)

    def by_id(self, stream: str) -> Profile:
        """Where a stream's channels are not known. The last part of its id may be its one."""
        return self[self.number_for(stream, (stream.rpartition("/")[2],))]

    def zone_for(self, stream: str) -> tzinfo:
        """By the id alone, since a silent stream may have been evicted and have no channels."""
        return self[self.number_for(stream, ())].zone

    def deadline_settings(self) -> object:
        """All that decides when silence is published."""
        return self.publish_silence and (self._matches, [p.silent_after_s for p in self])

    def reads_as(self, old: "Profiles") -> bool:
        """Whether every message gives the same streams and channels as under the old settings."""
        return self._decoding == old._decoding and self.choices() == old.choices()

    def stops_reading_plainly(self, old: "Profiles") -> bool:
        """Whether named items, which the old settings read as plain JSON, now go by their names."""
        return old._decoding.message_format == "json" != self._decoding.message_format

    def renames(self, old: "Profiles", stream: str, names: tuple[str, ...]) -> bool:
        """Whether the stream's readings may now come under another id."""
        was, now = old[old.number_for(stream, names)], self[self.number_for(stream, names)]
        other_ids = old._decoding.id_fields() != self._decoding.id_fields()
        return other_ids or was.split_channels != now.split_channels

    def leaves_out(
        self, old: "Profiles", stream: str, names: tuple[str, ...], others: Sequence[str] = ()
    ) -> set[str]:
        """Of the stream's channels and those others, the ones that only the old settings read."""
        was, now = old[old.number_for(stream, names)], self[self.number_for(stream, names)]
        asked = (*names, *others)
        read_now = _channels_read(asked, self._decoding, now.choice)
        return set(_channels_read(asked, old._decoding, was.choice)).difference(read_now)


@lru_cache(maxsize=64)
def _channels_read(
    names: tuple[str, ...], decoding: DecodingSettings, choice: ChannelChoice
) -> tuple[str, ...]:
    return find_roles(names, decoding, choice).channels
