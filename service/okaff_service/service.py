"""Wire a worker to Kafka, the disk and the clock, and to its API, metrics and alerts."""

import logging
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from okaff_service.heap import Trimmer, seldom_collecting
from okaff_service.metrics import Metrics
from okaff_service.outputs.alertmanager.notifier import sending_alerts
from okaff_service.outputs.alertmanager.store import AlertStore
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.outputs.api.access.addresses import host_of
from okaff_service.outputs.api.app import create_app
from okaff_service.outputs.api.group import Group
from okaff_service.outputs.api.peer_client import PeerClient
from okaff_service.outputs.api.peers import HttpPeers
from okaff_service.outputs.api.server import HttpServer
from okaff_service.outputs.metrics.collector import WorkerCollector
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.runtime.background import OneThread, ThreadPerJob, on_a_thread
from okaff_service.runtime.checkpoints.store import FolderStore
from okaff_service.runtime.delivery.directory import Directory
from okaff_service.runtime.delivery.peers import Peers
from okaff_service.runtime.delivery.ports import Ports
from okaff_service.runtime.delivery.view import live_partitions
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.topics import ClusterTopics, Topics, count_partitions
from okaff_service.runtime.kafka.worker.log import KafkaLog
from okaff_service.settings import Settings

logger = logging.getLogger(__name__)


class _ServedWorker(Worker):
    """A worker that updates the page's history, and frees memory, after each step."""

    def __init__(
        self, ports: Ports, settings: Settings, owner: str, metrics: Metrics, peers: Peers
    ) -> None:
        super().__init__(ports, settings, settings.pipeline_configs(), owner, metrics, peers)
        self.history_store = HistoryStore(settings.history_streams, ports.clock)
        self._trimmer = Trimmer(ports.clock)
        self._sends_alerts = bool(settings.alertmanager_url)

    def step(self) -> None:
        super().step()
        partitions = live_partitions(self)
        self.history_store.follow(partitions)
        if not self._sends_alerts:
            for partition in partitions:
                partition.take_alarms()  # or they would wait for a reader, and take up memory
        self._trimmer.trim_if_due()


@contextmanager
def running_worker(
    settings: Settings, http: HttpServer, topics: Topics | None = None, open_commands: bool = False
) -> Iterator[Worker]:
    """A worker for the caller to step, with its API up.

    Leaving the block normally commits and checkpoints. After an exception nothing is saved, since
    the state may be half changed; the next owner restores it as after any crash.
    """
    worker_id = settings.worker_id or f"{socket.gethostname()}:{http.port}"
    exactly_once = settings.delivery == "exactly-once"
    clients = Clients(settings)
    topics = topics or ClusterTopics(clients)
    log = KafkaLog(
        clients,
        topics,
        settings.group_id,
        transactional_id=f"{settings.group_id}.{worker_id}" if exactly_once else None,
    )
    store = FolderStore(settings.state_dir, settings.group_id)
    metrics = Metrics()
    directory = Directory(log.group_offsets, time.monotonic)
    with OneThread("checkpoint") as writing, ThreadPerJob("restore") as loading:
        ports = Ports(log, store, time.monotonic, writing, loading, lambda: secrets.token_hex(8))
        owner = settings.advertised_url or http.url
        worker = _ServedWorker(ports, settings, owner, metrics, HttpPeers(settings, directory))
        inputs = settings.inputs()
        several_topics = bool(inputs.patterns) or len(inputs.names) > 1
        ask = partial(on_a_thread, "partitions", count_partitions, inputs, topics)
        metrics.registry.register(WorkerCollector(worker, settings, time.time, ask, several_topics))
        alerts = WorkerAlerts(
            worker,
            AlertStore(settings.state_dir, settings.group_id),
            lambda topic: on_a_thread("partitions", topics.describe, topic),
            settings,
            settings.group_id,
            owner,
            time.time,
        )
        group = Group(settings.group_id, worker, directory, PeerClient(settings), time.time, owner)
        own_names = [settings.http_host, host_of(owner), host_of(settings.page_url or "")]
        token, names = settings.http_token, own_names if settings.local_only else None
        app = create_app(
            group,
            worker.history_store,
            alerts,
            worker.reporter,
            metrics,
            token,
            open_commands,
            names,
        )
        with http.serving(app), sending_alerts(alerts, metrics):
            logger.info("worker %s of group %s: API at %s", worker_id, settings.group_id, http.url)
            if settings.http_open and token is None:
                logger.info("http_open is set, so whoever can reach the API can read it")
            try:
                with seldom_collecting():
                    yield worker
            except BaseException:
                # The consumer revokes its partitions as it goes away, which would commit them.
                worker.abort()
                raise
            worker.stop()
            worker.wait_for_next_owners(time.sleep)
