"""Real `okaff` processes against a real Kafka."""

import json
import subprocess
import sys
import uuid
from collections import defaultdict
from dataclasses import replace
from urllib.parse import quote

import httpx
from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewPartitions

from okaff_service.pipeline import PartitionProcessor, PipelineConfig
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.topics import ClusterTopics
from tests.support.fleets import INTERNAL, internal_records
from tests.support.kraft import SESSION_S
from tests.support.readings import ORIGIN
from tests.support.waiting import eventually, free_ports

OKAFF = [sys.executable, "-m", "okaff_service"]
# Flags for each group protocol. A killed worker's partitions are free once its session is over.
PROTOCOLS = {
    "classic": ("-X", f"session.timeout.ms={SESSION_S}000", "-X", "heartbeat.interval.ms=200"),
    "consumer": ("-X", "group.protocol=consumer"),
}


def without_places(alarms):
    """Each stream's, less what names a record. Its episodes are numbered as they first appear."""
    found = {}
    for stream, own in alarms.items():
        episodes = list(dict.fromkeys(alarm["episode"] for alarm in own))
        blank = {"id": None, "source": None}
        found[stream] = [a | blank | {"episode": episodes.index(a["episode"])} for a in own]
    return found


class WorkerProcess:
    def __init__(self, command, port, log_path):
        self.port = port
        self.log_path = log_path
        self.http = httpx.Client(
            base_url=f"http://127.0.0.1:{port}", trust_env=False, verify=False, timeout=30
        )
        with log_path.open("ab") as log:
            self.process = subprocess.Popen([*command, "--port", str(port)], stderr=log)

    def get(self, path):
        assert self.process.poll() is None, self.log_path.read_text()
        try:
            return self.http.get(path)
        except httpx.TransportError:
            return httpx.Response(599, json={})

    def wait_until_live(self):
        eventually(lambda: self.get("/livez").status_code == 200, "the worker to start")

    def wait_until_ready(self):
        eventually(lambda: self.get("/readyz").status_code == 200, "the worker to be ready")

    def stream(self, stream):
        return self.get(f"/streams/{quote(stream)}").json()

    def all_streams(self):
        """The whole group's, or None while a partition is missing."""
        streams, after = [], ""
        while True:
            page = self.get(f"/streams?limit=400&after={quote(after)}").json()
            if page.get("missing_partitions") != []:
                return None
            if not page["streams"]:
                return streams
            streams += page["streams"]
            after = streams[-1]["id"]

    def counts(self):
        return {stream["id"]: stream["count"] for stream in self.all_streams() or []}

    def metric(self, sample):
        lines = self.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(sample))

    def log(self):
        return self.log_path.read_text()

    def kill(self):
        assert self.process.poll() is None, f"it had already exited:\n{self.log()}"
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.process.wait(timeout=60)


class Deployment:
    """A group with topics and a state folder of its own."""

    def __init__(self, bootstrap_servers, folder, partitions=3):
        self.name = f"test-{uuid.uuid4().hex[:12]}"
        self.folder = folder
        self.state_dir = folder / "state"
        self.workers = []
        self.settings = ClusterSettings(
            bootstrap_servers=bootstrap_servers,
            input_topic=f"{self.name}.readings",
            alarm_topic=f"{self.name}.alarms",
            reject_topic=f"{self.name}.rejects",
            partitions=partitions,
        )
        self.config = folder / "okaff.toml"
        self._client = {"bootstrap.servers": bootstrap_servers, "log_level": 0}
        self._asker = Consumer(
            self._client | {"group.id": self.name, "isolation.level": "read_uncommitted"}
        )
        values = self.settings.model_dump(exclude={"kafka"}, exclude_none=True) | {
            "group_id": self.name,
            "state_dir": str(self.state_dir),
            "checkpoint_interval_s": 0.3,
        }
        self.config.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in values.items()))

    def start_worker(self, *flags, port=None):
        port = port or free_ports(1)[0]
        command = [*OKAFF, "serve", "--config", self.config, *flags]
        self.workers.append(WorkerProcess(command, port, self.folder / f"worker-{port}.log"))
        return self.workers[-1]

    def run(self, *arguments):
        command = [*OKAFF, *arguments, "--config", self.config]
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    def producer(self, extra=None):
        own = {"enable.idempotence": True, "reconnect.backoff.max.ms": 500}
        return Producer(self._client | own | (extra or {}))

    def send(self, producer, key, value, topic=None):
        while True:
            try:
                return producer.produce(topic or self.settings.input_topic, value, key)
            except BufferError:
                producer.poll(0.1)

    def produce(self, messages, transactional=False, topic=None):
        producer = self.producer({"transactional.id": f"{self.name}-feed"} if transactional else {})
        if transactional:
            producer.init_transactions(30)
            producer.begin_transaction()
        for key, value in messages:
            self.send(producer, key, value, topic)
        assert producer.flush(30) == 0
        if transactional:
            producer.commit_transaction(30)

    def offsets(self, topic=None):
        """The group's offset in each partition that has one; nothing if Kafka does not answer."""
        try:
            found = self._asker.committed(self._partitions(topic), timeout=2)
        except KafkaException:
            return {}
        return {answer.partition: answer.offset for answer in found if answer.offset >= 0}

    def ends(self, topic=None):
        return {
            partition.partition: self._asker.get_watermark_offsets(partition, timeout=30)[1]
            for partition in self._partitions(topic)
        }

    def wait_until_committed(self, timeout_s=60, topic=None):
        ends = self.ends(topic)
        eventually(lambda: self.offsets(topic) == ends, "every record to be committed", timeout_s)

    def add_partitions(self, count):
        self.settings = self.settings.model_copy(
            update={"partitions": self.settings.partitions + count}
        )
        wanted = NewPartitions(self.settings.input_topic, self.settings.partitions)
        admin = AdminClient(self._client)
        admin.create_partitions([wanted])[wanted.topic].result()

        def is_led():
            listed = self._asker.list_topics(wanted.topic, timeout=30).topics[wanted.topic]
            return sum(p.leader >= 0 for p in listed.partitions.values()) == wanted.new_total_count

        eventually(is_led, "the added partitions")

    def _partitions(self, topic):
        topic = topic or self.settings.input_topic
        return [TopicPartition(topic, number) for number in range(self.settings.partitions)]

    def read(self, topic, isolation="read_committed"):
        """Every message of a topic."""
        own = {"group.id": "reader", "enable.partition.eof": True, "isolation.level": isolation}
        consumer = Consumer(
            self._client | own | {"fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 10}
        )
        unfinished = set(consumer.list_topics(topic, timeout=30).topics[topic].partitions)
        consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in unfinished])
        messages = []

        def drained():
            for message in consumer.consume(100_000, 0.05):
                if message.error() is None:
                    messages.append(message)
                else:
                    assert message.error().code() == KafkaError._PARTITION_EOF
                    unfinished.discard(message.partition())
            return not unfinished

        eventually(drained, f"the end of {topic}", timeout_s=300)
        consumer.close()
        return messages

    def published(self):
        """Each stream's alarms, in the order of the alarm topic, once no transaction is open."""
        topic = self.settings.alarm_topic
        settled = Consumer(self._client | {"group.id": "reader"})
        for number in settled.list_topics(topic, timeout=30).topics[topic].partitions:
            partition = TopicPartition(topic, number)
            end = self._asker.get_watermark_offsets(partition, timeout=30)[1]
            eventually(
                lambda: settled.get_watermark_offsets(partition, timeout=30)[1] >= end,  # noqa: B023
                "open transactions to end",
            )
        settled.close()
        alarms = defaultdict(list)
        for message in self.read(topic):
            alarms[message.key().decode()].append(json.loads(message.value()))
        return alarms

    def uninterrupted(self, config=None, topic=None):
        """Each stream's alarms, and its final state, from one run over the input topic."""
        topic = ClusterTopics(Clients(self.settings)).describe(topic or self.settings.input_topic)
        partitions, alarms, states = defaultdict(list), defaultdict(list), {}
        for m in self.read(topic.name):
            partitions[m.partition()].append((m.offset(), m.timestamp()[1], m.key(), m.value()))
        for partition, records in partitions.items():
            processor = PartitionProcessor(topic.origin(partition), config or PipelineConfig())
            for event in processor.process(records).events:
                if hasattr(event, "stream"):
                    alarms[event.stream].append(event.model_dump(mode="json"))
            for stream in processor.streams.channels:
                state = processor.streams.bank_of(stream).state(stream)
                shown = ("count", "statistic", "forgetting_factor", "score")
                states[stream] = {name: getattr(state, name) for name in shown}
        return alarms, states

    def undisturbed(self, config):
        """As `uninterrupted`, had the topic had one partition. The alarms are as `without_places`.

        The Kafka timestamps must give the order of each stream's records.
        """
        messages = sorted(self.read(self.settings.input_topic), key=lambda m: m.timestamp()[1])
        records = [(n, m.timestamp()[1], m.key(), m.value()) for n, m in enumerate(messages)]
        processors = [PartitionProcessor(ORIGIN, replace(config, forwards="groups"))]
        outcome = processors[0].process(records)
        processors.append(PartitionProcessor(INTERNAL, config))
        forwarded = sorted((reading for _, reading in outcome.outgoing), key=lambda r: r.offset)
        events = outcome.events + processors[1].process(internal_records(forwarded)).events
        alarms, states = defaultdict(list), {}
        for event in events:
            alarms[event.stream].append(event.model_dump(mode="json"))
        for view in map(PartitionProcessor.view, processors):
            for stream, state in zip(view.ids(), map(view.state, view.ids()), strict=True):
                states[stream] = {"count": state.count, "statistic": state.statistic}
        return without_places(alarms), states

    def close(self):
        for worker in self.workers:
            worker.process.kill()
            worker.process.wait()
        self._asker.close()
