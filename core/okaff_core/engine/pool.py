"""Update several banks in one pass. A pass costs milliseconds, however few streams it moves."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import TypeVar, cast

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_core.engine.bank import Bank
from okaff_core.results import Alarm, Withheld
from okaff_core.state.table import Table, put_rows

Result = TypeVar("Result", Alarm, Withheld)
Item = TypeVar("Item")

_STREAMS_PER_SPARE_SLOT = 16
"""Spare slots let a bank gain a few streams without leaving shared storage."""


@dataclass(eq=False)
class Update:
    """A call of `Bank.update` that is yet to be made. NaN marks an absent value."""

    bank: Bank
    keys: Sequence[Hashable]
    values: Floats
    times: Floats
    _found: tuple[list[Alarm], list[Withheld]] | None = None
    _failure: Exception | None = None

    @cached_property
    def slots(self) -> Ints:
        return self.bank.slots_for(self.keys)

    @cached_property
    def streams(self) -> int:
        return len(set(self.keys))

    def result(self) -> tuple[list[Alarm], list[Withheld]]:
        """The alarms, and what was withheld. It runs the update, unless that has been done."""
        if self._failure is not None:
            raise self._failure
        if self._found is None:
            present: Flags = ~np.isnan(self.values)
            withheld: list[Withheld] = []
            alarms = self.bank.update(
                self.keys,
                self.values,
                times=self.times,
                present=None if present.all() else present,
                withheld=withheld,
                evidence=True,
            )
            self._found = alarms, withheld
        return self._found


@dataclass(frozen=True)
class _Share:
    """A bank's place in shared storage."""

    host: Bank
    """The bank that owns the storage. Its keys are its slots."""
    first_slot: int
    bank_count: int
    """How many banks were moved into the host."""


def share_storage(banks: Iterable[Bank], most_bytes: int) -> None:
    """Move banks of the same layout into one table, so that a shared pass need not copy them.

    A bank moves out again when it outgrows its slots. So call this now and then, with all of them.
    """
    for group in _grouped(banks, lambda bank: bank.layout):
        size_bytes = sum(bank.nbytes for bank in group)
        if size_bytes > most_bytes:
            continue
        most_bytes -= size_bytes
        share, hosts = _share(group[0]), set(map(_host, group))
        if len(hosts) > 1 or len(group) != (share.bank_count if share else 1):
            sizes = [len(bank) + len(bank) // _STREAMS_PER_SPARE_SLOT + 1 for bank in group]
            host = group[0].empty_like(sum(sizes))
            for bank, size, end in zip(group, sizes, accumulate(sizes), strict=True):
                share = _Share(host, end - size, len(group))
                bank.table.move_into(host.table, slice(end - size, end), share)


def has_shared_storage(bank: Bank) -> bool:
    return _share(bank) is not None


def update_together(updates: Sequence[Update]) -> None:
    """Run the updates that can share a pass. Each must be of a different bank.

    The results have the same bits as if each had run alone. If a pass over shared storage raises,
    its updates raise the same from then on, since their state is half changed. A pass over copies
    changes nothing if it raises, so its updates can still run alone.
    """
    if len(updates) < 2:
        return
    for update in updates:
        _ = update.slots  # This adds any new streams, which may move a bank out of shared storage.
    for group in _grouped(updates, lambda update: _host(update.bank) or update.bank.layout):
        if len(group) > 1:
            (_update_in_place if has_shared_storage(group[0].bank) else _update_copies)(group)


def _update_in_place(updates: Sequence[Update]) -> None:
    shares = list(filter(None, (_share(update.bank) for update in updates)))
    slots = [update.slots + share.first_slot for update, share in zip(updates, shares, strict=True)]
    try:
        _pass(shares[0].host, updates, slots)
    except Exception as error:
        for update in updates:
            update._failure = error
        raise


def _update_copies(updates: Sequence[Update]) -> None:
    parts: list[tuple[Table, Ints, slice]] = []  # a table, its streams' slots, and the copies'
    slots, size = [], 0
    for update in updates:
        own, places = np.unique(update.slots, return_inverse=True)
        parts.append((update.bank.table, own, slice(size, size + len(own))))
        slots.append(places + size)
        size += len(own)
    copies = updates[0].bank.empty_like(size)
    for name in copies.table.fields:
        column = copies.table[name]
        for table, own, part in parts:
            table[name].take(own, 0, column[part], "clip")
    _pass(copies, updates, slots)
    for name in copies.table.fields:
        column = copies.table[name]
        for table, own, part in parts:
            put_rows(table[name], own, column[part])


def _pass(bank: Bank, updates: Sequence[Update], slots: Sequence[Ints]) -> None:
    values = np.concatenate([update.values for update in updates])
    times = np.concatenate([update.times for update in updates])
    alarms, withheld = Update(bank, np.concatenate(slots).tolist(), values, times).result()
    start = 0
    for update in updates:
        rows = range(start, start + len(update.keys))
        update._found = _own(alarms, update, rows), _own(withheld, update, rows)
        start = rows.stop


def _share(bank: Bank) -> _Share | None:
    return cast(_Share | None, bank.table.share)


def _host(bank: Bank) -> Bank | None:
    return share.host if (share := _share(bank)) else None


def _grouped(items: Iterable[Item], label: Callable[[Item], Hashable]) -> Iterable[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[label(item)].append(item)
    return groups.values()


def _own(findings: list[Result], update: Update, rows: range) -> list[Result]:
    return [
        replace(found, key=update.keys[found.row - rows.start], row=found.row - rows.start)
        for found in findings
        if found.row in rows
    ]
