"""What the detector hands back: alarms, and views of a stream's state."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints

Kind = Literal["level_up", "level_down", "spread_up", "spread_down", "stuck", "shape"]
KINDS: tuple[Kind, ...] = get_args(Kind)
Phase = Literal["opened", "worsened", "recovered"]
PHASES: tuple[Phase, ...] = get_args(Phase)
Severity = Literal["minor", "major", "critical"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
EndedBy = Literal["recovery", "accept", "dismiss", "reset", "age", "eviction", "settings"]
"""How an episode ended. Only `recovery` says that the readings are back to normal."""
Reason = Literal["late", "copy", "young", "familiar", "ongoing"]
"""Why something raised no alarm.

late: the reading is older than one that came before it.
copy: the reading repeats the one before, time and all.
young: the stream's record is too short to say that the change is unusual.
familiar: the change is within what the stream does in normal life.
ongoing: an open episode already covers it.
"""
REASONS: tuple[Reason, ...] = get_args(Reason)


@dataclass(frozen=True, slots=True)
class Summary:
    """A channel's mean and standard deviation, in the units of its readings."""

    level: float
    spread: float


@dataclass(frozen=True, slots=True)
class ChannelChange:
    """How one channel changed. `size` is in units of the channel's usual variation.

    `expected_from` holds the indexes of the channels from which `before` was predicted, if any.
    If that is the channel of its peers, `peers_level` is their typical value meanwhile.
    """

    index: int
    kind: Kind
    before: Summary
    after: Summary
    size: float = 0.0
    expected_from: tuple[int, ...] = ()
    peers_level: float | None = None


@dataclass(frozen=True, slots=True)
class FiredTest:
    """The test that fired, with the limit that its value passed."""

    name: str
    value: float
    limit: float


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    """A stream's readings, oldest first, beside its normal as of the last of them.

    The latest are all there. Before those, the default rule has the last of each period.
    """

    indexes: Ints
    times: Floats
    values: Floats
    expected: Floats
    spread: Floats
    """The last three are (readings, dim), with NaN for what is absent or not known."""
    day_times: Floats
    day_expected: Floats
    day_spread: Floats
    """What the calendar alone expects over the day around the last reading."""


@dataclass(frozen=True, slots=True)
class Alarm:
    """A change in one stream.

    `index` and `change_index` count that stream's readings from zero: the one that raised the
    alarm, and the estimated first one of the change. `time` and `change_time` are those
    readings' times, if they had any. `row` is the reading's place in the `update` call; it
    depends on the batching, so it is left out when alarms are compared.

    `episode_index` is the `index` of the alarm that opened the episode, and `occurrence` counts
    the stream's episodes that began in that way. In a `worsened` alarm `before` is the normal
    from before the episode. A `recovered` alarm ends the episode, and has the highest severity
    that it reached. If `ended_by` is "recovery" it describes the way back, and otherwise the
    channels that were still abnormal.
    """

    key: Any
    index: int
    change_index: int
    time: float | None
    change_time: float | None
    statistic: float
    forgetting_factor: float
    test: FiredTest
    channels: tuple[ChannelChange, ...]
    row: int = field(compare=False, repr=False)
    phase: Phase = "opened"
    occurrence: int = 1
    severity: Severity = "minor"
    episode_index: int | None = None
    ended_by: EndedBy | None = None
    evidence: Evidence | None = field(default=None, compare=False, repr=False)
    """As of the reading that raised it, if the call of `update` asked for that."""


@dataclass(frozen=True, slots=True)
class Withheld:
    """A reading that was left out, or a change that raised no alarm. Only a change has a `test`."""

    key: Any
    index: int
    time: float | None
    reason: Reason
    test: FiredTest | None
    channels: tuple[ChannelChange, ...]
    row: int = field(compare=False, repr=False)


@dataclass(frozen=True, slots=True)
class Episode:
    """The time that a stream spends away from normal.

    `index` and `time` are those of the alarm that opened it, and `kind` is that alarm's first.
    `channels` are those that are away now, farthest first.
    """

    index: int
    time: float | None
    kind: Kind
    occurrence: int
    severity: Severity
    channels: tuple[ChannelChange, ...]


@dataclass(frozen=True, slots=True)
class Threshold:
    """A test's current value, and the bounds outside which it fires."""

    name: str
    value: float
    lower: float | None
    upper: float | None


@dataclass(frozen=True, slots=True)
class StreamState:
    """One stream, now. `score` is the nearness to an alarm, where 1 fires."""

    status: Literal["warming", "monitoring"]
    count: int
    warmup_seen: int
    warmup_needed: int
    statistic: float
    forgetting_factor: float
    effective_memory: float
    thresholds: list[Threshold]
    score: float
    episode: Episode | None = None
    withheld: dict[Reason, int] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Overview:
    """Every stream of a bank, as arrays in the order of `keys`."""

    keys: list[Any]
    count: Ints
    monitoring: Flags
    statistic: Floats
    forgetting_factor: Floats
    score: Floats
    last_time: Floats
    in_episode: Flags = field(default_factory=lambda: np.zeros(0, np.bool_))
    withheld: Ints = field(default_factory=lambda: np.zeros((0, len(REASONS)), np.int64))
    """A count for each stream and each of `REASONS`."""
    restarted: Flags = field(default_factory=lambda: np.zeros(0, np.bool_))
    """The stream has begun to learn again since its first reading, as it does after a change."""
