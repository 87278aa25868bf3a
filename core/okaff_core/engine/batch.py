"""Checks a caller's batch before any state is touched, and sorts it by stream."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from okaff_core.arrays import Flags, Floats, Ints, clipped, some
from okaff_core.engine.grouping import Grouping

LARGEST_VALUE = 1e140
"""Values are clipped to this, far beyond any measurement, so that sums of squares stay finite."""


@dataclass(frozen=True)
class SortedBatch:
    """Readings stream by stream, each stream's in arrival order."""

    slots: Ints
    """Each stream's slot, in rising order. Its readings lie from its start up to its end."""
    starts: Ints
    ends: Ints
    values: Floats
    times: Floats
    rows: Ints
    """Each reading's place in the caller's batch."""
    indexes: Ints
    """Each reading's number in its stream."""

    @classmethod
    def by_stream(
        cls, row_slots: Ints, values: Floats, times: Floats, counts: Ints
    ) -> "SortedBatch":
        """`counts` holds the readings so far of every slot."""
        if not some(row_slots != row_slots[0]):
            rows, slots = np.arange(len(row_slots)), row_slots[:1]
            return cls(slots, rows[:1], rows[-1:] + 1, values, times, rows, counts[slots] + rows)
        groups = Grouping(row_slots)
        slots, rows = groups.group_slots, groups.rows
        indexes = groups.each(counts[slots] - groups.starts) + np.arange(len(rows))
        values = values.take(rows, axis=0)
        return cls(slots, groups.starts, groups.ends, values, times[rows], rows, indexes)

    def only(self, kept: Flags) -> "SortedBatch":
        """The `kept` readings, and the streams that have any."""
        before = np.concatenate([[0], kept.cumsum()])
        starts, ends = before[self.starts], before[self.ends]
        streams = starts < ends
        return SortedBatch(
            self.slots[streams],
            starts[streams],
            ends[streams],
            self.values[kept],
            self.times[kept],
            self.rows[kept],
            self.indexes[kept],
        )


def checked_values(values: ArrayLike, present: ArrayLike | None, dim: int) -> Floats:
    """The readings as a new (n, dim) array in which NaN marks the absent values."""
    readings = _as_rows(values, dim)
    if present is None:
        mask = None
        bad = ~np.isfinite(readings)
    else:
        mask = np.asarray(present, dtype=bool)
        if dim == 1 and mask.ndim == 1:
            mask = mask[:, None]
        if mask.shape != readings.shape:
            raise ValueError(f"present has shape {mask.shape}, the readings {readings.shape}")
        bad = mask & ~np.isfinite(readings)
    if some(bad):
        row, channel = np.argwhere(bad)[0]
        raise ValueError(
            f"row {row}, channel {channel} is {readings[row, channel]}; "
            "values must be finite, or marked absent with `present`"
        )
    readings = clipped(readings, -LARGEST_VALUE, LARGEST_VALUE)
    return readings if mask is None else np.where(mask, readings, np.nan)


def checked_times(times: ArrayLike | None, rows: int) -> Floats:
    """One time a row; NaN where there is none."""
    if times is None:
        return np.full(rows, np.nan)
    try:
        stamps = np.asarray(times, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"times must be numbers: {error}") from None
    if stamps.shape != (rows,):
        raise ValueError(f"times has shape {stamps.shape}, but there are {rows} rows")
    if np.isinf(stamps).any():
        raise ValueError(f"row {np.isinf(stamps).argmax()} has an infinite time")
    return stamps.clip(-LARGEST_VALUE, LARGEST_VALUE)


def _as_rows(values: ArrayLike, dim: int) -> Floats:
    try:
        readings = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(_first_bad_row(values, dim) or f"bad readings: {error}") from None
    if readings.ndim == 1 and (dim == 1 or readings.size == 0):
        return readings.reshape(-1, dim)
    if readings.ndim != 2:
        raise ValueError(f"readings must have shape (rows, {dim}), not {readings.shape}")
    if readings.shape[1] != dim:
        raise ValueError(f"row 0 has {readings.shape[1]} channels, not {dim}")
    return readings


def _first_bad_row(values: object, dim: int) -> str | None:
    for row, reading in enumerate(values if isinstance(values, list | tuple | np.ndarray) else ()):
        try:
            channels = np.asarray(reading, dtype=np.float64).size
        except (TypeError, ValueError, OverflowError) as error:
            return f"row {row} is not made of numbers: {error}"
        if channels != dim:
            return f"row {row} has {channels} channels, not {dim}"
    return None
