"""Stop missing a stream or a channel, because an operator or the settings no longer want it."""

from collections.abc import Collection
from functools import cache
from math import inf

from okaff_service.ingest.roles import find_roles
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.recipe import Recipe
from okaff_service.pipeline.silence.gaps import Gaps
from okaff_service.pipeline.state import Names, Streams


def excuse(streams: Streams, stream: str) -> None:
    """Until it has sent again."""
    streams.excused[stream], streams.deadline_ms[stream] = 1, inf
    streams.silences.pop(stream, None)


def excuse_channels(streams: Streams, stream: str, names: Collection[str]) -> None:
    """Each must earn its place again, as if it were new."""
    count = streams.readings[stream]
    fresh = dict.fromkeys(names, Gaps(count, count).saved())
    streams.gaps[stream] = streams.gaps.get(stream, {}) | fresh
    silence = streams.dead_channels.pop(stream, None)
    if silence and (left := [name for name in silence["channels"] if name not in fresh]):
        streams.dead_channels[stream] = silence | {"channels": left}


def dead_channels_of(streams: Streams, stream: str) -> list[str]:
    silence = streams.dead_channels.get(stream)
    return silence["channels"] if silence else []


def excuse_unread(streams: Streams, before: Recipe, after: Recipe) -> None:
    """What new settings leave out, or call by another id, will not come again."""
    old, new = Profiles(before), Profiles(after)
    if before.decoding == after.decoding and old.choices() == new.choices():
        return
    other_ids = before.decoding.id_fields() != after.decoding.id_fields()

    @cache
    def unread(names: Names, old_number: int, new_number: int) -> set[str]:
        was = find_roles(names, before.decoding, old[old_number].choice).channels
        now = find_roles(names, after.decoding, new[new_number].choice).channels
        return set(was).difference(now)

    for stream, names in streams.channels.items():
        was, now = old.number_for(stream, names), new.number_for(stream, names)
        if gone := unread((*names, *dead_channels_of(streams, stream)), was, now):
            excuse_channels(streams, stream, sorted(gone))
        renamed = other_ids or old[was].choice.split_channels != new[now].choice.split_channels
        if renamed or gone.issuperset(names):
            excuse(streams, stream)
