"""Measure the service on a Kafka node of its own, and print Markdown tables.

It needs Linux, two cores, Java 17 and Maven. What is measured has one core, and the broker and
this harness have another.
"""

import logging
import signal
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from benchmarks.pipeline import (
    disk,
    grouped,
    latency,
    memory,
    polled,
    profile,
    rest,
    scaling,
    storm,
    throughput,
)
from benchmarks.pipeline.fleet import DAILY, EVEN, QUIET_ZIPF, SETTLED_EVEN, ZIPF
from benchmarks.pipeline.plan import FULL, QUICK, Plan, say
from benchmarks.rig.kafka import running_broker
from benchmarks.rig.onlookers import program
from benchmarks.rig.processes import split_cores

PARTS: dict[str, Callable[[Plan], None]] = {
    "daily": partial(throughput.run, load=DAILY),
    "even": partial(throughput.run, load=EVEN),
    "even-settled": partial(throughput.run, load=SETTLED_EVEN),
    "zipf": partial(throughput.run, load=ZIPF),
    "zipf-quiet": partial(throughput.run, load=QUIET_ZIPF),
    "groups": grouped.run,
    "partitions": scaling.by_partitions,
    "polled": polled.run,
    "rest": rest.run,
    "latency": partial(latency.run, load=EVEN, shares=[latency.HALF]),
    "latency-quarter": partial(latency.run, load=EVEN, shares=[latency.QUARTER]),
    "latency-zipf": partial(latency.run, load=ZIPF, shares=[latency.HALF, latency.QUARTER]),
    "storm": storm.run,
    "disk": disk.run,
    "memory": memory.run,
}
ON_REQUEST: dict[str, Callable[[Plan], None]] = {
    "streams": scaling.by_streams,
    "profile": profile.run,
}


def parse_arguments() -> Namespace:
    parser = ArgumentParser(prog="python -m benchmarks.pipeline", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=PARTS | ON_REQUEST,
        default=list(PARTS),
        help=f"default: all but {' and '.join(ON_REQUEST)}",
    )
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=throughput.PEERS,
        default=list(throughput.PEERS),
        help="whose throughput to measure beside ours; may be empty",
    )
    parser.add_argument("--quick", action="store_true", help="a short run, for development")
    arguments = parser.parse_args()
    # Better to hear of a missing program now than minutes into the run.
    needs_quix = "even" in arguments.only and "quix" in arguments.peers
    if needs_quix and not throughput.QUIX_PYTHON.exists():
        parser.error("Quix Streams is not installed: run make build/quix/.installed")
    if any(name.startswith("latency") for name in arguments.only):
        program("chromium")
        program("prometheus")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    size = QUICK if arguments.quick else FULL
    # Paused children must not outlive the harness.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Each round ends with a deliberate reject, which is not worth a warning.
    logging.getLogger("okaff_service").setLevel(logging.ERROR)
    cores = split_cores()
    with running_broker() as broker, ExitStack() as cleanup:
        plan = Plan(broker, cores, tuple(arguments.peers), size, cleanup)
        for name in dict.fromkeys(arguments.only):
            began_at = time.monotonic()
            (PARTS | ON_REQUEST)[name](plan)
            plan.check_fleets()
            say(f"{name} took {time.monotonic() - began_at:.0f} s")


if __name__ == "__main__":
    main()
