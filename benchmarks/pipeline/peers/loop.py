"""The consumer of the two plain loops, which has the worker's own settings and batch size."""

import signal
from collections.abc import Iterator
from threading import Event

from confluent_kafka import Consumer, Message

from benchmarks.pipeline.peers import Job
from okaff_service.runtime.delivery.ports import BATCH_RECORDS
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.settings import ClusterSettings

POLL_TIMEOUT_S = 0.02


def clients_of(job: Job) -> Clients:
    properties = job.consumer_properties | job.producer_properties
    kafka = {name: str(value) for name, value in properties.items()}
    return Clients(ClusterSettings(bootstrap_servers=job.address, kafka=kafka))


def batches(consumer: Consumer, job: Job) -> Iterator[list[Message]]:
    """Until SIGTERM. A message with an error marks the end of a partition."""
    stopping = Event()
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    consumer.subscribe([job.input_topic])
    while not stopping.is_set():
        if batch := consumer.consume(BATCH_RECORDS, POLL_TIMEOUT_S):
            yield batch
