"""Rename the streams that version 3 called by their key and their fields' paths.

It did so for messages of one metric, and for named items that an earlier release had read as plain
JSON. Its note `kept` has, for each such stream, the ids and channel names that its messages gave.
"""

import re
from collections.abc import Container, Iterator
from typing import Any

from okaff_service.ingest.formats.sparkplug import parse_topic, source_of
from okaff_service.ingest.roles import is_channel, plain_name, why_no_channel
from okaff_service.ingest.shapes.known import ONE_METRIC
from okaff_service.ingest.shapes.one_metric import names_metric
from okaff_service.pipeline.part import Names, Successors
from okaff_service.pipeline.silence.record import Silence
from okaff_service.pipeline.state import PartitionState

_Series = dict[str, dict[str, str]]  # by new id and new channel name, the old channel name

_BY_POSITION = re.compile(r"\.\d+\.")


def replace_plain_names(facts: dict[str, Any], state: PartitionState) -> None:
    """`facts` are the notes that version 3 saved."""
    channels, kept = state.streams.channels, facts.get("kept", {})
    # Nothing says what the others' messages name, so their next ones must show it.
    named = kept.keys() | facts.get("split_from", {}).keys()
    state.plain_streams.mark(s for s in (*channels, *state.silence.evicted()) if s not in named)
    for old in [stream for stream in channels if stream in kept]:
        names, series = channels[old], kept[old]["series"]
        if _is_named_by_key(old, names, series):
            continue
        for new, silence in _dropped_while_dead(names, series, facts["dead_channels"].get(old)):
            if new not in channels:
                state.silence.keep_missing(new, silence, state.streams.profile_numbers[old])
        successors = _successors(old, names, series, channels)
        state.rename(old, successors)
        if old in successors and old not in series:
            # Nothing shows that the messages of its other channels still come.
            state.silence.reset(old)


def drop_unread_channels(state: PartitionState) -> None:
    """Miss nothing that version 3 watched and that is now no channel, such as a version."""
    streams = state.streams
    for stream, names in sorted(streams.channels.items()):
        if (successors := _without_sparkplug_topic(stream, names, streams.channels)) is not None:
            state.plain_streams.unmark(stream)
            state.rename(stream, successors)
            continue
        profile = streams.profile_of(stream)
        # An item's name is no path, and a stream of one item ends in it.
        items = [name for name in names if "." in name and stream.endswith(f"/{name}")]
        items *= not profile.split_channels
        unread = [name for name in names if not is_channel(name, profile.choice, items)]
        if unread := [name for name in unread if _is_newly_unread(name)]:
            kept = {name: name for name in names if name not in unread}
            state.rename(stream, {stream: kept} if kept else {})
        if stream in streams.channels:
            if placed := list(filter(_BY_POSITION.search, streams.channels[stream])):
                state.silent_channels.stop_expecting(stream, placed)
            if profile.counters:  # It may name the stream's metric.
                state.follow_roles(stream)


def _without_sparkplug_topic(stream: str, names: Names, taken: Container[str]) -> Successors | None:
    """A key that is a Sparkplug topic made streams of births too, and of aliases by position.

    This cannot wait for the stream's next message, which may be forwarded to another partition.
    """
    key = stream.removesuffix(f"/{names[0]}")
    if (topic := parse_topic(key)) is None:
        return None
    if topic.kind != "DATA" or any(name.startswith("metrics.") for name in names):
        return {}
    new = f"{source_of(topic.node, topic.device)}/{names[0]}"
    if key == stream or len(names) > 1:
        return None
    return {} if new in taken else {new: {names[0]: names[0]}}


def _is_newly_unread(name: str) -> bool:
    """Of names that are no channels, these were in version 3. Any other must be an item's."""
    leaf = plain_name(name.rpartition(".")[2])
    is_new_word = leaf in ("lastseen", "minutets") or leaf.isdigit() or leaf.endswith("rev")
    return is_new_word or why_no_channel(name) == "a version"


def _successors(old: str, names: Names, series: _Series, taken: Container[str]) -> Successors:
    """A channel keeps the old id if other messages gave it, or if its new id is taken."""
    found = {
        new: {plain: name for name, plain in own.items()}
        for new, own in series.items()
        if (new == old or new not in taken) and not set(own.values()).isdisjoint(names)
    }
    for name in set(names).difference(*found.values()):
        if name not in found.setdefault(old, {}).values():
            found[old][name] = name
    return found


def _dropped_while_dead(
    names: Names, series: _Series, dead: Silence | None
) -> Iterator[tuple[str, Silence]]:
    """A series whose dead channels have left the stream stays missed, as an evicted one does."""
    if dead is None:
        return
    # The silence was opened once, so only one stream may end it.
    opening = dead["id"] if set(dead["channels"]).isdisjoint(names) else None
    for new, own in series.items():
        if (plain := set(own.values())).isdisjoint(names) and plain.intersection(dead["channels"]):
            yield new, Silence(id=opening, since_ms=dead["since_ms"], channels=[])
            opening = None


def _is_named_by_key(old: str, names: Names, series: _Series) -> bool:
    """Whether its messages are of one metric that its id has already. Those keep their names."""
    device = old.removesuffix(f"/{names[0]}") if len(names) == 1 else old
    return any(name.partition(".")[0] in ONE_METRIC.value for name in names) and any(
        new.startswith(f"{device}/") and names_metric(device, new.removeprefix(f"{device}/"))
        for new in series
    )
