"""Timeouts that are learned a batch at a time, beside the estimator taken pause by pause."""

import numpy as np
import pytest

from okaff_core.engine.grouping import Grouping
from okaff_service.pipeline.silence.cadence import LEAST_PAUSE_S, Cadences
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR, IntervalEstimator
from okaff_service.pipeline.streams.table import StreamTable

MEAN_PAUSES_S = np.array([1, 4, 10, 60, 600])
# By then a stream has paused often enough for its timeout to rest on its usual pause alone.
SETTLED_READINGS = 60


@pytest.mark.parametrize("batch", [7, 60, 1_000])
def test_a_batch_teaches_what_its_pauses_do_one_by_one(batch):
    rng, streams, count = np.random.default_rng(batch), len(MEAN_PAUSES_S), 6_000
    slots = rng.integers(streams, size=count)
    # Outages come, and spells of quicker readings in which the usual pause is forgotten.
    factors = np.where(rng.random(count) < 0.01, 20, 1) * np.where(
        np.arange(count) % 3_000 < 900, 6, 1
    )
    pauses_s = (rng.exponential(MEAN_PAUSES_S[slots]) * factors).astype(np.int64)
    estimators = [IntervalEstimator(LEAST_PAUSE_S) for _ in range(streams)]
    now_s, seen = [1_000] * streams, [0] * streams
    times_ms, readings, expected = np.zeros((3, count), np.int64)
    for row, (slot, pause_s) in enumerate(zip(slots, pauses_s.tolist(), strict=True)):
        if pause_s and seen[slot]:
            estimators[slot].learn(pause_s, LEAST_PAUSE_S)
        now_s[slot], seen[slot] = now_s[slot] + pause_s, seen[slot] + 1
        times_ms[row], readings[row] = 1_000 * now_s[slot], seen[slot]
        expected[row] = OVERDUE_FACTOR * estimators[slot].usual

    table = StreamTable()
    cadences, timeouts_s = Cadences(table), np.zeros(count)
    for stream in range(streams):
        table.add(str(stream))
    for start in range(0, count, batch):
        groups = Grouping(slots[start : start + batch])
        rows = start + groups.rows
        timeouts_s[rows] = cadences.learn(groups, times_ms[rows], times_ms[rows], readings[rows])
    settled = readings > SETTLED_READINGS
    np.testing.assert_array_equal(timeouts_s[settled], expected[settled])
