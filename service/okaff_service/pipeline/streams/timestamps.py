"""Times for readings that have none of their own, and are dated by their Kafka timestamps.

A timestamp says when a record was sent. A burst gives hundreds the same one, and two producers'
clocks differ a little, so the detector would take sound readings for copies, or for late.
"""

from math import inf, nextafter

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.pipeline.runs import Runs
from okaff_service.pipeline.state import Streams

# Farther back than this, a timestamp is believed: the record is old, or a clock was wrong.
LONGEST_SKEW_MS = 60_000.0


def in_order(streams: Streams, fact_rows: Ints, stamps_ms: Floats, values: Floats) -> Floats:
    """Times that do not run back, and that differ wherever a reading repeats the one before."""
    runs, last_ms = Runs(fact_rows), streams.stamped_ms.by_row()
    times_ms, before_ms = stamps_ms[runs.order], runs.previous(stamps_ms[runs.order], last_ms)
    digests = np.ascontiguousarray(values[runs.order]).view(np.int64).sum(axis=1)
    repeats = digests == runs.follow(digests, streams.stamped_digest.by_row())

    clashes = (times_ms < before_ms) | ((times_ms == before_ms) & repeats)
    for run in runs.total(clashes).nonzero()[0].tolist():
        span = runs.span(run)
        times_ms[span] = _one_by_one(float(before_ms[span.start]), times_ms[span], repeats[span])
    last_ms[runs.heard] = times_ms[runs.lasts]
    return runs.by_row(times_ms)


def _one_by_one(latest_ms: float, times_ms: Floats, repeats: Flags) -> list[float]:
    given_ms = []
    for time_ms, repeat in zip(times_ms.tolist(), repeats.tolist(), strict=True):
        if not 0 <= latest_ms - time_ms <= LONGEST_SKEW_MS:
            latest_ms = time_ms
        elif repeat:
            latest_ms = nextafter(latest_ms, inf)
        given_ms.append(latest_ms)
    return given_ms
