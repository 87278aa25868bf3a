"""Where the worker's processor time goes, at full load."""

import json
import os
import signal

from benchmarks.pipeline import sampled
from benchmarks.pipeline.fleet import EVEN, ZIPF, Fleet
from benchmarks.pipeline.plan import Plan
from benchmarks.tables import print_table


def run(plan: Plan) -> None:
    columns = []
    for load in (EVEN, ZIPF):
        with plan.own_fleet(load, module=sampled.__name__) as fleet:
            columns.append(_microseconds_by_stage(fleet, plan.size.rounds))
            fleet.check()
    for column in columns:
        column["all"] = sum(column.values())
    print_table(
        "Processor time for a reading in µs, and its share.",
        ["stage", *(f"{load.streams:,} {load.keys} keys" for load in (EVEN, ZIPF))],
        (
            [stage, *(f"{us[stage]:.2f} ({us[stage] / us['all']:.0%})" for us in columns)]
            for stage in sorted(columns[0], key=lambda stage: (stage == "all", -columns[0][stage]))
        ),
    )


def _microseconds_by_stage(fleet: Fleet, rounds: int) -> dict[str, float]:
    before, readings_before = _seconds_so_far(fleet), fleet.feed.readings
    for _ in range(rounds):
        fleet.round()
    after, readings = _seconds_so_far(fleet), fleet.feed.readings - readings_before
    # A thread's time comes in whole ticks, so a remainder may be a little below nothing.
    return {stage: 1e6 * max(after[stage] - before[stage], 0) / readings for stage in after}


def _seconds_so_far(fleet: Fleet) -> dict[str, float]:
    worker = fleet.worker

    def reports() -> list[str]:
        whole_lines = worker.log.read_text().split("\n")[:-1]
        return [line for line in whole_lines if line.startswith(sampled.REPORT_PREFIX)]

    known = len(reports())
    worker.resume(fleet.contender.core)
    os.kill(worker.pid, signal.SIGUSR1)
    worker.wait_until(lambda: len(reports()) > known)
    worker.pause()
    return dict(json.loads(reports()[-1].removeprefix(sampled.REPORT_PREFIX)))
