"""Real workers on a real Kafka, under faults, against one uninterrupted run.

`python -m tests.kafka.soak [classic|consumer|replicated] [SEED]` runs it at full size.
"""

import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from random import Random
from threading import Event

from tests.support.kraft import SESSION_S, KraftNode
from tests.support.processes import PROTOCOLS, Deployment
from tests.support.replicated import ReplicatedKafka
from tests.support.waiting import eventually

WORKERS = 3
PARTITIONS = 12
PATIENCE_S = 600
TRANSACTION_TIMEOUT_S = 8


@dataclass(frozen=True)
class Size:
    streams: int
    readings_each: int  # at least: readings flow until the last fault is over
    readings_each_a_second: int
    faults: dict[str, int]


FULL = Size(
    1_000,
    2_000,
    8,
    {"kill": 22, "pause": 10, "leave_and_join": 14, "restart_broker": 2, "wipe_state": 2},
)
REPLICATED = Size(300, 1_000, 8, {"kill_node": 4, "stop_node": 2, "kill": 3, "leave_and_join": 1})


class Soak:
    def __init__(self, node, deployment, protocol, size, seed):
        self._node = node
        self._deployment = deployment
        self._size = size
        self._seed = seed
        self._random = Random(seed)
        self._flags = [
            *PROTOCOLS[protocol],
            *("-X", f"transaction.timeout.ms={TRANSACTION_TIMEOUT_S * 1_000}"),
            *("--checkpoint-interval-s", "2"),
            # Never silent: such a stream shows no score, and the feed ends before the comparison.
            *("--silent-after-s", "0"),
        ]
        self._workers = []
        self._share_begun = 0.0  # of the faults
        self._tallies = Counter()
        self._nodes_downed = 0

    def run(self):
        """The figures of the run. Raises AssertionError if it differs from an uninterrupted one."""
        self._workers = [self._deployment.start_worker(*self._flags) for _ in range(WORKERS)]
        for worker in self._workers:
            worker.wait_until_ready()
        faults = list(Counter(self._size.faults).elements())
        self._random.shuffle(faults)
        calm, abandoned = Event(), Event()
        with ThreadPoolExecutor(1) as thread:
            feeding = thread.submit(self._feed, calm, abandoned)
            try:
                for number, fault in enumerate(faults, start=1):
                    self._share_begun = number / len(faults)
                    self._wait_for_progress()
                    getattr(self, fault)(self._random.randrange(WORKERS))
                calm.set()
                readings_each = feeding.result()
            finally:
                abandoned.set()
        return {"faults": len(faults), **self._tallies, **self._compare(readings_each)}

    def kill(self, place):
        """Half of the time a stranger takes its place, so nobody fences its open transaction."""
        self._workers[place].wait_until_live()
        self._workers[place].kill()
        self._replace(place, self._random.choice([self._workers[place].port, None]))

    def pause(self, place):
        worker = self._workers[place]
        worker.wait_until_live()
        worker.process.send_signal(signal.SIGSTOP)
        time.sleep(self._random.choice([SESSION_S, SESSION_S, TRANSACTION_TIMEOUT_S]) + 1.5)
        worker.process.send_signal(signal.SIGCONT)

    def leave_and_join(self, place):
        self._workers[place].wait_until_live()
        assert self._workers[place].terminate() == 0
        self._wait_for_progress()
        self._replace(place, None)

    def restart_broker(self, _):
        """Once more if it comes up wrongly, as docs/operations.md advises."""
        self._node.stop()
        self._node.start()
        self._wait_for_progress(unless=self._node.served_groups_before_loading_them)
        if self._node.served_groups_before_loading_them():
            self._tallies["restarts that the broker needed again"] += 1
            self.restart_broker(None)

    def kill_node(self, _):
        self._do_without_a_node(signal.SIGKILL)

    def stop_node(self, _):
        self._do_without_a_node(signal.SIGTERM)

    def _do_without_a_node(self, how):
        """Each in turn, so that the coordinators move too. The group must go on meanwhile."""
        cluster, self._nodes_downed = self._node, self._nodes_downed + 1
        number = self._nodes_downed % len(cluster.nodes) + 1
        node = cluster.nodes[number - 1]
        eventually(lambda: number in cluster.leaders().values(), "the node to lead", PATIENCE_S)
        before = cluster.leaders()
        node.process.send_signal(how)
        node.process.wait(PATIENCE_S)
        eventually(lambda: {number, -1}.isdisjoint(cluster.leaders().values()), "new leaders")
        for (topic, _), _ in cluster.leaders().items() - before.items():
            self._tallies[f"leader changes in {topic.rpartition('.')[2]}"] += 1
        self._wait_for_progress()
        node.start()
        cluster.wait_until_in_sync()

    def wipe_state(self, place):
        self._workers[place].wait_until_live()
        self._workers[place].kill()
        shutil.rmtree(self._deployment.state_dir, ignore_errors=True)
        self._replace(place, self._workers[place].port)

    def _replace(self, place, port):
        self._workers[place] = self._deployment.start_worker(*self._flags, port=port)

    def _wait_for_progress(self, unless=bool):
        """Most partitions move on, so that faults strike at work and not only at start-up."""
        before = eventually(self._deployment.offsets, "the group's offsets", PATIENCE_S)

        def moved():
            now = self._deployment.offsets()
            return unless() or sum(now[n] > before.get(n, 0) for n in now) > PARTITIONS // 2

        eventually(moved, "the group to make progress", PATIENCE_S)
        time.sleep(self._random.random())

    def _feed(self, calm, abandoned):
        """Each stream steps to a new level every 400 readings, at a time of its own."""
        size, random = self._size, Random(self._seed)
        producer, tick = self._deployment.producer(), 0
        while not abandoned.is_set() and (tick < size.readings_each or not calm.is_set()):
            for number in range(size.streams):
                value = (tick + 37 * number) // 400 * 10 + random.gauss(0, 1)
                self._deployment.send(producer, f"sensor/{number}", f"{value:.3f}")
            tick += 1
            # On a slow machine the readings dwindle, rather than outrun the faults.
            ahead = tick > self._share_begun * size.readings_each
            calm.wait(1 if ahead else 1 / size.readings_each_a_second)
        assert producer.flush(0 if abandoned.is_set() else PATIENCE_S) == 0
        return tick

    def _compare(self, readings_each):
        deployment = self._deployment
        expected, states = deployment.uninterrupted()
        assert [state["count"] for state in states.values()] == [readings_each] * self._size.streams
        assert any(state["score"] for state in states.values())
        deployment.wait_until_committed(PATIENCE_S)
        for worker in self._workers:
            shown = eventually(worker.all_streams, "every partition to be live", PATIENCE_S)
            got = {s["id"]: {name: s[name] for name in states[s["id"]]} for s in shown}
            wrong = [(s, got.get(s), state) for s, state in states.items() if got.get(s) != state]
            assert not wrong, f"{len(wrong)} streams differ, such as {wrong[0]}"
        for worker in self._workers:
            assert worker.terminate() == 0

        published = deployment.published()
        wanted = Counter(alarm["id"] for alarms in expected.values() for alarm in alarms)
        seen = Counter(alarm["id"] for alarms in published.values() for alarm in alarms)
        written = deployment.read(deployment.settings.alarm_topic, "read_uncommitted")
        figures = {
            "readings": readings_each * self._size.streams,
            "streams with the right count and state": len(states),
            "alarms": wanted.total(),
            "alarms lost": (wanted - seen).total(),
            "alarms repeated or unexpected": (seen - wanted).total(),
            "alarms in aborted transactions": len(written) - seen.total(),
        }
        assert published == expected, figures
        assert wanted.total() >= self._size.streams / 2
        return figures


def main(kind="classic", seed="0"):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="okaff-soak-"))
    print(f"Soak, {kind}, seed {seed}. If it fails, logs stay in {folder}", flush=True)
    started_at = time.monotonic()
    kafka, protocol, size = (
        (ReplicatedKafka, "classic", REPLICATED)
        if kind == "replicated"
        else (KraftNode, kind, FULL)
    )
    with closing(kafka(folder)) as node:
        node.start()
        with closing(Deployment(node.address, folder, PARTITIONS)) as deployment:
            figures = Soak(node, deployment, protocol, size, int(seed)).run()
    shutil.rmtree(folder)
    for what, figure in {**figures, "seconds": round(time.monotonic() - started_at)}.items():
        print(f"{figure:>10,}  {what}")


if __name__ == "__main__":
    main(*sys.argv[1:])
