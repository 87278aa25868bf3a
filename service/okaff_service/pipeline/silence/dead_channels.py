"""Follows the gaps of each stream's channels through a batch, and notes those that are overdue."""

import numpy as np

from okaff_core.arrays import Flags, Ints
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.silence.events import Herald
from okaff_service.pipeline.silence.gaps import Gaps
from okaff_service.pipeline.silence.record import Silence
from okaff_service.pipeline.state import Streams


def follow_gaps(
    streams: Streams,
    rows: Rows,
    runs: Runs,
    counts: Ints,
    history: Flags | None,
    herald: Herald | None,
) -> None:
    """`counts` and `history` are by row."""
    absent = np.isnan(rows.values)
    in_gap = streams.in_gap.by_row()
    if not absent.any() and not np.count_nonzero(in_gap[runs.heard]):
        return
    lacking = np.asarray(absent.any(axis=1))[runs.order]
    telling = runs.order[lacking | (runs.follow(lacking.astype(np.int8), in_gap) > 0)]
    known: dict[str, dict[str, Gaps]] = {}
    for row, count in zip(telling.tolist(), counts[telling].tolist(), strict=True):
        stream = rows.streams[row]
        if (gaps := known.get(stream)) is None:
            saved = streams.gaps.get(stream, {})
            gaps = known[stream] = {name: Gaps.loaded(own) for name, own in saved.items()}
        names, time_ms = streams.channels[stream], rows.times_ms.item(row)
        overdue, present = _step(gaps, names, absent[row].tolist(), count, time_ms)
        if history is not None and history[row]:
            overdue = {}
        if overdue or stream in streams.dead_channels:
            _review(streams, rows, row, overdue, present, herald)
    for stream, gaps in known.items():
        if gaps:
            streams.gaps[stream] = {name: own.saved() for name, own in gaps.items()}


def _step(
    gaps: dict[str, Gaps], names: tuple[str, ...], absent: list[bool], count: int, time_ms: float
) -> tuple[dict[str, int], list[str]]:
    """The overdue channels, each with when its gap began; and those here that have had gaps."""
    overdue, present = {}, []
    for name, is_absent in zip(names, absent, strict=True):
        own = gaps.get(name)
        if is_absent:
            if own is None:
                own = gaps[name] = Gaps()
            if own.absent(count, time_ms):
                overdue[name] = own.began_ms
        elif own is not None:
            own.present(count)
            present.append(name)
    return overdue, present


def _review(
    streams: Streams,
    rows: Rows,
    row: int,
    overdue: dict[str, int],
    present: list[str],
    herald: Herald | None,
) -> None:
    """A dead channel stays so after it has been dropped from its stream."""
    stream = rows.streams[row]
    before = streams.dead_channels.get(stream)
    were = before["channels"] if before else []
    dead = sorted({*were, *overdue}.difference(present))
    if dead == were:
        return
    if before and not dead:
        del streams.dead_channels[stream]
        if herald:
            herald.tell(stream, before, "recovered", rows.position(row))
        return
    now = Silence(id=None, since_ms=min(overdue.values(), default=0) or None, channels=dead)
    if before:
        now["id"], now["since_ms"] = before["id"], before["since_ms"]
    if herald and not set(dead) <= set(were):
        herald.tell(stream, now, "worsened" if now["id"] else "opened", rows.position(row))
    streams.dead_channels[stream] = now
