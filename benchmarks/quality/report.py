"""Markdown tables of measurements with their standard errors."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.quality.false_alarms import Rate
from okaff_core.arrays import Floats

Row = list[str]


@dataclass(frozen=True)
class Section:
    caption: str
    header: Row
    jobs: Sequence[Callable[[np.random.Generator], Iterable[Row]]]


def line(row: Row) -> str:
    return "| " + " | ".join(row) + " |"


def table(caption: str, header: Row, rows: Iterable[Row] = ()) -> str:
    return "\n".join(["", caption, "", *map(line, [header, ["---"] * len(header), *rows])])


def verdict(met: bool | np.bool_) -> str:
    return "met" if met else "**missed**"


def mean_text(values: Floats) -> str:
    return f"{values.mean():.2f} ± {values.std(ddof=1) / np.sqrt(len(values)):.2f}"


def share_text(share: float, runs: int) -> str:
    return f"{100 * share:.1f}% ± {100 * np.sqrt(share * (1 - share) / runs):.1f}"


def rate_text(rate: Rate) -> str:
    digits = 2 - int(np.log10(rate.interval))
    return f"{round(rate.interval, digits):,.0f} ± {round(rate.error, digits):,.0f} ({rate.alarms})"
