"""What a bank can show of a stream's past: the readings that it holds, and what it expects.

The history holds the latest readings. A slow test looks back farther than that, so the default rule
also keeps the last reading of each period, in a *thinned* history that no test reads.
"""

import numpy as np

from okaff_core.arrays import Floats, Ints, any_of
from okaff_core.config import Config
from okaff_core.engine.rule import Rule
from okaff_core.engine.working_memory import split_by_memory
from okaff_core.results import Evidence
from okaff_core.state.history import History
from okaff_core.state.table import Field, Table

_PERIODS = 36
"""The thinned history covers the longest window of 24 periods, and half as many before it."""
_DAY_S = np.linspace(-43_200, 43_200, 49)
"""A normal day is given at each half hour, with the stream's latest reading in its middle."""
_CHANNEL_BYTES = 30_000
"""Roughly the working memory that it takes to say what is expected of one channel's readings."""
_INDEX_WRAP = 2**32
"""`thinned_indexes` wraps round at this count, and is read as a distance from the latest."""


def thinned_fields(dim: int) -> dict[str, Field]:
    """Oldest first. A place that has never been filled has no value."""
    return {
        "thinned_values": Field((_PERIODS, dim), initial=np.nan, channel_axis=1),
        "thinned_times": Field((_PERIODS,), initial=np.nan),
        "thinned_indexes": Field((_PERIODS,), np.uint32),
    }


def keep_latest_reading(table: Table, slots: Ints) -> None:
    """Append the reading that each stream has just taken to its thinned history."""
    history = History(table)
    latest = {
        "thinned_values": history.latest(slots, 1)[0],
        "thinned_times": history.times(slots, 1)[:, 0],
        "thinned_indexes": (table["count"][slots] - 1).astype(np.uint32),
    }
    rows = table.read(slots, latest)
    for name, kept in rows.items():
        kept[:, :-1], kept[:, -1] = kept[:, 1:], latest[name]
    table.write(slots, rows)


def evidence_of(table: Table, rule: Rule, config: Config, slots: Ints) -> list[Evidence]:
    found, dim = [], table.fields["recent_values"].shape[1]
    for part in split_by_memory(np.full(len(slots), dim * _CHANNEL_BYTES)):
        indexes, times, values = _held(table, slots[part])
        expected, spread = rule.expected(slots[part], times, values)
        day_times = times[:, -1:] + _DAY_S * config.units_per_second
        day_expected, day_spread = rule.expected(slots[part], day_times, None)
        for row, real in enumerate(any_of(~np.isnan(values), 2)):
            own = row, real
            readings = indexes[own], times[own], values[own], expected[own], spread[own]
            day = day_times[row], day_expected[row], day_spread[row]
            found.append(Evidence(*readings, *day))
    return found


def _held(table: Table, slots: Ints) -> tuple[Ints, Floats, Floats]:
    """Indexes and times (streams, n), and values (streams, n, dim). Unused places have no value."""
    history = History(table)
    indexes, times = history.indexes(slots), history.times(slots, history.length)
    values = history.latest(slots, history.length).transpose(1, 0, 2)
    if "thinned_values" not in table.fields:
        return indexes, times, values
    latest = table["count"][slots, None] - 1
    early = latest - (latest - table.rows("thinned_indexes", slots)) % _INDEX_WRAP
    # Only a history that is full has lost any reading.
    lost = (early < indexes[:, :1]) & (table["recorded"][slots, None] > history.length)
    return (
        np.hstack([early, indexes]),
        np.hstack([table.rows("thinned_times", slots), times]),
        np.hstack([np.where(lost[..., None], table.rows("thinned_values", slots), np.nan), values]),
    )
