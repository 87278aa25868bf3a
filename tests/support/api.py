"""The HTTP API of a worker in a `World`."""

from concurrent.futures import Future
from pathlib import Path

from fastapi.testclient import TestClient

from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.alertmanager.store import AlertStore
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.outputs.api.app import create_app
from okaff_service.outputs.api.group import Group
from okaff_service.outputs.api.peer_client import PeerClient
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.outputs.metrics.collector import WorkerCollector
from okaff_service.outputs.metrics.settings import ScrapeSettings
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.runtime.delivery.directory import Directory
from tests.support.readings import START_MS


def app_of(
    world,
    worker=None,
    now_s=START_MS / 1000,
    group="group",
    history_store=None,
    open_commands=False,
    alerts=None,
    own_url=None,
    **given,
):
    def read_offsets():
        cluster = world.cluster
        return [world.log.topic(name) for name in cluster.topics], {
            key: cluster[key].position for key in cluster.ids() if cluster[key].position
        }

    worker = worker or world.worker
    settings = ApiSettings(**{"peer_timeout_s": 30} | given)
    if history_store is None:
        history_store = HistoryStore(settings.history_streams, lambda: world.now_s)
    if alerts is None:  # with no Alertmanager, it never touches its folder
        store = AlertStore(Path("unused"), group)
        alerts = WorkerAlerts(worker, store, None, AlertingSettings(), group, "", world.wall_s)
    directory = Directory(read_offsets, lambda: world.now_s)
    workers = Group(group, worker, directory, PeerClient(settings), lambda: now_s, own_url)
    reporter, token = worker.reporter, settings.http_token
    return create_app(workers, history_store, alerts, reporter, world.metrics, token, open_commands)


def watch(world, count_inputs=Future, **settings):
    """Add the metrics that are read from the worker's state at each scrape."""
    several = len({key.topic for key in world.cluster.ids()}) > 1
    settings = ScrapeSettings(**settings)
    collector = WorkerCollector(world.worker, settings, world.wall_s, count_inputs, several)
    world.metrics.registry.register(collector)
    return world


def client_of(world, **options):
    return TestClient(app_of(world, **options), base_url="http://localhost")
