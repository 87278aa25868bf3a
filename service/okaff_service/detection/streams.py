"""What a partition remembers: the detectors, and the little that they do not hold."""

from collections import deque
from dataclasses import dataclass, field

from okaff_core import Bank, Config
from okaff_service.detection.eviction import IdleWatch, Newcomers
from okaff_service.detection.last_seen import LastSeen

RECENT_ALARMS = 200
_SPARE_NAMES = 1_000

Names = tuple[str, ...]
# A number of channels, paired with the number of a profile if that is not the general one.
BankKey = int | tuple[int, int]


def bank_key(dim: int, profile: int) -> BankKey:
    return (dim, profile) if profile else dim


def dim_and_profile(key: BankKey) -> tuple[int, int]:
    return key if isinstance(key, tuple) else (key, 0)


@dataclass
class Streams:
    """Parallel dictionaries by stream id, which cost less than an object for each stream."""

    # Between batches, every stream is in exactly one bank, and no bank is empty.
    banks: dict[BankKey, Bank] = field(default_factory=dict)
    channels: dict[str, Names] = field(default_factory=dict)
    # Only for streams that match a `[[streams]]` table.
    profiles: dict[str, int] = field(default_factory=dict)
    seen_ms: LastSeen = field(default_factory=LastSeen)
    # Readings in a row without each channel; only for streams whose latest reading lacked one.
    absences: dict[str, dict[str, int]] = field(default_factory=dict)
    # Alarm events as JSON.
    last_alarm: dict[str, str] = field(default_factory=dict)
    recent_alarms: deque[str] = field(default_factory=lambda: deque(maxlen=RECENT_ALARMS))
    newcomers: Newcomers = field(default_factory=Newcomers)
    idle: IdleWatch = field(default_factory=IdleWatch)
    channel_count: int = 0
    _shared_names: dict[Names, Names] = field(default_factory=dict)
    _shared_size: int = 0

    def key_of(self, stream: str) -> BankKey:
        return bank_key(len(self.channels[stream]), self.profiles.get(stream, 0))

    def bank_of(self, stream: str) -> Bank:
        return self.banks[self.key_of(stream)]

    def bank(self, key: BankKey, config: Config) -> Bank:
        if key not in self.banks:
            self.banks[key] = Bank(dim_and_profile(key)[0], config)
        return self.banks[key]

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

    def relearn(self, stream: str, names: Names, profile: int, config: Config) -> None:
        """Start a known stream afresh with other channels. Its count runs on."""
        count = self.bank_of(stream).state(stream).count
        self._leave_bank(stream)
        self.set_channels(stream, names, profile)
        self.bank(self.key_of(stream), config).add(stream, count=count)

    def forget(self, stream: str) -> None:
        self._leave_bank(stream)
        self.channel_count -= len(self.channels.pop(stream))
        self.seen_ms.remove(stream)
        for table in (self.profiles, self.absences, self.last_alarm):
            table.pop(stream, None)
        self.newcomers.discard(stream)
        self.idle.unheard.discard(stream)

    def _leave_bank(self, stream: str) -> None:
        key = self.key_of(stream)
        if key in self.banks:
            self.banks[key].remove([stream])
            if not len(self.banks[key]):
                del self.banks[key]
