"""One partition's counters and angles: what the detector is given in place of their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from okaff_core.arrays import Array, Floats
from okaff_core.engine.grouping import Grouping
from okaff_core.state.table import Field, Table
from okaff_service.channel_roles import ANGLE, LEVEL, ROLES, Role
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.transforms.angles import unwrapped
from okaff_service.pipeline.transforms.cells import (
    AT,
    FINAL_LEVEL,
    GUESSED_COUNTER,
    NAMED_ANGLE,
    NAMED_COUNTER,
    PLAIN,
    TOTAL_AT_RESET,
    UNDECIDED,
    Cell,
    is_resting,
    numbers_of,
)
from okaff_service.pipeline.transforms.counter_guess import rises_needed
from okaff_service.pipeline.transforms.counters import rates
from okaff_service.pipeline.transforms.series import ChannelReadings
from okaff_service.pipeline.transforms.settings import RoleChoice

_STATUS, _ROLE, _VALUE = AT["status"], AT["role"], AT["value"]
_FIRST_NUMBERS = AT["readings"] + 1  # they tell whether a channel needs any work


@dataclass(frozen=True)
class RoleChange:
    """From one reading on, the detector is given something else of a channel."""

    row: int
    stream: str
    column: int
    role: Role
    guessed: bool  # rather than set: the detector has had values of another kind


class Transforms(Part):
    """Streams of each `width`, or number of channels, share a table of cells."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        self._tables: dict[int, Table] = {}

    @property
    def nbytes(self) -> int:
        return sum(table.size * table.slot_bytes(["cells"]) for table in self._tables.values())

    def roles(self, stream: str) -> tuple[Role, ...]:
        """What the detector is given of each channel."""
        width = len(self._streams.channels[stream])
        if (cells := self._cells(stream, width)) is None:
            return (ROLES[LEVEL],) * width
        return tuple(ROLES[int(number)] for number in cells[:, _ROLE].tolist())

    def added(self, stream: str) -> None:
        names, choice = self._streams.channels[stream], self._streams.profile_of(stream).roles
        self._keep(stream, first_cells(names, choice))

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
        cells, afresh = np.empty((len(names), len(PLAIN))), []
        for place, name in enumerate(names):
            cell = known.get(name)
            if cell is not None and (
                choice is old_choice or choice.told(name) == old_choice.told(name)
            ):
                cells[place] = cell
            else:
                cells[place], is_changed = _retold(cell, name, choice)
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
                if choice.told(name) not in (None, old_choice.told(former[name])):
                    cells[place], is_changed = _retold(cells[place], name, choice)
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
        slots = table.slots_of(streams, missing=-1)
        if not len(rows := np.flatnonzero(slots >= 0)):
            return values, []
        groups = Grouping(slots[rows])
        rows, slots, firsts = rows[groups.rows], groups.group_slots, groups.starts
        counts = groups.ends - firsts
        cells = table["cells"][slots, :, :_FIRST_NUMBERS]
        same = values[rows] == cells[..., _VALUE].repeat(counts, axis=0)
        still = is_resting(cells) & np.logical_and.reduceat(same, firsts)
        if not (statuses := np.where(still, FINAL_LEVEL, cells[..., _STATUS])).any():
            return values, []

        given, switches = values.copy(), []
        is_angle, is_total = statuses == NAMED_ANGLE, statuses == TOTAL_AT_RESET
        if is_total.any():
            given[rows] = np.where(is_total.repeat(counts, axis=0), np.nan, values[rows])
        for wanted in (is_angle, ~is_angle & ~is_total & (statuses != FINAL_LEVEL)):
            if not wanted.any():
                continue
            series = ChannelReadings.of(table["cells"], slots, wanted, rows, counts, values)
            with np.errstate(all="ignore"):
                entries, roles = (
                    (unwrapped(series), []) if wanted is is_angle else rates(series, times_ms)
                )
            read = np.flatnonzero(series.rows >= 0)
            given[series.rows[read], series.columns[series.owners[read]]] = entries[read]
            switches += [_switch(series, streams, entry, role) for entry, role in roles]
            self._store(table, series, {switch.stream for switch in switches})
        return given, sorted(switches, key=lambda switch: (switch.row, switch.column))

    def switch(self, change: RoleChange) -> None:
        table = self._tables[len(self._streams.channels[change.stream])]
        table["cells"][table.slots[change.stream], change.column, _ROLE] = ROLES.index(change.role)

    def tidy(self, stream: str) -> None:
        """Let go of a stream that has only plain levels left. Its switches must all be made."""
        cells = self._cells(stream, len(self._streams.channels[stream]))
        if cells is not None and not cells[:, _STATUS].any():
            self.forget(stream)

    def save_cells(self, streams: Sequence[str], width: int) -> dict[str, Array]:
        table = self._tables.get(width) or _table_for(width)
        slots = table.slots_of(streams if table.size else (), missing=-1)
        kept = np.flatnonzero(slots >= 0)
        return {"kept": kept, "cells": table.rows("cells", slots[kept])}

    def load_cells(self, streams: Sequence[str], saved: Mapping[str, Array]) -> None:
        for place, cells in zip(saved["kept"].tolist(), saved["cells"], strict=True):
            self._keep(streams[place], cells)

    def _cells(self, stream: str, width: int) -> Floats | None:
        table = self._tables.get(width)
        if table is None or stream not in table.slots:
            return None
        cells: Floats = table["cells"][table.slots[stream]]
        return cells

    def _keep(self, stream: str, cells: Floats) -> None:
        if cells[:, _STATUS].any():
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

    def _store(self, table: Table, series: ChannelReadings, switching: set[str]) -> None:
        # What a channel was doing when it settled depends on the batch, so none of it is kept.
        settled = series["status"] == FINAL_LEVEL
        ended = settled | (series["status"] == TOTAL_AT_RESET)
        series.cells[ended, _ROLE + 1 :] = PLAIN[_ROLE + 1 :]
        table["cells"][series.slots, series.columns] = series.cells
        for stream in dict.fromkeys(map(table.keys.__getitem__, series.slots[settled].tolist())):
            if stream not in switching:
                self.tidy(stream)


def first_cells(names: Names, choice: RoleChoice) -> Floats:
    """Those of a new stream, as (channels, numbers)."""
    return np.array([_new_cell(name, choice) for name in names])


def _retold(cell: Floats | None, name: str, choice: RoleChoice) -> tuple[Floats, bool]:
    """A channel's cell under a new setting, and whether the detector must learn it afresh."""
    told = choice.told(name)
    if cell is not None and cell[_STATUS] == GUESSED_COUNTER and told == "counter":
        confirmed = cell.copy()
        confirmed[_STATUS] = NAMED_COUNTER
        return confirmed, False
    is_same = cell is None or (cell[_ROLE] == LEVEL and told in (None, "level"))
    return np.array(_new_cell(name, choice)), not is_same


def _table_for(width: int) -> Table:
    return Table({"cells": Field((width, len(PLAIN)))})


def _switch(series: ChannelReadings, streams: Sequence[str], entry: int, role: int) -> RoleChange:
    row, channel = int(series.rows[entry]), series.owners[entry]
    guessed = bool(series["status"][channel] != NAMED_COUNTER)
    return RoleChange(row, streams[row], int(series.columns[channel]), ROLES[role], guessed)


@lru_cache(maxsize=1_024)
def _new_cell(name: str, choice: RoleChoice) -> tuple[float, ...]:
    cell = {
        None: Cell(UNDECIDED, needed=rises_needed(name)),
        "counter": Cell(NAMED_COUNTER),
        "angle": Cell(NAMED_ANGLE, ANGLE),
        "level": Cell(),
    }[choice.told(name)]
    numbers: tuple[float, ...] = numbers_of(cell)
    return numbers
