"""A ring buffer of each stream's latest readings, used to learn and to date a change."""

import math

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.engine.run import Run
from okaff_core.state.table import Field, Table, put_rows

LEAST_LENGTH = 96
"""The ring holds at least this many readings, within which a change is dated exactly."""
_BLANKS_WRAP = 2**16
"""`recent_blanks` wraps round at this count. Only differences between its entries are used."""


def history_fields(dim: int, burn_in: int) -> dict[str, Field]:
    length = max(LEAST_LENGTH, burn_in)
    return {
        "count": Field(dtype=np.int64),
        # Readings that are left out, such as those with no value, are counted but not recorded.
        "recorded": Field(dtype=np.int64),
        "last_time": Field(initial=math.nan),
        "recent_values": Field((length, dim), initial=math.nan, channel_axis=1),
        "recent_times": Field((length,), initial=math.nan),
        # How many readings had been left out before each one, which gives back its index.
        "recent_blanks": Field((length,), np.uint16),
    }


class History:
    """Reads and writes the rings. An absent value is NaN."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.length = table.fields["recent_times"].shape[0]

    def record(self, slots: Ints, run: Run, values: Floats, times: Floats, indexes: Ints) -> None:
        """Append a run's `values` (rows, dim), with their `times` and `indexes` (rows,)."""
        table = self._table
        recorded = table["recorded"][slots]
        table["recorded"][slots] = recorded + run.lengths
        table["count"][slots] = run.latest(indexes) + 1
        stream, step = run.stream, run.step
        if run.lengths[0] > self.length:
            kept = (run.per_row(run.lengths) - step <= self.length).nonzero()[0]
            stream, step = stream[kept], step[kept]
            values, times, indexes = values[kept], times[kept], indexes[kept]
        numbers = recorded[stream] + step
        # This is slot * length + number % length, without NumPy's slow remainder.
        places = numbers + (slots[stream] - numbers // self.length) * self.length
        put_rows(table["recent_values"].reshape(-1, values.shape[1]), places, values)
        table["recent_times"].reshape(-1)[places] = times
        table["recent_blanks"].reshape(-1)[places] = (indexes - numbers).astype(np.uint16)

    def latest(self, slots: Ints, steps: int) -> Floats:
        """The last `steps` recorded readings, oldest first, as (steps, streams, dim)."""
        return np.ascontiguousarray(self._table["recent_values"][slots, self._places(slots, steps)])

    def by_channel(self, slots: Ints, steps: int) -> Floats:
        """The same as (streams, dim, steps)."""
        return np.ascontiguousarray(self.latest(slots, steps).transpose(1, 2, 0))

    def times(self, slots: Ints, steps: int) -> Floats:
        """The times of the last `steps` recorded readings, as (streams, steps)."""
        times: Floats = self._table["recent_times"][slots[:, None], self._places(slots, steps).T]
        return times

    def indexes(self, slots: Ints) -> Ints:
        """The index of each reading in the ring, oldest first, as (streams, length)."""
        table, latest = self._table, self._table["count"][slots, None] - 1
        numbers = table["recorded"][slots, None] + np.arange(-self.length, 0)
        blanks = table["recent_blanks"][slots[:, None], numbers % self.length]
        lag = latest - numbers[:, -1:]
        indexes: Ints = numbers + lag - (lag - blanks) % _BLANKS_WRAP
        return indexes

    def unbroken(self, slot: int) -> tuple[Floats, Floats]:
        """Times and values of the readings in the ring since the last that was left out."""
        table, recorded = self._table, int(self._table["recorded"][slot])
        places = np.arange(max(recorded - self.length, 0), recorded) % self.length
        blanks = (int(table["count"][slot]) - recorded) % _BLANKS_WRAP
        places = places[table["recent_blanks"][slot, places] == blanks]
        return table["recent_times"][slot, places], table["recent_values"][slot, places]

    def index_and_time(self, slot: int, back: int) -> tuple[int, float | None]:
        """The index and time of the reading `back` places before the one just recorded.

        Beyond the ring they are estimates, from the mean interval of the readings in it.
        """
        table = self._table
        last = int(table["recorded"][slot]) - 1
        back = min(back, last)
        held = min(back, self.length - 1)
        newest, place = last % self.length, (last - held) % self.length
        blanks, times = table["recent_blanks"][slot], table["recent_times"][slot]
        between = (int(blanks[newest]) - int(blanks[place])) % _BLANKS_WRAP
        time = float(times[place])
        if back > held:
            time -= max(float(times[newest]) - time, 0) * (back - held) / held
        index = int(table["count"][slot]) - 1 - back - between
        return index, time if math.isfinite(time) else None

    def _places(self, slots: Ints, steps: int) -> Ints:
        places: Ints = (
            self._table["recorded"][slots] + np.arange(-steps, 0)[:, None]
        ) % self.length
        return places
