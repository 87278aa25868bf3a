"""What a partition remembers: the detectors, and the little that they do not hold."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import compress
from math import inf

import numpy as np

from okaff_core import Bank, Config
from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.pipeline.alerts.episodes import EpisodeNote, OpenEpisode
from okaff_service.pipeline.alerts.pending import Waiting
from okaff_service.pipeline.alerts.recent import KeptAlarms
from okaff_service.pipeline.settling import Past
from okaff_service.pipeline.silence.cadence import UNKNOWN_LIMIT_S, Cadences
from okaff_service.pipeline.silence.gaps import Gaps, SavedGaps
from okaff_service.pipeline.silence.record import Silence
from okaff_service.pipeline.silence.timeouts import Patience
from okaff_service.pipeline.silence.uptime import Uptime
from okaff_service.pipeline.silence.watermark import NO_OFFSET, Watermark
from okaff_service.pipeline.streams.channel_changes import Debts
from okaff_service.pipeline.streams.clock import PartitionClock
from okaff_service.pipeline.streams.eviction import IdlePeriod, Newcomers
from okaff_service.pipeline.streams.table import FactTable
from okaff_service.pipeline.transforms import Preparer, Role
from okaff_service.records import NO_TIMESTAMP
from okaff_service.setting_types import Filter

MOST_LOST = 10_000
_SPARE_NAMES = 1_000
_READINGS_OF_A_STOPPED_CLOCK = 100
"""A stream with so many readings and no pause between them has a clock that stands still."""

Names = tuple[str, ...]
# A number of channels, paired with the number of a profile if that is not the general one.
BankKey = int | tuple[int, int]


def bank_key(dim: int, profile: int) -> BankKey:
    return (dim, profile) if profile else dim


def dim_and_profile(key: BankKey) -> tuple[int, int]:
    return key if isinstance(key, tuple) else (key, 0)


class Streams:
    """To know something new of streams, declare it among the facts.

    It is then saved, restored and forgotten with its stream. If it follows the readings, keep it
    up in `take_in`, which every reading passes through.
    """

    def __init__(self) -> None:
        facts = self.facts = FactTable()
        # Of its latest record: the Kafka timestamp, the offset, and the newest timestamp nearby.
        self.seen_ms = facts.numbers("seen_ms", "q", NO_TIMESTAMP)
        self.seen_offset = facts.numbers("seen_offset", "q", NO_OFFSET)
        self.nearby_ms = facts.numbers("nearby_ms", "q", NO_TIMESTAMP)
        # The latest reading's own time, or -inf if it has none.
        self.dated_ms = facts.numbers("dated_ms", "d", -inf)
        # Of the latest reading that a Kafka timestamp dated: its time, and a digest of its values.
        self.stamped_ms = facts.numbers("stamped_ms", "d", -inf)
        self.stamped_digest = facts.numbers("stamped_digest", "q", 0)
        self.readings = facts.numbers("readings", "q", 0)
        self.profile = facts.numbers("profile", "i", 0)  # as `profiles`, for NumPy
        # 1 until the stream has a reading in the current idle period.
        self.unheard = facts.numbers("unheard", "b", 0)
        # Readings in a row without each channel, if the latest reading lacked one.
        self.absences: dict[str, dict[str, int]] = facts.notes("absences")
        # What its recent changes of channels have used of its allowance.
        self.debts: Debts = facts.notes("debts")
        # The event, as JSON.
        self.last_alarm: dict[str, str] = facts.notes("last_alarm")
        self.last_alarm_ms = facts.numbers("last_alarm_ms", "d", -inf)  # when it was raised
        self.waiting: dict[str, Waiting] = facts.notes("waiting")
        self.episodes: dict[str, EpisodeNote] = facts.notes("episodes")
        # How many alarms each setting has held back.
        self.suppressed: dict[str, dict[Filter, int]] = facts.notes("suppressed")
        # What settles the names, states and times that one message leaves in doubt.
        self.past = Past(*(facts.notes(fact.name) for fact in fields(Past)))

        self.cadences = Cadences.declared(facts)
        # 1 if it is not to be missed: its latest reading was history, or its silence was accepted.
        self.excused = facts.numbers("excused", "b", 0)
        # 1 if its latest reading lacked a channel, or its channels have changed since.
        self.in_gap = facts.numbers("in_gap", "b", 0)
        self.gaps: dict[str, SavedGaps] = facts.notes("gaps")
        self.dead_channels: dict[str, Silence] = facts.notes("dead_channels")
        # For `publish_silence`: when it falls silent, on which scale of uptime, and by what limit.
        self.deadline_ms = facts.numbers("deadline_ms", "d", inf)
        self.uptime_scale = facts.numbers("uptime_scale", "B", 0)
        self.limit_ms = facts.numbers("limit_ms", "d", inf)
        self.silences: dict[str, Silence] = facts.notes("silences")  # those that were published

        # Between batches, every stream is in exactly one bank, and no bank is empty.
        self.banks: dict[BankKey, Bank] = {}
        # These two say which. Only streams that match a `[[streams]]` table have a profile.
        self.channels: dict[str, Names] = {}
        self.profiles: dict[str, int] = {}
        self.channel_count = 0
        self._shared_names: dict[Names, Names] = {}
        self._shared_size = 0

        self.preparer = Preparer()
        self.clock = PartitionClock()
        self.idle = IdlePeriod()
        self.newcomers = Newcomers(facts)
        self.recent_alarms = KeptAlarms()
        self.uptime = Uptime()
        # Streams that were evicted while silent, oldest first, each with its profile's number.
        self.lost: dict[str, tuple[Silence, int]] = {}

        # These two are no part of the state: the recipe's, and a cache of `open_episodes`.
        self.patience = Patience()
        self.listed: dict[str, dict[object, OpenEpisode]] = {}

    def size_bytes(self) -> int:
        return self.preparer.nbytes + sum(bank.nbytes for bank in self.banks.values())

    def roles(self, stream: str) -> tuple[Role, ...]:
        return self.preparer.roles(stream, len(self.channels[stream]))

    def key_of(self, stream: str) -> BankKey:
        return bank_key(len(self.channels[stream]), self.profiles.get(stream, 0))

    def bank_of(self, stream: str) -> Bank:
        return self.banks[self.key_of(stream)]

    def bank(self, key: BankKey, config: Config) -> Bank:
        if key not in self.banks:
            self.banks[key] = Bank(dim_and_profile(key)[0], config)
        return self.banks[key]

    def add(self, stream: str, names: Names, profile: int) -> None:
        """It joins its bank with its first reading."""
        self.facts.add(stream)
        self.set_channels(stream, names, profile)
        if (lost := self.lost.pop(stream, None)) and lost[0]["id"]:
            self.silences[stream] = lost[0]

    def limits_ms(self, fact_rows: Ints) -> Floats:
        """How long each may go unheard after its latest reading; inf for ever."""
        learned_s, readings = self.cadences.limits_s(fact_rows), self.readings.by_row()[fact_rows]
        limits_ms = self.limits_after_ms(fact_rows, readings, learned_s)
        undated = self.seen_ms.by_row()[fact_rows] == NO_TIMESTAMP
        limits_ms[undated | (self.excused.by_row()[fact_rows] > 0)] = inf
        return limits_ms

    def limits_after_ms(self, fact_rows: Ints, readings: Ints, learned_s: Floats) -> Floats:
        """The limits of streams that have had so many readings, and have learned these."""
        is_stopped = (learned_s == inf) & (readings >= _READINGS_OF_A_STOPPED_CLOCK)
        learned_s = np.where(is_stopped, UNKNOWN_LIMIT_S, learned_s)
        learned_s[self.newcomers.are_unproven(fact_rows, readings)] = inf
        return self.patience.limits_ms(self.profile.by_row()[fact_rows], learned_s)

    def are_silent(self, fact_rows: Ints, watermark: Watermark) -> Flags:
        limits_ms = self.limits_ms(fact_rows)
        silent: Flags = limits_ms < inf
        rows, limits_ms = fact_rows[silent], limits_ms[silent]
        stamped_ms = self.seen_ms.by_row()[rows]
        if watermark.windows is not None:
            stamped_ms = np.maximum(stamped_ms, self.nearby_ms.by_row()[rows])
        arrived_ms = watermark.arrival_ms(self.seen_offset.by_row()[rows], stamped_ms, limits_ms)
        silent_at_ms = arrived_ms + limits_ms
        if maintenance := self.patience.maintenance:
            maintenance.postpone(self.facts.streams_at(rows), silent_at_ms, limits_ms)
        silent[silent.copy()] = silent_at_ms < watermark.now_for(arrived_ms)
        return silent

    def is_silent(self, stream: str, watermark: Watermark) -> bool:
        return bool(self.are_silent(self.facts.rows_of([stream]), watermark)[0])

    def missed_lost(self) -> Iterator[tuple[str, Silence]]:
        minds = self.patience.minds
        return ((stream, lost[0]) for stream, lost in self.lost.items() if minds(lost[1]))

    def end_idle_period(self) -> list[str]:
        """Begin the next one. Returns the streams that had no reading in this one."""
        streams = list(self.channels)
        rows = self.facts.rows_of(streams)
        idle = sorted(compress(streams, self.unheard.by_row()[rows]))
        self.unheard.by_row()[rows] = 1
        self.idle = IdlePeriod()
        return idle

    def evict(self, stream: str) -> None:
        """Its silence stays open, if it was a sensor with a cadence to miss it by."""
        seen_ms = self.seen_ms[stream]
        silence = self.silences.get(stream)
        is_sensor = stream not in self.newcomers and (
            self.cadences.pauses[stream] or self.readings[stream] >= _READINGS_OF_A_STOPPED_CLOCK
        )
        if silence or (is_sensor and not self.excused[stream] and seen_ms != NO_TIMESTAMP):
            silence = silence or Silence(id=None, since_ms=seen_ms, channels=[])
            self.lost[stream] = silence, self.profile[stream]
            if len(self.lost) > MOST_LOST:
                del self.lost[next(iter(self.lost))]
        self.forget(stream)

    def set_channels(self, stream: str, names: Names, profile: int) -> None:
        """Streams with the same channels share one tuple."""
        if names not in self._shared_names:
            self._shared_size += len(names)
            if self._shared_size > 2 * self.channel_count + _SPARE_NAMES:
                self._shared_names = {used: used for used in self.channels.values()}
                self._shared_size = sum(map(len, self._shared_names)) + len(names)
        self.channel_count += len(names) - len(self.channels.get(stream, ()))
        self.channels[stream] = self._shared_names.setdefault(names, names)
        self.profile[stream] = profile
        if profile:
            self.profiles[stream] = profile
        else:
            self.profiles.pop(stream, None)

    def change_channels(self, stream: str, names: Names, profile: int, config: Config) -> None:
        """Those that stay keep what they have learned, as far as the rule allows."""
        old_key, places = self.key_of(stream), {n: i for i, n in enumerate(self.channels[stream])}
        old_bank = self.banks[old_key]
        self._rearrange_gaps(stream, names)
        self.set_channels(stream, names, profile)
        self.bank(self.key_of(stream), config).take(stream, old_bank, list(map(places.get, names)))
        if not len(old_bank):
            del self.banks[old_key]

    def start_afresh(self, stream: str) -> None:
        """Drop all that it has learned, in place of one reading. Its count runs on."""
        bank = self.bank_of(stream)
        count = bank.state(stream).count if stream in bank else 0
        bank.remove([stream])
        bank.add(stream, count=count + 1)

    def forget(self, stream: str) -> None:
        self._leave_bank(stream)
        self.preparer.forget(stream, len(self.channels[stream]))
        self.channel_count -= len(self.channels.pop(stream))
        self.profiles.pop(stream, None)
        self.facts.remove(stream)
        self.newcomers.discard(stream)

    def _rearrange_gaps(self, stream: str, names: Names) -> None:
        """A new channel has missed all readings so far. A dead one is kept for its return."""
        old, count = set(self.channels[stream]), self.readings[stream]
        dead = self.dead_channels.get(stream)
        kept = {*names, *(dead["channels"] if dead else ())}
        gaps = {name: own for name, own in self.gaps.get(stream, {}).items() if name in kept}
        new = (name for name in names if name not in old)
        self.gaps[stream] = gaps | dict.fromkeys(new, Gaps(count, count).saved())
        self.in_gap[stream] = 1

    def _leave_bank(self, stream: str) -> None:
        key = self.key_of(stream)
        if key in self.banks:
            self.banks[key].remove([stream])
            if not len(self.banks[key]):
                del self.banks[key]
