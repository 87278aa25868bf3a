"""Which group a stream belongs to, and which streams explain that group."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from okaff_service.pipeline.ambiguity.instance_labels import parse_id
from okaff_service.pipeline.settings import PeerGroupSettings
from okaff_service.setting_types import PLACEHOLDER, template_regex

PEERS = "peers"
"""A member's channel `power` gets the context channel `peers.power`."""

_CACHED_IDS = 2**17
"""The answers for this many ids are kept, since every reading asks and a match is slow."""

_INSTANCE_NUMBER = re.compile(r"#\d+(?=/|\Z)")
"""This tells apart the streams of a series whose instances run at the same time."""


class GroupName(NamedTuple):
    id: str  # such as plant1/inverter/*, which is also the id of the group's own stream
    context: tuple[str, ...]  # the ids of its context streams
    # The key of its records in the repartition topic. Groups that share a context stream share it.
    key: str


class Roles(NamedTuple):
    """What one stream is to the groups."""

    group: GroupName | None = None
    explains: tuple[str, ...] = ()  # the keys of the groups whose context it is
    also_matches: str | None = None  # a second pattern that it matches, which does not count


class Membership:
    def __init__(self, tables: Sequence[PeerGroupSettings]) -> None:
        self.tables = tuple(tables)
        self._patterns = [
            (table, _compiled(table.match), list(map(_compiled, table.context))) for table in tables
        ]
        self.roles = lru_cache(_CACHED_IDS)(self._roles)

    def __bool__(self) -> bool:
        return bool(self.tables)

    def added_channels(self, stream: str, names: Sequence[str]) -> set[str]:
        """Those of a stream's channels that it has from its group."""
        if not self.tables or (group := self.roles(stream).group) is None:
            return set()
        prefixes = tuple(context_name(source, "") for source in (PEERS, *group.context))
        return {name for name in names if name.startswith(prefixes)}

    def group_of(self, stream: str, names: Sequence[str]) -> str | None:
        """The id of the stream's group. A member that has no channels from its group gets None."""
        group = self.roles(stream).group if self.tables else None
        is_grouped = group and (stream == group.id or self.added_channels(stream, names))
        return group.id if group and is_grouped else None

    def unmatched(self, streams: Iterable[str]) -> list[str]:
        """The patterns of members and of context that fit none of these streams."""
        templates = [text for table in self.tables for text in (table.match, *table.context)]
        patterns = {template: _compiled(template) for template in templates}
        for stream in streams if patterns else ():
            patterns = {text: own for text, own in patterns.items() if not own.match(stream)}
        return list(patterns)

    def _roles(self, stream: str) -> Roles:
        groups, explains = [], []
        stream = _INSTANCE_NUMBER.sub("", stream) if "=" in stream else stream
        for table, members, contexts in self._patterns:
            if as_context := [found for pattern in contexts if (found := pattern.match(stream))]:
                explains.append(_key(table, as_context[0].groupdict()))
            elif found := members.match(stream):
                groups.append((table, found.groupdict()))
        if not groups:
            return Roles(None, tuple(explains))
        (table, parts), *others = groups
        context = tuple(_filled(template, parts) for template in table.context)
        name = GroupName(_filled(table.match, parts), context, _key(table, parts))
        return Roles(name, tuple(explains), others[0][0].match if others else None)


def stream_of(given: str, names: tuple[str, ...]) -> str:
    """The id that patterns must fit: that which people see, without the labels of an instance."""
    return parse_id(given, names).stream(1) if "=" in given else given


def why_unmatched(pattern: str) -> str:
    return (
        f"the pattern {pattern!r} in [[groups]] matches no stream's id: it must fit the whole id, "
        "as okaff inspect shows it"
    )


def context_name(source: str, channel: str) -> str:
    """`source` is `PEERS` or a context stream."""
    return f"{source}.{channel}"


def _compiled(template: str) -> re.Pattern[str]:
    return re.compile(template_regex(template), re.DOTALL)


def _filled(template: str, parts: dict[str, str]) -> str:
    return PLACEHOLDER.sub(lambda found: parts.get(found[1], found[0]), template)


def _key(table: PeerGroupSettings, parts: dict[str, str]) -> str:
    """The group's key in the repartition topic.

    A context stream must find the same key from its own id. So only the placeholders that every
    context pattern has are filled in.
    """
    shared = set(parts).intersection(*map(PLACEHOLDER.findall, table.context))
    return _filled(table.match, {name: parts[name] for name in shared})
