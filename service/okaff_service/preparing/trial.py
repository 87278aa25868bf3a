"""Whether a channel that has only risen so far is a counter.

A gauge can rise for hours too. What marks a counter is that its rate is irregular, and that the
irregularity adds up. A smooth gauge's rate seldom turns, and a noisy gauge's errors cancel.
"""

import re
from math import copysign, isnan

from okaff_service.preparing.cells import Cell

# The evidence is weighed after so many rises, and no more after the last.
LOOKS = (32, 64, 128, 256)
_RISES_IF_NAMED = 12
# Independent noise turns at two rises in three, and a historian's straight lines at few.
_LEAST_TURNS = 0.25
# Less than this share of a step is rounding, which coarsens as a number gains digits.
_LEAST_WOBBLE = 1e-3
# The lead's mean square is then about twice that of the steps' errors if they add up, and about
# half of it if they cancel.
_LEAD_KEPT = 0.8
_LEAST_LEAD = 1.0
_RATE_MEMORY = 32
_FLOAT32, _FLOAT64 = 2.0**-23, 2.0**-48

_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_COUNTED = frozenset(
    {"total", "count", "counter", "cumulative", "energy", "wh", "kwh", "mwh"}
    | {"octets", "packets", "pulses", "odometer", "uptime"}
)


def rises_needed(name: str) -> int:
    """A name such as `energy_total` stands in for the evidence. 0 if it says nothing."""
    words = _WORDS.findall(name.removesuffix(".value").rpartition(".")[2])
    return 0 if _COUNTED.isdisjoint(map(str.lower, words)) else _RISES_IF_NAMED


def weigh(cell: Cell, value: float, step: float, at: float, pace: float) -> bool:
    """Take a rise, where `at` and `pace` are times or counts. Returns whether that proves it."""
    span, cell.rose_at = at - cell.rose_at, at
    cell.steps += 1
    cell.even_steps += step == cell.step and step.is_integer() and span < 2 * pace
    if span > 0:
        if not isnan(cell.span):
            _note_turn(cell, value, step, span, pace)
            _note_lead(cell, step, span)
        else:
            cell.mean_rate = step / span
        cell.step, cell.span = step, span
    if cell.steps == cell.needed:
        return True
    if cell.steps not in LOOKS:
        return False
    turns = cell.turns >= _LEAST_TURNS * cell.steps
    adds_up = cell.lead_squares > _LEAST_LEAD * cell.step_squares
    # No gauge goes up by the same whole number at so many readings, but a count of seconds does.
    return (turns and adds_up) or cell.even_steps >= 0.95 * LOOKS[-1]


def _note_turn(cell: Cell, value: float, step: float, span: float, pace: float) -> None:
    """Count it if the rate has moved the other way, by more than rounding explains."""
    for gap in (step, abs(step - cell.step)):
        if gap > _FLOAT64 * abs(value):
            cell.quantum = min(cell.quantum, gap)
    ratio = span / cell.span
    error = step - cell.step * ratio
    # A tick is seen at the next reading, by when the true value is at most this far past it.
    rounding = min(cell.quantum, pace * max(step / span, cell.step / cell.span))
    # Many values have been rounded twice: to single precision, and to decimals.
    slack = 1.5 + 2 * min(_FLOAT32 * abs(value) / cell.quantum, 1)
    if abs(error) > max(slack * rounding * max(ratio, 1), _LEAST_WOBBLE * step):
        cell.turns += error * cell.way < 0
        cell.way = copysign(1, error)


def _note_lead(cell: Cell, step: float, span: float) -> None:
    error = step - cell.mean_rate * span
    cell.lead = _LEAD_KEPT * cell.lead + error
    cell.lead_squares += cell.lead * cell.lead
    cell.step_squares += error * error
    memory = min(cell.steps - 2, _RATE_MEMORY)
    cell.mean_span += (span - cell.mean_span) / max(memory, 1)
    cell.mean_rate += error / (span + memory * cell.mean_span)
