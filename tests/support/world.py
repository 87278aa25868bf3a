"""Real workers over a cluster in memory, with faults that a test scripts."""

from itertools import count

from okaff_service.metrics import Metrics
from okaff_service.pipeline import PipelineConfig
from okaff_service.runtime.delivery.ports import Ports
from okaff_service.runtime.delivery.settings import DeliverySettings, Limits
from okaff_service.runtime.delivery.worker import Worker
from tests.support.memory import Cluster, MemoryLog, MemoryStore, SteppedExecutor, partition_id
from tests.support.peers import MemoryPeers
from tests.support.readings import START_MS


class World:
    """`faults[call]` lists what goes wrong with the next such calls.

    `worker`, `log`, `metrics` and the executors are those of the latest worker to start.
    """

    def __init__(self, partitions=1, config=None, batch_records=100, limits=None, topics=None):
        self.limits = limits or Limits()
        self.config = config or PipelineConfig()
        self.cluster = Cluster(partitions, topics)
        self.partition = self.cluster.partitions[0]
        self.store = MemoryStore({})
        self.faults = {}
        self.batch_records = batch_records
        self.now_s = 0.0
        self.running = {}
        self.listening = {}  # by address
        self._ids, self._starts = count(), count()
        self.start()

    def start(self, config=None, name="worker", url="", store=None, **settings):
        """A worker of the same name crashes first. By default it has no address to be asked at.

        With a `store`, it has a state folder of its own.
        """
        if name in self.running:
            self.cluster.expel(self.running[name][1])
        self.metrics = Metrics()
        self.log = MemoryLog(self.cluster, name, self._next_fault)
        self.writing, self.loading = SteppedExecutor(eager=True), SteppedExecutor(eager=True)
        threads = self.writing, self.loading
        ports = Ports(
            self.log,
            store or self.store,
            lambda: self.now_s,
            *threads,
            self._new_id,
            self.wall_s,
            self.limits,
        )
        key, self.peers = f"key-{next(self._starts)}", None
        if url:
            self.peers = MemoryPeers(self.cluster, self.listening.get, ports.clock, key)
        configs = by_topic(config or self.config)
        self.worker = self.listening[url] = Worker(
            ports, DeliverySettings(**settings), configs, url, self.metrics, self.peers
        )
        self.running[name] = self.worker, self.log
        return self.worker

    def reload(self, config):
        self.worker.reload(by_topic(config))

    def step(self, times=1):
        for _ in range(times):
            self.now_s += 0.6
            for worker, log in self.running.values():
                log.batch_records = self.batch_records
                worker.step()

    def wait(self, seconds):
        """In steps so short that the workers count the time as watched."""
        until_s = self.now_s + seconds
        while self.now_s < until_s:
            self.now_s += 4
            self.step()

    def settle(self):
        """Step until everything in the log is committed."""
        for _ in range(300):
            self.step()
            problems = [
                worker.problem() or worker.troubles() for worker, _ in self.running.values()
            ]
            if not any(problems) and is_settled(self.cluster):
                return
        raise AssertionError(f"the workers did not settle: {problems}")

    def owned(self, number=0):
        return self.worker.partitions[partition_id(number)]

    def wall_s(self):
        return START_MS / 1e3 + self.now_s

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(name, labels)

    def _new_id(self):
        return str(next(self._ids))

    def _next_fault(self, call):
        return self.faults[call].pop(0) if self.faults.get(call) else None


def by_topic(config):
    """What a worker takes, from either that or one config for every topic."""
    return config if callable(config) else lambda topic: config


def is_settled(cluster):
    return all(
        p.holder and p.holder is p.target and p.position and p.position.offset == p.high
        for p in cluster.all_partitions()
    )
