"""The packed layout against plain loops over each stream."""

import numpy as np
import pytest

from okaff_core.engine.run import Run


@pytest.fixture(params=[[1], [300], [5, 5, 5], [9, 8, 2, 2, 1], [30] * 40 + [7] * 60], ids=len)
def run(request):
    return Run(np.array(request.param))


def rows_of(run):
    return [np.flatnonzero(run.stream == stream) for stream in range(len(run.lengths))]


def test_rows_hold_each_streams_steps_in_order(run):
    for rows, length, last in zip(rows_of(run), run.lengths, run.last, strict=True):
        assert (run.step[rows].tolist(), rows[-1]) == (list(range(length)), last)


@pytest.mark.parametrize("shape", [(), (3,)])
def test_sums_and_recurrences_round_as_a_plain_loop_does(run, shape):
    rng = np.random.default_rng(0)
    initial = rng.normal(size=(len(run.lengths), *shape))
    kept, added = rng.normal(size=(2, len(run.step), *shape))
    totals = initial.copy()
    run.fold(np.add, totals, added)
    decayed = run.decay(initial, kept, added)
    before = run.shift(initial, decayed, np.empty_like(decayed))
    for stream, rows in enumerate(rows_of(run)):
        total = result = initial[stream]
        for row in rows:
            assert np.array_equal(before[row], result)
            total, result = total + added[row], kept[row] * result + added[row]
            assert np.array_equal(decayed[row], result)
        assert np.array_equal(totals[stream], total)


@pytest.mark.parametrize("dim", [1, 60])
def test_going_along_time_gives_what_a_plain_loop_does(run, dim):
    rng = np.random.default_rng(2)
    initial = np.float32(rng.integers(5_000, size=(len(run.lengths), dim)) / 1_024)
    terms = np.float32(rng.integers(-3_000, 3_000, size=(len(run.step), dim)) / 1_024)
    values = np.where(terms > 0, np.nan, rng.normal(size=terms.shape))
    thirds, totals, latest = terms / 3, initial.copy(), np.float64(initial)
    found = (
        run.before(np.add, totals, thirds),
        run.previous(latest, values),
        run.reflect(initial, terms.copy()),
        run.streaks(initial.round(), terms > 0, terms > -2),
    )
    for stream, rows in enumerate(rows_of(run)):
        total = held = reflected = initial[stream]
        streak = total.round()
        for row in rows:
            reflected = np.maximum(reflected + terms[row], 0)
            streak = (streak + (terms[row] > 0)) * (terms[row] > -2)
            assert np.array_equal([each[row] for each in found], [total, held, reflected, streak])
            total, held = total + thirds[row], np.where(terms[row] > 0, held, values[row])
        assert np.array_equal([totals[stream], latest[stream]], [total, held])


def test_reaching_is_the_earliest_step_at_any_limit(run):
    rng = np.random.default_rng(1)
    values = rng.integers(40, size=(len(run.step), 2, 2))
    limits = rng.integers(37, 42, size=(len(run.lengths), 2, 2))
    expected = [
        [*(values[rows] >= limit).any(axis=(1, 2)), True].index(True)
        for rows, limit in zip(rows_of(run), limits, strict=True)
    ]
    assert run.reaching(values, limits).tolist() == expected
