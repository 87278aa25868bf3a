"""How quick the page is with 100,000 streams, and what its history costs the detector."""

import re
import sys
import time
from math import inf
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from playwright.sync_api import Page

from benchmarks.rig.onlookers import browser_tab
from benchmarks.rig.processes import Child
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.records import Origin
from okaff_service.runtime.checkpoints.format import Lineage
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.view import PartitionView

STREAMS = 100_000
REPEATS = 9
BATCH = 5_000
STORM_AT = 300


def time_page(tab: Page, url: str) -> None:
    times_s: dict[str, list[float]] = {"load": [], "search": [], "open a stream": []}
    for repeat in range(REPEATS):
        tab.goto("about:blank")
        marks = [time.perf_counter()]
        tab.goto(f"{url}#view=streams")
        tab.wait_for_function(f"() => document.body.innerText.includes('of {STREAMS:,}')")
        marks.append(time.perf_counter())
        tab.fill("#search", f"sensor-5432{repeat}")
        tab.wait_for_function("() => document.querySelectorAll('#rows a').length === 1")
        marks.append(time.perf_counter())
        tab.click("#rows a")
        tab.wait_for_function("() => document.querySelector('#channels canvas') !== null")
        marks.append(time.perf_counter())
        for taken, seconds in zip(times_s.values(), np.diff(marks), strict=True):
            taken.append(seconds)
    for action, taken in times_s.items():
        print(f"{action} with {STREAMS:,} streams: median {1e3 * median(taken):.0f} ms")


def time_large_fleet(folder: Path) -> None:
    """All streams are warming, so all scores tie, which is the slowest case to rank."""
    file = folder / "fleet.csv"
    rows = (f"sensor-{number % STREAMS},{number % 7}.5\n" for number in range(2 * STREAMS))
    file.write_text("sensor,value\n" + "".join(rows))
    command = ["-m", "okaff_service", "demo", str(file), "--key", "sensor", "--port", "0"]
    with Child([sys.executable, *command], folder / "demo.log") as demo:
        demo.wait_until(lambda: "rows are read" in demo.log.read_text(), every_s=0.1)
        with browser_tab() as tab:
            time_page(tab, re.findall(r"http://\S+", demo.log.read_text())[0])
        demo.stop()


def time_history(streams: int, *, storm: bool = False) -> None:
    """The two take each batch in turn, so that a busy machine slows both alike.

    In a `storm` all streams step together, and the batches with alarms are the ones that count.
    """
    processors = (PartitionProcessor(Origin("t", "t", 0), PipelineConfig()) for _ in range(2))
    plain, heard = (OwnedPartition(p, Lineage("l", 0, 1), 0, 0, True) for p in processors)
    heard.replaying = False
    HistoryStore(100, time.monotonic).follow([PartitionView(heard)])
    random, ratios = np.random.default_rng(0), []
    step_at = STORM_AT * streams if storm else inf
    for start in range(0, (STORM_AT + 20) * streams if storm else 60 * (streams + BATCH), BATCH):
        values = enumerate((random.normal(size=BATCH) + 10 * (start >= step_at)).tolist(), start)
        records = [(n, n, b"s%d" % (n % streams), b"%f" % value) for n, value in values]
        marks = [time.process_time()]
        for partition in (plain, heard):
            events = partition.processor.process(records).events
            marks.append(time.process_time())
        if not storm or len(events) > streams // 10:
            ratios.append((marks[2] - marks[1]) / (marks[1] - marks[0]))
    who = f"{streams:,} streams{' that all alarm' if storm else ''}"
    print(f"history with {who}: {median(ratios[-50:]) - 1:+.1%} time a batch")


def main() -> None:
    time_history(100)
    time_history(10_000)
    time_history(2_000, storm=True)
    with TemporaryDirectory() as scratch:
        time_large_fleet(Path(scratch))


if __name__ == "__main__":
    main()
