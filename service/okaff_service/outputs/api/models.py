"""The API's queries and responses. Class and field names are public, through /openapi.json."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self, get_args

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from okaff_core.results import Kind, Severity, Threshold
from okaff_service.channel_roles import Role
from okaff_service.events import AlarmEvent, Contract, NamedChange
from okaff_service.ingest.readings import MAX_NAME_LENGTH
from okaff_service.outputs.review import Review
from okaff_service.pipeline import Action, Intent
from okaff_service.pipeline.alerts.feedback import Sort
from okaff_service.pipeline.view import EpisodeKind

Status = Literal["warming", "monitoring", "silent"]
STATUSES: tuple[Status, ...] = get_args(Status)
EPISODE_KINDS: tuple[EpisodeKind, ...] = get_args(EpisodeKind)
MAX_REASON_LENGTH = 500
"""In characters. A reason is kept in the checkpoint for each stream that a pattern changes."""
MAX_BY_LENGTH = 100
"""In characters, which is enough for a name or an e-mail address."""
LONG_AGO = datetime.min.replace(tzinfo=UTC)
Moment = Annotated[datetime, AfterValidator(lambda at: at if at.tzinfo else at.replace(tzinfo=UTC))]


class StreamSummary(Contract):
    id: str
    status: Status
    count: int
    """Readings so far. It runs on through alarms."""
    statistic: float
    """S_t, the paper's statistic."""
    forgetting_factor: float
    """λ_t. It falls when recent readings differ from older ones."""
    score: float
    """Nearness to an alarm; 1 fires. A silent stream has none, and shows 0."""
    last_seen_at: datetime | None
    """The Kafka timestamp of the latest reading; null if its record has none."""
    partition: int
    topic: str
    """The same id on two topics is two streams."""
    is_silence_accepted: bool = False
    """It has not sent since someone accepted its silence, so its status is not `silent`."""


class Warmup(Contract):
    """A stream is watched once it has `seen` as many readings as are `needed`."""

    seen: int
    needed: int


class OpenEpisode(Contract):
    """The stream is away from its normal behaviour."""

    id: str | None
    """The id of the alarm that opened it; null while a filter holds that back."""
    index: int
    """The reading at which the detector opened it."""
    opened_at: datetime | None
    kind: Kind
    """The kind of change with which it began."""
    occurrence: int
    severity: Severity
    channels: list[NamedChange]
    """The channels that are away from normal, with their latest figures; farthest first."""


class EpisodeSummary(Contract):
    """Something that is wrong now. A stream may have two: a change and a silence."""

    stream: str
    topic: str
    partition: int
    group: str | None = None
    id: str | None
    """It stays the same while the episode is open. For a change, it is the opening alarm's id."""
    latest: str
    """Give this as a command's `episode`. For a change, it is the latest alarm's id."""
    kind: EpisodeKind
    """The kind of change with which it began."""
    severity: Severity
    occurrence: int
    opened_at: datetime | None
    """When the change began, or the stream was last heard."""
    summary: str
    """One sentence. It is for people: do not parse it."""
    size: float | None
    """The change, in units of usual variation."""
    channels: list[str]
    """The channels that are away or silent. Empty if the whole stream is silent."""


class EndedEpisode(Contract):
    kind: EpisodeKind
    id: str | None
    summary: str


class Signed(Contract):
    """Who gave a command and why, in their own words, and when."""

    by: str | None
    reason: str | None
    at: datetime | None


class PastCommand(Signed):
    action: Action
    ended: list[EndedEpisode]


class DismissedChange(Signed):
    channel: str
    kind: Kind
    change: float
    """How far the channel was from normal, in its own units."""
    limit: float
    """A change of this kind is published again if it goes farther than this."""
    summary: str
    """That of the episode's last alarm before it was dismissed."""


class StreamDetail(StreamSummary):
    group: str | None = None
    """The id of its group of peers, if it has one."""
    channels: list[str]
    own_channels: list[str]
    """Those that it sends itself. Its group adds the others."""
    watched_as: list[Role]
    """For each channel: as a level, an angle or a rate."""
    instance: str | None
    """The labels of the process or pod that sends it now, such as `process.pid=7`."""
    warmup: Warmup
    effective_memory: float
    """About how many recent readings the statistic reflects."""
    thresholds: list[Threshold]
    last_alarm: AlarmEvent | None
    episode: OpenEpisode | None
    episodes: list[EpisodeSummary]
    """Its entries in /episodes."""
    withheld: dict[str, int]
    """Readings that were left out and changes that raised no alarm, by reason."""
    commands: list[PastCommand] = Field(default_factory=list)
    """The latest few that changed something, newest first."""
    dismissed: list[DismissedChange] = Field(default_factory=list)
    silence_accepted: PastCommand | None = None
    """The command that accepted its silence, if it has not sent since."""


class ChannelSeries(Contract):
    name: str
    watched_as: Role
    values: list[float | None]
    """As in alarms: a counter's rate, or an angle from 0 to 360. Null where it was left out."""
    expected: list[float | None]
    """The normal level at each reading's time. Null while it is not known."""
    spread: list[float | None]
    """The usual scatter about that level."""


class Readings(Contract):
    """Some readings, oldest first, of 12 channels at most."""

    first_index: int
    indexes: list[int]
    """Which of the stream's readings each one is, counted from 0."""
    times_ms: list[float | None]
    """Milliseconds since 1970."""
    channels: list[ChannelSeries]


class TestSeries(Contract):
    name: str
    values: list[float | None]
    lower: list[float | None]
    upper: list[float | None]


class Samples(Contract):
    """The detector's figures just after some of the readings. Null where one is not known."""

    indexes: list[int]
    statistic: list[float | None]
    forgetting_factor: list[float | None]
    tests: list[TestSeries]


class LeadUp(Contract):
    """The readings around an alarm, of the channels that changed most."""

    alarm: AlarmEvent
    readings: Readings
    """Some may be left out, so go by their `indexes`. The most changed channel is first."""
    normal_day: Readings | None
    """What the calendar expected of that channel over the day around it. It has no values."""


class StreamHistory(StreamDetail):
    readings: Readings
    """The stream's latest readings, with none left out."""
    samples: Samples
    lead_up: LeadUp | None
    """The readings around the `alarm` that was asked for, if it is recent or its episode open."""


class ListQuery(Contract):
    limit: int = Field(default=100, ge=1, le=1_000)
    """How many to return at most."""
    topic: str | None = None
    """Answer as if the group read this input topic alone."""


class SearchQuery(ListQuery):
    search: str = Field(default="", max_length=1_000)
    """Parts of an id, with spaces between them. Their order, case and accents do not matter."""
    among: list[str] = Field(default_factory=list, max_length=100)
    """Only streams with one of these ids. It may be repeated."""
    offset: int = Field(default=0, ge=0, le=10_000)

    @property
    def end(self) -> int:
        """How many matches it takes, counted from the first, to fill the page."""
        return self.offset + self.limit


class StreamQuery(SearchQuery):
    status: Status | None = None
    sort: Literal["id", "score"] = "id"
    """score puts the highest first and silent streams last, after any id equal to `search`."""
    after: str | None = None
    """Only ids that sort after this one. Give a page's last id to go through any number."""


class EpisodeQuery(SearchQuery):
    stream: str | None = None
    kind: list[EpisodeKind] = Field(default_factory=list)
    """Any of these. It may be repeated."""
    severity: list[Severity] = Field(default_factory=list)
    """Any of these. It may be repeated."""


class ReviewQuery(ListQuery):
    since: Moment | None = None
    """Only episodes that were open at some time from then on. A time with no zone is in UTC."""
    until: Moment | None = None
    """Only episodes that opened before then."""


class AlarmQuery(ListQuery):
    stream: str | None = None
    since: Moment | None = None
    """Only alarms detected from then on. A time with no zone is in UTC."""
    until: Moment | None = None
    """Only alarms detected before then."""


class Place(Contract):
    topic: str
    partition: int


class GroupList(Contract):
    topics: list[str]
    """All the topics that the group reads."""
    missing: list[Place]
    """Partitions left out because their owner is replaying or cannot be reached."""
    missing_partitions: list[int]
    """The numbers of the `missing` partitions."""
    missing_reason: str | None
    """Why the first of them is missing."""
    stale_reason: str | None
    """Why the answer may be out of date, as when Kafka has stopped answering."""


class StreamPage(GroupList):
    streams: list[StreamSummary]
    total: int
    """Streams that match, on all pages."""
    statuses: dict[Status, int]
    """All streams by status, whatever the filters but `topic`."""
    searched_statuses: dict[Status, int]
    """The same, of the streams that match `search`."""
    offset: int
    limit: int


class EpisodePage(GroupList):
    episodes: list[EpisodeSummary]
    """Worst first: by severity, then size, then age. An id equal to `search` goes before all."""
    total: int
    """Episodes that match, on all pages."""
    kinds: dict[EpisodeKind, int]
    """All open episodes by kind, whatever the filters but `topic`."""
    severities: dict[Severity, int]
    searched_kinds: dict[EpisodeKind, int]
    """The same, of the streams that match `search`."""
    searched_severities: dict[Severity, int]
    offset: int
    limit: int


class AlarmList(GroupList):
    alarms: list[AlarmEvent]
    """Latest raised first."""
    raised_at: list[datetime | None]
    """For each, the Kafka timestamp of the record that raised it."""
    complete: bool
    """False if the time asked about had alarms that are no longer kept here."""
    complete_since: datetime | None
    """Every alarm raised after this is still kept. Null if none has been dropped."""


class ReviewPage(Review, GroupList):
    """From the alarms in /alarms and the episodes in /episodes, so every silence in it is open."""

    totals: dict[str, int]
    """The length of each of the three lists, before `limit`."""
    complete: bool
    complete_since: datetime | None
    """Both as in /alarms."""


CommandAction = Literal[Action, "move"]


class Command(Contract):
    model_config = ConfigDict(extra="forbid")

    action: CommandAction
    """accept takes the stream's present behaviour as normal; dismiss says that its alarm was wrong;
    reset makes it learn afresh; move gives its state to another id."""
    stream: str | None = None
    match: str | None = Field(None, min_length=1, max_length=1_000)
    """In place of `stream`, a pattern with wildcards."""
    reason: str | None = Field(None, max_length=MAX_REASON_LENGTH)
    by: str | None = Field(None, max_length=MAX_BY_LENGTH)
    """Who gives the command. It is recorded as it is, and proves nothing."""
    episode: str | None = Field(None, min_length=1, max_length=100)
    """The `latest` of the one episode that is meant. If that has changed, the answer is 409."""
    only: Sort | None = None
    """For accept, which sort of episode to end. By default, both."""
    topic: str | None = None
    """Needed if the id is on several topics."""
    to: str | None = Field(None, min_length=1, max_length=MAX_NAME_LENGTH)
    """For move, the new id. What has been learned under that id is given up."""

    @model_validator(mode="after")
    def _names_a_new_id(self) -> Self:
        if (self.action == "move") != (self.to is not None):
            raise ValueError("move needs the new id in `to`, and no other action takes it")
        if self.to is not None and self.to == self.stream:
            raise ValueError("the new id is the same as the old")
        return self

    @model_validator(mode="after")
    def _fields_go_together(self) -> Self:
        if (self.stream is None) == (self.match is None):
            raise ValueError("give either stream or match")
        if self.action == "move" and (self.match or self.episode or self.reason or self.by):
            raise ValueError("move takes no match, episode, reason or by")
        if self.episode and (self.match or self.only):
            raise ValueError("an episode is one stream's and of one sort, so give no match or only")
        if self.only and self.action != "accept":
            raise ValueError("only is for accept")
        return self

    @property
    def target(self) -> str:
        return self.match or self.stream or ""

    def intent(self, at_ms: float) -> Intent:
        by, reason = self.by or None, self.reason or None
        return Intent(by, reason, at_ms, self.match is not None, self.episode, self.only)


class CommandResult(Contract):
    action: CommandAction
    stream: str
    """Or the pattern."""
    topic: str
    changed: bool
    """False if there was nothing to accept or dismiss."""
    detail: str
    matched: int = 1
    """How many streams it was given to."""
    affected: int = 0
    """How many of them it changed."""


class Actions(Contract):
    actions: list[CommandAction]
    """Empty if this worker takes no commands."""


class Health(Contract):
    status: Literal["ok"] = "ok"


class Readiness(Health):
    unwatched: list[str] = Field([], description="Why any topic or partition is not watched.")


class Problem(Contract):
    """An error, as RFC 9457 describes."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
