"""Find a group's typical value at each time, and hand it to the members' readings.

A member's reading waits for a *round*, in which the members that have a reading near one time vote
on the typical value.

1. A round is held as soon as every member that is due has sent. If one is missing, it is held when
   a member that waits sends again. So a reading waits until its own next message at most.
2. The other readings of a message that has many are queued, and each waits in its turn.
3. While too few members are sending to hold a round, none of them waits.

A *turn* is the count of readings that the group has taken. It stands in for a clock, which the
pipeline may not read.
"""

from bisect import bisect_left, bisect_right, insort
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from operator import attrgetter, itemgetter
from statistics import median_low
from typing import NamedTuple

from okaff_service.pipeline.groups.membership import GroupName, context_name, stream_of
from okaff_service.pipeline.groups.merging import Arrival
from okaff_service.pipeline.groups.records import Forwarded
from okaff_service.pipeline.groups.voting import Sender, time_and_values, typical_values
from okaff_service.pipeline.part import Names

LEAST_VOTERS = 3
"""With fewer members there is no telling which of them has parted from the others."""

MOST_CONTEXT_CHANNELS = 32
"""The most channels that a group takes from its context, since every member gets a copy."""

ROUNDS_KEPT = 32
"""A member that is late by up to this many rounds still gets the typical value of its time."""

MOST_QUEUED = 128
"""The most readings of one message that a member queues. One more ends the oldest's wait."""

_NEAR = 0.6
"""A reading is near a round within this share of the group's interval: a half, and some jitter."""

_TRIES_AN_INTERVAL = 8
"""A try for a round looks at every member, so one that fails is repeated only this often."""

_INTERVALS_TO_GIVE_UP = 1.5
"""A member that has no reading within this many intervals is not waited for to make up a round."""


class Round(NamedTuple):
    time_ms: float
    typical: dict[str, float]  # by channel
    context: dict[str, float]  # by the name that members give the channel


# A reading that has waited enough, with its round if it has one, and the names of its group's
# context channels. Those are None if it is in no group.
Aligned = tuple[Arrival, Round | None, Names | None]


@dataclass
class Group:
    """One group's members, their waiting readings and its recent rounds. Every field is saved.

    The methods append to `done` the readings that need wait no more. A round with a typical value
    also appends a reading under the group's id, whose values the aligner takes from that round.
    """

    name: GroupName
    members: dict[str, Sender] = field(default_factory=dict)
    context: dict[str, Sender] = field(default_factory=dict)
    context_names: Names = ()
    # By member, the reading that waits for a round. It is a list since it may come in parts.
    waiting: dict[str, list[Arrival]] = field(default_factory=dict)
    # The time and the member of each waiting reading, sorted.
    in_order: list[tuple[float, str]] = field(default_factory=list)
    # By member, the later readings of the message whose reading is waiting.
    queued: dict[str, deque[Arrival]] = field(default_factory=dict)
    # The members whose queues can move up, each with the time until which no round is to come.
    freed: list[tuple[str, float]] = field(default_factory=list)
    # The latest keep-alive that has gone on ahead of a member's readings.
    keep_alives: dict[str, Arrival] = field(default_factory=dict)
    # The members and context streams that are due in the next round, and have yet to send.
    awaited: set[str] = field(default_factory=set)
    # The members that are sending, while they are too few for a round. Otherwise it is empty.
    too_few: list[str] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)  # oldest first
    interval_ms: float = 0.0  # the members' median, at the latest try for a round
    turns: int = 0
    # After tries that failed, rounds up to this time are not tried again before this turn.
    tried_until_ms: float = 0.0
    next_try_turn: int = 0
    # The channels that are not compared as they come, with the unit in ms of a counter's rate. An
    # angle has 0, and no typical value.
    rate_units_ms: dict[str, float] = field(default_factory=dict)

    def take(self, arrival: Arrival, done: list[Aligned]) -> None:
        stream, left = arrival.reading.stream, 0
        if stream in self.waiting and self._is_more_of_message(arrival.reading):
            self.queued.setdefault(stream, deque()).append(arrival)
            left = MOST_QUEUED
        while stream in self.queued and len(self.queued[stream]) > left:
            self._admit(self._dequeue(stream), done)
            self._move_queues(done)
        if not left:
            self._admit(arrival, done)
        if self.freed:
            self._move_queues(done)

    def take_context(self, stream: str, reading: Forwarded, done: list[Aligned]) -> None:
        sender = self.context.get(stream)
        time_ms, values = time_and_values(reading, sender)
        if sender and time_ms != sender.time_ms:
            self._end_wait(sender, time_ms, done)
        names = dict.fromkeys([*self.context_names, *(context_name(stream, n) for n in values)])
        self.context_names = tuple(names)[:MOST_CONTEXT_CHANNELS]
        values = {n: v for n, v in values.items() if context_name(stream, n) in self.context_names}
        self.turns += 1
        if sender:
            sender.take_reading(reading, time_ms, values, self.turns)
        else:
            sender = self.context[stream] = self._new_sender(reading, time_ms, values)
        self._update_awaited(stream, sender, self._is_late(time_ms), done)
        self._move_queues(done)

    def flush(self, done: list[Aligned]) -> None:
        while self.waiting:
            if not self._hold_round(done):
                self._emit_until(self._next_round_ms(), done)
            self._move_queues(done)

    def rename(self, name: GroupName) -> None:
        """Take the name that new settings give: the same id, but perhaps other context streams."""
        if gone := set(self.name.context).difference(name.context):
            prefixes = tuple(context_name(stream, "") for stream in gone)
            self.context_names = tuple(n for n in self.context_names if not n.startswith(prefixes))
            self.context = {s: sender for s, sender in self.context.items() if s not in gone}
            self.awaited -= gone
        self.name = name

    def remove(self, stream: str) -> list[Arrival]:
        """Remove a member, and return its readings that were still waiting or queued."""
        unjudged = self._stop_waiting(stream) if stream in self.waiting else []
        del self.members[stream]
        self.awaited.discard(stream)
        self.keep_alives.pop(stream, None)
        return [*unjudged, *self.queued.pop(stream, ())]

    def _is_more_of_message(self, reading: Forwarded) -> bool:
        first = self.waiting[reading.stream][0].reading
        is_same = reading.offset == first.offset and reading.timestamp_ms == first.timestamp_ms
        return is_same and (reading.time_ms != first.time_ms or reading.stream in self.queued)

    def _dequeue(self, stream: str) -> Arrival:
        arrival = self.queued[stream].popleft()
        if not self.queued[stream]:
            del self.queued[stream]
        return arrival

    def _move_queues(self, done: list[Aligned]) -> None:
        while self.freed:
            freed, self.freed = self.freed, []
            for stream, over_until_ms in freed:
                while stream in self.queued and stream not in self.waiting:
                    self._admit(self._dequeue(stream), done, over_until_ms)

    def _new_sender(self, reading: Forwarded, time_ms: float, values: dict[str, float]) -> Sender:
        stream = stream_of(reading.stream, reading.names)
        return Sender(stream, time_ms, values, self.turns, reading.offset, reading.timestamp_ms)

    def _admit(self, arrival: Arrival, done: list[Aligned], over_until_ms: float = -inf) -> None:
        """Make it the member's latest reading, which waits if a round may yet come for it."""
        reading, stream = arrival.reading, arrival.reading.stream
        member = self.members.get(stream)
        time_ms, values = time_and_values(reading, member)
        # A first reading makes the stream, and so counts against the partition's limit at once.
        is_next = member is not None and time_ms != member.time_ms
        if member and stream in self.waiting:
            if is_next:
                self._end_wait(member, time_ms, done)
            # Other parts of the reading join it, but not copies without end.
            if (parts := self.waiting.get(stream)) and (is_next or len(parts) > len(member.values)):
                self._emit(stream, self._stop_waiting(stream), done)
        self.turns += 1
        if member:
            member.take_reading(reading, time_ms, values, self.turns)
        else:
            member = self.members[stream] = self._new_sender(reading, time_ms, values)
        if self.too_few and stream not in self.too_few:
            self.too_few = []
        is_late = self._is_late(time_ms)
        is_over = is_late or time_ms <= over_until_ms
        if stream in self.waiting:
            self.waiting[stream].append(arrival)
        elif not is_next or is_over or self.too_few or len(self.members) < LEAST_VOTERS:
            self._emit(stream, [arrival], done)
        else:
            self.waiting[stream] = [arrival]
            insort(self.in_order, (time_ms, stream))
        self._update_awaited(stream, member, is_late, done)

    def _update_awaited(
        self, stream: str, sender: Sender, is_late: bool, done: list[Aligned]
    ) -> None:
        """Note whether the next round awaits this sender, and hold it once it awaits no other."""
        if is_late and self._due([(stream, sender)]):
            self.awaited.add(stream)
        elif stream in self.awaited and sender.parts >= sender.parts_before:
            self.awaited.remove(stream)
            if not self.awaited:
                self._hold_round(done)

    def _is_late(self, time_ms: float) -> bool:
        """Whether the round of that time has been held."""
        if not self.rounds or time_ms > self.rounds[-1].time_ms + self.interval_ms / 2:
            return False
        return self._round_near(time_ms, self.interval_ms / 2) is not None

    def _due(self, senders: Iterable[tuple[str, Sender]]) -> set[str]:
        """The senders whose next readings should be in the next round."""
        from_ms = self.rounds[-1].time_ms + self.interval_ms / 2
        until_ms = from_ms + self.interval_ms
        return {s for s, own in senders if from_ms < own.time_ms + own.interval_ms <= until_ms}

    def _current(self, senders: Iterable[Sender], time_ms: float) -> list[Sender]:
        """The senders with a reading near that time. A slow one's holds until its next is due."""
        near_ms = _NEAR * self.interval_ms
        from_ms, until_ms = time_ms - near_ms, time_ms + near_ms
        return [
            own
            for own in senders
            if own.time_ms <= until_ms
            and (
                from_ms <= own.time_ms
                or from_ms + self.interval_ms <= own.time_ms + own.interval_ms
            )
        ]

    def _round_near(self, time_ms: float, within_ms: float) -> Round | None:
        place = bisect_left(self.rounds, time_ms, key=attrgetter("time_ms"))
        around = self.rounds[max(place - 1, 0) : place + 1]
        nearest = min(around, key=lambda held: abs(held.time_ms - time_ms), default=None)
        return nearest if nearest and abs(nearest.time_ms - time_ms) <= within_ms else None

    def _stop_waiting(self, stream: str) -> list[Arrival]:
        del self.in_order[bisect_left(self.in_order, (self.members[stream].time_ms, stream))]
        return self.waiting.pop(stream)

    def _emit(
        self, stream: str, arrivals: list[Arrival], done: list[Aligned], held: Round | None = None
    ) -> None:
        """Append a member's readings to `done`, with the round `held` or else the nearest one.

        A member that sends more often than its group uses the last round until the next is due.
        """
        if held is None:
            member = self.members[stream]
            within_ms = max(_NEAR * self.interval_ms, self.interval_ms - member.interval_ms / 2)
            held = self._round_near(member.time_ms, within_ms)
        for arrival in arrivals:
            done.append((arrival, held, self.context_names))
        if stream in self.keep_alives:
            # It is repeated, or the member would seem to have been last heard at this reading.
            done.append((self.keep_alives[stream], None, None))
            if stream not in self.queued:
                del self.keep_alives[stream]

    def _emit_until(self, time_ms: float, done: list[Aligned], held: Round | None = None) -> None:
        """End the wait of the readings that are near that time, or earlier."""
        near_ms = _NEAR * self.interval_ms
        count = bisect_right(self.in_order, time_ms + near_ms, key=itemgetter(0))
        for own_ms, stream in self.in_order[:count]:
            own_round = held if own_ms >= time_ms - near_ms else None
            self._emit(stream, self.waiting.pop(stream), done, own_round)
            if stream in self.queued:
                self.freed.append((stream, time_ms + self.interval_ms / 2))
        del self.in_order[:count]

    def _next_round_ms(self) -> float:
        """The time of the next round: the median of those that wait, which no wrong clock moves."""
        return self.in_order[(len(self.in_order) - 1) // 2][0]

    def _end_wait(self, cause: Sender, now_ms: float, done: list[Aligned]) -> None:
        """Try for a round without the missing members, since `cause` has sent again, at `now_ms`.

        That counts only if `cause` moves on from the round's time. So neither a sender with a short
        interval nor one whose clock is ahead cuts the others' wait short.
        """
        if not self.waiting:
            return
        time_ms, interval_ms = self._next_round_ms(), self.interval_ms
        is_ahead = interval_ms and cause.time_ms > time_ms + _NEAR * interval_ms
        has_failed = self.turns < self.next_try_turn and time_ms <= self.tried_until_ms
        if is_ahead or has_failed or now_ms < time_ms + interval_ms / 2 or self._hold_round(done):
            return
        # Queues that are out of step could never meet, so all move up to the next time.
        if self.too_few or 2 * len(self.queued) > len(self.waiting):
            self._emit_until(time_ms, done)

    def _note_failure(self, time_ms: float, live: int) -> None:
        """Put off the next try for a round, and note if too few members are sending for any."""
        until_ms = time_ms + self.interval_ms / 2
        is_again = self.turns < self.next_try_turn
        self.tried_until_ms = max(self.tried_until_ms, until_ms) if is_again else until_ms
        self.next_try_turn = self.turns + live // _TRIES_AN_INTERVAL
        if live < LEAST_VOTERS:
            within_ms = _INTERVALS_TO_GIVE_UP * self.interval_ms
            near = [s for s, own in self.members.items() if abs(own.time_ms - time_ms) <= within_ms]
            self.too_few = near if len(near) < LEAST_VOTERS else []

    def _hold_round(self, done: list[Aligned]) -> bool:
        """Hold the next round if most of the live members can vote, and say whether they could."""
        if not self.waiting:
            return False
        time_ms, middle = self.in_order[(len(self.in_order) - 1) // 2]
        members, since_turn = self.members, self.members[middle].turn_before
        live = [member for member in members.values() if member.turn > since_turn]
        self.interval_ms = median_low([m.interval_ms for m in live if m.interval_ms] or [0.0])
        voters = self._current(members.values(), time_ms)
        if len(voters) < LEAST_VOTERS or 2 * len(voters) <= len(live):
            self._note_failure(time_ms, len(live))
            return False
        context = {
            context_name(sender.stream, name): value
            for sender in self._current(self.context.values(), time_ms)
            for name, value in sender.values.items()
        }
        held = Round(time_ms, typical_values(voters, self.rate_units_ms, LEAST_VOTERS), context)
        earlier = bisect_left(self.rounds, time_ms, key=attrgetter("time_ms"))
        self.rounds = [*self.rounds[:earlier], held][-ROUNDS_KEPT:]
        own = self.waiting[middle][0]
        self._emit_until(time_ms, done, held)
        if held.typical:
            own = own._replace(reading=own.reading._replace(stream=self.name.id, markers=()))
            done.append((own, held, self.context_names))
        self.awaited = self._due((*members.items(), *self.context.items())) - self.waiting.keys()
        return True
