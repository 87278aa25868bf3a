"""How long Prometheus waits for /metrics from one worker with 100,000 streams.

It runs the real worker on a Kafka node of its own (Java 17 and Maven), and scrapes it over HTTP
from another process. The peer is prometheus_client printing one plain gauge for each stream.
"""

import statistics
import time
from argparse import ArgumentParser
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from multiprocessing import get_context

import httpx
from prometheus_client import CollectorRegistry, Gauge, generate_latest

from benchmarks.rig.kafka import running_broker, young_fleet
from benchmarks.rig.load import stream_id
from benchmarks.rig.workers import records_read, seconds, step_until
from okaff_service.outputs.api.server import HttpServer
from okaff_service.service import running_worker
from okaff_service.settings import Settings

SCRAPES = 40
PAUSE_S = 0.2
STEADY_READINGS_A_SECOND = 10_000
BACKLOG_RECORDS = 20_000


def scrape_times(url: str) -> list[float]:
    times_s = []
    with httpx.Client(trust_env=False, timeout=60) as http:
        for _ in range(SCRAPES):
            time.sleep(PAUSE_S)
            times_s.append(seconds(lambda: http.get(url).raise_for_status()))
    return times_s


def peer_seconds(streams: int) -> float:
    registry = CollectorRegistry()
    gauge = Gauge("score", "A stream's score.", ["stream"], registry=registry)
    for number in range(streams):
        gauge.labels(stream_id(number)).set(0.5)
    return min(seconds(lambda: generate_latest(registry)) for _ in range(3))


def measure(settings: Settings, streams: int, scraper: Executor) -> None:
    peer_s = scraper.submit(peer_seconds, streams).result()
    feed, sensors = young_fleet(settings, streams)
    http = HttpServer("127.0.0.1", 0)
    print(f"{streams:,} streams; printing a gauge for each takes {peer_s * 1e3:.0f} ms")

    with running_worker(settings, http) as worker:

        def time_scrapes(name: str, due: Callable[[float], float]) -> None:
            """`due` gives the readings that should have been sent after so many seconds."""
            step_until(worker, lambda: records_read(worker) == feed.readings)
            began_at, sent_before = time.monotonic(), feed.readings
            scraping = scraper.submit(scrape_times, f"{http.url}/metrics")
            while not scraping.done():
                wanted = sent_before + due(time.monotonic() - began_at)
                allowed = int(min(wanted, records_read(worker) + BACKLOG_RECORDS))
                feed.send(sensors.at_random(allowed - feed.readings, "uniform"))
                worker.step()
            rate = (records_read(worker) - sent_before) / (time.monotonic() - began_at)
            usual_s, worst_s = statistics.median(scraping.result()), max(scraping.result())
            print(
                f"  {name:9} {rate:7,.0f} readings/s  median {usual_s * 1e3:4.0f} ms, "
                f"{usual_s / peer_s:.2f}x that; worst of {SCRAPES} {worst_s * 1e3:4.0f} ms"
            )

        time_scrapes("idle", lambda _: 0)
        # With the worker standing still, all of this process's time is the scrapes'. Unlike the
        # waits, it changes little when the machine has other work.
        used_s = time.process_time()
        scraper.submit(scrape_times, f"{http.url}/metrics").result()
        print(f"  processor time for one  {(time.process_time() - used_s) / SCRAPES * 1e3:.0f} ms")
        time_scrapes("steady", lambda elapsed_s: elapsed_s * STEADY_READINGS_A_SECOND)
        time_scrapes("flat out", lambda _: float("inf"))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=100_000)
    parser.add_argument("--metric-streams", nargs="*", default=(), metavar="PATTERN")
    arguments = parser.parse_args()
    with running_broker() as broker, ProcessPoolExecutor(1, get_context("spawn")) as scraper:
        settings = broker.settings("scrape", metric_streams=arguments.metric_streams)
        measure(settings, arguments.streams, scraper)


if __name__ == "__main__":
    main()
