"""Several workers in memory: how they share partitions, and how one answers for all."""

import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import quote

import httpx
import pytest

from okaff_service.outputs.api import peer_client
from okaff_service.outputs.api.access.addresses import is_worker_url
from okaff_service.outputs.api.server import HttpServer
from okaff_service.runtime.delivery.metadata import OffsetMetadata
from tests.support.api import app_of, client_of
from tests.support.memory import Partition
from tests.support.readings import QUICK, START_MS, plant_messages
from tests.support.world import World

ODD_IDS = ["a/../b", "温度 ?#& 50%", "two\nlines"]


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def world():
    """One worker with two partitions of two streams each, and some odd ids on the second."""
    world = World(partitions=2, config=QUICK)
    for place, message in enumerate(plant_messages(streams=4, length=60, period=25)):
        world.cluster.partitions[place % 2].append([message])
    world.cluster.partitions[1].append([(stream.encode(), b"1") for stream in ODD_IDS])
    world.settle()
    return world


def add_peer(world, cleanup, **options):
    """It takes partition 1, and serves HTTP on loopback."""
    http = HttpServer("127.0.0.1", 0)
    worker = world.start(name="peer", url=http.url)
    cleanup.enter_context(http.serving(app_of(world, worker, **options)))
    world.settle()
    assert [key.number for key in worker.partitions] == [1]


def name_as_owner(world, url):
    """Partition 1 is on a worker whose offsets give this address."""
    first = world.worker
    world.start(name="peer", url=url)
    world.settle()
    return first


def test_two_workers_answer_as_one_did(world, cleanup, monkeypatch):
    paths = [
        *("/streams", "/streams?offset=2&limit=3", "/streams?sort=score&limit=3"),
        *("/streams?status=warming&search=LINE", "/streams?after=line 1", "/streams/unknown"),
        *("/alarms", "/alarms?limit=3", "/alarms?stream=line 1/pump"),
        *(f"/streams/{quote(stream, safe='')}" for stream in ["line 1/pump", *ODD_IDS]),
    ]
    client = client_of(world)
    alone = [client.get(path).json() for path in paths]
    assert (alone[0]["total"], alone[0]["missing_partitions"], alone[5]["status"]) == (7, [], 404)
    assert {alarm["source"]["partition"] for alarm in alone[6]["alarms"]} == {0, 1}
    add_peer(world, cleanup)
    monkeypatch.setenv("ALL_PROXY", "no-such-scheme://must-be-ignored")
    assert [client.get(path).json() for path in paths] == alone


def test_while_an_owner_replays_its_streams_are_not_denied(world, cleanup):
    client = client_of(world)
    add_peer(world, cleanup)
    world.owned(1).replaying = True
    answer = client.get("/streams/line 1/pump")
    assert (answer.status_code, answer.headers["retry-after"]) == (503, "1")
    assert "is replaying" in answer.json()["detail"]
    assert client.get("/streams/line 0/pump").status_code == 200
    assert client.get("/alarms").json()["missing_partitions"] == [1]
    page = client.get("/streams").json()
    assert (page["total"], page["missing_partitions"]) == (2, [1])


def test_another_groups_worker_at_an_old_address_is_not_believed(world, cleanup):
    client = client_of(world)
    add_peer(world, cleanup, group="other")
    assert "another group" in client.get("/streams/line 1/pump").json()["detail"]


class Stranger(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["content-length"]))
        manner = self.path.split("/")[1]
        self.server.asked.append(manner)
        self.send_response(302 if manner == "redirect" else 200)
        self.send_header("location", "/followed")
        self.end_headers()
        try:
            for _ in range(50 if manner == "drip" else 1):
                self.wfile.write(b"private" * (1_000 if manner == "flood" else 1))
                time.sleep(0.1 if manner == "drip" else 0)
        except OSError:
            pass

    def log_message(self, *_):
        pass


@pytest.mark.parametrize(
    ("manner", "words"),
    [
        ("redirect", "status 302"),
        ("drip", "did not answer within"),
        ("flood", "too large"),
        ("nonsense", "does not answer as a worker does"),
    ],
)
def test_a_stranger_at_an_owners_address_gives_503(world, cleanup, monkeypatch, manner, words):
    server = cleanup.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Stranger))
    server.asked = []
    Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    cleanup.callback(server.shutdown)
    monkeypatch.setattr(peer_client, "MAX_ANSWER_BYTES", 1_000)
    first = name_as_owner(world, f"http://127.0.0.1:{server.server_port}/{manner}")
    client = client_of(world, worker=first, peer_timeout_s=1 if manner == "drip" else 30)
    answer = client.get("/streams/line 1/pump")
    assert (answer.status_code, words in answer.text, "private" in answer.text) == (
        503,
        True,
        False,
    )
    assert server.asked == [manner]


def test_an_owner_that_has_gone_gives_503(world):
    http = HttpServer("127.0.0.1", 0)
    first = name_as_owner(world, http.url)
    with http.serving(app_of(world)):
        pass
    answer = client_of(world, worker=first).get("/streams/line 1/pump")
    assert (answer.status_code, "cannot be reached" in answer.text) == (503, True)


def test_an_address_that_is_no_plain_url_is_never_called(world):
    first = name_as_owner(world, "no-such-scheme://worker")
    assert "not a plain http" in client_of(world, worker=first).get("/streams/line 1/pump").text


@pytest.fixture
def called(monkeypatch):
    """The hosts that a worker would have called. Nothing is sent."""
    hosts = []

    async def record(_, request):
        hosts.append(request.url.host)
        raise httpx.ConnectError("not in a test")

    monkeypatch.setattr(httpx.AsyncHTTPTransport, "handle_async_request", record)
    return hosts


@pytest.mark.parametrize("http_open", [False, True])
@pytest.mark.parametrize(
    ("host", "is_called"),
    [(host, True) for host in ("127.0.0.1", "127.8.9.1", "localhost", "[::1]")]
    + [(host, False) for host in ("192.0.2.7", "0.0.0.0", "[::]", "[::ffff:192.0.2.7]", "[:::]")]
    + [(host, False) for host in ("worker-2", "127.0.0.1.example", "localhost.example")],
)
def test_with_no_trusted_peers_only_loopback_is_called(world, called, host, is_called, http_open):
    first = name_as_owner(world, f"http://{host}:8000")
    page = client_of(world, worker=first, http_open=http_open).get("/streams").json()
    assert called == [host.strip("[]")] * is_called
    assert ("trusted_peers" in page["missing_reason"]) != is_called


def test_a_listed_peer_is_called_with_no_token_as_under_compose(world, called):
    first = name_as_owner(world, "http://worker-2:8000")
    client_of(world, worker=first, trusted_peers="worker-1,worker-2").get("/streams")
    assert called == ["worker-2"]


def test_what_counts_as_a_workers_address():
    good = ["http://okaff-0.okaff:8000", "https://[::1]:8443/", "https://host/okaff/v1.2"]
    bad = ["ftp://host", "http://u:p@host", "http://host/?a", "http://host/#", "http://host/../a"]
    bad += ["http://", "http://host:99999", "http://host\n", "http://host/%2e%2e", "host:8000"]
    assert [url for url in good + bad if is_worker_url(url)] == good


def test_without_kafka_the_last_known_owners_serve(world, cleanup):
    client = client_of(world)
    add_peer(world, cleanup)
    world.faults["topic"] = ["timeout"]
    assert client.get("/streams").status_code == 503
    for fault in (None, "timeout"):
        world.now_s += 1
        world.faults["topic"] = [fault]
        assert client.get("/streams/line 1/pump").status_code == 200
        assert world.faults["topic"] == []


def test_a_slow_restore_holds_up_no_other_partition(world):
    first, loading = world.worker, world.loading
    world.start(name="peer")
    world.settle()
    world.worker.stop()
    del world.running["peer"]
    loading.hung = True
    world.partition.append(plant_messages(streams=1, length=5))
    world.step(5)
    assert first.problem() == "restoring partitions [1]"
    assert world.partition.position.offset == world.partition.high


def test_a_paused_worker_that_wakes_after_a_takeover_publishes_nothing(world):
    old, old_log = world.running.pop("worker")
    world.partition.append([(b"bad", b"{")])
    world.faults["send_offsets"] = ["refused"]
    world.now_s += 0.1
    old.step()
    assert old.loaded()[0].pending
    world.cluster.expel(old_log)
    world.start(name="new")
    world.settle()
    published = list(world.cluster.events)
    old.stop()
    assert world.cluster.events == published
    assert sum(not hasattr(event, "stream") for event in published) == 1


def test_an_added_partition_is_read_from_its_start_and_gets_its_streams(world):
    world.start(start_from="latest")
    world.settle()
    added = Partition(low=400_000, high=400_000)  # so that its readings are the later ones
    added.append([(b"line 0/pump", b'{"flow": 1}')] * 2)
    world.cluster.partitions.append(added)
    world.cluster.rebalance()
    world.settle()
    moved = client_of(world, now_s=START_MS / 1000 + 400).get("/streams/line 0/pump").json()
    assert (moved["partition"], moved["count"], moved["status"]) == (2, 62, "monitoring")


def test_one_id_on_two_partitions_gets_one_warning(world, caplog):
    world.step(40)
    assert "key the messages" not in caplog.text
    world.partition.append([(b"line 1/pump", b"1")], timestamp_ms=START_MS + 1)
    world.step(40)
    assert caplog.text.count("'line 1/pump' is on partitions [0, 1]") == 1
    assert "key the messages" in caplog.text


def test_one_id_on_two_workers_is_noticed_by_the_api(world, cleanup, caplog):
    client = client_of(world)
    add_peer(world, cleanup)
    world.partition.append([(b"line 1/pump", b"1")])
    world.settle()
    client.get("/streams")
    assert "'line 1/pump' is on partitions [0, 1]" in caplog.text


def test_an_idle_partition_is_claimed_by_its_new_owner(world):
    end = world.cluster.partitions[1].high
    name_as_owner(world, "http://new-owner")
    position = world.cluster.partitions[1].position
    assert (position.offset, OffsetMetadata.parse(position.metadata).owner) == (
        end,
        "http://new-owner",
    )
