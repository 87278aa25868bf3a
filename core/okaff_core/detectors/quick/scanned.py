"""A stage whose settings are frozen between reviews, so that a scan need not store them."""

import numpy as np

from okaff_core.arrays import Array
from okaff_core.state.stage import Stage, StateColumn


class Setting(StateColumn):
    """A column that a scan may read, but never changes."""


def moved(*stages: Stage) -> dict[str, Array]:
    """What a scan may have changed in these stages, by saved name."""
    return {
        column.name: rows
        for stage in stages
        for attribute, rows in vars(stage).items()
        if type(column := stage.columns.get(attribute)) is StateColumn
    }


class ScannedStage(Stage):
    def reset(self, *attributes: str) -> None:
        """Give these columns the values of a new stream."""
        for attribute in attributes:
            field = self.table.fields[self.columns[attribute].name]
            shape = len(self.slots), *field.shape
            setattr(self, attribute, np.full(shape, field.initial, field.dtype))
