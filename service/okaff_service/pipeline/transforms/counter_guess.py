"""Whether a channel that has only risen so far is a counter.

A gauge can rise for hours too. What marks a counter is that its rate is irregular, and that the
irregularities add up. A smooth gauge's rate seldom changes direction, and a noisy gauge's errors
cancel.

A *stride* is a rise, or several small ones together. Its error is its size less what the mean rate
predicts, and the *lead* is a decaying sum of those errors: lead = 0.8 * lead + error.
"""

from math import copysign, isnan

from okaff_service.ingest.roles import words_of
from okaff_service.pipeline.transforms.cells import Cell

_LEAST_STRIDE = 5
"""Events counted one by one vary no more than rounding does, so this many make a stride."""

MOST_STRIDES = 256
"""A channel that has shown nothing after so many strides stays a level, unless it is reset."""

_RISES_IF_NAMED = 12
"""So many rises are enough for a channel whose name says that it counts."""

_LEAST_TURNS = 0.25
"""The rate must change direction at this share of the strides. Independent noise does at two in
three, and the straight lines that a historian interpolates at few."""

_LEAST_IRREGULARITY = 1e-3
"""An error below this share of a stride is rounding, which coarsens as a number gains digits."""

_LEAD_KEPT = 0.8
"""With this decay, the lead's mean square is about twice that of the errors if they add up, and
about half of it if they cancel."""

_LEAST_LEADS: dict[float, float] = {32: 1.4, 48: 1.3, 64: 1.1, 128: 1.0, MOST_STRIDES: 1.0}
"""After so many strides, that ratio must exceed this. It is stricter while the strides are few."""

_STRIDES_FOR_A_MEAN = 10
"""The lead is summed only after so many, or the mean rate's own error would pass for one."""

_RATE_MEMORY = 32
"""The mean rate is that of about so many of the latest strides."""

_FLOAT32, _FLOAT64 = 2.0**-23, 2.0**-48  # relative rounding errors, the second with a margin

_COUNTED = frozenset(
    {"total", "count", "counter", "cumulative", "energy", "wh", "kwh", "mwh"}
    | {"octets", "packets", "pulses", "odometer", "uptime"}
)


def rises_needed(name: str) -> int:
    """A name such as `energy_total` stands in for the evidence. 0 if it says nothing."""
    words = words_of(name.removesuffix(".value").rpartition(".")[2])
    return 0 if _COUNTED.isdisjoint(words) else _RISES_IF_NAMED


def proves_counter(cell: Cell, value: float, step: float, at: float, interval: float) -> bool:
    """Take in a rise. `at` and `interval` are both times, or both counts of readings."""
    cell.steps += 1
    for gap in (step, abs(step - cell.last_step)):
        if gap > _FLOAT64 * abs(value):
            cell.quantum = min(cell.quantum, gap)
    is_even = step == cell.last_step and step.is_integer() and at - cell.last_at < 1.5 * interval
    cell.last_step, cell.last_at, cell.even_steps = step, at, cell.even_steps + is_even
    # No gauge goes up by the same whole number at so many readings, but a count of seconds does.
    is_clock = cell.steps == MOST_STRIDES and cell.even_steps >= 0.95 * cell.steps
    if cell.steps == cell.needed or is_clock:
        return True
    span, cell.gathered = at - cell.rose_at, cell.gathered + step
    if step.is_integer() and cell.gathered < _LEAST_STRIDE and span < 2 * _LEAST_STRIDE * interval:
        return False
    step, cell.gathered, cell.rose_at = cell.gathered, 0, at
    cell.strides += 1
    if span > 0:
        if not isnan(cell.span):
            _note_turn(cell, value, step, span, interval)
            _note_lead(cell, step, span)
        else:
            cell.mean_rate = step / span
        cell.step, cell.span = step, span
    return (
        cell.strides in _LEAST_LEADS
        and cell.turns >= _LEAST_TURNS * cell.strides
        and cell.lead_squares > _LEAST_LEADS[cell.strides] * cell.step_squares
    )


def _note_turn(cell: Cell, value: float, step: float, span: float, interval: float) -> None:
    """Count it if the rate has moved the other way, by more than rounding explains."""
    ratio = span / cell.span
    error = step - cell.step * ratio
    # A tick is seen at the next reading, by when the true value is at most this far past it.
    rounding = min(cell.quantum, interval * max(step / span, cell.step / cell.span))
    # Many values have been rounded twice: to single precision, and to decimals.
    slack = 1.5 + 2 * min(_FLOAT32 * abs(value) / cell.quantum, 1)
    if abs(error) > max(slack * rounding * max(ratio, 1), _LEAST_IRREGULARITY * step):
        cell.turns += error * cell.way < 0
        cell.way = copysign(1, error)


def _note_lead(cell: Cell, step: float, span: float) -> None:
    error = step - cell.mean_rate * span
    if cell.strides > _STRIDES_FOR_A_MEAN:
        cell.lead = _LEAD_KEPT * cell.lead + error
        cell.lead_squares += cell.lead * cell.lead
        cell.step_squares += error * error
    memory = min(cell.strides - 2, _RATE_MEMORY)
    cell.mean_span += (span - cell.mean_span) / max(memory, 1)
    cell.mean_rate += error / (span + memory * cell.mean_span)
