"""Settings of the detector, of what is published, and of single streams."""

from datetime import UTC, datetime
from math import inf
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveInt,
    model_validator,
)

from okaff_core import KINDS, RULES, Config
from okaff_core.results import Severity
from okaff_service.ingest.dates import zone_named
from okaff_service.ingest.settings import ZoneName
from okaff_service.pipeline.streams.recurrence import Recurrence, recurrence
from okaff_service.pipeline.transforms.settings import RoleSettings
from okaff_service.setting_types import (
    PLACEHOLDER,
    NameList,
    SettingsGroup,
    suggestion,
    template_regex,
)

# Among `kinds`, it asks for recoveries whichever way they move.
RECOVERED = "recovered"
_CHOICES = (*KINDS, RECOVERED)


def _known_kinds(kinds: tuple[str, ...]) -> tuple[str, ...]:
    for kind in kinds:
        if kind not in _CHOICES:
            near = suggestion(kind, _CHOICES)
            raise ValueError(f"there is no kind {kind}{near}; there are {', '.join(_CHOICES)}")
    return kinds


Kinds = Annotated[NameList, AfterValidator(_known_kinds)]


def _size(value: object) -> object:
    text = str(value).strip()
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = -1
    if not 0 <= number < inf:
        raise ValueError(f"give a number of 0 or more, or a percentage such as 5%, not {value!r}")
    return f"{number!r}%" if text.endswith("%") else number


# In units of usual variation, or text that ends in a percent sign.
Size = Annotated[float | str, BeforeValidator(_size)]


class CoreSettings(SettingsGroup):
    """Detector"""

    rule: str | None = Field(
        default=None, description=f"When to alarm: {', '.join(RULES)}. Default: {Config().rule}."
    )
    arl: float | None = None
    """Mean readings between false alarms on one stream, for the calibrated rule."""
    limit: float | None = None
    """The threshold L, for the paper's rules."""
    burn_in: int | None = None
    """Readings from which a stream learns its scale."""
    features: int | None = None
    """Number of random frequencies."""
    seed: int | None = None
    """Seed of the random frequencies."""
    step_size: float | None = None
    """How fast the forgetting factor adapts."""
    threshold_rate: float | None = None
    """How fast the adaptive rule's thresholds follow the statistic."""
    restart: bool | None = None
    """Learn a stream afresh after each alarm."""
    accept_after_s: float | None = None
    """An episode that lasts this long becomes the new normal. Default: a week."""
    use_times: bool | None = None
    """Learn daily and weekly patterns, and leave out late readings and copies. Default: on."""

    def detector_config(self, base: Config | None = None) -> Config:
        """These settings over `base`, or over the defaults. Raises ValueError for a bad one."""
        given = self.model_dump(include=set(CoreSettings.model_fields), exclude_none=True)
        inherited = base.to_dict() if base else {"time_unit": "ms"}
        if "use_times" in given:
            given["time_unit"] = "ms" if given.pop("use_times") else None
        if base and given.get("rule", base.rule) != base.rule:
            # Each rule has its own dial, and its own default for the burn-in.
            del inherited["arl"], inherited["limit"]
            if base.burn_in == Config(rule=base.rule).burn_in:
                del inherited["burn_in"]
        return Config(**inherited | given)


class SettingsTable(SettingsGroup):
    heading: ClassVar[str]

    @model_validator(mode="before")
    @classmethod
    def _names_are_known(cls, table: Any) -> Any:
        for name in table if isinstance(table, dict) else ():
            if name not in cls.model_fields:
                near = suggestion(name, cls.model_fields)
                raise ValueError(f"[[{cls.heading}]] has no setting {name}{near}")
        return table


class StreamSettings(CoreSettings, RoleSettings, SettingsTable):
    """One `[[streams]]` table. What it leaves unset is taken from the top of the file."""

    heading = "streams"

    match: str
    include: NameList | None = None
    exclude: NameList | None = None
    split_channels: bool | None = None
    timezone: ZoneName | None = None
    kinds: Kinds | None = None
    min_change: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    min_size: Size | None = None
    min_duration_s: NonNegativeFloat | None = None
    max_severity: Severity | None = None
    silent_after_s: NonNegativeFloat | None = None


class Comparison(SettingsTable):
    """A channel's value against one or two limits. By itself it is the `when` of a bound."""

    heading = "bounds.when"

    channel: str = Field(min_length=1)
    below: float | None = None
    above: float | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.below == self.above:
            wanted = "below, above or both" if self.below is None else "two different limits"
            raise ValueError(f"give {wanted} for {self.channel!r}")
        return self

    @property
    def is_between(self) -> bool:
        """Whether it asks for both limits to be passed, and not for either."""
        return self.below is not None and self.above is not None and self.above < self.below


class BoundSettings(Comparison):
    """One `[[bounds]]` table."""

    heading = "bounds"

    match: str = Field(default="*", min_length=1)
    for_s: NonNegativeFloat = 0.0
    when: Comparison | None = None
    severity: Severity = "major"

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if self.is_between:
            raise ValueError(
                f"every value of {self.channel!r} is below {self.below} or above {self.above}: "
                "below is the lowest value that is right, and above the highest"
            )
        if self.when and self.when.channel == self.channel:
            raise ValueError(f"when must name another channel than {self.channel!r}")
        return self


class MaintenanceSettings(SettingsTable):
    """One `[[maintenance]]` table."""

    heading = "maintenance"

    match: str = "*"
    start: datetime
    end: datetime
    repeat: str | None = Field(default=None, max_length=1_000)
    timezone: ZoneName | None = None

    def recurrence(self, streams_zone: str | None) -> Recurrence:
        """On the clock of its own zone, or else of its streams', or else of its start's offset."""
        name = self.timezone or streams_zone
        zone = zone_named(name) if name else self.start.tzinfo or UTC
        return recurrence(self.repeat or "", self.start, self.end, zone)

    def check_rule(self, streams_zone: str | None) -> None:
        try:
            self.recurrence(streams_zone)
        except ValueError as error:
            raise ValueError(f"the window for {self.match!r} cannot repeat so: {error}") from None

    @model_validator(mode="after")
    def _is_a_window(self) -> Self:
        which, offsets = f"the window for {self.match!r}", (self.start.tzinfo, self.end.tzinfo)
        if None in offsets and (self.repeat is None or any(offsets)):
            raise ValueError(f"{which} needs times with a timezone offset, such as +01:00 or Z")
        if self.end <= self.start:
            raise ValueError(f"{which} must end after it starts")
        if self.timezone and self.repeat is None:
            raise ValueError(f"{which} has a timezone, which is of use only with repeat")
        return self


class PeerGroupSettings(SettingsTable):
    """One `[[groups]]` table."""

    heading = "groups"

    match: str
    context: NameList = ()

    @model_validator(mode="after")
    def _patterns_are_sound(self) -> Self:
        if "*" not in self.match:
            raise ValueError(
                f"{self.match!r} would make each stream a group of its own; put * for the part of "
                "the id in which members differ, as in {site}/inverter/*"
            )
        for template in (self.match, *self.context):
            template_regex(template)
            names = PLACEHOLDER.findall(template)
            if len(set(names)) < len(names) or not all(map(str.isidentifier, names)):
                raise ValueError(f"each placeholder in {template!r} needs a name of its own")
            if unknown := sorted(set(names).difference(PLACEHOLDER.findall(self.match))):
                raise ValueError(f"{template!r} has {{{unknown[0]}}}, which {self.match!r} lacks")
        if several := [template for template in self.context if "*" in template]:
            raise ValueError(f"the context {several[0]!r} must name one stream, with no *")
        return self


class WatchSettings(RoleSettings):
    """Streams"""

    kinds: Kinds = Field(
        default=(), description=f"Publish only these kinds of change: {', '.join(_CHOICES)}."
    )
    min_change: NonNegativeFloat | dict[str, NonNegativeFloat] | None = None
    """Publish no smaller change, in the channel's units. In TOML, also a table by channel."""
    min_size: Size | None = None
    """Publish no smaller change, in units of usual variation, or in percent of the level (5%)."""
    min_duration_s: NonNegativeFloat = 0.0
    """Publish an episode only once it has lasted this long."""
    max_severity: Severity = "critical"
    """Call no episode more severe than this, be it a change, a silence or a broken bound."""
    max_alarm_age_s: NonNegativeFloat | None = None
    """Only learn from a reading that is dated this long before its Kafka timestamp."""
    silent_after_s: NonNegativeFloat | None = None
    """A stream is silent after this long with no reading; 0 for never. Default: its own cadence."""
    publish_silence: bool = False
    """Also publish silence, and its end, on the alarm topic."""
    max_partition_channels: PositiveInt = 100_000
    """The most channels that one partition's streams may have between them."""
    evict_after_s: NonNegativeFloat = 604_800.0
    """Forget a stream after this long without a reading; 0 for never."""
    streams: tuple[StreamSettings, ...] = ()
    """Settings for the streams whose ids match a pattern. The first match counts."""
    maintenance: tuple[MaintenanceSettings, ...] = ()
    """Spans of time in which the streams that match a pattern neither alarm nor learn."""
    bounds: tuple[BoundSettings, ...] = ()
    """Limits that learning cannot override, for the streams that match a pattern. All count."""
    groups: tuple[PeerGroupSettings, ...] = ()
    """Streams that are judged against each other, by a pattern. The first match counts."""
    repartition: bool = False
    """Bring each stream's records to one partition, whatever their keys. Those with no key are."""


class DetectorSettings(WatchSettings, CoreSettings):
    """Detector and alarms"""

    def untimed(self) -> Self:
        """For readings whose times are made up, and so must only date their alarms."""
        tables = tuple(table.model_copy(update={"use_times": None}) for table in self.streams)
        return self.model_copy(update={"use_times": False, "streams": tables})

    @model_validator(mode="after")
    def _rules_hold_in_each_zone(self) -> Self:
        # The general zone is among the decoder's settings, which `Settings` joins to these.
        zones = {getattr(self, "timezone", None), *filter(None, (t.timezone for t in self.streams))}
        for window in self.maintenance:
            for zone in zones if window.repeat is not None else ():
                window.check_rule(zone)
        return self

    @model_validator(mode="after")
    def _detector_accepts_each_table(self) -> Self:
        base = self.detector_config()
        _check_context(self.context_channels, base)
        _check_bounds(self.bounds, base)
        if self.groups and base.rule != "calibrated":
            raise ValueError(f"[[groups]] belongs to the calibrated rule, not to {base.rule!r}")
        for table in self.streams:
            own = table.context_channels
            try:
                detector = table.detector_config(base)
                _check_context(self.context_channels if own is None else own, detector)
                _check_bounds(self.bounds, detector)
            except ValueError as error:
                raise ValueError(f"[[streams]] with match = {table.match!r}: {error}") from None
        return self


def _check_bounds(bounds: tuple[BoundSettings, ...], detector: Config) -> None:
    if bounds and not (detector.rule == "calibrated" and detector.restart):
        raise ValueError(
            "[[bounds]] opens episodes, which only the calibrated rule with restart = true has"
        )


def _check_context(channels: tuple[str, ...] | None, detector: Config) -> None:
    if channels and detector.rule != "calibrated":
        raise ValueError(
            f"context_channels belongs to the calibrated rule; {detector.rule!r} cannot explain "
            "one channel by another, so give it context_channels = [], and exclude such channels"
        )
