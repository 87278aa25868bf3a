"""Update several banks in one pass. A pass costs milliseconds, however few streams it moves."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.bank import Bank
from okaff_core.results import Alarm, Withheld
from okaff_core.table import put_rows

Finding = TypeVar("Finding", Alarm, Withheld)


@dataclass(eq=False)
class Update:
    """A call of `Bank.update` that is yet to be made. NaN marks an absent value."""

    bank: Bank
    keys: Sequence[Hashable]
    values: Floats
    times: Floats
    _found: tuple[list[Alarm], list[Withheld]] | None = None

    @cached_property
    def streams(self) -> int:
        return len(set(self.keys))

    def result(self) -> tuple[list[Alarm], list[Withheld]]:
        """Makes the call, unless it has been made."""
        if self._found is None:
            present: Flags = ~np.isnan(self.values)
            withheld: list[Withheld] = []
            alarms = self.bank.update(
                self.keys,
                self.values,
                times=self.times,
                present=None if present.all() else present,
                withheld=withheld,
            )
            self._found = alarms, withheld
        return self._found


def update_together(updates: Sequence[Update]) -> None:
    """Make those that can share a pass, with the same bits as alone. Each has a bank of its own.

    A pass works on a copy, so if it raises, its updates are still to be made.
    """
    groups: list[list[Update]] = []
    for update in updates:
        if group := next((g for g in groups if _are_alike(g[0].bank, update.bank)), None):
            group.append(update)
        else:
            groups.append([update])
    for group in groups:
        if len(group) > 1:
            _update_in_one_bank(group)


def _are_alike(one: Bank, other: Bank) -> bool:
    return one.config == other.config and np.array_equal(one._frequencies, other._frequencies)


def _update_in_one_bank(updates: Sequence[Update]) -> None:
    slots: list[Ints] = []  # of each update's streams, in its own bank
    numbers: list[int] = []  # of each reading's stream, in the pool
    bounds = [0]
    for update in updates:
        own, places = np.unique(update.bank._slots_for(update.keys), return_inverse=True)
        slots.append(own)
        numbers += (places + bounds[-1]).tolist()
        bounds.append(bounds[-1] + len(own))
    first = updates[0].bank
    pool = Bank(first.dim, first.config)
    pool._frequencies[:] = first._frequencies
    pool._append(range(bounds[-1]))
    parts = [
        (update.bank._table, own, slice(start, start + len(own)))
        for update, own, start in zip(updates, slots, bounds, strict=False)
    ]
    for name in pool._table.fields:
        column = pool._table[name]
        for table, own, part in parts:
            table[name].take(own, 0, column[part], "clip")

    values = np.concatenate([update.values for update in updates])
    times = np.concatenate([update.times for update in updates])
    alarms, withheld = Update(pool, numbers, values, times).result()

    for name in pool._table.fields:
        column = pool._table[name]
        for table, own, part in parts:
            put_rows(table[name], own, column[part])
    start = 0
    for update in updates:
        rows = range(start, start + len(update.keys))
        update._found = _own(alarms, update, rows), _own(withheld, update, rows)
        start = rows.stop


def _own(findings: list[Finding], update: Update, rows: range) -> list[Finding]:
    return [
        replace(found, key=update.keys[found.row - rows.start], row=found.row - rows.start)
        for found in findings
        if found.row in rows
    ]
