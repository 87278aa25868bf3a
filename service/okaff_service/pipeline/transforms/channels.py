"""One partition's counters and angles: what the detector is given in place of their values."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from okaff_core.arrays import Array, Floats, Ints
from okaff_core.engine.grouping import Grouping
from okaff_core.state.table import Field, Table
from okaff_service.channel_roles import ANGLE, LEVEL, ROLES, Role
from okaff_service.ingest import Reading
from okaff_service.ingest.ambiguous import Declared
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable, rename_channels
from okaff_service.pipeline.transforms.angles import unwrapped
from okaff_service.pipeline.transforms.cells import (
    FINAL_LEVEL,
    GUESSED_COUNTER,
    NAMED_ANGLE,
    NAMED_COUNTER,
    PLAIN,
    RISING,
    TOTAL_AT_RESET,
    UNDECIDED,
    Cell,
    by_name,
    numbers_of,
)
from okaff_service.pipeline.transforms.counter_guess import rises_needed
from okaff_service.pipeline.transforms.counters import rates
from okaff_service.pipeline.transforms.settings import RoleChoice, Told, metric_of


class RoleChange(NamedTuple):
    """From one reading on, the detector is given something else of a channel."""

    row: int
    stream: str
    column: int
    role: Role
    guessed: bool  # rather than set: the detector has had values of another kind


class Transforms(Part):
    """Streams of each `width`, or number of channels, share a table of cells."""

    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._streams = streams
        # By stream and channel, whether its format says that it is a counter.
        self._declared: dict[str, dict[str, bool]] = table.notes("declared_counters")
        self._tables: dict[int, Table] = {}

    @property
    def nbytes(self) -> int:
        return sum(table.size * table.slot_bytes(["cells"]) for table in self._tables.values())

    def roles(self, stream: str) -> tuple[Role, ...]:
        """What the detector is given of each channel."""
        width = len(self._streams.channels[stream])
        if (cells := self._cells(stream, width)) is None:
            return (ROLES[LEVEL],) * width
        return tuple(ROLES[int(number)] for number in by_name(cells)["role"].tolist())

    def added(self, stream: str) -> None:
        self._keep(stream, self._first_cells(stream))

    def renamed(self, old: str, successors: Successors) -> None:
        rename_channels(self._declared, successors)

    def newly_declared(self, readings: list[Reading]) -> dict[str, dict[str, bool]]:
        """By stream, what to `declare`. A format's first word stands, should senders disagree."""
        found: dict[str, dict[str, bool]] = {}
        for stream, _, names, values in readings:
            for name, value in zip(names, values, strict=True):
                if type(value) is Declared and name not in self._declared.get(stream, ()):
                    found.setdefault(stream, {}).setdefault(name, value.is_counter)
        return found

    def declare(self, stream: str, are_counters: dict[str, bool]) -> None:
        """If the stream is not new, `follow_told` must be called next."""
        self._declared[stream] = self._declared.get(stream, {}) | are_counters

    def follow_told(self, stream: str) -> list[str]:
        """Make counters of those that are said to be. Returns what `rearrange` does.

        A channel that is said to be none stays a rate if it has been shown to be one, since its
        level would alarm.
        """
        names, choice = self._streams.channels[stream], self._streams.profile_of(stream).roles
        kept = self._cells(stream, len(names))
        cells, afresh = np.array([PLAIN] * len(names) if kept is None else kept), []
        for place, name in enumerate(names):
            told, status = self._told(stream, name, choice), by_name(cells)["status"][place]
            is_due = told == "level" and status in (UNDECIDED, RISING)
            if is_due or (told == "counter" and status != NAMED_COUNTER):
                cells[place], is_changed = _retold(cells[place], name, told)
                afresh += [name] * is_changed
        self._drop(stream, len(names))
        self._keep(stream, cells)
        return afresh

    def forget(self, stream: str) -> None:
        self._drop(stream, len(self._streams.channels[stream]))

    def rearrange(self, stream: str, old_names: Names, old_choice: RoleChoice) -> list[str]:
        """Follow other channels or settings. Returns those that the detector must learn afresh."""
        names, choice = self._streams.channels[stream], self._streams.profile_of(stream).roles
        if (names, choice) == (old_names, old_choice):
            return []
        kept = self._cells(stream, len(old_names))
        known = dict.fromkeys(old_names, PLAIN)
        if kept is not None:
            known.update(zip(old_names, kept, strict=True))
        cells, afresh = self._first_cells(stream), []
        for place, name in enumerate(names):
            if name not in known:
                continue
            if (told := self._told(stream, name, choice)) == self._told(stream, name, old_choice):
                cells[place] = known[name]
            else:
                cells[place], is_changed = _retold(known[name], name, told)
                afresh += [name] * is_changed
        self._drop(stream, len(old_names))
        self._keep(stream, cells)
        return afresh

    def rename(
        self, old: str, old_names: Names, old_choice: RoleChoice, successors: Successors
    ) -> dict[str, list[str]]:
        """Roles stay unless a setting has the new name. Returns what `rearrange` does, by id."""
        kept = self._cells(old, len(old_names))
        known = dict.fromkeys(old_names, PLAIN)
        if kept is not None:
            known.update(zip(old_names, kept.copy(), strict=True))
        self._drop(old, len(old_names))
        afresh: dict[str, list[str]] = {stream: [] for stream in successors}
        for stream, channels in successors.items():
            names, choice = self._streams.channels[stream], self._streams.profile_of(stream).roles
            former = {name: was for was, name in channels.items()}
            cells = np.array([known[former[name]] for name in names])
            for place, name in enumerate(names):
                told, was = self._told(stream, name, choice), former[name]
                declared = self._declared.get(stream, {}).get(name)
                if told not in (None, old_choice.told(was, metric_of(old, was), declared)):
                    cells[place], is_changed = _retold(cells[place], name, told)
                    afresh[stream] += [name] * is_changed
            self._keep(stream, cells)
        return afresh

    def apply(
        self, streams: Sequence[str], times_ms: Floats, values: Floats
    ) -> tuple[Floats, list[RoleChange]]:
        """The values (n, width) for the detector, and the changes of role among them.

        A time may be NaN. Call `switch` for each change, once the rows before it are detected.
        """
        width = values.shape[1]
        if (table := self._tables.get(width)) is None:
            return values, []
        cells = by_name(table["cells"])
        rows, columns, slots = _to_transform(cells, table.slots_of(streams, missing=-1), values)
        if not len(rows):
            return values, []
        given, statuses = values.copy(), cells["status"][slots]
        is_angle, is_total = statuses == NAMED_ANGLE, statuses == TOTAL_AT_RESET
        given[rows[is_total], columns[is_total]] = np.nan
        if is_angle.any():
            groups = Grouping(slots[is_angle])
            at = rows[is_angle][groups.rows], columns[is_angle][groups.rows]
            given[at] = unwrapped(cells, groups, values[at])
        if not (may_count := ~is_angle & ~is_total).any():
            return given, []

        groups = Grouping(slots[may_count])
        at = rows, columns = rows[may_count][groups.rows], columns[may_count][groups.rows]
        with np.errstate(all="ignore"):
            given[at], roles = rates(cells, groups, rows, values[at], times_ms[rows])
        changes = []
        for n in np.flatnonzero(roles != groups.previous(roles, cells["role"])).tolist():
            row, role = int(rows[n]), ROLES[int(roles[n])]
            guessed = bool(cells["status"][groups.slots[n]] != NAMED_COUNTER)
            changes.append(RoleChange(row, streams[row], int(columns[n]), role, guessed))
        self._clear_settled(table, groups.group_slots, {change.stream for change in changes})
        return given, sorted(changes)

    def switch(self, change: RoleChange) -> None:
        table = self._tables[len(self._streams.channels[change.stream])]
        cells = by_name(table["cells"][table.slots[change.stream]])
        cells["role"][change.column] = ROLES.index(change.role)

    def tidy(self, stream: str) -> None:
        """Let go of a stream that has only plain levels left. Its switches must all be made."""
        cells = self._cells(stream, len(self._streams.channels[stream]))
        if cells is not None and not by_name(cells)["status"].any():
            self.forget(stream)

    def save_cells(self, streams: Sequence[str], width: int) -> dict[str, Array]:
        table = self._tables.get(width) or _table_for(width)
        slots = table.slots_of(streams if table.size else (), missing=-1)
        kept = np.flatnonzero(slots >= 0)
        return {"kept": kept, "cells": table.rows("cells", slots[kept])}

    def load_cells(self, streams: Sequence[str], saved: Mapping[str, Array]) -> None:
        for place, cells in zip(saved["kept"].tolist(), saved["cells"], strict=True):
            self._keep(streams[place], cells)

    def _told(self, stream: str, name: str, choice: RoleChoice) -> Told | None:
        return choice.told(name, metric_of(stream, name), self._declared.get(stream, {}).get(name))

    def _first_cells(self, stream: str) -> Floats:
        choice, cells = self._streams.profile_of(stream).roles, []
        for name in self._streams.channels[stream]:
            # A plain key such as `counter-7` names a device, and says nothing of what it sends.
            telling = ("," in stream and metric_of(stream, name)) or name
            cells.append(_new_cell(telling, self._told(stream, name, choice)))
        return np.array(cells)

    def _cells(self, stream: str, width: int) -> Floats | None:
        table = self._tables.get(width)
        if table is None or stream not in table.slots:
            return None
        cells: Floats = table["cells"][table.slots[stream]]
        return cells

    def _keep(self, stream: str, cells: Floats) -> None:
        if by_name(cells)["status"].any():
            if len(cells) not in self._tables:
                self._tables[len(cells)] = _table_for(len(cells))
            self._tables[len(cells)].add([stream])
            self._tables[len(cells)]["cells"][-1] = cells

    def _drop(self, stream: str, width: int) -> None:
        if (table := self._tables.get(width)) is not None and stream in table.slots:
            table.remove(stream)
            table.shrink()
            if not table.size:
                del self._tables[width]

    def _clear_settled(self, table: Table, slots: Ints, switching: set[str]) -> None:
        """Keep only the status and role of those cells about which nothing is left to decide."""
        statuses = by_name(table["cells"])["status"][slots]
        settled = slots[(statuses == FINAL_LEVEL) | (statuses == TOTAL_AT_RESET)]
        owners, columns = np.divmod(settled, table["cells"].shape[1])
        # What else a cell holds by now depends on where the batch ended.
        table["cells"][owners, columns, 2:] = PLAIN[2:]
        for stream in dict.fromkeys(map(table.keys.__getitem__, owners.tolist())):
            if stream not in switching:
                self.tidy(stream)


def _to_transform(cells: Array, stream_slots: Ints, values: Floats) -> tuple[Ints, Ints, Ints]:
    """The row, column and cell of each value, but for plain levels and channels still constant."""
    rows, width = np.flatnonzero(stream_slots >= 0), values.shape[1]
    slots, values = stream_slots[rows, None] * width + np.arange(width), values[rows]
    statuses, is_present = cells["status"][slots], ~np.isnan(values)
    is_constant = (statuses == UNDECIDED) & (cells["readings"][slots] <= 1)
    is_constant &= values == cells["value"][slots]
    has_work = np.zeros(len(cells), np.bool_)
    has_work[slots[is_present & (statuses != FINAL_LEVEL) & ~is_constant]] = True
    places, columns = (is_present & has_work[slots]).nonzero()
    return rows[places], columns, slots[places, columns]


def first_cells(names: Names, choice: RoleChoice) -> Floats:
    """Those of a new stream, as (channels, numbers)."""
    return np.array([_new_cell(name, choice.told(name)) for name in names])


def _retold(cell: Floats, name: str, told: Told | None) -> tuple[Floats, bool]:
    """A channel's cell under a new setting, and whether the detector must learn it afresh."""
    (old,) = by_name(cell)
    if told == "counter" and old["status"] == GUESSED_COUNTER:
        confirmed = cell.copy()
        by_name(confirmed)["status"] = NAMED_COUNTER
        return confirmed, False
    stays_level = old["role"] == LEVEL and told in (None, "level")
    return np.array(_new_cell(name, told)), not stays_level


def _table_for(width: int) -> Table:
    return Table({"cells": Field((width, len(PLAIN)))})


@lru_cache(maxsize=1_024)
def _new_cell(name: str, told: Told | None) -> tuple[float, ...]:
    cell = {
        None: Cell(UNDECIDED, needed=rises_needed(name)),
        "counter": Cell(NAMED_COUNTER),
        "angle": Cell(NAMED_ANGLE, ANGLE),
        "level": Cell(),
    }[told]
    numbers: tuple[float, ...] = numbers_of(cell)
    return numbers
