"""Rename the streams that version 3 called by their key and their fields' paths.

It did so for messages of one metric, and for named items that the first release had read as plain
JSON. Its note `kept` has, for each such stream, the ids and channel names that its messages gave.
"""

from collections.abc import Iterator

from okaff_service.ingest.shapes.known import ONE_METRIC
from okaff_service.ingest.shapes.one_metric import names_metric
from okaff_service.pipeline import PipelineConfig, Snapshot
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.record import Silence
from okaff_service.pipeline.silence.watermark import NO_OFFSET
from okaff_service.pipeline.streams.old_ids import source_of
from okaff_service.runtime.checkpoints.migrations.renaming import (
    Successor,
    Successors,
    excuse,
    profile_number,
    rename_streams,
    saved_streams,
    with_value,
)

_Series = dict[str, dict[str, str]]  # by new id and new channel name, the old channel name


def replace_plain_names(snapshot: Snapshot) -> Snapshot:
    facts, lost = dict(snapshot.data["facts"]), list(snapshot.data["lost"])
    kept = facts.pop("kept", {})
    facts.pop("split_from", None)
    taken = {stream for _, _, stream, _ in saved_streams(snapshot)}
    successors: Successors = {}
    irregular = set()
    for label, _, old, names in saved_streams(snapshot):
        if old not in kept or _is_named_by_key(old, names, series := kept[old]["series"]):
            continue
        own = successors[old] = _successors(old, names, series, taken)
        taken.update(new for new, _ in own)
        if old not in series and any(new == old for new, _ in own):
            irregular.add(old)  # Nothing shows that the messages of its other channels still come.
        if len(own) > 1 and old not in facts["silences"]:
            # A channel that has had gaps does not keep the cadence of the stream that it leaves.
            gaps = facts["gaps"].get(old, {})
            irregular.update(new for new, channels in own if channels.keys() <= gaps.keys())
        for new, silence in _dropped_while_dead(names, series, facts["dead_channels"].get(old)):
            lost += [[new, silence, profile_number(label)]] if new not in taken else []
    snapshot = Snapshot(snapshot.data | {"facts": facts, "lost": lost}, snapshot.arrays)
    return _relearn_cadence(rename_streams(snapshot, successors), irregular)


def list_old_ids(snapshot: Snapshot) -> Snapshot:
    """List for `OldIds` the streams of which no note says what their messages name.

    Those are the ones that were evicted while silent, and those last heard before version 3.
    """
    profiles = Profiles(PipelineConfig.from_dict(snapshot.data["settings"]))
    unknown = {stream: number for stream, _, number in snapshot.data["lost"]}
    for label, row, stream, _ in saved_streams(snapshot):
        offsets = snapshot.arrays.get(f"facts/{label}/seen_offset")
        if offsets is None or offsets[row] == NO_OFFSET:
            unknown[stream] = profile_number(label)
    sources = {stream: source_of(stream, profiles[number]) for stream, number in unknown.items()}
    return Snapshot(snapshot.data | {"old_ids": sources}, snapshot.arrays)


def _successors(old: str, names: list[str], series: _Series, taken: set[str]) -> list[Successor]:
    """A channel keeps the old id if other messages gave it, or if its new id is taken."""
    found = {
        new: {plain: name for name, plain in own.items()}
        for new, own in series.items()
        if (new == old or new not in taken) and not set(own.values()).isdisjoint(names)
    }
    for name in set(names).difference(*found.values()):
        if name not in found.setdefault(old, {}).values():
            found[old][name] = name
    return list(map(Successor._make, found.items()))


def _dropped_while_dead(
    names: list[str], series: _Series, dead: Silence | None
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


def _relearn_cadence(snapshot: Snapshot, streams: set[str]) -> Snapshot:
    """These streams are not missed until they have sent again, and then as new ones would be."""
    if not streams:
        return snapshot
    for column in ("pauses", "waits"):
        snapshot = with_value(snapshot, streams, column, 0)
    return excuse(snapshot, streams)


def _is_named_by_key(old: str, names: list[str], series: _Series) -> bool:
    """Whether its messages are of one metric that its id has already. Those keep their names."""
    device = old.removesuffix(f"/{names[0]}") if len(names) == 1 else old
    return any(name.partition(".")[0] in ONE_METRIC.value for name in names) and any(
        new.startswith(f"{device}/") and names_metric(device, new.removeprefix(f"{device}/"))
        for new in series
    )
