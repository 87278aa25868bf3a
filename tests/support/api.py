"""The HTTP API of a worker in a `World`."""

from fastapi.testclient import TestClient

from okaff_service.outputs.api.app import create_app
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.remote.client import PeerClient
from okaff_service.outputs.api.remote.fan_out import FanOut
from okaff_service.outputs.api.settings import ApiSettings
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
    lost_alerts=None,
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
    view = WorkerView(worker, group, lambda: now_s, history_store, lost_alerts)
    directory = Directory(read_offsets, lambda: world.now_s)
    fan_out, token = FanOut(directory, PeerClient(settings)), settings.http_token
    return create_app(worker, view, fan_out, worker.reporter, world.metrics, token, open_commands)


def client_of(world, **options):
    return TestClient(app_of(world, **options), base_url="http://localhost")
