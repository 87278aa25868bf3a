"""Which streams a partition has, their channels and settings, and the banks that watch them."""

from collections import defaultdict
from collections.abc import Collection, Hashable

import numpy as np

from okaff_core import Bank
from okaff_core.arrays import Floats
from okaff_core.results import Severity
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profile, Profiles
from okaff_service.pipeline.streams.table import StreamTable

_SPARE_NAMES = 1_000
"""Tuples of channels that no stream uses any more are let go once they hold about so many names."""

_BEING_RENAMED = object()
"""A stream's key in its bank while its successors, which may have its id, are copied from it."""

_LEVELS_OF_FORMER_NORMAL = np.array([0, 0, 1, 1])
"""Which of the numbers of a channel's former normal are levels."""

BankKey = tuple[int, int]  # a number of channels, and the number of a profile


class Streams(Part):
    """Between batches, every stream is in exactly one bank, and no bank is empty.

    A new stream joins its bank with its first reading.
    """

    def __init__(self, table: StreamTable, profiles: Profiles) -> None:
        self.profiles = profiles
        self.banks: dict[BankKey, Bank] = {}
        self.channels: dict[str, Names] = {}
        self.channel_count = 0
        # Those in maintenance count too, though no bank sees them.
        self.readings = table.column("readings", "q", 0)
        self.profile_numbers = table.column("profile", "i", 0)
        # Every single reading asks for its stream's, and the table would answer more slowly.
        self._keys: dict[str, BankKey] = {}
        # The id that each stream had before it was renamed.
        self.renamed_from: dict[str, str] = table.notes("renamed_from")
        self._shared_names: dict[Names, Names] = {}
        self._shared_size = 0

    def profile_of(self, stream: str) -> Profile:
        return self.profiles[self._keys[stream][1]]

    def capped(self, stream: str, severity: Severity) -> Severity:
        """By `max_severity`. The stream may have been evicted."""
        is_known = stream in self._keys
        return (self.profile_of if is_known else self.profiles.by_id)(stream).capped(severity)

    def added_channels(self, stream: str) -> set[str]:
        """The context channels that it has from its group."""
        return self.profiles.membership.added_channels(stream, self.channels[stream])

    def group_of(self, stream: str) -> str | None:
        return self.profiles.membership.group_of(stream, self.channels.get(stream, ()))

    def key_of(self, stream: str) -> BankKey:
        return self._keys[stream]

    def bank_of(self, stream: str) -> Bank:
        return self.banks[self.key_of(stream)]

    def bank(self, key: BankKey) -> Bank:
        """It is made if there is none yet."""
        if key not in self.banks:
            dim, number = key
            self.banks[key] = Bank(dim, self.profiles[number].detector)
        return self.banks[key]

    def set_channels(self, stream: str, names: Names, profile: int | None = None) -> None:
        """The profile follows from them, unless it is given. Equal channels share one tuple."""
        if names not in self._shared_names:
            self._shared_size += len(names)
            if self._shared_size > 2 * self.channel_count + _SPARE_NAMES:
                self._shared_names = {used: used for used in self.channels.values()}
                self._shared_size = sum(map(len, self._shared_names)) + len(names)
        self.channel_count += len(names) - len(self.channels.get(stream, ()))
        self.channels[stream] = self._shared_names.setdefault(names, names)
        former = self.renamed_from.get(stream)
        number = self.profiles.number_for(stream, names, former) if profile is None else profile
        self.profile_numbers[stream], self._keys[stream] = number, (len(names), number)

    def change_channels(self, stream: str, names: Names) -> None:
        """Those that stay keep what they have learned, as far as the rule allows."""
        old_key, places = self.key_of(stream), {n: i for i, n in enumerate(self.channels[stream])}
        old_bank = self.banks[old_key]
        self.set_channels(stream, names)
        self.bank(self.key_of(stream)).take(stream, old_bank, list(map(places.get, names)))
        if not len(old_bank):
            del self.banks[old_key]

    def rename(self, old: str, successors: Successors) -> None:
        """The table has their rows already. The old profile holds unless a table matches anew."""
        old_names, key = self.channels.pop(old), self._keys.pop(old)
        bank = self.banks[key]
        self.channel_count -= len(old_names)
        places = {name: place for place, name in enumerate(old_names)}
        bank.rename(old, _BEING_RENAMED)
        for stream, channels in successors.items():
            sources = {new: places[name] for name, new in channels.items() if name in places}
            names = tuple(sorted(sources))
            if stream != old:
                self.renamed_from.setdefault(stream, old)
            matched = self.profiles.number_for(stream, names, self.renamed_from.get(stream))
            self.set_channels(stream, names, matched or key[1])
            order = [sources[name] for name in names]
            if len(successors) == 1 and self.key_of(stream) == key and order == sorted(order):
                bank.rename(_BEING_RENAMED, stream)
            else:
                self.bank(self.key_of(stream)).copy_channels(stream, bank, _BEING_RENAMED, order)
        self._remove_from(key, _BEING_RENAMED)

    def use_profiles(self, profiles: Profiles) -> None:
        """Move every stream to the bank of its new profile, with all the state that still fits."""
        self.profiles = profiles
        for stream, names in self.channels.items():
            self.set_channels(stream, names)
        parts: defaultdict[BankKey, list[Bank]] = defaultdict(list)
        for bank in self.banks.values():
            for stream in bank.episode_indexes():
                # Merely dropped, the episode would leave its fault to blur the old normal.
                if not self.profile_of(stream).has_episodes:
                    bank.accept(stream)
            members = bank.keys()
            keys = [self.key_of(stream) for stream in members]
            for key in dict.fromkeys(keys):
                part = bank.reconfigured(profiles[key[1]].detector)
                part.remove(stream for stream, own in zip(members, keys, strict=True) if own != key)
                parts[key].append(part)
        self.banks = {key: first for key, (first, *_) in parts.items()}
        for first, *others in parts.values():
            for other in others:
                first.adopt(other)

    def skip_reading(self, stream: str) -> None:
        """Let a stream that has just begun to learn afresh count a reading that it never had."""
        bank = self.bank_of(stream)
        count, former = bank.count(stream), bank.former_normal(stream)
        bank.remove([stream])
        bank.add(stream, count + 1, former)

    def former_normal(self, stream: str) -> Floats | None:
        """As `Bank.former_normal`. The stream need not have joined its bank."""
        bank = self.banks.get(self.key_of(stream))
        return bank.former_normal(stream) if bank is not None and stream in bank else None

    def set_former_normal(self, stream: str, name: str, row: Floats, moved_by: float = 0) -> None:
        """`row` is a channel's of `former_normal`, whose levels have since `moved_by` so much."""
        bank = self.bank(self.key_of(stream))
        if stream not in bank:
            bank.add(stream)
        if (rows := bank.former_normal(stream)) is None:
            rows = np.full((bank.dim, len(row)), np.nan)
        rows[self.channels[stream].index(name)] = row + moved_by * _LEVELS_OF_FORMER_NORMAL
        bank.set_former_normal(stream, rows)

    def abnormal_channels(self, stream: str) -> set[str]:
        episode, names = self.bank_of(stream).state(stream).episode, self.channels[stream]
        return {names[change.index] for change in episode.channels} if episode else set()

    def forget(self, stream: str) -> None:
        self._remove_from(self._keys.pop(stream), stream)
        self.channel_count -= len(self.channels.pop(stream))

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        """The stream's count and former normal stay, as does all of its other channels."""
        bank, names = self.bank(self.key_of(stream)), self.channels[stream]
        former = self.former_normal(stream)
        if len(channels) < len(names):
            bank.take(stream, bank, [None if n in channels else i for i, n in enumerate(names)])
            for place, name in enumerate(names):
                if former is not None and name in channels:
                    self.set_former_normal(stream, name, former[place])
        else:
            count = bank.count(stream) if stream in bank else 0
            bank.remove([stream])
            bank.add(stream, count, former)

    def _remove_from(self, key: BankKey, stream: Hashable) -> None:
        if key in self.banks:
            self.banks[key].remove([stream])
            if not len(self.banks[key]):
                del self.banks[key]
