"""Find one group's typical value at each time, and hand it to the members' readings.

A member's reading waits for a *round*, in which the members that have a reading near one time vote
on the typical value. A round is held as soon as every member that is due has sent. If one is
missing, it is held when any other sends its next reading. So a reading waits for one of its own
intervals at most, and each member has a fixed size.

The typical value is the median over the members, each divided by its size. It includes the member
that it is given to: of three members, the two others alone could not outvote a wild one.
"""

from bisect import bisect_left
from dataclasses import dataclass, field
from math import nan
from statistics import median, median_low
from typing import NamedTuple

from okaff_service.pipeline.groups.membership import GroupName, context_name
from okaff_service.pipeline.groups.merging import Arrival
from okaff_service.pipeline.part import Names

LEAST_VOTERS = 3
"""With fewer members there is no telling which of them has parted from the others."""

MOST_CONTEXT_CHANNELS = 32
"""A group takes so many channels from its context streams, since every member has a copy."""

ROUNDS_KEPT = 32
"""A member that is late by up to so many rounds still gets the typical value of its time."""

_NEAR = 0.6
"""A reading is near a round within this share of the group's interval: a half, and some jitter."""

_GAPS_KEPT = 3
"""A member's interval is the median of so many gaps, so that one pause does not change it."""

_ROUNDS_TO_SIZE = 1_000
"""A member's size is learned from so many rounds and then kept, so that no slow fault moves it."""

_ROUNDS_UNCLIPPED = 20
_SIZE_CLIP = 4.0
"""After the first number of rounds, one says at most that a size is off by the second, a factor."""


class Round(NamedTuple):
    time_ms: float
    typical: dict[str, float]  # by channel
    context: dict[str, float]  # by the name that members give the channel


# A reading that has waited enough, with its round if it has one, and the names of its group's
# context channels. Those are None if it is in no group.
Aligned = tuple[Arrival, Round | None, Names | None]


@dataclass(slots=True)
class Size:
    """How large a member's values are beside the typical one: a ratio of sums of magnitudes."""

    ratio: float = 1.0
    weight: float = 0.0
    rounds: int = 0

    def learn(self, value: float, typical: float) -> float:
        """Both are magnitudes above 0. Returns the factor by which the size has changed."""
        factor = min(max(value / typical / self.ratio, 1e-9), 1e9)
        if self.rounds >= _ROUNDS_UNCLIPPED:
            factor = min(max(factor, 1 / _SIZE_CLIP), _SIZE_CLIP)
        self.weight, self.rounds = self.weight + typical, self.rounds + 1
        factor = 1 + (factor - 1) * (typical / self.weight)
        self.ratio *= factor
        return factor


@dataclass(slots=True)
class Sender:
    """A member or a context stream."""

    time_ms: float  # of its latest reading
    values: dict[str, float]
    turn: int  # how many readings the group had had before that one
    # The same of the reading before, from which a counter's rate follows.
    time_before_ms: float = 0.0
    values_before: dict[str, float] = field(default_factory=dict)
    turn_before: int = 0
    gaps_ms: list[float] = field(default_factory=list)
    interval_ms: float = 0.0  # 0 until it is known
    sizes: dict[str, Size] = field(default_factory=dict)

    def hear(self, time_ms: float, values: dict[str, float], turn: int) -> None:
        if (gap_ms := time_ms - self.time_ms) > 0:
            self.gaps_ms = [*self.gaps_ms[1 - _GAPS_KEPT :], gap_ms]
            if gap_ms != self.interval_ms:
                self.interval_ms = median_low(self.gaps_ms)
        if not gap_ms:  # A device may send each of its channels in a message of its own.
            self.values = self.values | values
            return
        self.time_before_ms, self.time_ms = self.time_ms, time_ms
        self.values_before, self.values = self.values, values
        self.turn_before, self.turn = self.turn, turn

    def is_current(self, time_ms: float, interval_ms: float) -> bool:
        """Whether it has a reading near then. A slow one's holds until its next is due."""
        near_ms = _NEAR * interval_ms
        slower_by_ms = max(self.interval_ms - interval_ms, 0)
        return -near_ms - slower_by_ms <= self.time_ms - time_ms <= near_ms

    def rate(self, name: str) -> float | None:
        """Of a counter, in a millisecond. None across a reset."""
        rise = self.values[name] - self.values_before.get(name, nan)
        span_ms = self.time_ms - self.time_before_ms
        return rise / span_ms if rise >= 0 and span_ms > 0 else None


@dataclass
class Group:
    name: GroupName
    members: dict[str, Sender] = field(default_factory=dict)
    context: dict[str, Sender] = field(default_factory=dict)
    context_names: Names = ()
    waiting: dict[str, list[Arrival]] = field(default_factory=dict)  # each member's, of one time
    awaited: set[str] = field(default_factory=set)
    rounds: list[Round] = field(default_factory=list)  # oldest first
    interval_ms: float = 0.0  # the members' median, at the latest round
    turns: int = 0
    # The channels that are not compared as they come, with the unit in ms of a counter's rate. An
    # angle has 0, and no typical value.
    rate_units_ms: dict[str, float] = field(default_factory=dict)

    def take(
        self, arrival: Arrival, time_ms: float, values: dict[str, float], done: list[Aligned]
    ) -> None:
        """Append to `done` the readings that can go on.

        One that has the group's id is of the group's own stream, and its values are in its round.
        """
        stream, is_context = arrival.reading.stream, arrival.reading.use == "context"
        senders = self.context if is_context else self.members
        sender = senders.get(stream)
        if sender and time_ms != sender.time_ms and (is_context or stream in self.waiting):
            self._hold_round(done, sender, time_ms)
        if stream in self.waiting and not is_context and not self._may_join(stream, time_ms):
            self._let_go(stream, done)
        self.turns += 1
        if sender:
            sender.hear(time_ms, values, self.turns)
        else:
            senders[stream] = Sender(time_ms, values, self.turns)
        if is_context:
            self._name_context(stream, values)
        is_late = self._is_late(time_ms)
        if not is_context:
            self.waiting.setdefault(stream, []).append(arrival)
            # A first reading makes the stream, and so counts against the partition's limit.
            if is_late or sender is None or len(self.members) < LEAST_VOTERS:
                self._let_go(stream, done)
        if is_late and self._is_due(senders[stream]):
            self.awaited.add(stream)
        elif stream in self.awaited:
            self.awaited.remove(stream)
            if not self.awaited:
                self._hold_round(done)

    def let_all_go(self, done: list[Aligned]) -> None:
        self._hold_round(done)
        for stream in list(self.waiting):
            self._let_go(stream, done)

    def remove(self, stream: str) -> None:
        del self.members[stream]
        self.waiting.pop(stream, None)
        self.awaited.discard(stream)

    def _may_join(self, stream: str, time_ms: float) -> bool:
        """Whether a reading is another part of the one that waits, and not a copy without end."""
        member = self.members[stream]
        return time_ms == member.time_ms and len(self.waiting[stream]) <= len(member.values)

    def _name_context(self, stream: str, values: dict[str, float]) -> None:
        names = dict.fromkeys([*self.context_names, *(context_name(stream, n) for n in values)])
        self.context_names = tuple(names)[:MOST_CONTEXT_CHANNELS]

    def _is_late(self, time_ms: float) -> bool:
        """Whether the round of that time has been held."""
        if not self.rounds or time_ms > self.rounds[-1].time_ms + self.interval_ms / 2:
            return False
        return self._round_near(time_ms, self.interval_ms / 2) is not None

    def _is_due(self, sender: Sender) -> bool:
        """Whether its next reading should be in the next round."""
        ahead_ms = sender.time_ms + sender.interval_ms - self.rounds[-1].time_ms
        return self.interval_ms / 2 < ahead_ms <= 3 * self.interval_ms / 2

    def _round_near(self, time_ms: float, within_ms: float) -> Round | None:
        place = bisect_left(self.rounds, time_ms, key=lambda held: held.time_ms)
        around = self.rounds[max(place - 1, 0) : place + 1]
        nearest = min(around, key=lambda held: abs(held.time_ms - time_ms), default=None)
        return nearest if nearest and abs(nearest.time_ms - time_ms) <= within_ms else None

    def _let_go(self, stream: str, done: list[Aligned]) -> None:
        """A member that is quicker than its group goes by the last round until the next is due."""
        member = self.members[stream]
        within_ms = max(_NEAR * self.interval_ms, self.interval_ms - member.interval_ms / 2)
        near = self._round_near(member.time_ms, within_ms)
        done += [(arrival, near, self.context_names) for arrival in self.waiting.pop(stream)]

    def _hold_round(
        self, done: list[Aligned], cause: Sender | None = None, now_ms: float = 0
    ) -> None:
        """Hold it if most of the live members can vote.

        `cause` is about to take a reading of `now_ms`. That ends the wait for the others only if
        the round's time is over, so a quick sender hurries nobody.
        """
        if not self.waiting:
            return
        members = self.members
        in_order = sorted(self.waiting, key=lambda stream: members[stream].time_ms)
        middle = in_order[(len(in_order) - 1) // 2]
        time_ms = members[middle].time_ms
        if cause and now_ms < time_ms + self.interval_ms / 2:
            return
        live = [member for member in members.values() if member.turn > members[middle].turn_before]
        interval_ms = median_low([m.interval_ms for m in live if m.interval_ms] or [0.0])
        self.interval_ms = interval_ms
        voters = [member for member in members.values() if member.is_current(time_ms, interval_ms)]
        if len(voters) < LEAST_VOTERS or 2 * len(voters) <= len(live):
            return
        held = Round(time_ms, self._typical(voters), self._context_at(time_ms))
        earlier = bisect_left(self.rounds, time_ms, key=lambda other: other.time_ms)
        self.rounds = [*self.rounds[:earlier], held][-ROUNDS_KEPT:]
        own = self.waiting[middle][0]
        for stream in in_order:
            ahead_ms = members[stream].time_ms - time_ms
            if abs(ahead_ms) <= _NEAR * interval_ms:
                done += [(one, held, self.context_names) for one in self.waiting.pop(stream)]
            elif ahead_ms < 0:
                self._let_go(stream, done)
        if held.typical:
            own = own._replace(reading=own.reading._replace(stream=self.name.id, markers=()))
            done.append((own, held, self.context_names))
        senders = (*members.items(), *self.context.items())
        self.awaited = {
            s for s, sender in senders if s not in self.waiting and self._is_due(sender)
        }

    def _context_at(self, time_ms: float) -> dict[str, float]:
        return {
            context_name(stream, name): value
            for stream, sender in self.context.items()
            if sender.is_current(time_ms, self.interval_ms)
            for name, value in sender.values.items()
        }

    def _typical(self, voters: list[Sender]) -> dict[str, float]:
        votes: dict[str, list[tuple[float, Size]]] = {}
        for member in voters:
            for name, value in member.values.items():
                if name in self.rate_units_ms:
                    unit_ms, rate = self.rate_units_ms[name], member.rate(name)
                    if not unit_ms or rate is None:
                        continue
                    value = rate * unit_ms
                size = member.sizes.get(name) or member.sizes.setdefault(name, Size())
                votes.setdefault(name, []).append((value, size))
        return {name: _vote(own) for name, own in votes.items() if len(own) >= LEAST_VOTERS}


def _vote(votes: list[tuple[float, Size]]) -> float:
    typical = median([value / size.ratio for value, size in votes])
    learning = [(abs(v), size) for v, size in votes if v and size.rounds < _ROUNDS_TO_SIZE]
    if typical and learning:
        factors = [size.learn(value, abs(typical)) for value, size in learning]
        # Sizes and the typical value are defined by each other, and could drift away together. So
        # the median member keeps its size.
        drift = median(factors + [1.0] * (len(votes) - len(factors)))
        for _, size in learning:
            size.ratio /= drift
    return typical
