"""What a group keeps of each member, and the typical value on which its members vote.

That is the median over the members, each divided by its size. It includes the member that it is
given to: of three members, the two others alone could not outvote a wild one.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from math import isfinite, nan
from statistics import median, median_low

from okaff_service.ingest.ambiguous import Repeated, of_repeated
from okaff_service.pipeline.groups.records import Forwarded

_GAPS_KEPT = 3
"""A member's interval is the median of this many gaps, so that one pause does not change it."""

_ROUNDS_TO_SIZE = 1_000
"""A member's size is learned from this many rounds and then kept, so no slow fault moves it."""

_ROUNDS_UNCLIPPED = 20
"""For this many rounds a member's size is still a guess, and so may change almost freely."""

_FIRST_CLIP = 1e9
"""In those first rounds, a value counts as at most this factor off the member's size."""

_LATER_CLIP = 4.0
"""Afterwards it counts as at most this factor off, so that a wild value cannot spoil the size."""

_SMALLEST, _LARGEST = 1e-100, 1e100
"""Only magnitudes between these teach a size, so that no sum or ratio leaves a float's range."""


@dataclass(slots=True)
class Size:
    """How large a member's values are beside the typical one: a ratio of sums of magnitudes."""

    ratio: float = 1.0
    weight: float = 0.0
    rounds: int = 0

    def learn(self, value: float, typical: float) -> float:
        """Both are magnitudes above 0. Returns the factor by which the size has changed."""
        factor = value / typical / self.ratio
        clip = _FIRST_CLIP if self.rounds < _ROUNDS_UNCLIPPED else _LATER_CLIP
        if not 1 / clip <= factor <= clip:
            factor = clip if factor > 1 else 1 / clip
        self.weight += typical
        self.rounds += 1
        factor = 1 + (factor - 1) * (typical / self.weight)
        self.ratio *= factor
        return factor


@dataclass(slots=True)
class Sender:
    """A member or a context stream. A *turn* is how many readings its group had had."""

    stream: str  # its id without the labels of an instance
    time_ms: float  # of its latest reading
    values: dict[str, float]
    # The turn, the offset and the Kafka timestamp of the latest message that gave a new time.
    turn: int
    offset: int
    sent_ms: int
    parts: int = 1  # the messages that have given it channels at that time
    # The same of the reading and of the message before.
    time_before_ms: float = 0.0
    values_before: dict[str, float] = field(default_factory=dict)
    turn_before: int = 0
    sent_before_ms: int = 0
    parts_before: int = 1
    gaps_ms: list[float] = field(default_factory=list)
    interval_ms: float = 0.0  # 0 until it is known
    sizes: dict[str, Size] = field(default_factory=dict)

    def take_reading(
        self, reading: Forwarded, time_ms: float, values: dict[str, float], turn: int
    ) -> None:
        """Make it the latest reading, or a further part of that one if its time is the same."""
        if not (gap_ms := time_ms - self.time_ms):
            # A device may send each of its channels in a message of its own.
            self.parts += not values.keys() <= self.values.keys()
            self.values.update(values)
            return
        if gap_ms > 0:
            self.gaps_ms.append(gap_ms)
            del self.gaps_ms[:-_GAPS_KEPT]
            if gap_ms != self.interval_ms:
                self.interval_ms = median_low(self.gaps_ms)
        self.time_before_ms, self.time_ms = self.time_ms, time_ms
        self.values_before, self.values = self.values, values
        self.parts_before, self.parts = self.parts, 1
        if reading.offset != self.offset or reading.timestamp_ms != self.sent_ms:
            self.turn_before, self.turn, self.offset = self.turn, turn, reading.offset
            self.sent_before_ms, self.sent_ms = self.sent_ms, reading.timestamp_ms

    def rate(self, name: str) -> float | None:
        """A counter's rise per millisecond since the reading before, or None across a reset."""
        rise = self.values[name] - self.values_before.get(name, nan)
        span_ms = self.time_ms - self.time_before_ms
        return rise / span_ms if rise >= 0 and span_ms > 0 else None

    def limit_channels(self, channels: Collection[str]) -> None:
        """Forget other channels once it has more than these, as when a field's name has an id."""
        if max(len(self.sizes), len(self.values)) > len(channels):
            kept = set(channels)
            self.sizes = {name: size for name, size in self.sizes.items() if name in kept}
            self.values = {name: value for name, value in self.values.items() if name in kept}


def time_and_values(reading: Forwarded, sender: Sender | None) -> tuple[float, dict[str, float]]:
    """A reading's time and its values by channel, without named states, which have no median."""
    time_ms = reading.dated_ms()
    if len(reading.names) == 1:  # That is usual, and this is several times quicker.
        values = {reading.names[0]: reading.values[0]}
    else:
        values = dict(zip(reading.names, reading.values, strict=True))
    for place, kind, _ in reading.markers:
        if kind == "State":
            del values[reading.names[place]]
        elif kind == "Repeated" and isinstance(given := reading.reading()[1], Repeated):
            before_ms, interval_ms = (sender.time_ms, sender.interval_ms) if sender else (None, 0)
            time_ms = of_repeated(given, before_ms, reading.timestamp_ms, interval_ms or None)
    return time_ms, values


def typical_values(
    voters: Iterable[Sender], rate_units_ms: Mapping[str, float], least_votes: int
) -> dict[str, float]:
    """The typical value of each channel that has enough votes. It updates the voters' sizes."""
    votes: defaultdict[str, list[tuple[float, Size]]] = defaultdict(list)
    for member in voters:
        for name, value in member.values.items():
            if name in rate_units_ms:
                unit_ms, rate = rate_units_ms[name], member.rate(name)
                if not unit_ms or rate is None:
                    continue
                value = rate * unit_ms
            size = member.sizes.get(name) or member.sizes.setdefault(name, Size())
            votes[name].append((value, size))
    found = ((name, _vote(own)) for name, own in votes.items() if len(own) >= least_votes)
    return {name: typical for name, typical in found if isfinite(typical)}


def _vote(votes: list[tuple[float, Size]]) -> float:
    typical = median([value / size.ratio for value, size in votes])
    learning = [
        (value, size)
        for value, size in votes
        if size.rounds < _ROUNDS_TO_SIZE and _SMALLEST < abs(value) < _LARGEST
    ]
    if learning and _SMALLEST < (magnitude := abs(typical)) < _LARGEST:
        factors = [size.learn(abs(value), magnitude) for value, size in learning]
        # Sizes and the typical value are defined by each other, and could drift away together. So
        # the median member keeps its size.
        drift = median(factors + [1.0] * (len(votes) - len(factors)))
        for _, size in learning:
            size.ratio /= drift
    return typical
