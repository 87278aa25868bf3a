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

Finding = TypeVar("Finding", Alarm, Withheld)
Item = TypeVar("Item")

_ONE_SPARE_IN = 16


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
    def _slots(self) -> Ints:
        return self.bank._slots_for(self.keys)

    @cached_property
    def streams(self) -> int:
        return len(set(self.keys))

    def result(self) -> tuple[list[Alarm], list[Withheld]]:
        """Makes the call, unless it has been made."""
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
            )
            self._found = alarms, withheld
        return self._found


@dataclass(frozen=True)
class _Lodging:
    hall: Bank  # its keys are its slots
    start: int
    lodgers: int


def lodge_together(banks: Iterable[Bank], most_bytes: int) -> None:
    """Move alike banks' streams into one table, so that a shared pass need not copy them.

    A bank moves out again when it outgrows its room. So call this now and then, with all of them.
    """
    for group in _grouped(banks, _kind):
        size_bytes = sum(bank.nbytes for bank in group)
        if size_bytes > most_bytes:
            continue
        most_bytes -= size_bytes
        lodging, halls = _lodging(group[0]), set(map(_hall, group))
        if len(halls) > 1 or len(group) != (lodging.lodgers if lodging else 1):
            rooms = [len(bank) + len(bank) // _ONE_SPARE_IN + 1 for bank in group]
            hall = _blank(group[0], sum(rooms))
            for bank, room, end in zip(group, rooms, accumulate(rooms), strict=True):
                lodging = _Lodging(hall, end - room, len(group))
                bank._table.lodge(hall._table, slice(end - room, end), lodging)


def is_lodged(bank: Bank) -> bool:
    return _lodging(bank) is not None


def update_together(updates: Sequence[Update]) -> None:
    """Make those that can share a pass, with the same bits as alone. Each has a bank of its own.

    If a pass raises, updates of lodged banks raise the same from then on, since their state is of
    no use. Any others were worked on as copies, and are still to be made.
    """
    if len(updates) < 2:
        return
    for update in updates:
        _ = update._slots  # new streams may make a bank move out
    for group in _grouped(updates, lambda update: _hall(update.bank) or _kind(update.bank)):
        if len(group) > 1:
            (_update_in_place if is_lodged(group[0].bank) else _update_copies)(group)


def _update_in_place(updates: Sequence[Update]) -> None:
    lodgings = list(filter(None, (_lodging(update.bank) for update in updates)))
    slots = [u._slots + lodging.start for u, lodging in zip(updates, lodgings, strict=True)]
    try:
        _pass(lodgings[0].hall, updates, slots)
    except Exception as error:
        for update in updates:
            update._failure = error
        raise


def _update_copies(updates: Sequence[Update]) -> None:
    parts: list[tuple[Table, Ints, slice]] = []  # a table, its streams' slots, and the copies'
    slots, size = [], 0
    for update in updates:
        own, places = np.unique(update._slots, return_inverse=True)
        parts.append((update.bank._table, own, slice(size, size + len(own))))
        slots.append(places + size)
        size += len(own)
    copies = _blank(updates[0].bank, size)
    for name in copies._table.fields:
        column = copies._table[name]
        for table, own, part in parts:
            table[name].take(own, 0, column[part], "clip")
    _pass(copies, updates, slots)
    for name in copies._table.fields:
        column = copies._table[name]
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


def _blank(like: Bank, size: int) -> Bank:
    bank = Bank(like.dim, like.config)
    bank._frequencies[:] = like._frequencies
    bank._append(range(size))
    return bank


def _kind(bank: Bank) -> Hashable:
    return bank.config, bank.dim, bank._frequencies.tobytes()


def _lodging(bank: Bank) -> _Lodging | None:
    return cast(_Lodging | None, bank._table.lodging)


def _hall(bank: Bank) -> Bank | None:
    return lodging.hall if (lodging := _lodging(bank)) else None


def _grouped(items: Iterable[Item], label: Callable[[Item], Hashable]) -> Iterable[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[label(item)].append(item)
    return groups.values()


def _own(findings: list[Finding], update: Update, rows: range) -> list[Finding]:
    return [
        replace(found, key=update.keys[found.row - rows.start], row=found.row - rows.start)
        for found in findings
        if found.row in rows
    ]
