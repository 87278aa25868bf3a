"""`okaff move`, and the routes by which workers pass each other state."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, replace

import httpx
import pytest

from okaff_service.cli.main import main
from okaff_service.outputs.api.peers import KEY_HEADER, HttpPeers
from okaff_service.outputs.api.server import HttpServer
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.runtime.delivery.peers import (
    Address,
    Call,
    LineageFiles,
    Offer,
    PeerRefuses,
    PeerUnavailable,
    Question,
)
from tests.service.processing import config_from
from tests.support.api import app_of, client_of
from tests.support.fleets import GROUPS, fleet
from tests.support.memory import partition_id
from tests.support.readings import ORIGIN, QUICK, START_MS
from tests.support.waiting import eventually
from tests.support.world import World

TOKEN = "t" * 32


@pytest.fixture
def world():
    world = World(partitions=2, config=QUICK)
    world.start(url="http://127.0.0.1:1")
    world.partition.append([(b"old", b"1")] * 30)
    world.cluster.partitions[1].append([(b"new", b"1")] * 2, START_MS + 100)
    world.settle()
    world.wait(10)
    return world


@pytest.fixture
def serve(world):
    with ExitStack() as cleanup:

        def serving(**options):
            http = HttpServer("127.0.0.1", 0)
            cleanup.enter_context(http.serving(app_of(world, **options)))
            return http.url

        yield serving


def stepped(world, call):
    """The world's clock is slowed, since the call runs in real time."""

    def is_done():
        world.now_s -= 0.5
        world.step()
        return running.done()

    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(call)
        eventually(is_done, "the call to end")
    return running.result()


def counts(world):
    streams = client_of(world).get("/streams").json()["streams"]
    return {stream["id"]: (stream["partition"], stream["count"]) for stream in streams}


def test_the_command_line_moves_a_stream_and_says_what_it_replaces(
    world, serve, monkeypatch, capsys
):
    url = serve(http_token=TOKEN)
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", TOKEN)
    assert stepped(world, lambda: main(["move", "old", "other", "--url", url])) == 0
    assert counts(world) == {"other": (0, 30), "new": (1, 2)}
    assert stepped(world, lambda: main(["move", "other", "new", "--url", url])) == 0
    assert counts(world) == {"new": (1, 30)}
    assert capsys.readouterr().out.splitlines() == [
        "old: Its state has moved to 'other'.",
        "other: Its state has moved to 'new'. It replaces what had been learned under that id.",
    ]
    assert main(["move", "old", "new", "--url", url]) == 1
    assert main(["move", "new", "new", "--url", url]) == 2
    assert "no stream has the id 'old'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        {"action": "move"},
        {"action": "move", "to": "old"},
        {"action": "move", "to": ""},
        {"action": "move", "to": "x" * 513},
        {"action": "reset", "to": "new"},
    ],
)
def test_a_move_needs_another_id_and_the_right_to_give_commands(world, command):
    command = command | {"stream": "old"}
    assert client_of(world, open_commands=True).post("/commands", json=command).status_code == 422
    assert client_of(world).post("/commands", json=command | {"to": "new"}).status_code == 403


def test_a_call_needs_the_key_and_a_payload_is_verified(world, serve):
    peers, url = HttpPeers(ApiSettings(peer_timeout_s=30), None), serve()
    question = Question(
        asker=partition_id(1),
        input_topic=ORIGIN.topic,
        partitions=[partition_id(0)],
        streams={"old": (0, 0), "unknown": (0, 0)},
    )
    damaged = bytearray(next(iter(world.store.files.values())))
    damaged[-1] ^= 1
    offer = Offer(id="1", to=partition_id(0), ids={"old": "old"}, payload=bytes(damaged))
    call = Call(questions=[question], offers=[offer])
    with pytest.raises(PeerUnavailable, match="status 409"):
        peers.call(Address(url, "another"), call).result()
    reply = stepped(world, peers.call(Address(url, world.worker.peer_key), call).result)
    assert (reply.answers[0].kept, reply.receipts) == (["old"], ["unusable"])
    headers = {KEY_HEADER: world.worker.peer_key}
    assert client_of(world).post("/peer/moves", json=[], headers=headers).status_code == 422


def test_a_checkpoint_goes_only_to_a_worker_that_names_its_lineage(world, serve):
    name, data = next(iter(world.store.files.items()))
    lineage = LineageFiles(topic_id=name.topic_id, partition=name.partition, lineage_id="guess")
    peers, url = HttpPeers(ApiSettings(peer_timeout_s=30), None), serve()
    assert peers.files(url, lineage).files == []
    lineage = lineage.model_copy(update={"lineage_id": name.lineage_id})
    assert (name, len(data)) in peers.files(url, lineage).files
    assert peers.read(url, name, len(data)) == data
    with pytest.raises(PeerUnavailable, match="too large"):
        peers.read(url, name, len(data) - 1)
    with pytest.raises(PeerUnavailable, match="410"):
        peers.read(url, replace(name, suffix="../other"), len(data))

    body = {"name": asdict(name)}
    from_a_page = {"sec-fetch-site": "cross-site"}
    assert (
        client_of(world).post("/peer/checkpoint", json=body, headers=from_a_page).status_code == 403
    )
    guarded = serve(http_token=TOKEN)
    assert httpx.post(f"{guarded}/peer/checkpoint", json=body, trust_env=False).status_code == 401
    with pytest.raises(PeerRefuses, match="trusted_peers"):
        HttpPeers(ApiSettings(http_token=TOKEN), None).files(guarded, lineage)
    trusting = ApiSettings(http_token=TOKEN, trusted_peers="127.0.0.1", peer_timeout_s=30)
    assert HttpPeers(trusting, None).read(guarded, name, len(data)) == data


def test_a_forwarded_stream_is_shown_and_commanded_under_its_input_topic():
    world = World(partitions=2, config=config_from(groups=GROUPS, burn_in=40))
    for timestamp_ms, *message in fleet(4, 200, fault=(150, 200)):
        world.partition.append([message], timestamp_ms)
    world.settle()
    world.step(10)
    client, query = client_of(world, open_commands=True), {"topic": ORIGIN.topic}
    page = client.get("/streams", params=query).json()
    assert page["topics"] == [ORIGIN.topic]
    assert [stream["topic"] for stream in page["streams"]] == [ORIGIN.topic] * 6
    (episode,) = client.get("/episodes", params=query).json()["episodes"]
    detail = client.get("/streams/north/pump/0", params=query).json()
    for shown in (episode, detail):
        assert (shown["topic"], shown["group"]) == (ORIGIN.topic, "north/pump/*")
    command = {"action": "move", "stream": "north/pump/0", "to": "spare"} | query
    assert stepped(world, lambda: client.post("/commands", json=command)).json()["changed"]
    assert client.get("/streams/spare").json()["channels"] == ["flow"]
