"""Decide, reading by reading, whether a channel is a counter, and where it was reset."""

from collections.abc import Iterable
from math import isnan, nan

from okaff_service.channel_roles import LEVEL, PER_HOUR, PER_READING, PER_SECOND, PERIOD_TOTAL
from okaff_service.pipeline.transforms.cells import (
    FINAL_LEVEL,
    GUESSED_COUNTER,
    NAMED_COUNTER,
    RISING,
    TOTAL_AT_RESET,
    UNDECIDED,
    Cell,
)
from okaff_service.pipeline.transforms.counter_guess import MOST_STRIDES, proves_counter

# The verdicts on a value. The detector gets its rate or level, nothing, or what it got last time.
USABLE, BLANK, STALE = range(3)

LEAST_INTERVAL_MS = 2.0
"""Readings closer than this were sent in a burst, and their times say nothing of a rate."""

FIRST_INTERVALS = 8
"""So many of a channel's first intervals decide the unit of its rate."""

_HOURLY_FROM_MS = 45_000.0
"""A counter that is read this seldom has its rate per hour, and a quicker one per second."""

_RISES_A_RESET = 8
"""An undecided channel's fall to half or less is a reset only so many rises after the last fall."""

_RISES_FOR_PROOF = 16
"""A reset after so many rises proves a counter, provided that the channel counts on from it."""

_RISES_TO_COUNT_ON = 3
"""It has counted on once it has risen so often since the reset."""

_PAUSE = 8
"""Until then the detector is given nothing of it, for so many readings at most."""

_MOST_DOUBT = 3
"""A guessed counter becomes a level again after more falls than this that were no resets."""

_RISES_A_DOUBT = 8
"""So many rises cancel one such fall."""

_MOST_LATE = 16
"""A value that is both older and lower than the last is no fall. After so many of those in a row,
the count goes on from there. Only the detector's clock leaves readings out as late."""

_LONGEST_AWAITED_MS = 90_000.0
"""A channel that is read less often is not left out until it is proven, which would take more
than half an hour. It alarms as a level, and its episode goes on as a rate."""

_TOTAL_TOLERANCE = 0.1
"""A period's total may exceed the counter's last reading by this share, for it also holds what was
counted between that reading and the reset."""


def take_reading(entries: Iterable[tuple[int, Cell, float, float]]) -> list[list[float]]:
    """Take one reading, as its row, a cell, a value and a time for each of some channels.

    Returns for each the value and time to measure a rate from, its role now, and a verdict.
    """
    results, first_moves, reset_from = [], [], []
    for _, cell, value, time_ms in entries:
        before, before_ms = cell.value, cell.time_ms
        is_unmoved = cell.status == UNDECIDED and not cell.rises and cell.fell_after < 0
        verdict = _take(cell, value, time_ms)
        results.append([before, before_ms, cell.role, verdict])
        if is_unmoved and abs(cell.value - before) > 0:
            first_moves.append((cell, results[-1]))
        is_counting = cell.status != FINAL_LEVEL and cell.rises >= _RISES_A_RESET
        if is_counting and _is_reset(before, cell.value):
            reset_from.append(before)
    # A channel such as "yesterday" first moves when a counter is reset, to what that had reached.
    for cell, result in first_moves:
        if any(abs(cell.value - total) <= _TOTAL_TOLERANCE * total for total in reset_from):
            cell.status = TOTAL_AT_RESET
            cell.role = result[2] = PERIOD_TOTAL
    return results


def _take(cell: Cell, value: float, time_ms: float) -> int:
    before, interval_ms = cell.value, time_ms - cell.time_ms
    if cell.status in (FINAL_LEVEL, TOTAL_AT_RESET):
        return USABLE
    # Until a channel first moves, only its value is kept, so that a constant costs nothing.
    is_constant = cell.status == UNDECIDED and cell.readings <= 1
    if value == before and (is_constant or interval_ms == 0):
        return STALE
    # If the count is higher, it was the time before that was wrong.
    if interval_ms < 0 and value <= before and cell.late_run < _MOST_LATE:
        cell.late_run += 1
        return STALE
    if is_constant:
        cell.first = before
    cell.value, cell.time_ms = value, nan if is_constant and not cell.readings else time_ms
    cell.readings, cell.late_run = cell.readings + 1, 0
    if 1 < cell.readings <= FIRST_INTERVALS + 1:
        _learn_interval(cell, interval_ms)
    # A meter that reads 0 for a moment has not counted its whole total again.
    is_back = value > before and value >= cell.peak
    if value < before:
        _fall(cell, before, is_earlier=interval_ms < 0)
    elif value > before:
        _rise(cell, value - before, is_back)
        if _awaits_proof(cell) and not interval_ms > _LONGEST_AWAITED_MS:
            return BLANK
    if cell.pause:
        cell.pause -= 1
        return BLANK
    # A counter by the settings has no unit until its interval is known.
    is_blank = cell.status == NAMED_COUNTER if cell.role == LEVEL else is_back
    return BLANK if is_blank else USABLE


def _awaits_proof(cell: Cell) -> bool:
    """Whether a channel with a counter's name has risen at every reading since it stood at 0.

    It will be proven within a few more, and its alarm can then give a rate and not a total.
    """
    has_only_risen = cell.first == 0 and cell.rises == cell.readings - 1
    is_near = cell.needed > 0 and cell.rises <= FIRST_INTERVALS + cell.needed
    return cell.status == UNDECIDED and has_only_risen and is_near


def _learn_interval(cell: Cell, interval_ms: float) -> None:
    if interval_ms > LEAST_INTERVAL_MS:
        cell.interval_ms += interval_ms
    elif not interval_ms < 0:
        cell.untimed += 1
    if cell.readings <= FIRST_INTERVALS:
        return
    cell.interval_ms /= max(FIRST_INTERVALS - cell.untimed, 1)
    if 4 * cell.untimed > FIRST_INTERVALS:
        cell.rate_role = PER_READING
    else:
        cell.rate_role = PER_SECOND if cell.interval_ms < _HOURLY_FROM_MS else PER_HOUR
    if cell.status == NAMED_COUNTER:
        cell.role = cell.rate_role


def _is_reset(before: float, value: float) -> bool:
    return before > 0 and value <= before / 2


def _fall(cell: Cell, before: float, *, is_earlier: bool) -> None:
    run, is_reset = cell.rises - cell.fell_after, _is_reset(before, cell.value)
    cell.fell_after, cell.peak, cell.pause = cell.rises, before, 0
    cell.rose_at, cell.gathered = nan, 0
    if is_earlier:  # It was lower at an earlier time, as any counter is whose readings are resent.
        return
    if cell.status == GUESSED_COUNTER:
        cell.doubt = max(cell.doubt - run / _RISES_A_DOUBT, 0) + (not is_reset)
        if cell.doubt > _MOST_DOUBT:
            cell.status, cell.role = FINAL_LEVEL, LEVEL
    elif cell.status != NAMED_COUNTER:
        if not is_reset or run < _RISES_A_RESET:
            cell.status = FINAL_LEVEL
        elif min(run, cell.rises) >= _RISES_FOR_PROOF:
            cell.pause = _PAUSE


def _rise(cell: Cell, step: float, is_back: bool) -> None:
    cell.rises, cell.peak, is_proven = cell.rises + 1, nan, False
    if is_back:
        cell.pause = 0
    elif cell.pause:
        is_proven = cell.rises - cell.fell_after >= _RISES_TO_COUNT_ON
    elif cell.status == UNDECIDED and cell.rate_role != LEVEL:
        is_timed = cell.rate_role != PER_READING
        at, interval = (cell.time_ms, cell.interval_ms) if is_timed else (cell.readings, 1.0)
        is_proven = not isnan(at) and proves_counter(cell, cell.value, step, at, interval)
        if cell.strides >= MOST_STRIDES:
            cell.status = RISING
    if is_proven:
        cell.status, cell.role, cell.pause = GUESSED_COUNTER, cell.rate_role, 0
