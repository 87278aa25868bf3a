"""From producing the reading that fires an alarm to a `read_committed` consumer seeing it."""

from benchmarks.pipeline.figures import percentile
from benchmarks.pipeline.fleet import CHANGE_EVERY, Fleet, Load
from benchmarks.pipeline.pacing import pace
from benchmarks.pipeline.plan import Plan, say
from benchmarks.rig.kafka import AlarmReader
from benchmarks.rig.load import Keys
from benchmarks.rig.onlookers import Prometheus, browser_tab
from benchmarks.tables import Row, print_table

# Of full load.
HALF, QUARTER = 0.5, 0.25
# A change costs as much as many readings, so full load is measured on the same traffic. Under Zipf,
# many a change falls on a stream that is still learning, or too slow to show it in the time.
READINGS_A_CHANGE: dict[Keys, int] = {"uniform": CHANGE_EVERY // 10, "Zipf": CHANGE_EVERY // 4}


def run(plan: Plan, load: Load, shares: list[float]) -> None:
    print_table(
        "Latency, with the page open and Prometheus scraping.",
        [
            *("keys", "full load", "load", "core used", "alarms", "p50", "p99", "worst"),
            *("page requests", "scrapes"),
        ],
        _rows(plan, plan.fleet(load), shares),
    )


def _rows(plan: Plan, fleet: Fleet, shares: list[float]) -> list[Row]:
    full_load, rows = fleet.round(READINGS_A_CHANGE[fleet.keys]).rate, []
    fleet.resume()
    with (
        Prometheus(
            fleet.worker.url, plan.broker.folder / f"prometheus-{fleet.keys}-{shares[0]}"
        ) as prometheus,
        browser_tab(yielding=True) as tab,
    ):
        tab.goto(fleet.worker.url)
        tab.wait_for_selector("body[data-connection=live]")
        tab.evaluate("performance.setResourceTimingBufferSize(1e5)")
        prometheus.wait_until(prometheus.scrapes, every_s=0.5)
        for share in shares:
            scrapes_before = prometheus.scrapes()
            tab.evaluate("performance.clearResourceTimings()")
            row = _row(plan, fleet, full_load, share)
            requests = tab.evaluate("performance.getEntriesByType('resource').length")
            scrapes = prometheus.scrapes() - scrapes_before
            if not (requests and scrapes):
                raise RuntimeError(f"the page made {requests} requests, and Prometheus {scrapes}")
            rows.append([*row, str(requests), str(scrapes)])
    fleet.contender.pause()
    return rows


def _row(plan: Plan, fleet: Fleet, full_load: float, share: float) -> Row:
    rate, change_every = full_load * share, READINGS_A_CHANGE[fleet.keys]
    count = min(plan.size.latency_changes * change_every, round(rate * 6 * plan.size.watch_s))
    say(f"latency: {fleet.keys} keys at {rate:,.0f} a second, for {count / rate:.0f} s")
    readings = fleet.traffic(count, change_every)
    alarms = AlarmReader(fleet.contender.settings)
    earlier = len(alarms.read_to_end())
    paced = pace(fleet, readings, rate, alarms)
    published = len(AlarmReader(fleet.contender.settings).read_to_end()) - earlier
    if not published or len(paced.latencies_s) != published:
        raise RuntimeError(f"{len(paced.latencies_s)} of {published} alarms were timed")
    return [
        f"{fleet.streams:,} {fleet.keys}",
        *(f"{round(each, -2):,.0f}" for each in (full_load, paced.rate)),
        f"{paced.core_used:.0%}",
        f"{published:,}",
        *(f"{1e3 * percentile(paced.latencies_s, percent):,.0f} ms" for percent in (50, 99, 100)),
    ]
