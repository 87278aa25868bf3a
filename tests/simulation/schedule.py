"""One seeded schedule of faults, played against real workers over a cluster in memory.

A fault can strike at any call to the log or the disk. A pause there runs the rest of the world
from inside the call, so a worker can be frozen between any two steps with no thread.
"""

from collections import Counter
from dataclasses import replace
from itertools import count
from random import Random
from unittest.mock import patch

from okaff_service.errors import ServiceError
from okaff_service.metrics import Metrics
from okaff_service.pipeline.streams import clock
from okaff_service.records import NO_TIMESTAMP
from okaff_service.runtime.delivery.ports import Ports
from okaff_service.runtime.delivery.settings import DeliverySettings, Limits
from okaff_service.runtime.delivery.worker import Worker
from tests.simulation.judge import Judge
from tests.simulation.traffic import MIXES, RECORDS_A_PARTITION, messages, rule_of
from tests.support.bugs import detector_bug
from tests.support.memory import Cluster, Crash, MemoryLog, MemoryStore, SteppedExecutor
from tests.support.peers import MemoryPeers
from tests.support.readings import START_MS
from tests.support.world import by_topic, is_settled

TICKS = 110
SLOTS = 3
METRICS = Metrics()  # never read, and slow to make

# The second leaves most batches unfinished at a poll, has room for a few records to wait, and
# writes checkpoints straight from the state.
LIMITS = [
    Limits(),
    Limits(
        work_s=0.015, batch_bytes=30, waiting_bytes=2_000, small_backlog_bytes=500, copy_bytes=0
    ),
]

_UNANSWERED = ["timeout", "lost", "crash", "killed", "pause"]
FAULTS = {
    "publish": [*_UNANSWERED, "refused"],
    "send_offsets": [*_UNANSWERED, "refused", "refused"],
    "commit_transaction": [*_UNANSWERED, "refused", "lost", "lost"],
    "commit_offsets": [*_UNANSWERED, "refused"],
    "poll": ["killed", "pause"],
    "write": ["timeout", "torn", "crash", "killed", "pause"],
    **{call: ["timeout", "killed", "pause"] for call in ("names", "read", "delete", "peer_file")},
    "owners": ["timeout"],
}
# Faults are aimed at the calls that matter most, and away from those that come most often.
WEIGHTS = {"send_offsets": 3, "commit_transaction": 3, "commit_offsets": 3, "write": 2}
WEIGHTS |= dict.fromkeys(("poll", "connect", "topic", "bounds", "ends", "names", "positions"), 0.3)


class Process:
    def __init__(self, schedule, slot):
        self.configs = [schedule.config]  # all that it has been given
        self.busy = False  # inside a call, perhaps paused there
        self.unanswered = 0  # how many more calls will time out
        self.refusals = 0  # how many more commits will be refused
        self.log = MemoryLog(schedule.cluster, slot, lambda call: schedule.fault(self, call))
        self.store = MemoryStore(schedule.folders[slot], lambda call: schedule.fault(self, call))
        self.files_at_restore = {}
        self.log.on_bounds = lambda p: self.files_at_restore.update(
            {p.number: set(self.store.files)}
        )
        self.threads = SteppedExecutor(), SteppedExecutor()
        limits = schedule.random.choice(schedule.limits)
        outside = self.log, self.store, schedule.clock, *self.threads
        ports = Ports(*outside, schedule.new_id, schedule.wall_clock, limits)
        configs = by_topic(schedule.config)
        self.url, key = f"http://{slot}", f"key-{schedule.new_id()}"
        find, fault = schedule.worker_at, lambda call: schedule.fault(self, call)
        peers = MemoryPeers(schedule.cluster, find, lambda: schedule.now_s, key, fault)
        peers.patience_s = schedule.patience_s
        self.worker = Worker(ports, schedule.settings, configs, self.url, METRICS, peers)


class _Served:
    """A worker as others call it. A fault in its folder would strike the caller, so it has none."""

    def __init__(self, schedule, worker):
        self._schedule, self._worker = schedule, worker
        self.peer_key, self.take_call = worker.peer_key, worker.take_call

    def files(self, lineage):
        with patch.object(self._schedule, "is_serving", True):
            return self._worker.files(lineage)

    def read_file(self, name):
        self._schedule.happened["checkpoint handed over"] += 1
        with patch.object(self._schedule, "is_serving", True):
            return self._worker.read_file(name)


class Schedule:
    def __init__(self, seed):
        self.random = Random(seed)
        self.happened = Counter()
        self.now_s = 0.0
        self.processes = {}
        self.dead = []
        self.is_serving = False  # one worker is reading its folder for another
        self._ids = count()
        self._ticks_left = TICKS
        self.limits = LIMITS
        self._plan(seed)

    def _plan(self, seed):
        random, rule = self.random, rule_of(seed)
        mix = self.mix = MIXES[rule]
        self.cluster = Cluster(random.choice(mix.partitions))
        self.settings = DeliverySettings(
            delivery=random.choice(["exactly-once"] * 5 + ["at-least-once"]),
            checkpoint_interval_s=random.choice([0.2, 1.0, 3.0]),
        )
        # What a worker published under other settings before a crash cannot be unsaid.
        exactly_once = self.settings.delivery == "exactly-once"
        changes_settings = exactly_once and random.random() < mix.share_with_reloads
        self.configs = mix.configs if changes_settings else mix.configs[:1]
        self.config = self.configs[0]
        self.command_rate = random.choice(mix.command_rates) if exactly_once else 0
        shared = {}
        self.folders = [shared if random.random() < 0.75 else {} for _ in range(SLOTS)]
        self.fault_rate = random.choice([0.02, 0.05, 0.12])
        self.unsent = [messages(rule, random, n) for n in range(len(self.cluster.partitions))]
        self.judge = Judge(self.cluster, exactly_once, self.happened)
        self.patience_s = random.choice([0.5, 3])

    def play(self):
        """Raises AssertionError unless the outcome is that of an uninterrupted run."""
        # Silence and eviction take several ticks of a partition's clock, and records are few.
        with detector_bug(), patch.object(clock, "RECORDS_A_TICK", 3):
            self._start(0)
            while self._ticks_left > 0:
                self._tick()
            self._calm_down()
            self._let_lists_catch_up()
            self.judge.check([process.worker for process in self.processes.values()])
        return self.happened

    def clock(self):
        """Work takes time, so a step may end with some partitions' records still waiting."""
        self.now_s += self.random.choice([0, 0, 0, 0.01])
        return self.now_s

    def wall_clock(self):
        return START_MS / 1e3 + self.now_s

    def new_id(self):
        return str(next(self._ids))

    def worker_at(self, url):
        """One that is paused takes a call, and answers it late."""
        return next(
            (_Served(self, p.worker) for p in self.processes.values() if p.url == url), None
        )

    def fault(self, process, call):
        fault = self._choose_fault(process, call)
        if fault is not None:
            self.happened[fault] += 1
        if fault == "pause":
            self._pause(process)
            fault = None
        return fault

    def _choose_fault(self, process, call):
        if self._ticks_left <= 0 or self.is_serving:
            return None
        if process.unanswered and call != "poll":
            process.unanswered -= 1
            return "timeout"
        if process.refusals and call in ("send_offsets", "commit_offsets"):
            process.refusals -= 1
            return "refused"
        if self.random.random() >= self.fault_rate * WEIGHTS.get(call, 1):
            return None
        fault = self.random.choice(FAULTS.get(call, _UNANSWERED))
        if fault in ("timeout", "lost"):
            process.unanswered = self.random.choice([0, 2, 3])
        elif fault == "refused":
            process.refusals = self.random.choice([0, 3, 8])
        return fault

    def _pause(self, process):
        for _ in range(self.random.randint(2, 20)):
            self._time_out(process, 0.25)
            self._tick()

    def _tick(self):
        self._ticks_left -= 1
        self.now_s += 0.25
        random = self.random
        self._send_some()
        if random.random() < 0.2:
            random.choice([self._join, self._join, self._leave, self._shuffle, self._damage])()
        if self.processes and random.random() < self.command_rate:
            self._command(self.processes[random.choice(sorted(self.processes))])
        if self.processes and len(self.configs) > 1 and random.random() < 0.05:
            self._run(random.choice(sorted(self.processes)), self._reload)
        for process in self.dead[-SLOTS:]:
            self._time_out(process, 0.4)
        if not self.processes:
            self._join()
        for slot in random.sample(range(SLOTS), SLOTS):
            if slot in self.processes and random.random() < 0.85:
                self._run(slot, self._work)

    def _send_some(self):
        random = self.random
        if random.random() < 0.3:
            number = random.randrange(len(self.unsent))
            self._produce(number, random.randint(1, self.mix.most_records))

    def _send_the_rest(self):
        for number in range(len(self.unsent)):
            self._produce(number, RECORDS_A_PARTITION)

    def _unfinished(self):
        """Why the schedule is not over, though the workers may have nothing to do."""
        return self.judge.unanswered(self.processes.values())

    def _work(self, process):
        process.log.batch_records = self.random.choice([3, 9, 27])
        process.worker.step()
        for partition in process.worker.loaded():
            self.judge.saw_partition(partition)
            self.happened["records left waiting"] += bool(partition.waiting_records)
            self.happened["batch left unfinished"] += partition.batch is not None
            self.happened["throttled"] += partition.fetch.refetch_from is not None
        for thread in process.threads:
            while self.random.random() < 0.7 and thread.run_one():
                continue

    def _run(self, slot, action):
        process = self.processes[slot]
        if process.busy:
            return
        process.busy = True
        try:
            action(process)
        except (Crash, ServiceError):
            self.dead.append(process)
            if self.processes.get(slot) is process:
                del self.processes[slot]
        process.busy = False

    def _start(self, slot):
        self.processes[slot] = Process(self, slot)
        self.judge.saw_start(self.processes[slot])

    def _join(self):
        if free := [slot for slot in range(SLOTS) if slot not in self.processes]:
            self.config = self.random.choice([self.config, *self.configs])
            self._start(self.random.choice(free))

    def _leave(self):
        def stop(process):
            process.worker.stop()
            self.happened["leave"] += 1
            raise Crash

        if self.processes:
            self._run(self.random.choice(sorted(self.processes)), stop)

    def _command(self, process):
        """It comes from another thread, so at any moment, and perhaps to the wrong worker."""
        key = self.random.choice(list(process.worker.partitions) or self.cluster.ids())
        action = self.random.choice(["accept", "reset"])
        stream = f"{key.number}/{self.random.choice('abc')}"
        answer = process.worker.command(key, action, stream)
        self.judge.saw_command(process, key.number, action, stream, answer)

    def _reload(self, process):
        self.happened["reload"] += 1
        self.config = self.random.choice(self.configs)
        process.configs.append(self.config)
        process.worker.reload(by_topic(self.config))

    def _shuffle(self):
        self.happened["rebalance"] += 1
        self.cluster.rebalance(self.random.choice)

    def _damage(self):
        files = self.random.choice(self.folders)
        for name in self.random.sample(list(files), self.random.randint(0, len(files))):
            self.happened["damaged or missing file"] += 1
            if self.random.random() < 0.5:
                files[name] = files[name][:-1]
            else:
                del files[name]

    def _time_out(self, process, chance):
        if self.random.random() < chance:
            self.cluster.expel(process.log)
        if self.random.random() < chance / 2:
            process.log.time_out_transaction()

    def _produce(self, number, records):
        partition, unsent = self.cluster.partitions[number], self.unsent[number]
        unstamped = self.random.random() < 0.05
        self.happened["no timestamp"] += unstamped and bool(unsent)
        partition.append(unsent[:records], NO_TIMESTAMP if unstamped else None)
        del unsent[:records]
        partition.high += self.random.random() < 0.3  # a transaction marker

    def _calm_down(self):
        self._send_the_rest()
        for _ in range(400):
            self.now_s += 0.25
            for process in self.dead:
                self._time_out(process, 2)
            if not self.processes:
                self._join()
            for slot in list(self.processes):
                self._run(slot, self._work)
            problems = [process.worker.problem() for process in self.processes.values()]
            problems += [
                "old settings, or a lineage that is not committed"
                for process in self.processes.values()
                for partition in process.worker.loaded()
                if replace(partition.processor.config, forwards="none") != process.configs[-1]
                or partition.needs_commit
            ]
            problems += [process.worker.troubles() for process in self.processes.values()]
            problems += self._unfinished()
            if is_settled(self.cluster) and not any(problems):
                return
        raise AssertionError(f"the workers did not settle: {problems}")

    def _let_lists_catch_up(self):
        """A worker's list of open episodes follows its commits by up to a second."""
        self.now_s += 1
        for slot in list(self.processes):
            self._run(slot, self._work)
