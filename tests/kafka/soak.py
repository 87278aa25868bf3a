"""Real workers on a real Kafka, under faults, against one uninterrupted run.

`python -m tests.kafka.soak [classic|consumer|replicated|moving] [SEED]` runs it at full size.
"""

import json
import re
import shutil
import signal
import sys
import tempfile
import time
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random
from threading import Event

from tests.service.processing import config_from
from tests.support.kraft import SESSION_S, KraftNode
from tests.support.processes import PROTOCOLS, Deployment, without_places
from tests.support.readings import START_MS
from tests.support.replicated import ReplicatedKafka
from tests.support.waiting import eventually, free_ports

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
MOVING = Size(300, 1_000, 8, {"kill": 8, "pause": 2, "leave_and_join": 5, "add_partitions": 3})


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
        self._workers = [self._start(None) for _ in range(WORKERS)]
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
        self._workers[place] = self._start(port)

    def _start(self, port):
        return self._deployment.start_worker(*self._flags, port=port)

    def _wait_for_progress(self, unless=bool):
        """Most partitions move on, so that faults strike at work and not only at start-up."""
        before = eventually(self._deployment.offsets, "the group's offsets", PATIENCE_S)

        def moved():
            now = self._deployment.offsets()
            return unless() or sum(now[n] > before.get(n, 0) for n in now) > len(now) // 2

        eventually(moved, "the group to make progress", PATIENCE_S)
        time.sleep(self._random.random())

    def _feed(self, calm, abandoned):
        """Each stream steps to a new level every 400 readings, at a time of its own."""
        size, random = self._size, Random(self._seed)
        producer, tick = self._producer(), 0
        while not abandoned.is_set() and (tick < size.readings_each or not calm.is_set()):
            levels = ((tick + 37 * number) // 400 * 10 for number in range(size.streams))
            self._send(producer, tick, [level + random.gauss(0, 1) for level in levels])
            tick += 1
            # On a slow machine the readings dwindle, rather than outrun the faults.
            ahead = tick > self._share_begun * size.readings_each
            calm.wait(1 if ahead else 1 / size.readings_each_a_second)
        assert producer.flush(0 if abandoned.is_set() else PATIENCE_S) == 0
        return tick

    def _producer(self):
        return self._deployment.producer()

    def _send(self, producer, tick, values):
        for number, value in enumerate(values):
            self._deployment.send(producer, f"sensor/{number}", f"{value:.3f}")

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


class MovingSoak(Soak):
    """Each worker has a folder of its own, and partitions are added.

    A third of the streams are in groups of eight, and a sixth have no key.
    """

    def __init__(self, node, deployment, protocol, size, seed):
        super().__init__(node, deployment, protocol, size, seed)
        self._config = config_from(id_field="id", groups=[{"match": "{site}/pump/*"}])
        with deployment.config.open("a") as settings:
            settings.write('id_field = "id"\n[[groups]]\nmatch = "{site}/pump/*"\n')
        # Streams may be silent here. A slow machine must not use up a worker's patience.
        self._flags = [*self._flags[:-2], "--peer-timeout-s", "60"]
        self._partitions = deployment.settings.partitions  # as the producer knows them
        self._sent_ms = 0
        self._silent = set()

    def kill(self, place):
        """It comes back with its folder, which has the only checkpoints of its partitions."""
        self._workers[place].wait_until_live()
        self._workers[place].kill()
        self._replace(place, self._workers[place].port)

    def add_partitions(self, _):
        self._deployment.add_partitions(2)
        self._tallies["partitions added"] += 2

    def _start(self, port):
        port = port or free_ports(1)[0]
        folder = self._deployment.state_dir / str(port)
        return self._deployment.start_worker(*self._flags, "--state-dir", folder, port=port)

    def _wait_for_progress(self, unless=bool):
        """Until every partition has got past what had been sent, so that moves do not overlap."""
        ends = self._deployment.ends()

        def has_passed():
            offsets = self._deployment.offsets()
            listed = self._random.choice(self._workers)
            if listed.process.poll() is None:
                episodes = listed.get("/episodes?kind=silent").json().get("episodes", ())
                self._silent.update(episode["stream"] for episode in episodes)
            time.sleep(0.5)
            return all(offsets.get(number, -1) >= end for number, end in ends.items())

        eventually(has_passed, "the group to make progress", PATIENCE_S)

    def _producer(self):
        """Each tick is one transaction, so that no stall can put a group's readings out of turn."""
        producer = self._deployment.producer({"transactional.id": f"{self._deployment.name}-feed"})
        producer.init_transactions(PATIENCE_S)
        return producer

    def _send(self, producer, tick, values):
        topic, wanted = self._deployment.settings.input_topic, self._deployment.settings.partitions
        if wanted != self._partitions:
            listed = producer.list_topics(topic, PATIENCE_S).topics[topic].partitions
            self._partitions = len(listed)
        self._sent_ms = max(self._sent_ms + 1, round(time.time() * 1e3))
        producer.begin_transaction()
        for number, value in enumerate(values):
            stream = f"site{number // 24}/pump/{number}" if number % 3 == 0 else f"sensor/{number}"
            key = None if number % 6 == 1 else stream.encode()
            partition = (zlib.crc32(key) if key else tick + number) % self._partitions
            reading = {"id": stream, "ts": START_MS + 1_000 * tick, "flow": round(100 + value, 3)}
            producer.produce(topic, json.dumps(reading), key, partition, timestamp=self._sent_ms)
        producer.commit_transaction(PATIENCE_S)

    def _compare(self, readings_each):
        deployment = self._deployment
        assert not self._silent, "live streams were listed as silent"
        expected, states = deployment.undisturbed(self._config)
        wrong = []

        def agrees():
            shown = {stream["id"]: stream for stream in self._workers[0].all_streams() or ()}
            got = {
                s: {name: own[name] for name in ("count", "statistic")} for s, own in shown.items()
            }
            wrong[:] = [
                (s, got.get(s), state) for s, state in states.items() if got.get(s) != state
            ]
            return time.sleep(0.5) or not wrong

        deployment.wait_until_committed(PATIENCE_S)
        with suppress(TimeoutError):
            eventually(agrees, "every stream's state", PATIENCE_S / 5)
        assert not wrong, f"{len(wrong)} streams differ, such as {wrong[0]}"
        assert len(eventually(self._workers[0].all_streams, "the streams")) == len(states)
        assert not any(worker.metric("okaff_state_gaps_total") for worker in self._workers)
        for worker in self._workers:
            worker.process.terminate()
        assert [worker.process.wait(PATIENCE_S) for worker in self._workers] == [0] * WORKERS
        assert without_places(deployment.published()) == expected
        alarms = sum(map(len, expected.values()))
        assert alarms >= self._size.streams / 2
        logs = "".join(path.read_text() for path in deployment.folder.glob("worker-*.log"))
        return {
            "readings": readings_each * self._size.streams,
            "streams with the right count and state": len(states),
            "moves": sum(map(int, re.findall(r"(\d+) streams arrive", logs))),
            "checkpoints handed over": logs.count("took its state over"),
            "alarms, all as in an undisturbed run": alarms,
        }


def main(kind="classic", seed="0"):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="okaff-soak-"))
    print(f"Soak, {kind}, seed {seed}. If it fails, logs stay in {folder}", flush=True)
    started_at = time.monotonic()
    soak, kafka, protocol, size = {
        "replicated": (Soak, ReplicatedKafka, "classic", REPLICATED),
        "moving": (MovingSoak, KraftNode, "classic", MOVING),
    }.get(kind, (Soak, KraftNode, kind, FULL))
    with closing(kafka(folder)) as node:
        node.start()
        with closing(Deployment(node.address, folder, PARTITIONS)) as deployment:
            figures = soak(node, deployment, protocol, size, int(seed)).run()
    shutil.rmtree(folder)
    for what, figure in {**figures, "seconds": round(time.monotonic() - started_at)}.items():
        print(f"{figure:>10,}  {what}")


if __name__ == "__main__":
    main(*sys.argv[1:])
