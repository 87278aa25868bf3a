"""A ring of each stream's latest readings, to learn from and to date a change in."""

import math

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_core.run import Run
from okaff_core.table import Field, Table, put_rows

LEAST_LENGTH = 96
_BLANKS_WRAP = 2**16


def history_fields(dim: int, burn_in: int) -> dict[str, Field]:
    length = max(LEAST_LENGTH, burn_in)
    return {
        "count": Field(dtype=np.int64),
        # Readings with no value present are counted, but take no place in the ring.
        "recorded": Field(dtype=np.int64),
        "last_time": Field(initial=math.nan),
        "recent_values": Field((length, dim), initial=math.nan),
        "recent_times": Field((length,), initial=math.nan),
        "recent_blanks": Field((length,), np.uint16),
    }


class History:
    """Reads and writes the rings. An absent value is NaN."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.length = table.fields["recent_times"].shape[0]

    def record(self, slots: Ints, run: Run, values: Floats, times: Floats) -> None:
        """Append a run's `values` (rows, dim) and `times` (rows,)."""
        table = self._table
        recorded, count = table["recorded"][slots], table["count"][slots]
        places = run.per_row(recorded % self.length) + run.step
        # A run is never longer than the ring, and this is quicker than a remainder.
        places -= self.length * (places >= self.length)
        places += run.per_row(slots * self.length)
        put_rows(table["recent_values"].reshape(-1, values.shape[1]), places, values)
        table["recent_times"].reshape(-1)[places] = times
        blanks = ((count - recorded) % _BLANKS_WRAP).astype(np.uint16)
        table["recent_blanks"].reshape(-1)[places] = run.per_row(blanks)
        table["recorded"][slots] = recorded + run.lengths
        table["count"][slots] = count + run.lengths

    def latest(self, slots: Ints, steps: int) -> Floats:
        """The last `steps` recorded readings, oldest first, as (steps, streams, dim)."""
        places = (self._table["recorded"][slots] + np.arange(-steps, 0)[:, None]) % self.length
        return np.ascontiguousarray(self._table["recent_values"][slots, places])

    def unbroken(self, slot: int) -> tuple[Floats, Floats]:
        """Times and values of the readings in the ring since the last one with no value."""
        table, recorded = self._table, int(self._table["recorded"][slot])
        places = np.arange(max(recorded - self.length, 0), recorded) % self.length
        blanks = (int(table["count"][slot]) - recorded) % _BLANKS_WRAP
        places = places[table["recent_blanks"][slot, places] == blanks]
        return table["recent_times"][slot, places], table["recent_values"][slot, places]

    def index_and_time(self, slot: int, back: int) -> tuple[int, float | None]:
        """Of the reading `back` places before the one just recorded."""
        table = self._table
        last = int(table["recorded"][slot]) - 1
        place = (last - back) % self.length
        blanks = table["recent_blanks"][slot]
        between = (int(blanks[last % self.length]) - int(blanks[place])) % _BLANKS_WRAP
        time = float(table["recent_times"][slot, place])
        return int(table["count"][slot]) - 1 - back - between, None if math.isnan(time) else time
