"""Kafka, a disk and threads in memory. The contract suite holds the log to Kafka's behaviour.

Each call first asks `fault(call)` what goes wrong with it:

    "refused"   the broker turns the commit down
    "timeout"   the call fails and has no effect
    "lost"      it takes effect, but the reply is lost
    "killed"    the process dies before it
    "crash"     the process dies just after it
    "torn"      the process dies and leaves half a file
"""

from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field

from okaff_service.errors import ServiceError
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import (
    CommitRefused,
    Fetched,
    InternalRecord,
    LogUnavailable,
    PartitionsUnavailable,
    Position,
    Topic,
)
from tests.support.readings import ORIGIN, START_MS

REPARTITION = "-repartition"


def partition_id(number):
    return PartitionId(ORIGIN.topic, number)


class Crash(BaseException):
    pass


def no_fault(call):
    return None


@dataclass
class Partition:
    records: list = field(default_factory=list)
    low: int = 0
    high: int = 0
    position: Position | None = None
    error: str | None = None  # why it cannot be read, such as that it has no leader
    holder: "MemoryLog | None" = None
    target: "MemoryLog | None" = None

    def append(self, messages, timestamp_ms=None):
        for message in messages:
            self.records.append((self.high, timestamp_ms or START_MS + self.high, *message))
            self.high += 1


@dataclass
class Transaction:
    events: list = field(default_factory=list)
    positions: dict = field(default_factory=dict)


class Cluster:
    """Input topics, the events that a `read_committed` consumer sees, and one group.

    `partitions` and `topic_id` are those of the first topic.
    """

    def __init__(self, partitions=1, topics=None):
        counts = topics or {ORIGIN.topic: partitions}
        self.topics = {name: [Partition() for _ in range(n)] for name, n in counts.items()}
        self.partitions = next(iter(self.topics.values()))
        self.topic_id = ORIGIN.topic_id
        self.events = []
        self.members = []
        self.generation = 0
        self.producers = {}  # by transactional id, the one that is not fenced
        self.may_create_topics = True
        self.on_commit = lambda log, positions: None

    def __getitem__(self, key):
        return self.topics[key.topic][key.number]

    def ids(self):
        return sorted(key for name in self.topics for key in self.topic(name).partition_ids())

    def topic(self, name):
        if name not in self.topics:
            raise PartitionsUnavailable(f"the topic {name} does not exist")
        first = self.topics[name] is self.partitions
        source = name.removesuffix(REPARTITION) if name.endswith(REPARTITION) else None
        topic_id = self.topic_id if first else f"{name}-id"
        return Topic(name, topic_id, len(self.topics[name]), forwarded_from=source)

    def deliver(self, events):
        for event in events:
            if isinstance(event, InternalRecord):
                self[event.partition].append([(None, event.value)])
            else:
                self.events.append(event)

    def add_topic(self, name, partitions=1):
        self.topics[name] = [Partition() for _ in range(partitions)]
        self.rebalance()

    def has(self, key):
        return key.number < len(self.topics.get(key.topic, ()))

    def add_partitions(self, count):
        self.partitions += [Partition() for _ in range(count)]
        self.rebalance()

    def recreate(self, partitions):
        """The first topic. Members keep their partitions until the test calls `rebalance`."""
        self.topic_id += "-again"
        old = self.partitions[:partitions]
        self.partitions[:] = [Partition(holder=p.holder, target=p.target) for p in old]

    def all_partitions(self):
        return [self[key] for key in self.ids()]

    def rebalance(self, choose=None):
        """Cooperative: a partition moves only once its holder has let it go."""
        self.generation += 1
        for number, partition in enumerate(self.all_partitions()):
            if not self.members:
                partition.target = None
            elif choose:
                partition.target = choose(self.members)
            else:
                partition.target = self.members[number % len(self.members)]

    def expel(self, log):
        """Its session has timed out, which it learns at its next poll."""
        if log in self.members:
            self.members.remove(log)
            for partition in self.all_partitions():
                if partition.holder is log:
                    partition.holder = None
            self.rebalance()

    def store(self, log, positions):
        self.on_commit(log, positions)
        for key, position in positions.items():
            self[key].position = position


class MemoryLog:
    """One process's connection to a cluster."""

    def __init__(self, cluster, transactional_id, fault=no_fault):
        self.cluster = cluster
        self.batch_records = 100
        self.transaction = None
        self.on_bounds = lambda partition: None
        self._id = transactional_id
        self._fault = fault
        self._listener = None
        self._generation = None
        self._owned = set()
        self._next = {}
        self._timed_out = False
        self._at_start = None
        self._polls = 0

    def time_out_transaction(self):
        if self.transaction is not None:
            self.transaction, self._timed_out = None, True

    def connect(self, listener):
        def settle():
            if earlier := self.cluster.producers.get(self._id):
                earlier.transaction = None
            self.cluster.producers[self._id] = self
            self._timed_out = False

        self._call("connect", settle)
        self._listener = listener
        self._at_start = self._at_start or self.cluster.ids()

    def poll(self, timeout_s):
        if self._fault("poll") in ("killed", "crash"):
            raise Crash
        self._polls += 1
        if self._listener is not None:
            self._follow_group()
        return {key: self._fetch(key) for key in sorted(self._next) if self.cluster.has(key)}

    def fetch_from(self, partition, offset):
        assert partition in self._owned
        self._next[partition] = offset

    def stop_fetching(self, partition):
        self._next.pop(partition, None)

    def take_described_topics(self):
        """Eight steps of a `World` last about as long as Kafka's interval between descriptions."""
        if self._polls < 8:
            return []
        self._polls = 0
        return [self.cluster.topic(name) for name in self.cluster.topics]

    def topic(self, name):
        self._call("topic")
        return self.cluster.topic(name)

    def known_topics(self):
        return [self.cluster.topic(name) for name in self.cluster.topics if self._listener]

    def create_repartition_topic(self, input_topic):
        def create():
            if not self.cluster.may_create_topics:
                raise PartitionsUnavailable(f"it needs Create on {input_topic}{REPARTITION}")
            if input_topic + REPARTITION not in self.cluster.topics:
                self.cluster.add_topic(input_topic + REPARTITION, 2)

        self._call("create_topic", create)

    def positions(self, partitions):
        self._call("positions")
        found = {key: self.cluster[key].position for key in partitions if self.cluster.has(key)}
        return {key: position for key, position in found.items() if position}

    def committed(self, partition):
        self._call("committed")
        for producer in self.cluster.producers.values():
            if producer.transaction and partition in producer.transaction.positions:
                raise LogUnavailable("a transaction is open")
        return self.cluster[partition].position

    def bounds(self, partition):
        self._call("bounds", lambda: self.on_bounds(partition))
        return self.cluster[partition].low, self.cluster[partition].high

    def ends(self, partitions):
        self._call("ends")
        found = {key: self.cluster[key] for key in partitions if self.cluster.has(key)}
        return {key: partition.high for key, partition in found.items() if not partition.error}

    def begin_transaction(self):
        assert self.transaction is None
        self.transaction = Transaction()

    def publish(self, events):
        def send():
            self._check_producer()
            if self.transaction:
                self.transaction.events += events
            else:
                self.cluster.deliver(events)

        self._call("publish", send)

    def send_offsets(self, positions):
        def send():
            self._check_producer()
            self._check_member()
            self._check_partitions(positions)
            self.transaction.positions.update(positions)

        self._call("send_offsets", send)

    def commit_transaction(self):
        def commit():
            self._check_producer()
            if self.transaction is not None:
                self.cluster.deliver(self.transaction.events)
                self.cluster.store(self, self.transaction.positions)
                self.transaction = None

        self._call("commit_transaction", commit)

    def abort_transaction(self):
        def abort():
            self._check_producer()
            self.transaction = None

        self._call("abort_transaction", abort)

    def flush(self):
        self._call("flush")

    def commit_offsets(self, positions):
        def commit():
            self._check_member()
            self._check_partitions(positions)
            self.cluster.store(self, positions)

        self._call("commit_offsets", commit)

    def problem(self):
        return None

    def unusable_topics(self):
        missing = {key.topic for key in self._at_start or ()} - self.cluster.topics.keys()
        return [f"the topic {name} does not exist" for name in sorted(missing)]

    def has_appeared(self, partition):
        return partition not in self._at_start

    def close(self):
        self.cluster.expel(self)

    def _follow_group(self):
        cluster, listener = self.cluster, self._listener
        if self not in cluster.members:
            if self._generation is not None:
                self._give_up(sorted(self._owned), listener.on_lost)
            cluster.members.append(self)
            cluster.rebalance()
        rebalanced, self._generation = self._generation != cluster.generation, cluster.generation
        gone = {key for key in self._owned if not cluster.has(key)}
        moved = {key for key in self._owned - gone if cluster[key].target is not self}
        if leaving := sorted(moved | gone if rebalanced else moved):
            self._give_up(leaving, listener.on_revoked)
        free = [
            key for key in cluster.ids() if cluster[key].target is self and not cluster[key].holder
        ]
        for key in free:
            cluster[key].holder = self
        self._owned.update(free)
        if free or rebalanced:
            listener.on_assigned(free)

    def _give_up(self, keys, tell):
        tell(keys)
        for key in keys:
            self._owned.remove(key)
            self.stop_fetching(key)
            if self.cluster.has(key) and self.cluster[key].holder is self:
                self.cluster[key].holder = None

    def _fetch(self, key):
        partition, offset = self.cluster[key], self._next[key]
        if partition.error:
            return Fetched(error=partition.error)
        if not partition.low <= offset <= partition.high:
            return Fetched(out_of_range=True)
        waiting = [record for record in partition.records if record[0] >= offset]
        batch = waiting[: self.batch_records]
        at_end = len(batch) == len(waiting)
        self._next[key] = partition.high if at_end else batch[-1][0] + 1
        return Fetched(batch, partition.high if at_end else None)

    def _check_producer(self):
        if self.cluster.producers[self._id] is not self:
            raise ServiceError("another worker has the same worker_id")
        if self._timed_out:
            raise LogUnavailable("the transaction timed out")

    def _check_member(self):
        """Like Kafka, it never asks who owns a partition."""
        if self not in self.cluster.members or self._generation != self.cluster.generation:
            raise CommitRefused("the group has moved on", rebalancing=True)

    def _check_partitions(self, positions):
        if gone := [key for key in positions if not self.cluster.has(key)]:
            raise CommitRefused(f"{gone[0]} is missing", gone=gone)

    def _call(self, name, effect=lambda: None):
        fault = self._fault(name)
        if fault == "refused":
            raise CommitRefused("rebalance", rebalancing=True)
        if fault not in ("timeout", "killed"):
            effect()
        if fault in ("crash", "killed"):
            raise Crash
        if fault is not None:
            raise LogUnavailable("no answer")


class MemoryStore:
    """One process's view of a folder, which is a dictionary of `files`."""

    def __init__(self, files, fault=no_fault):
        self.files = files
        self.unreadable = self.full = False
        self.tried = set()  # every lineage of which it was asked to write a file
        self.on_write = lambda name: None
        self._fault = fault

    def topic_ids(self):
        return sorted({name.topic_id for name in self.files})

    def partitions(self, topic_id):
        return sorted({name.partition for name in self.files if name.topic_id == topic_id})

    def names(self, topic_id, partition):
        self._call("names", self.unreadable)
        return [n for n in self.files if (n.topic_id, n.partition) == (topic_id, partition)]

    def read(self, name):
        self._call("read", self.unreadable)
        return self._data(name)

    def size_bytes(self, name):
        return len(self._data(name))

    def write(self, name, pieces):
        self.tried.add(name.lineage_id)
        self.on_write(name)
        fault, data = self._call("write", self.full), b"".join(pieces)
        self.files[name] = data[: len(data) // 2] if fault == "torn" else data
        if fault in ("torn", "crash"):
            raise Crash

    def delete(self, name):
        self._call("delete", False)
        self.files.pop(name, None)

    def _data(self, name):
        if name not in self.files:
            raise FileNotFoundError(name)
        return self.files[name]

    def _call(self, name, broken):
        fault = self._fault(name)
        if fault == "killed":
            raise Crash
        if broken or fault == "timeout":
            raise OSError("no space left on device" if name == "write" else "permission denied")
        return fault


class SteppedExecutor(Executor):
    """A thread that runs a job only when told to, or when someone waits for it."""

    def __init__(self, *, eager=False):
        self.eager = eager
        self.hung = False
        self._jobs = deque()

    def submit(self, job, /, *arguments):
        future = _Waited(self)
        self._jobs.append((future, job, arguments))
        while self.eager and self.run_one():
            continue
        return future

    def run_one(self):
        if self.hung or not self._jobs:
            return False
        future, job, arguments = self._jobs.popleft()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job(*arguments))
            except Exception as error:
                future.set_exception(error)
        return True


class _Waited(Future):
    def __init__(self, executor):
        super().__init__()
        self._executor = executor

    def result(self, timeout=None):
        while not self.done() and self._executor.run_one():
            continue
        assert self.done() or timeout is not None, "the poll loop would wait for ever"
        return super().result(0)
