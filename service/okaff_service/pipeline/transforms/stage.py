"""One partition's counters and angles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from okaff_core.arrays import Array, Floats
from okaff_service.channel_roles import ANGLE, LEVEL, ROLES, Role
from okaff_service.pipeline.transforms.angles import unwrapped
from okaff_service.pipeline.transforms.cells import (
    AT,
    COUNTING,
    GUESSED,
    LATCHED,
    ON_TRIAL,
    PLAIN,
    SETTLED,
    TURNING,
    Cell,
    CellTable,
    is_resting,
    numbers_of,
)
from okaff_service.pipeline.transforms.counters import rates
from okaff_service.pipeline.transforms.series import Series
from okaff_service.pipeline.transforms.settings import RoleChoice
from okaff_service.pipeline.transforms.trial import rises_needed

Names = tuple[str, ...]
_STANDING, _ROLE, _VALUE = AT["standing"], AT["role"], AT["value"]
_FIRST_NUMBERS = AT["readings"] + 1  # they tell whether a channel needs any work


@dataclass(frozen=True)
class Switch:
    """From one reading on, the detector is given something else of a channel."""

    row: int
    stream: str
    column: int
    role: Role
    guessed: bool  # rather than set: the detector has had values of another kind


class Preparer:
    """A `width` is a stream's number of channels."""

    def __init__(self) -> None:
        self._tables: dict[int, CellTable] = {}

    @property
    def nbytes(self) -> int:
        return sum(len(t.slots) * width * PLAIN.nbytes for width, t in self._tables.items())

    def roles(self, stream: str, width: int) -> tuple[Role, ...]:
        if (cells := self._cells(stream, width)) is None:
            return (ROLES[LEVEL],) * width
        return tuple(ROLES[int(number)] for number in cells[:, _ROLE].tolist())

    def start(self, stream: str, names: Names, choice: RoleChoice) -> None:
        self._keep(stream, np.array([_new_cell(name, choice) for name in names]))

    def forget(self, stream: str, width: int) -> None:
        if self._cells(stream, width) is not None:
            self._tables[width].remove(stream)
            if not self._tables[width].slots:
                del self._tables[width]

    def rearrange(
        self, stream: str, old: tuple[Names, RoleChoice], new: tuple[Names, RoleChoice]
    ) -> list[str]:
        """Follow other channels or settings. Returns those that the detector must learn afresh."""
        if old == new:
            return []
        (old_names, old_choice), (names, choice) = old, new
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
            elif cell is not None and cell[_STANDING] == GUESSED and choice.told(name) == "counter":
                cells[place], cells[place, _STANDING] = cell, COUNTING  # the guess is confirmed
            else:
                cells[place] = _new_cell(name, choice)
                was_level = cell is not None and cell[_ROLE] == LEVEL
                if cell is not None and not (was_level and choice.told(name) in (None, "level")):
                    afresh.append(name)
        self.forget(stream, len(old_names))
        self._keep(stream, cells)
        return afresh

    def prepare(
        self, streams: Sequence[str], times_ms: Floats, values: Floats
    ) -> tuple[Floats, list[Switch]]:
        """The values (n, width) for the detector, and the changes of role among them.

        A time may be NaN. Call `switch` for each change, once the rows before it are detected.
        """
        width = values.shape[1]
        if (table := self._tables.get(width)) is None:
            return values, []
        slots = table.slots_of(streams)
        if not len(rows := np.flatnonzero(slots >= 0)):
            return values, []
        slots, rows = np.divmod(np.sort(slots[rows] * len(values) + rows), len(values))
        firsts = np.flatnonzero(np.append(True, slots[1:] != slots[:-1]))
        slots, counts = slots[firsts], np.append(firsts[1:], len(rows)) - firsts
        cells = table.cells[slots, :, :_FIRST_NUMBERS]
        same = values[rows] == cells[..., _VALUE].repeat(counts, axis=0)
        still = is_resting(cells) & np.logical_and.reduceat(same, firsts)
        if not (standings := np.where(still, SETTLED, cells[..., _STANDING])).any():
            return values, []

        given, switches = values.copy(), []
        is_angle, is_total = standings == TURNING, standings == LATCHED
        if is_total.any():
            given[rows] = np.where(is_total.repeat(counts, axis=0), np.nan, values[rows])
        for wanted in (is_angle, ~is_angle & ~is_total & (standings != SETTLED)):
            if not wanted.any():
                continue
            series = Series.of(table.cells, slots, wanted, rows, counts, values)
            with np.errstate(all="ignore"):
                entries, roles = (
                    (unwrapped(series), []) if wanted is is_angle else rates(series, times_ms)
                )
            read = np.flatnonzero(series.rows >= 0)
            given[series.rows[read], series.columns[series.owners[read]]] = entries[read]
            switches += [_switch(series, streams, entry, role) for entry, role in roles]
            self._store(table, series, {switch.stream for switch in switches})
        return given, sorted(switches, key=lambda switch: (switch.row, switch.column))

    def switch(self, change: Switch, width: int) -> None:
        table = self._tables[width]
        table.cells[table.slots[change.stream], change.column, _ROLE] = ROLES.index(change.role)

    def tidy(self, stream: str, width: int) -> None:
        """Let go of a stream that has only plain levels left. Its switches must all be made."""
        cells = self._cells(stream, width)
        if cells is not None and not cells[:, _STANDING].any():
            self.forget(stream, width)

    def save(self, streams: Sequence[str], width: int) -> dict[str, Array]:
        table = self._tables.get(width) or CellTable(width)
        slots = table.slots_of(streams if table.slots else ())
        kept = np.flatnonzero(slots >= 0)
        return {"kept": kept, "cells": table.cells[slots[kept]]}

    def load(self, streams: Sequence[str], saved: Mapping[str, Array]) -> None:
        for place, cells in zip(saved["kept"].tolist(), saved["cells"], strict=True):
            self._keep(streams[place], cells)

    def _cells(self, stream: str, width: int) -> Floats | None:
        table = self._tables.get(width)
        slot = table.slots.get(stream) if table else None
        return None if table is None or slot is None else table.cells[slot]

    def _keep(self, stream: str, cells: Floats) -> None:
        if cells[:, _STANDING].any():
            if len(cells) not in self._tables:
                self._tables[len(cells)] = CellTable(len(cells))
            self._tables[len(cells)].add(stream, cells)

    def _store(self, table: CellTable, series: Series, switching: set[str]) -> None:
        # What a channel was doing when it settled depends on the batch, so none of it is kept.
        settled = series["standing"] == SETTLED
        ended = settled | (series["standing"] == LATCHED)
        series.cells[ended, _ROLE + 1 :] = PLAIN[_ROLE + 1 :]
        table.cells[series.slots, series.columns] = series.cells
        for stream in dict.fromkeys(map(table.stream_at, series.slots[settled].tolist())):
            if stream not in switching:
                self.tidy(stream, table.cells.shape[1])


def _switch(series: Series, streams: Sequence[str], entry: int, role: int) -> Switch:
    row, channel = int(series.rows[entry]), series.owners[entry]
    guessed = bool(series["standing"][channel] != COUNTING)
    return Switch(row, streams[row], int(series.columns[channel]), ROLES[role], guessed)


@lru_cache(maxsize=1_024)
def _new_cell(name: str, choice: RoleChoice) -> tuple[float, ...]:
    cell = {
        None: Cell(ON_TRIAL, needed=rises_needed(name)),
        "counter": Cell(COUNTING),
        "angle": Cell(TURNING, ANGLE),
        "level": Cell(),
    }[choice.told(name)]
    numbers: tuple[float, ...] = numbers_of(cell)
    return numbers
