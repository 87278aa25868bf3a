"""A stage is one part of a rule, such as a baseline or a detector, with state of its own.

It declares its columns as class attributes. An instance works on a copy of some streams' rows, and
writes the columns that it used back to the table when its `with` block ends.
"""

from typing import ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from okaff_core.arrays import Array, Flags, Ints
from okaff_core.state.table import Field, Table

DIM = "dim"
"""In a column's shape, the number of channels."""
VIEWS = "views"
"""In a column's shape, the ways in which a channel is judged: alone, and against any others."""
FEATURES = "features"
"""In a column's shape, the number of Fourier features: two for each frequency."""


class StateColumn:
    """One array of a stream's state. Read from a stage, it has a first axis for the streams."""

    def __init__(
        self, *shape: int | str, dtype: DTypeLike = np.float64, initial: float = 0
    ) -> None:
        self._shape, self._dtype, self.initial = shape, dtype, initial

    def __set_name__(self, owner: type["Stage"], attribute: str) -> None:
        self.attribute, self.name = attribute, owner.prefix + attribute

    def __get__(self, stage: "Stage", owner: type) -> Array:
        # Gathered on first use. From then on the stage's own attribute hides this method.
        rows = stage.__dict__[self.attribute] = stage.table.rows(self.name, stage.slots)
        return rows

    def field(self, sizes: dict[str, int]) -> Field:
        shape = tuple(sizes[size] if isinstance(size, str) else size for size in self._shape)
        axis = self._shape.index(DIM) if DIM in self._shape else None
        return Field(shape, self._dtype, self.initial, axis)


class Stage:
    """The rows of the streams in `slots`. Changes reach the table on `save`."""

    prefix: ClassVar[str] = ""
    """Begins its columns' names in the table. Saved banks hold these, so they must not change."""
    columns: ClassVar[dict[str, StateColumn]]

    def __init_subclass__(cls) -> None:
        cls.columns = {name: c for name, c in vars(cls).items() if isinstance(c, StateColumn)}

    def __init__(self, table: Table, slots: Ints) -> None:
        self.table, self.slots = table, slots

    @classmethod
    def fields(cls, dim: int, frequencies: int) -> dict[str, Field]:
        sizes = {DIM: dim, VIEWS: min(dim, 2), FEATURES: 2 * frequencies}
        return {column.name: column.field(sizes) for column in cls.columns.values()}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self.save()

    def save(self, only: Flags | None = None) -> None:
        """Store the columns that were used, for all streams or those that `only` marks."""
        columns = self.columns
        used = {columns[name].name: rows for name, rows in vars(self).items() if name in columns}
        if used:
            self.table.write(self.slots, used, only)

    def reload(self, streams: Flags) -> None:
        """Another instance has saved these streams: read their rows again."""
        for name in vars(self).keys() & self.columns.keys():
            rows = self.table.rows(self.columns[name].name, self.slots[streams])
            getattr(self, name)[streams] = rows

    def forget(self, channels: Flags, *attributes: str) -> None:
        """Give `channels` their initial values in these columns, or in all.

        The flags are (streams, dim), or (streams, views, dim) for columns that begin so.
        """
        for attribute in attributes or self.columns:
            column = self.columns[attribute]
            if (axis := self.table.fields[column.name].channel_axis) is not None:
                rows = getattr(self, attribute)
                by_channel = np.moveaxis(rows, axis + 1, 1) if channels.ndim == 2 else rows
                by_channel[channels] = column.initial
