"""The table of window tests. Each takes one summary over a few periods.

    value = the part of (summary - centre) that the window's periods share
    limit = doubt * caution * max(margin * (record - centre), deviations * deviation, least)

The centre is the summary's long-run mean, and the record its farthest value on that side. The
numbers were set on real sensors, as `docs/method.md` tells.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from okaff_core.arrays import Array, Flags
from okaff_core.baseline.period import Summary

LONGEST = 24
"""In periods. For a stream that sends every two minutes or less often, it is a day."""
ALL, MIDDLE = (0, 0), (0.3, 0.7)
"""A rise is the mean of a window's values between two quantiles, and a fall is its mirror image."""


class WindowTest(NamedTuple):
    name: str
    summary: Summary
    periods: int
    quantiles: tuple[float, float]
    margin: float
    deviations: float
    least: float
    """For a summary in the series' units, this is a multiple of its readings' usual variation."""
    example: int
    """The periods that make one independent example for its record."""
    span: int
    """The latest periods that a change is sure to have filled when the test fires."""
    sides: tuple[bool, bool] = (True, True)
    """Whether it fires on a fall, and on a rise."""


_FALL, _RISE = (True, False), (False, True)

TESTS = (
    WindowTest("range", Summary.HELD, 1, ALL, 2.2, 2.5, 3.5, 3, 1),
    WindowTest("level_short", Summary.EXCESS, 3, ALL, 1.7, 3.6, 1.3, 3, 3),
    WindowTest("level_long", Summary.RESIDUAL, LONGEST, MIDDLE, 1.2, 3.3, 0.9, 24, 12),
    WindowTest("roughness_short", Summary.ROUGHNESS, 3, ALL, 1.5, 2.5, 1.2, 3, 3),
    WindowTest("roughness_long", Summary.ROUGHNESS, LONGEST, MIDDLE, 1.5, 1.2, 0.8, 24, 12),
    WindowTest("standstill", Summary.STILL, 1, ALL, 2.0, 0, 1.25, 12, 3, _RISE),
    WindowTest("swing", Summary.SWING, 1, ALL, 1.3, 4.5, 1.4, 12, 24, _FALL),
    WindowTest("floor", Summary.LOW, LONGEST, ALL, 3.0, 0, 0.12, 24, 24, _RISE),
    WindowTest("slope", Summary.SLOPE, LONGEST, MIDDLE, 3.0, 0, 0.01, 24, 12),
    WindowTest("starts", Summary.STARTS, 4, ALL, 2.0, 0, 1.0, 4, 4, _RISE),
    WindowTest("spell", Summary.SPELL, 1, ALL, 2.5, 0, 8.0, 1, 1),
)
RANGE, LEVEL, LONG_LEVEL, ROUGHNESS, LONG_ROUGHNESS, STANDSTILL = range(6)
SWING, FLOOR, SLOPE, STARTS, SPELL = range(6, len(TESTS))


def column(of_test: Callable[[WindowTest], Any]) -> Array:
    return np.array([of_test(test) for test in TESTS])


def among(*places: int) -> Flags:
    """By test, whether it is one of these."""
    flags = np.zeros(len(TESTS), np.bool_)
    flags.put(places, True)
    return flags


IN_UNITS = among(RANGE, LEVEL, LONG_LEVEL, FLOOR, SLOPE)
"""Their summaries are in the series' units. The others' are counts or logarithms."""
OF_RELATIONS = among(RANGE, LEVEL, LONG_LEVEL)
"""Only these look at what the other channels leave unexplained."""
_OWN_MEASURE = np.append(
    among(LONG_ROUGHNESS, STANDSTILL, SWING, FLOOR, SLOPE, STARTS, SPELL), False
)
"""The last place stands for the quick tests, which are numbered after these."""


def has_own_measure(test: Array) -> Flags:
    """Whether a fault that each test has found need not show in one period's level or roughness."""
    flags: Flags = _OWN_MEASURE.take(test, mode="clip")
    return flags
