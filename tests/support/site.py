"""Workers on a real Kafka that a test steps in its own process."""

from contextlib import contextmanager

from confluent_kafka.admin import AdminClient

from okaff_service.outputs.api.server import HttpServer
from okaff_service.service import running_worker
from okaff_service.settings import load_settings
from tests.support.waiting import eventually


class Site:
    """A deployment with one partition."""

    def __init__(self, deployment):
        self.deployment = deployment
        self.topic = deployment.settings.input_topic
        self.admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})

    @contextmanager
    def worker(self, kafka=None, **settings):
        kafka = {"topic.metadata.refresh.interval.ms": 300, **(kafka or {})}
        flags = {"kafka": kafka, "commit_interval_s": 0.1, **settings}
        chosen = load_settings(flags, self.deployment.config)
        with running_worker(chosen, HttpServer("127.0.0.1", 0)) as worker:
            until(lambda: not worker.problem() or settings.get("worker_id"), worker)
            yield worker

    def send(self, readings, partition=0, stream="pump"):
        producer = self.deployment.producer()
        for _ in range(readings):
            producer.produce(self.topic, b"1", stream.encode(), partition=partition)
        assert producer.flush(30) == 0

    def begin_with(self, readings):
        with self.worker() as worker:
            self.send(readings)
            until_counted(worker, [readings])


def until(condition, *workers):
    eventually(lambda: ([worker.step() for worker in workers], condition())[1], "the workers")


def until_counted(worker, counts):
    """`counts` are those of the pumps, in the order of their partitions."""

    def counted():
        live = [p.processor.streams for p in worker.loaded() if p.claimed and not p.needs_commit]
        pumps = [(s, name) for s in live for name in s.channels if name.startswith("pump")]
        return [s.bank_of(name).state(name).count for s, name in pumps] == counts

    until(counted, worker)


def done(answers):
    return [answer.result() for answer in answers.values()]
