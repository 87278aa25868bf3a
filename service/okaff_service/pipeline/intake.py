"""What a partition notes of its readings before the detector sees them."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Flags, Ints
from okaff_service.pipeline.alerts.recheck import READINGS_A_LOOK
from okaff_service.pipeline.profiles import Profile
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.silence.dead_channels import follow_gaps
from okaff_service.pipeline.silence.events import Herald
from okaff_service.pipeline.state import Streams
from okaff_service.pipeline.streams.backfill import Backfill
from okaff_service.records import NO_TIMESTAMP


class RecordColumns(NamedTuple):
    """Each has a row for each record of a batch."""

    offsets: Ints
    timestamps_ms: Ints
    nearby_ms: Ints


@dataclass(frozen=True)
class Intake:
    """Arrays are by row, and None stands for all False."""

    backward_times: int  # readings dated no later than their stream's previous one
    undetected: Flags | None  # keep-alives and readings in maintenance
    looks: Flags | None  # after these readings, look at the stream's unpublished episode


def take_in(
    streams: Streams,
    profile: Profile,
    rows: Rows,
    numbers: Ints,
    keep_alives: Flags,
    records: RecordColumns,
    backfill: Backfill | None,
    herald: Herald | None,
) -> Intake:
    runs = Runs(numbers)
    sources = rows.records[runs.order]
    timestamps_ms, times_ms = records.timestamps_ms[sources], rows.times_ms[runs.order]
    counts = runs.count_on(streams.readings.by_row())
    history = None if backfill is None else backfill.among(rows.records, rows.times_ms)

    pauses = streams.cadences.measure(runs, timestamps_ms, times_ms)
    if herald is None:
        streams.cadences.learn(runs, pauses)
    else:
        learned_s = streams.cadences.learn_with_limits(runs, pauses)
        limits_ms = streams.limits_after_ms(runs.numbers, counts + 1, learned_s)
        # A stream may be evicted before its first reading is heard, so that sets no deadline.
        limits_ms[(counts == 0) | (timestamps_ms == NO_TIMESTAMP)] = inf
        if history is not None:
            limits_ms[history[runs.order]] = inf
        herald.hear(rows, runs, timestamps_ms, limits_ms)

    backward = np.count_nonzero(times_ms <= runs.previous(times_ms, streams.dated_ms.by_row()))
    streams.dated_ms.by_row()[runs.heard] = np.fmax(times_ms[runs.lasts], -inf)
    streams.seen_ms.by_row()[runs.heard] = timestamps_ms[runs.lasts]
    streams.seen_offset.by_row()[runs.heard] = records.offsets[sources[runs.lasts]]
    streams.nearby_ms.by_row()[runs.heard] = records.nearby_ms[sources[runs.lasts]]
    streams.unheard.by_row()[runs.heard] = 0

    counts, muted = runs.by_row(counts), keep_alives
    looks = counts % READINGS_A_LOOK == READINGS_A_LOOK - 1 if profile.needs_looks else None
    if maintenance := streams.patience.maintenance:
        muted = muted | maintenance.holds(rows.streams, rows.times_ms)
    if not muted.any():
        follow_gaps(streams, rows, runs, counts, history, herald)
    elif len(kept := (~muted).nonzero()[0]):
        old = None if history is None else history[kept]
        follow_gaps(streams, rows.take(kept), Runs(numbers[kept]), counts[kept], old, herald)
    if (resumed := _resumed(streams, runs, history)) is not None and profile.has_episodes:
        looks = resumed if looks is None else looks | resumed
    return Intake(int(backward), muted if muted.any() else None, looks)


def _resumed(streams: Streams, runs: Runs, history: Flags | None) -> Flags | None:
    """By row, the live readings of streams that were excused until then."""
    excused = streams.excused.by_row()
    if history is None and not np.count_nonzero(excused[runs.heard]):
        return None
    old = np.zeros(len(runs.order), np.int8) if history is None else history[runs.order]
    return runs.by_row(runs.follow(old, excused) > old)
