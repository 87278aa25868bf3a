"""What an alarm costs when every stream changes at once."""

import time
from collections.abc import Iterator

from benchmarks import tables
from benchmarks.rig.load import STEP_SIGMAS
from benchmarks.speed.ratios import STREAMS, fleet
from benchmarks.speed.timing import TIMED

STEPS = 10


def _rows() -> Iterator[list[str]]:
    for dim in (1, 20):
        contender = fleet(dim, TIMED)
        quiet_us = contender.cost_us()
        changed = contender.rng.normal(STEP_SIGMAS, size=(STEPS * STREAMS, dim))
        started = time.process_time()
        alarms = contender.consume(
            list(range(STREAMS)) * STEPS, changed, contender.times(len(changed))
        )
        taken_s = time.process_time() - started
        assert isinstance(alarms, list)
        each_us = 1e6 * taken_s / len(alarms)
        yield [str(dim), f"{len(alarms):,}", f"{each_us / 1e3:.1f}", f"{each_us / quiet_us:,.0f}"]


def report() -> None:
    tables.print_table(
        f"A step of {STEP_SIGMAS:.0f}σ in every channel of {STREAMS:,} streams at once.",
        ["d", "alarms", "ms an alarm", "quiet readings that cost as much"],
        _rows(),
    )
