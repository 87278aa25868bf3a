"""Measure the service on a Kafka node of its own, and print Markdown tables.

It needs Linux, two cores, Java 17 and Maven. What is measured has one core, and the broker and
this harness have another.
"""

import signal
from argparse import ArgumentParser

from benchmarks.pipeline import throughput
from benchmarks.pipeline.plan import Plan
from benchmarks.rig.kafka import running_broker
from benchmarks.rig.processes import split_cores

PARTS = ("throughput",)


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.pipeline", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=throughput.PEERS,
        default=list(throughput.PEERS),
        help="whose throughput to measure beside ours; may be empty",
    )
    parser.add_argument("--quick", action="store_true", help="a short run, for development")
    arguments = parser.parse_args()
    needs_quix = "throughput" in arguments.only and "quix" in arguments.peers
    if needs_quix and not throughput.QUIX_PYTHON.exists():
        parser.error("Quix Streams is not installed: run make build/quix/.installed")

    # Paused children must not outlive the harness.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    cores = split_cores()
    with running_broker() as broker:
        plan = Plan(broker, cores, 10_000, 2 if arguments.quick else 5, 20, ())
        throughput.run(plan, arguments.peers)


if __name__ == "__main__":
    main()
