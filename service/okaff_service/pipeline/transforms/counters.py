"""The rates of counters, and the levels of channels that may yet turn out to be counters."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.channel_roles import LEVEL, PER_HOUR, PER_READING, PERIOD_TOTAL
from okaff_service.pipeline.transforms.cells import (
    FINAL_LEVEL,
    NAMED_COUNTER,
    TOTAL_AT_RESET,
    UNDECIDED,
    Cell,
    is_resting,
    numbers_of,
)
from okaff_service.pipeline.transforms.counter_rule import (
    FIRST_INTERVALS,
    LEAST_INTERVAL_MS,
    CounterClassifier,
)
from okaff_service.pipeline.transforms.series import ChannelReadings, earlier

_MOST_LATE = 16
"""After so many late readings in a row, it is the clock that has been set back."""

_ENTRIES_A_PIECE = 64
"""Readings are classified so many at a time, since the first few settle most channels."""

_TOTAL_TOLERANCE = 0.1
"""A period's total may exceed the counter's last reading by this share, for it also holds what was
counted between that reading and the reset."""

# By a value's binary exponent, the power of ten that keeps 13 digits of it, and all whole ones.
_SCALES = np.array([float(10 ** max(14 - len(str(2**exponent)), 0)) for exponent in range(48)])


@dataclass(frozen=True)
class _Moves:
    """Each entry beside the last before it that was neither late nor a copy."""

    fresh: Flags  # it is neither, nor a head
    before: Floats
    values: Floats
    times_ms: Floats
    intervals_ms: Floats
    readings: Floats  # the channel's counts so far
    rises: Floats


def rates(series: ChannelReadings, times_ms: Floats) -> tuple[Floats, list[tuple[int, int]]]:
    """What the detector is given of each entry, and the entries at which a role changes to what."""
    values, times_ms = series.values, times_ms[series.rows]
    times_ms[series.heads] = series["time_ms"]
    # Until a channel first moves, only its value is kept, so that a constant costs nothing.
    repeats = values == earlier(values)
    first_moves = series.latest(~repeats & ~np.isnan(earlier(values)))
    resting = is_resting(series.cells)[series.owners] & (first_moves == series.heads[series.owners])
    times_ms[resting] = np.nan
    fresh = _fresh(series, times_ms) & ~(resting & repeats)
    latest = series.latest(fresh)
    previous = earlier(latest)
    before, intervals_ms = values[previous], times_ms - times_ms[previous]
    rose, fell = fresh & (values > before), fresh & (values < before)
    unsure = (series["readings"] <= FIRST_INTERVALS) | (series["pause"] > 0) | series.has(fell)
    unsure |= series.has(rose) & ((series["status"] == UNDECIDED) | ~np.isnan(series["peak"]))
    unmoved = (series["status"] == UNDECIDED) & (series["rises"] == 0) & (series["fell_after"] < 0)
    counts = series.count_on("readings", fresh), series.count_on("rises", rose)
    moves = _Moves(fresh, before, values, times_ms, intervals_ms, *counts)

    roles = series["role"][series.owners]
    classifier = _classify(series, np.flatnonzero(unsure), moves)
    if classifier.resets and unmoved.any():
        _find_totals(series, classifier, moves, (rose | fell) & unmoved[series.owners])
    for entry, role in classifier.roles:
        roles[entry : series.lasts[series.owners[entry]] + 1] = role
    given = np.where(roles == LEVEL, values, _rates(moves, roles))
    # A counter by the settings has no unit until its interval is known.
    given[(roles == LEVEL) & (series["status"] == NAMED_COUNTER)[series.owners]] = np.nan
    given[classifier.blanks], given[series.heads] = np.nan, series["given"]

    # A copy must stay one, and a late reading must keep a value, for the detector to count them.
    given, newest = given[latest], latest[series.lasts]
    series["value"][:], series["time_ms"][:] = values[newest], times_ms[newest]
    series["given"][:] = given[series.lasts]
    return np.where((roles == LEVEL) & ~np.isnan(given), values, given), classifier.roles


def _rates(moves: _Moves, roles: Floats) -> Floats:
    """NaN at a reset or a wrap, since what was counted across it is not known."""
    # Equal steps must give equal rates, or the detector would learn the subtraction's error.
    scales = _SCALES[np.clip(np.frexp(moves.values)[1], 0, len(_SCALES) - 1)]
    steps = moves.values - moves.before
    np.copyto(steps, np.rint(steps * scales) / scales, where=steps * scales > 1)
    units_ms = np.where(roles == PER_HOUR, 3_600_000.0, 1_000.0)
    timed = np.where(moves.intervals_ms > LEAST_INTERVAL_MS, units_ms / moves.intervals_ms, np.nan)
    rates = steps * np.where(roles == PER_READING, 1.0, timed)
    return np.where((rates >= 0) & (rates < np.inf) & (roles != PERIOD_TOTAL), rates, np.nan)


def _fresh(series: ChannelReadings, times_ms: Floats) -> Flags:
    values, before_ms = series.values, earlier(times_ms)
    fresh: Flags = (times_ms != before_ms) | (values != earlier(values))
    backward = times_ms < before_ms
    fresh[series.heads] = backward[series.heads] = False
    for channel in np.flatnonzero(series.has(backward) | (series["late_run"] > 0)).tolist():
        span, head = series.span(channel), series.heads[channel]
        newest, run, flags = (times_ms[head], values[head]), series["late_run"][channel], []
        for reading in zip(times_ms[span].tolist(), values[span].tolist(), strict=True):
            # If the count is higher, it was the time before that was wrong.
            is_late = reading[0] < newest[0] and reading[1] <= newest[1] and run < _MOST_LATE
            flags.append(not is_late and not (reading[0] == newest[0] and reading[1] == newest[1]))
            newest, run = (reading, 0) if flags[-1] else (newest, run + is_late)
        fresh[span], series["late_run"][channel] = flags, run
    return fresh


def _find_totals(
    series: ChannelReadings, classifier: CounterClassifier, moves: _Moves, candidates: Flags
) -> None:
    """Find channels such as "yesterday", whose first move is to what a counter was reset from."""
    entries = np.flatnonzero(candidates)
    firsts = entries[np.diff(series.owners[entries], prepend=-1) != 0]
    resets = defaultdict(list)
    for reset in classifier.resets:
        resets[series.rows[reset]].append(reset)
    totals: set[int] = set()
    for entry in firsts[np.argsort(series.rows[firsts], kind="stable")].tolist():
        own = series.owners[entry]
        others = [r for r in resets[series.rows[entry]] if series.owners[r] not in (own, *totals)]
        if np.isclose(moves.values[entry], moves.before[others], _TOTAL_TOLERANCE, 0).any():
            totals.add(own)
            classifier.roles = [each for each in classifier.roles if series.owners[each[0]] != own]
            classifier.roles.append((entry, PERIOD_TOTAL))
            series["status"][own] = TOTAL_AT_RESET


def _classify(series: ChannelReadings, channels: Ints, moves: _Moves) -> CounterClassifier:
    classifier = CounterClassifier(Cell())
    if not len(channels):
        return classifier
    wanted = np.zeros(len(series.cells), np.bool_)
    wanted[channels] = True
    entries = np.flatnonzero(moves.fresh & wanted[series.owners])
    columns = moves.before, moves.values, moves.times_ms, moves.intervals_ms
    table = np.column_stack([c[entries] for c in (*columns, moves.readings, moves.rises)])
    ends = np.searchsorted(entries, series.lasts[channels], "right").tolist()
    cells, start = [], 0
    for numbers, end in zip(series.cells[channels].tolist(), ends, strict=True):
        cell = classifier.cell = Cell(*numbers)
        for first in range(start, end, _ENTRIES_A_PIECE):
            piece = slice(first, min(first + _ENTRIES_A_PIECE, end))
            for entry, move in zip(entries[piece].tolist(), table[piece].tolist(), strict=True):
                if cell.status == FINAL_LEVEL:
                    break
                classifier.take(entry, *move)
            if cell.status == FINAL_LEVEL:
                break
        cells.append(numbers_of(cell))
        start = end
    series.cells[channels] = cells
    return classifier
