"""A partition's groups: take merged readings through them, and make a batch of what comes out."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Set
from functools import lru_cache
from itertools import accumulate, islice
from math import isfinite, nan
from operator import itemgetter
from statistics import mode
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from okaff_service.channel_roles import Role
from okaff_service.ingest import Cause, Rejected
from okaff_service.ingest.blocks import Block, Decoded
from okaff_service.ingest.readings import KeepAlive
from okaff_service.pipeline.groups.alignment import ROUNDS_KEPT, Aligned, Group, Round
from okaff_service.pipeline.groups.membership import PEERS, GroupName, context_name, stream_of
from okaff_service.pipeline.groups.merging import Arrival, load_arrivals, save_arrivals
from okaff_service.pipeline.groups.voting import Sender
from okaff_service.pipeline.part import Names, Part
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.transforms.channels import Transforms
from okaff_service.records import ForwardedOffset, LearnOnly, Record

_FIRST_REVIEW = 64
"""The first `_review` comes after this many readings, and the next ones as that count doubles."""

_READINGS_A_REVIEW = 8_192
"""The readings between reviews stop doubling here. Each review cuts a batch, so they are rare."""

_READINGS_A_STREAM = 16
"""A review visits every member, so a large partition allows this many readings for each stream
between two reviews, if that is more."""

_MEMBERS_SAMPLED = 9
"""A channel is a counter for the group if that is its commonest role in this many members."""

_RATE_UNITS_MS: dict[Role, float] = {"rate_per_second": 1e3, "rate_per_hour": 3.6e6, "angle": 0}
"""The roles in which values are not compared as they come, with the unit of a counter's rate."""

_PAUSES_AT_RISK = 3
"""If `silent_after_s` is shorter than this many of a member's pauses between messages, a wait for
a missing peer could make the member itself seem silent."""

_GROUPS = TypeAdapter(list[Group])
_NO_ROUND = Round(nan, {}, {})

_ID_IS_TAKEN = Round(nan, {}, {})
"""In place of a round, this marks a reading that is to be rejected for having its group's id."""


class Aligner(Part):
    """A member's `key` is the id that it sends under, and its `stream` lacks instance labels."""

    def __init__(self, streams: Streams, transforms: Transforms) -> None:
        self._streams, self._transforms = streams, transforms
        self._groups: dict[str, Group] = {}
        self._group_of: dict[str, Group] = {}  # by the id under which a member sends
        self._explained_by: defaultdict[str, list[Group]] = defaultdict(list)
        # The members by id and by each prefix of it, since a keep-alive may name only their source.
        self._sent_by: defaultdict[str, list[tuple[Group, str]]] = defaultdict(list)
        # Readings that waited in a group which their streams have left under new settings.
        self._left_over: list[Arrival] = []
        self._readings, self._review_at = 0, _FIRST_REVIEW
        self._reviewed_turns: dict[str, int] = {}
        # By group and counter, the typical rate summed up, and the time to which it is summed.
        self._totals: dict[str, dict[str, list[float]]] = {}

    def batches(
        self, arrivals: Iterable[Arrival], relearn: Callable[[str, list[str]], None]
    ) -> Iterator[tuple[list[Record], Decoded]]:
        """Give merged readings to their groups, and yield batches of those that need wait no more.

        Process each batch before asking for the next, since a review reads the resulting state.
        `relearn` is called with a stream and the channels that it must learn afresh.
        """
        left_over, self._left_over = self._left_over, []
        arrivals = iter([*left_over, *arrivals])
        while some := list(islice(arrivals, self._review_at - self._readings)):
            self._readings += len(some)
            done: list[Aligned] = []
            for arrival in some:
                self._take(arrival, done)
            if done:
                yield self._batch_of(done)
            if self._readings == self._review_at:
                self._review(relearn)

    def last_batch(self) -> tuple[list[Record], Decoded]:
        """At the end of a file, no reading has anything left to wait for."""
        done: list[Aligned] = []
        for group in self._groups.values():
            group.flush(done)
        return self._batch_of(done)

    def has_left_over(self) -> bool:
        """Whether new settings have left readings that go on with the next record."""
        return bool(self._left_over)

    def member_counts(self) -> dict[str, int]:
        return {name: len(group.members) for name, group in self._groups.items()}

    def waiting_since_ms(self, stream: str) -> int | None:
        """The Kafka timestamp of the stream's reading that waits for its peers, if it has one."""
        own = (group.waiting.get(member) for group, member in self._waiting_members(stream))
        return max((waiting[-1].reading.timestamp_ms for waiting in own if waiting), default=None)

    def drop(self, streams: Container[str]) -> None:
        """Forget streams that have moved away, so that no waiting reading creates them again."""
        self._left_over = [one for one in self._left_over if one.reading.stream not in streams]
        for group in self._groups.values():
            for key in [key for key, own in group.members.items() if own.stream in streams]:
                group.remove(key)
                del self._group_of[key]

    def reconfigured(self, old: Profiles) -> None:
        """A group that keeps its id keeps its members' sizes, and so its typical value's scale."""
        for group in self._detach_groups():
            for key, member in list(group.members.items()):
                if (name := self._group_name(member.stream)) and name.id == group.name.id:
                    group.rename(name)
                else:
                    self._left_over += group.remove(key)
            self._keep(group)

    def save(self) -> dict[str, Any]:
        if not self._readings:
            return {}
        groups = _GROUPS.dump_python(list(self._groups.values()), mode="json")
        for group in groups:
            group["awaited"].sort()
        saved = {
            "groups": groups,
            "left_over": save_arrivals(self._left_over),
            "readings": [self._readings, self._review_at],
            "reviewed_turns": dict(self._reviewed_turns),
            "totals": {name: dict(totals) for name, totals in self._totals.items()},
        }
        return {"aligner": saved}

    def export(self, streams: Set[str]) -> dict[str, Any]:
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        if own := saved.get("aligner"):
            for group in _GROUPS.validate_python(own["groups"]):
                self._add(group)
            self._left_over = load_arrivals(own["left_over"])
            self._readings, self._review_at = own["readings"]
            self._reviewed_turns = dict(own["reviewed_turns"])
            self._totals = {name: dict(totals) for name, totals in own["totals"].items()}

    def _group_name(self, stream: str, names: Names = ()) -> GroupName | None:
        """The paper's rules know no context channels, so their streams are members of nothing."""
        profiles, names = self._streams.profiles, names or self._streams.channels.get(stream, ())
        is_explained = profiles[profiles.number_for(stream, names)].detector.rule == "calibrated"
        return profiles.membership.roles(stream).group if is_explained else None

    def _detach_groups(self) -> Iterable[Group]:
        """Empty the indexes and return the groups. The caller puts each back with `_keep`."""
        groups, self._groups, self._group_of = self._groups.values(), {}, {}
        self._explained_by, self._sent_by = defaultdict(list), defaultdict(list)
        return groups

    def _keep(self, group: Group) -> None:
        if group.members:
            self._add(group)
        else:
            self._totals.pop(group.name.id, None)

    def _add(self, group: Group) -> Group:
        self._groups[group.name.id] = group
        for stream in group.name.context:
            self._explained_by[stream].append(group)
        for key, member in group.members.items():
            self._index(group, key, member.stream)
        return group

    def _index(self, group: Group, key: str, stream: str) -> None:
        self._group_of[key] = group
        for source in accumulate(stream.split("/"), "{}/{}".format):
            self._sent_by[source].append((group, key))

    def _waiting_members(self, source: str, is_split: bool = False) -> Iterator[tuple[Group, str]]:
        """The members with a waiting reading whose id is `source` or, if `is_split`, under it."""
        for group, key in self._sent_by.get(source, ()):
            if key in group.waiting and (group.members[key].stream != source) == is_split:
                yield group, key

    def _take(self, arrival: Arrival, done: list[Aligned]) -> None:
        reading = arrival.reading
        if not reading.names:
            self._take_keep_alive(arrival, done)
        elif reading.use == "context":
            stream = stream_of(reading.stream, reading.names)
            for explained in self._explained_by.get(stream, ()):
                explained.take_context(stream, reading, done)
        elif reading.markers and reading.holds_payload():
            done.append((arrival, None, None))
        elif group := self._group_of.get(reading.stream) or self._join(arrival, done):
            group.take(arrival, done)
            if self._streams.profiles.publish_silence and reading.stream in group.waiting:
                self._keep_alive_while_waiting(arrival, group.members[reading.stream], done)

    def _join(self, arrival: Arrival, done: list[Aligned]) -> Group | None:
        """Find a new member's group. If it can join none, put the reading in `done` instead."""
        reading = arrival.reading
        stream = stream_of(reading.stream, reading.names)
        name = self._streams.profiles.membership.roles(stream).group
        if name is None or not self._group_name(stream, reading.names):
            done.append((arrival, None, None))
            return None
        if stream == name.id:  # It would be mixed with the group's own stream.
            done.append((arrival, _ID_IS_TAKEN, None))
            return None
        group = self._groups.get(name.id) or self._add(Group(name))
        self._index(group, reading.stream, stream)
        return group

    def _take_keep_alive(self, arrival: Arrival, done: list[Aligned]) -> None:
        reading = arrival.reading
        done.append((arrival, None, None))
        for group, key in self._waiting_members(reading.stream, reading.use == "alive-split"):
            own = reading._replace(stream=group.members[key].stream, use="alive")
            group.keep_alives[key] = arrival._replace(reading=own)

    def _keep_alive_while_waiting(
        self, arrival: Arrival, member: Sender, done: list[Aligned]
    ) -> None:
        """Send a keep-alive ahead of a reading that waits, if its silence could be published.

        Learned timeouts are long enough without one, and a batch with any is slower to route.
        """
        reading, profiles = arrival.reading, self._streams.profiles
        profile = profiles[profiles.number_for(member.stream, reading.names)]
        pause_s = (member.sent_ms - member.sent_before_ms) / 1e3
        is_at_risk = pause_s < (profile.silent_after_s or 0) < _PAUSES_AT_RISK * pause_s
        if is_at_risk and reading.use == "live":
            own = reading._replace(stream=member.stream, time_ms=nan, names=(), use="alive")
            done.append((arrival._replace(reading=own), None, None))

    def _batch_of(self, done: list[Aligned]) -> tuple[list[Record], Decoded]:
        """Each reading becomes a record of its own, with its group's channels added."""
        records: list[Record] = []
        decoded = Decoded(len(done))
        alike: defaultdict[Names, list[tuple[int, str, float, list[float]]]] = defaultdict(list)
        shared: tuple[Round | None, Names, Names | None] = None, (), None
        all_names, added = Names(), list[float]()
        for number, ((reading, origin, at), held, context) in enumerate(done):
            timestamp_ms, time_ms, stream, input_offset, place, names, values, use, markers = (
                reading
            )
            offset = ForwardedOffset(at)
            offset.source = origin, input_offset, place
            record = offset, timestamp_ms, None, None
            records.append(LearnOnly(record) if use == "history" else record)
            if held is _ID_IS_TAKEN:
                detail = (
                    f"the stream id {stream!r} is taken by a group in [[groups]], for the typical "
                    "value of its members: give the sensor another id"
                )
                decoded.rejects[number] = Rejected(Cause.NO_STREAM_ID, detail)
                continue
            if not names:
                decoded.keep_alives[number] = [KeepAlive(stream, time_ms, use == "alive-split")]
                continue
            if markers:
                _, time_ms, _, values = reading.reading()
            if context is not None and held and stream in self._groups:
                # This is the group's own stream, whose values are those of the round.
                time_ms, names = held.time_ms, (*held.typical, *context)
                values = self._own_values(self._groups[stream], held)
                values += [held.context.get(name, nan) for name in context]
            elif context is not None:
                # The readings of a round follow one another, and most get the same additions.
                if (held, names, context) != shared:
                    shared = held, names, context
                    all_names, added = _with_group_channels(held or _NO_ROUND, names, context)
                names, values = all_names, values + added
            if markers:
                own_last = zip(names[::-1], values[::-1], strict=True)
                by_name = dict(sorted(own_last, key=itemgetter(0)))
                decoded.singles[number] = [(stream, time_ms, tuple(by_name), [*by_name.values()])]
            else:
                alike[names].append((number, stream, time_ms, values))
        decoded.blocks = _blocks(alike)
        return records, decoded

    def _own_values(self, group: Group, held: Round) -> list[float]:
        """The values of the group's own stream in a round.

        A counter's typical value is a rate. It is summed back into a counter, so that the settings
        which fit the members fit this stream too.
        """
        values = dict(held.typical)
        for name in values.keys() & group.rate_units_ms.keys():
            totals = self._totals.setdefault(group.name.id, {})
            total, until_ms = totals.get(name, (0.0, held.time_ms))
            total += values[name] * max(held.time_ms - until_ms, 0) / group.rate_units_ms[name]
            totals[name], values[name] = [total, held.time_ms], total
        return [value if isfinite(value) else nan for value in values.values()]

    def _review(self, relearn: Callable[[str, list[str]], None]) -> None:
        """Follow what the later steps have found: which streams are gone, and which are counters.

        Those steps take a whole batch at once, so their state is read only at fixed counts of
        readings, where `batches` makes a cut. Otherwise the result would depend on the split.
        """
        channels, reviewed = self._streams.channels, self._reviewed_turns
        longest = max(_READINGS_A_REVIEW, _READINGS_A_STREAM * len(channels))
        self._review_at += min(self._readings, longest)
        for group in self._detach_groups():
            for key, member in list(group.members.items()):
                if member.turn <= reviewed.get(group.name.id, 0) and self._is_gone(group, key):
                    group.remove(key)
                elif member.stream in channels:
                    member.limit_channels(channels[member.stream])
            self._keep(group)
            self._follow_roles(group, relearn)
        self._reviewed_turns = {name: group.turns for name, group in self._groups.items()}

    def _is_gone(self, group: Group, key: str) -> bool:
        """Whether the member's stream was evicted, or the member is an instance that has stopped.

        An instance's stream passes to its successor, so only its missed readings show the latter.
        """
        member = group.members[key]
        if member.stream not in self._streams.channels:
            return True
        if key == member.stream or key in group.waiting or not group.rounds:
            return False
        interval_ms = max(member.interval_ms, group.interval_ms)
        return group.rounds[-1].time_ms > member.time_ms + ROUNDS_KEPT * interval_ms

    def _follow_roles(self, group: Group, relearn: Callable[[str, list[str]], None]) -> None:
        """Note which channels are counters or angles, and relearn those whose role has changed."""
        channels = self._streams.channels
        streams = dict.fromkeys(member.stream for member in group.members.values())
        known = [stream for stream in streams if stream in channels]
        roles: defaultdict[str, list[Role]] = defaultdict(list)
        for stream in known[:_MEMBERS_SAMPLED]:
            for name, role in zip(channels[stream], self._transforms.roles(stream), strict=True):
                roles[name].append(role)
        usual = {name: mode(own) for name, own in roles.items()}
        added = self._streams.profiles.membership.added_channels(group.name.id, list(usual))
        units_ms = {
            name: _RATE_UNITS_MS[role]
            for name, role in usual.items()
            if role in _RATE_UNITS_MS and name not in added
        }
        changed = {name for name, _ in units_ms.items() ^ group.rate_units_ms.items()}
        if not changed or not known:
            return
        group.rate_units_ms, group.rounds, group.awaited = units_ms, [], set()
        for member in group.members.values():
            member.sizes = {n: size for n, size in member.sizes.items() if n not in changed}
        for stream in (*known, group.name.id):
            stale = (
                changed if stream == group.name.id else {context_name(PEERS, n) for n in changed}
            )
            if own := [name for name in channels.get(stream, ()) if name in stale]:
                relearn(stream, own)


def _with_group_channels(held: Round, names: Names, context: Names) -> tuple[Names, list[float]]:
    """All of a member's channels, and the values of those that its group gives."""
    peers = [held.typical.get(name, nan) for name in names]
    return _with_peers(names) + context, peers + [held.context.get(name, nan) for name in context]


@lru_cache(maxsize=256)
def _with_peers(names: Names) -> Names:
    return (*names, *(context_name(PEERS, name) for name in names))


def _blocks(alike: dict[Names, list[tuple[int, str, float, list[float]]]]) -> list[Block]:
    """Make blocks with sorted channels. If a name comes twice, the member's own value is kept."""
    blocks: defaultdict[Names, list[Block]] = defaultdict(list)
    for names, rows in alike.items():
        numbers, streams, times_ms, values = zip(*rows, strict=True)
        ordered = tuple(sorted(set(names)))
        places = {name: place for place, name in reversed(list(enumerate(names)))}
        columns = np.array(values, np.float64)[:, [places[name] for name in ordered]]
        block = Block(ordered, np.array(numbers), list(streams), np.array(times_ms), columns)
        blocks[ordered].append(block)
    return list(map(Block.joined, blocks.values()))
