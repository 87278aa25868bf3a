"""An opening that waits for a live reading, or until its episode has lasted `min_duration_s`."""

from math import copysign
from typing import TypedDict

import numpy as np

from okaff_core import Alarm
from okaff_core.arrays import Flags, Floats
from okaff_service.pipeline.alerts.episodes import EpisodeNote

_SPREADS_AWAY = 3


class Waiting(TypedDict):
    event: str  # as JSON
    due_ms: float | None
    # For each channel: its name, a level, and +1 or -1 for the side of it that is away.
    edges: list[list[str | float]]


def due_ms(note: EpisodeNote, min_duration_s: float) -> float | None:
    began_ms = note["change_time"]
    return began_ms + min_duration_s * 1e3 if min_duration_s and began_ms is not None else None


def edges_of(alarm: Alarm, names: tuple[str, ...], note: EpisodeNote) -> list[list[str | float]]:
    """A recovery is believed late. One reading can show it sooner, but only of a plain level."""
    edges: list[list[str | float]] = []
    for change in alarm.channels:
        name, before = names[change.index], change.before
        if not change.kind.startswith("level") or name in note["patterned"]:
            return []
        shift = change.after.level - before.level
        margin = min(abs(shift) / 2, _SPREADS_AWAY * before.spread)
        edges.append([name, before.level + copysign(margin, shift), copysign(1, shift)])
    return edges


def ripe(waiting: Waiting, names: tuple[str, ...], times_ms: Floats, values: Floats) -> Flags:
    """The readings that come late enough, and still look away."""
    away = np.full(len(times_ms), not waiting["edges"])
    for name, level, side in waiting["edges"]:
        if name in names:
            away |= (values[:, names.index(name)] - float(level)) * float(side) > 0
    if waiting["due_ms"] is not None:
        away &= ~(times_ms < waiting["due_ms"])
    return away
