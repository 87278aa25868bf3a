"""The worker's processor time for a reading, as its partitions or its streams multiply."""

from statistics import median

from benchmarks.pipeline.fleet import EVEN, Fleet
from benchmarks.pipeline.plan import MANY_PARTITIONS, USUAL_PARTITIONS, Plan
from benchmarks.tables import print_table, ratios


def by_partitions(plan: Plan) -> None:
    few, many = plan.fleet(EVEN), plan.fleet(EVEN, MANY_PARTITIONS)
    _compare(plan, few, many, [f"{n} partitions" for n in (USUAL_PARTITIONS, MANY_PARTITIONS)])


def by_streams(plan: Plan) -> None:
    small = plan.fleet(EVEN)
    with plan.own_fleet(EVEN._replace(streams=10 * EVEN.streams)) as large:
        _compare(plan, small, large, [f"{fleet.streams:,} streams" for fleet in (small, large)])
        large.check()


def _compare(plan: Plan, usual: Fleet, other: Fleet, titles: list[str]) -> None:
    pairs = [(usual.round().cpu_us, other.round().cpu_us) for _ in range(plan.size.rounds)]
    usual_us, other_us = zip(*pairs, strict=True)
    costs = [f"{median(us):.1f} µs" for us in (usual_us, other_us)]
    print_table(
        f"Processor time for a reading of uniform keys; median of {len(pairs)} rounds.",
        [*titles, "ratio"],
        [[*costs, ratios(other_us, usual_us).text(".2f", "×")]],
    )
