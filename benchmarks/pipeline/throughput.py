"""Readings a second from Kafka to alarms, beside the peers, in alternating rounds."""

import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from math import inf
from pathlib import Path
from statistics import median
from typing import NamedTuple

from benchmarks.pipeline.contender import Contender
from benchmarks.pipeline.figures import Round
from benchmarks.pipeline.fleet import DAILY, EVEN, Fleet, Load
from benchmarks.pipeline.peers import Job
from benchmarks.pipeline.plan import Plan, say
from benchmarks.rig.kafka import Progress
from benchmarks.rig.load import Numbers
from benchmarks.rig.processes import ROOT, Child
from benchmarks.rig.workers import PAUSABLE_CONSUMER, PAUSABLE_PRODUCER
from benchmarks.tables import print_table, ratios, spread

QUIX_PYTHON = ROOT / "build" / "quix" / "bin" / "python"
# The two ratios differ when something else takes the core, or a contender waits for the broker.
_COMPARISON = ("our rate ÷ its", "by CPU time")


class Peer(NamedTuple):
    title: str
    window_s: float | None  # None for one that is fast enough to read all that we read
    python: Path = Path(sys.executable)
    detects: bool = True


PEERS = {
    "authors": Peer("confluent-kafka and the authors' `okaff`", window_s=3),
    # One cycle of its default commit interval, which is 5 s.
    "quix": Peer("Quix Streams and river", window_s=4.5, python=QUIX_PYTHON),
    "bare": Peer("consume and `json.loads`", window_s=None, detects=False),
}


def run(plan: Plan, load: Load) -> None:
    """Only the bare loop runs on every load: the others' cost depends on neither key nor age."""
    fleet, keys, is_quiet = plan.fleet(load), load.keys, load.change_every == inf
    names = [name for name in plan.peers if load == EVEN or not PEERS[name].detects]
    # The slow peers follow us along the topic, and must never reach its end.
    fleet.round()
    with ExitStack() as stack:
        peers = {name: stack.enter_context(_started(plan, name, fleet)) for name in names}
        say("warming the peers up")
        _warm_up(peers, fleet.warm_up[1])

        rounds: dict[str, list[Round]] = {name: [] for name in ("okaff", *peers)}
        for number in range(1, plan.size.rounds + 1):
            rounds["okaff"].append(fleet.round())
            for name, peer in peers.items():
                rounds[name].append(peer.timed(PEERS[name].window_s))
            rates = ", ".join(f"{name} {own[-1].rate:,.0f}" for name, own in rounds.items())
            say(f"round {number} of {plan.size.rounds}: {rates}")

        ours, begun_at = rounds["okaff"], fleet.warm_up[0]
        found = "" if is_quiet else fleet.contender.detections()
        rows = [["`okaff serve`", *_speed(ours), found, "", ""]]
        rows += [_peer_row(PEERS[n], peers[n], begun_at, rounds[n], ours) for n in peers]
    print_table(
        f"Kafka to alarms on one core, {fleet.streams:,} {keys} keys{', all quiet' * is_quiet}"
        f"{', with a daily cycle and a reading a minute' * (load == DAILY)}"
        f"{', old enough to be idle' * bool(load.extra_age)}; "
        f"median of {plan.size.rounds} rounds, with the range.",
        ["contender", "readings a second", "CPU a reading", "changes found", *_COMPARISON],
        rows,
    )


@contextmanager
def _started(plan: Plan, name: str, beside: Fleet) -> Iterator[Contender]:
    """The peer on the fleet's topic, free to use both cores until it is timed."""
    ours = beside.contender.settings
    group = f"{name}-{ours.group_id}"
    settings = plan.broker.settings(group, input_topic=ours.input_topic)
    Progress(settings).begin_at(beside.warm_up[0])
    job = Job(
        settings.bootstrap_servers,
        settings.group_id,
        settings.input_topic,
        settings.alarm_topic,
        str(settings.state_dir),
        PAUSABLE_CONSUMER,
        PAUSABLE_PRODUCER,
    )
    module = f"benchmarks.pipeline.peers.{name}"
    log = plan.broker.folder / f"{group}.log"
    with Child([PEERS[name].python, "-m", module, json.dumps(job)], log) as child:
        child.resume(*plan.cores)
        yield Contender(child, settings, beside.feed, plan.cores.measured)


def _warm_up(peers: dict[str, Contender], warm_at: Numbers) -> None:
    """All at once. Each is paused as it gets there, so that it has readings left for its rounds."""

    def warm(name: str) -> None:
        peer = peers[name]
        peer.wait_for(warm_at if PEERS[name].detects else peer.feed.ends)
        peer.pause()

    with ThreadPoolExecutor(len(PEERS)) as threads:
        list(threads.map(warm, peers))


def _speed(rounds: list[Round]) -> list[str]:
    rates = spread(round(one.rate, -2) for one in rounds)
    return [rates.text(",.0f"), f"{median(one.cpu_us for one in rounds):.1f} µs"]


def _peer_row(
    peer: Peer, contender: Contender, begun_at: Numbers, its: list[Round], ours: list[Round]
) -> list[str]:
    contender.child.stop()
    handled = int(contender.child.log.read_text().split()[-1])
    if handled != (committed := (contender.progress.offsets() - begun_at).sum()):
        raise RuntimeError(f"{peer.title} committed {committed:,} records but handled {handled:,}")
    ratio = ratios((one.rate for one in ours), (one.rate for one in its))
    by_cpu = ratios((one.cpu_us for one in its), (one.cpu_us for one in ours))
    style = ".1f" if ratio.median > 1 else ".2f"
    return [
        peer.title,
        *_speed(its),
        contender.detections() if peer.detects else "",
        ratio.text(style, "×"),
        by_cpu.text(style, "×"),
    ]
