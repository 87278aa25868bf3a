"""Where `Bank.update` spends its time. The stages are timed by wrapping the core's functions."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

from benchmarks import tables
from benchmarks.speed.ratios import PAPER, fleet, one_stream
from benchmarks.speed.sensors import STREAMS, solar_fleet
from benchmarks.speed.timing import OLD, TIMED, Contender

REST = "the rest, such as keys and times"
STAGES = {
    "phases": ["okaff.features._phases"],
    "sine and cosine": [
        "okaff.features.fourier_features",
        "detectors.quick.monitor.fourier_features",
    ],
    "OKAFF's recursion": [
        "okaff.forgetting.Forgetting.absorb",
        "detectors.quick.kernel_mean.KernelMean.centre",
    ],
    "the kernel's drift and scores": [
        f"detectors.quick.kernel.Kernel.{name}" for name in ("measure", "scores")
    ],
    "forecasts and their moments": ["baseline.forecast.Forecast.follow"],
    "CUSUMs and repeats": [
        "detectors.quick.cusum.Cusums.advance",
        "detectors.quick.repeats.Repeats.count",
    ],
    "reviews, fits and alarms": ["calibrated.rule.CalibratedRule.settle"],
    "gathering and storing state": [
        "state.table.Table.rows",
        "state.table.Table.write",
    ],
    "history": ["state.history.History.record"],
}

PERIOD_STAGES = {
    "quick tests, with their reviews and fits": [
        f"calibrated.rule.CalibratedRule.{name}" for name in ("scan", "_settle_quick")
    ],
    "expected values": ["baseline.readings.Readings.__init__"],
    "the period's summaries": ["baseline.period.Period.__init__"],
    "window tests and their records": [
        f"detectors.windows.Windows.{name}" for name in ("test", "learn")
    ],
    "learning the baseline and the calendar": ["baseline.period.Period.learn"],
    "episodes, bounds and storing state": ["calibrated.rule.CalibratedRule.settle"],
}


class Stopwatch:
    """Gives each moment to the innermost stage."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._stage, self._since = REST, time.process_time()

    def switch(self, stage: str) -> str:
        now, left = time.process_time(), self._stage
        self.seconds[left] += now - self._since
        self._stage, self._since = stage, now
        return left

    def timing(self, stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: Any, **kwargs: Any) -> Any:
            outer = self.switch(stage)
            result = function(*args, **kwargs)
            self.switch(outer)
            return result

        return timed


def stage_costs_us(contender: Contender, stages: dict[str, list[str]]) -> dict[str, float]:
    work = [batch for _ in range(5) for batch in contender.work()]
    watch = Stopwatch()
    with ExitStack() as patches:
        for stage, names in stages.items():
            for name in (f"okaff_core.{name}" for name in names):
                patches.enter_context(patch(name, watch.timing(stage, resolve_name(name))))
        watch.switch(REST)
        watch.seconds.clear()
        for batch in work:
            contender.consume(*batch)
        watch.switch(REST)
    return {stage: 1e6 * s / (len(work) * contender.rows) for stage, s in watch.seconds.items()}


def report() -> None:
    columns = [
        stage_costs_us(contender, STAGES)
        for contender in (
            fleet(20, PAPER),
            *(fleet(dim, TIMED, age=OLD) for dim in (1, 20)),
            one_stream(TIMED, 36_000),
        )
    ]
    titles = ["paper's settings", "default, d=1", "default, d=20", "one stream"]
    _print(STAGES, titles, columns)


def report_period(file: Path) -> None:
    columns = [stage_costs_us(solar_fleet(file, streams), PERIOD_STAGES) for streams in STREAMS]
    _print(PERIOD_STAGES, [f"{streams} solar" for streams in STREAMS], columns)


def _print(stages: Iterable[str], titles: list[str], columns: list[dict[str, float]]) -> None:
    tables.print_table(
        "Microseconds a reading in each stage of `Bank.update`.",
        ["stage", *titles],
        (
            [stage, *(f"{costs[stage]:.2f}" if stage in costs else "" for costs in columns)]
            for stage in (*stages, REST)
        ),
    )
