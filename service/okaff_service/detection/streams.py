"""What a partition remembers: the detectors, and the little that they do not hold."""

from collections import deque
from dataclasses import fields
from itertools import compress
from math import inf

import numpy as np

from okaff_core import Bank, Config
from okaff_core.arrays import Floats, Ints
from okaff_service.detection.allowance import Debts
from okaff_service.detection.clock import PartitionClock
from okaff_service.detection.episodes import EpisodeNote, Filter
from okaff_service.detection.eviction import IdlePeriod, Newcomers
from okaff_service.detection.facts import FactTable
from okaff_service.detection.rows import by_stream
from okaff_service.preparing import Preparer, Role
from okaff_service.preparing.settling import Past
from okaff_service.records import NO_TIMESTAMP

RECENT_ALARMS = 200
_SPARE_NAMES = 1_000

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
    up in `hear`, which every reading passes through.
    """

    def __init__(self) -> None:
        facts = self.facts = FactTable()
        # The latest reading's Kafka timestamp, which a sensor's own clock cannot skew.
        self.seen_ms = facts.numbers("seen_ms", "q", NO_TIMESTAMP)
        # The latest reading's own time, or -inf if it has none.
        self.dated_ms = facts.numbers("dated_ms", "d", -inf)
        # Of the latest reading that a Kafka timestamp dated: its time, and a digest of its values.
        self.stamped_ms = facts.numbers("stamped_ms", "d", -inf)
        self.stamped_digest = facts.numbers("stamped_digest", "q", 0)
        # Under `min_change`, the readings since the last look at how far an episode has crept.
        self.since_look = facts.numbers("since_look", "h", 0)
        # 1 until the stream has a reading in the current idle period.
        self.unheard = facts.numbers("unheard", "b", 0)
        # Readings in a row without each channel, if the latest reading lacked one.
        self.absences: dict[str, dict[str, int]] = facts.notes("absences")
        # What its recent changes of channels have used of its allowance.
        self.debts: Debts = facts.notes("debts")
        # The event, as JSON.
        self.last_alarm: dict[str, str] = facts.notes("last_alarm")
        self.episodes: dict[str, EpisodeNote] = facts.notes("episodes")
        # How many alarms each setting has held back.
        self.suppressed: dict[str, dict[Filter, int]] = facts.notes("suppressed")
        # What settles the names, states and times that one message leaves in doubt.
        self.past = Past(*(facts.notes(fact.name) for fact in fields(Past)))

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
        self.newcomers = Newcomers()
        self.recent_alarms: deque[str] = deque(maxlen=RECENT_ALARMS)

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

    def hear(self, fact_rows: Ints, timestamps_ms: Ints, times_ms: Floats) -> int:
        """Take readings in turn. Returns how many are dated no later than the one before."""
        rows, order = by_stream(fact_rows)
        repeats = rows[1:] == rows[:-1]
        latest = np.append(np.flatnonzero(~repeats), len(rows) - 1)
        times_ms, before_ms = times_ms[order], self.dated_ms.by_row()[rows]
        np.copyto(before_ms[1:], times_ms[:-1], where=repeats)

        heard = rows[latest]
        self.seen_ms.by_row()[heard] = timestamps_ms[order[latest]]
        self.dated_ms.by_row()[heard] = np.fmax(times_ms[latest], -inf)
        self.unheard.by_row()[heard] = 0
        return int(np.count_nonzero(times_ms <= before_ms))

    def end_idle_period(self) -> list[str]:
        """Begin the next one. Returns the streams that had no reading in this one."""
        streams = list(self.channels)
        idle = sorted(compress(streams, self.unheard.by_row()[self.facts.rows_of(streams)]))
        self.unheard.by_row()[:] = 1
        self.idle = IdlePeriod()
        return idle

    def set_channels(self, stream: str, names: Names, profile: int) -> None:
        """Streams with the same channels share one tuple."""
        if names not in self._shared_names:
            self._shared_size += len(names)
            if self._shared_size > 2 * self.channel_count + _SPARE_NAMES:
                self._shared_names = {used: used for used in self.channels.values()}
                self._shared_size = sum(map(len, self._shared_names)) + len(names)
        self.channel_count += len(names) - len(self.channels.get(stream, ()))
        self.channels[stream] = self._shared_names.setdefault(names, names)
        if profile:
            self.profiles[stream] = profile
        else:
            self.profiles.pop(stream, None)

    def change_channels(self, stream: str, names: Names, profile: int, config: Config) -> None:
        """Those that stay keep what they have learned, as far as the rule allows."""
        old_key, places = self.key_of(stream), {n: i for i, n in enumerate(self.channels[stream])}
        old_bank = self.banks[old_key]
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

    def _leave_bank(self, stream: str) -> None:
        key = self.key_of(stream)
        if key in self.banks:
            self.banks[key].remove([stream])
            if not len(self.banks[key]):
                del self.banks[key]
