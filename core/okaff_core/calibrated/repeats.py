"""The test for a stuck sensor: a run of equal values far longer than the channel's usual ones."""

import numpy as np

from okaff_core.arrays import Flags, Floats
from okaff_core.calibrated.forecast import sample_size
from okaff_core.run import Run
from okaff_core.table import Field, Rows

SHORTEST_STUCK_RUN = 16
MOVING = ("previous", "repeats", "past_repeats", "past_runs", "longest_run")
SETTINGS = ("repeat_limit",)


def repeat_fields(dim: int) -> dict[str, Field]:
    each = Field((dim,), np.float32)
    return {
        "previous": Field((dim,), initial=np.nan),
        # The current run's repeats; then, of the finished runs: all repeats, how many runs had
        # any, and the most in one.
        "repeats": each,
        "past_repeats": each,
        "past_runs": each,
        "longest_run": each,
        "repeat_limit": Field((dim,), np.float32, np.inf),
    }


def count_repeats(state: Rows, run: Run, values: Floats) -> Floats:
    """The repeats so far at each row. An absent value neither repeats nor ends a run of them."""
    absent = np.isnan(values)
    held = _held(state["previous"], run, values, absent) if absent.any() else values
    same = values == run.shift(state["previous"], held, np.empty_like(values))
    going_on = same | absent
    state["previous"] = run.latest(held)
    if not (going_on.any() or state["repeats"].any()):
        return np.zeros((len(values), 1), np.float32)

    counts = run.decay(state["repeats"], going_on.astype(np.float32), same.astype(np.float32))
    finished = run.shift(state["repeats"], counts, np.empty_like(counts)) * ~going_on
    if finished.any():
        run.fold(np.add, state["past_repeats"], finished)
        run.fold(np.add, state["past_runs"], np.sign(finished))
        run.fold(np.maximum, state["longest_run"], finished)
    state["repeats"] = run.latest(counts)
    return counts


def _held(previous: Floats, run: Run, values: Floats, absent: Flags) -> Floats:
    """At each row, the latest value that was present."""
    held = np.empty_like(values)
    for streams, steps, _, _ in run.stretches:
        previous = previous[streams]
        for rows in steps:
            previous = held[rows] = np.where(absent[rows], previous, values[rows])
    return held


def fit_repeats(state: Rows, window: Floats, kept: Flags) -> None:
    """Start afresh, but for the `kept` channels. A window's unfinished run counts as ordinary."""
    fresh = {name: np.zeros_like(state[name]) for name in MOVING}
    fresh["previous"][:] = np.nan
    count_repeats(fresh, *Run.of_window(window))
    fresh["past_repeats"] += fresh["repeats"]
    # A coarse sensor keeps its record through a change: its long rests are rare but ordinary.
    record = np.where(5 * fresh["past_repeats"] > len(window), state["longest_run"], 0)
    fresh["longest_run"] = np.maximum(np.maximum(fresh["longest_run"], fresh["repeats"]), record)
    for name in MOVING:
        state[name] = (
            fresh[name] if name in MOVING[:2] else np.where(kept, state[name], fresh[name])
        )


def end_runs(state: Rows) -> None:
    """After an alarm, so that a run is reported once."""
    np.maximum(
        state["longest_run"], state["repeats"] * (tie_share(state) > 0.5), out=state["longest_run"]
    )
    state["repeats"][:] = 0


def fade(state: Rows, kept: Floats) -> None:
    state["past_repeats"] *= kept
    state["past_runs"] *= kept
    # A record is rare by nature, so it is kept far longer.
    state["longest_run"] *= 1 - (1 - kept) / 100


def tie_share(state: Rows) -> Floats:
    """The share of each channel's readings that repeat the one before."""
    share: Floats = state["past_repeats"] / np.maximum(sample_size(state), 1)
    return np.where(state["noise"] > 0, share.clip(0, 1), 1)


def is_suspect(state: Rows) -> Flags:
    """Whether each channel's current run is long enough to explain another test's alarm."""
    flags: Flags = state["repeats"] >= 0.3 * state["repeat_limit"]
    return flags


def set_repeat_limit(state: Rows, base_limit: float) -> None:
    """The length that a run passes only by rare chance, if runs end as often as past ones did."""
    # Where ties are rare, that alone says that runs end quickly.
    runs = state["past_runs"] + 0.3 + 4 * (1 - tie_share(state)) ** 4
    chance = state["past_repeats"] * np.expm1(base_limit / runs)
    limit = np.maximum(np.maximum(chance, 2 * state["longest_run"]), SHORTEST_STUCK_RUN)
    state["repeat_limit"] = np.where(state["noise"] > 0, limit.clip(0, 1e30), np.inf)
