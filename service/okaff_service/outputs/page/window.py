"""A run of one stream's readings, beside what was expected of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.pipeline.view import StreamsView


@dataclass(frozen=True)
class Window:
    """`values`, `expected` and `spread` are (readings, channels), with NaN where unknown."""

    first_index: int
    channels: Sequence[str]
    times_ms: Floats
    values: Floats
    expected: Floats
    spread: Floats


def window_of(
    view: StreamsView, stream: str, first_index: int, channels: Sequence[str], readings: Floats
) -> Window:
    """The expected levels are what the detector now takes as normal for the readings' times."""
    times_ms, values = readings[:, 0], readings[:, 1:]
    expected, spread = np.full((2, *values.shape), np.nan)
    names, (levels, spreads) = view.channels(stream), view.expected(stream, times_ms)
    for column, name in enumerate(channels):
        if name in names:
            position = names.index(name)
            expected[:, column], spread[:, column] = levels[:, position], spreads[:, position]
    return Window(first_index, channels, times_ms, values, expected, spread)
