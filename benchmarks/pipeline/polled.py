"""How much slower detection is while clients ask for a far page of streams without a pause."""

from concurrent.futures import ThreadPoolExecutor
from statistics import median
from threading import Event

import httpx

from benchmarks.pipeline.figures import Round
from benchmarks.pipeline.fleet import EVEN, Fleet
from benchmarks.pipeline.plan import Plan
from benchmarks.rig.kafka import PATIENCE_S
from benchmarks.tables import print_table, ratios

CLIENTS = 4
PATH = "/streams?limit=1000&offset=9000"


def run(plan: Plan) -> None:
    fleet = plan.fleet(EVEN)
    rounds = [(fleet.round(), *_polled_round(fleet)) for _ in range(plan.size.rounds)]
    alone, polled = [each[0].rate for each in rounds], [each[1].rate for each in rounds]
    answers = median(count / measured.wall_s for _, measured, count in rounds)
    rates = (f"{round(median(rates), -2):,.0f}" for rates in (alone, polled))
    print_table(
        f"Readings a second while {CLIENTS} clients ask for `{PATH}`; "
        f"median of {len(rounds)} rounds.",
        ["alone", "polled", "slower by", "answers a second"],
        [[*rates, ratios(alone, polled).text(".2f", "×"), f"{answers:.1f}"]],
    )


def _polled_round(fleet: Fleet) -> tuple[Round, int]:
    """With the count of answers. The clients wait while the worker is paused."""
    over = Event()

    def ask() -> int:
        answers = 0
        with httpx.Client(base_url=fleet.worker.url, trust_env=False, timeout=PATIENCE_S) as client:
            while client.get(PATH).raise_for_status() and not over.is_set():
                answers += 1
        return answers

    with ThreadPoolExecutor(CLIENTS) as threads:
        clients = [threads.submit(ask) for _ in range(CLIENTS)]
        try:
            measured = fleet.round()
        finally:
            over.set()
            fleet.resume()
    fleet.contender.pause()
    return measured, sum(client.result() for client in clients)
