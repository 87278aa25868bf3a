"""What is wrong now, as the API, the metrics and the alerts show it; and commands that end it."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from okaff_service.cli.main import main
from okaff_service.outputs.api.server import HttpServer
from okaff_service.settings import Settings
from tests.support.api import app_of, client_of, watch
from tests.support.paging import evaluated
from tests.support.readings import START_MS
from tests.support.waiting import eventually
from tests.support.world import World

TOKEN = "t" * 32
SIGNED = {"authorization": f"Bearer {TOKEN}"}
TRUSTING = {"http_token": TOKEN, "trusted_peers": "127.0.0.1"}
# By stream, its partition and its step in units of noise. Worst first.
STEPS = {"Zürich/pump": (1, 60), "north/fan": (0, -30), "north/valve": (1, 6), "calm": (0, 0)}
FAULTY = list(STEPS)[:3]


def stepping(stream, step):
    values = np.random.default_rng(0).normal(100, 1, 460)
    values[400:] += step
    fields = ({"ts": START_MS + 1_000 * (n - 460), "flow": v} for n, v in enumerate(values))
    return [(stream.encode(), json.dumps(reading).encode()) for reading in fields]


def new_world(**options):
    return World(
        config=Settings(silent_after_s=600).pipeline_config(), batch_records=1_000, **options
    )


@pytest.fixture
def world():
    world = new_world(partitions=2)
    for stream, (number, step) in STEPS.items():
        world.cluster.partitions[number].append(stepping(stream, step))
    world.settle()
    world.step()  # the list follows a commit by a moment
    return world


@pytest.fixture
def serve(world):
    """Starts another worker with its API on loopback, and gives the address."""
    with ExitStack() as cleanup:

        def start(name, **options):
            http = HttpServer("127.0.0.1", 0)
            worker = world.start(name=name, url=http.url)
            cleanup.enter_context(http.serving(app_of(world, worker, **options)))
            world.settle()
            return http.url

        yield start


def stepped(world, call):
    """A command is answered only as the workers go on."""
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(call)
        eventually(lambda: world.step() or answer.done(), "an answer")
        return answer.result()


def post(world, client, headers=SIGNED, **command):
    return stepped(world, lambda: client.post("/commands", json=command, headers=headers))


def listed(client, query=""):
    page = client.get(f"/episodes?{query}", headers=SIGNED).json()
    return [episode["stream"] for episode in page["episodes"]]


def test_episodes_are_worst_first_paged_and_filtered_whoever_has_them(world, serve):
    client = client_of(world)
    queries = {
        "": FAULTY,
        "offset=1&limit=1": ["north/fan"],
        "kind=level_down&kind=silent": ["north/fan"],
        "search=zurich ": ["Zürich/pump"],
        "stream=north/valve": ["north/valve"],
        "topic=other": [],
    }
    assert {query: listed(client, query) for query in queries} == queries
    alone = client.get("/episodes").json()
    (alarm,) = (event for event in world.cluster.events if event.stream == FAULTY[0])
    worst, *_, mildest = alone["episodes"]
    assert [worst[name] for name in ("id", "summary")] == [alarm.id, alarm.summary]
    assert worst["severity"] == "critical" != mildest["severity"]
    assert listed(client, f"severity={mildest['severity']}") == FAULTY[2:]
    assert (alone["total"], alone["kinds"]["level_up"], alone["kinds"]["stuck"]) == (3, 2, 0)

    serve("peer")
    assert {query: listed(client, query) for query in queries} == queries
    assert client.get("/episodes").json() == alone
    world.owned(1).replaying = True
    partial = client.get("/episodes").json()
    assert (partial["total"], partial["missing_partitions"]) == (1, [1])


def test_the_gauges_and_the_alerts_agree_with_the_list(world):
    watch(world, max_metric_streams=1)
    episodes = client_of(world).get("/episodes").json()["episodes"]
    for place, episode in enumerate(episodes):
        labels = {name: episode[name] for name in ("kind", "severity")}
        assert world.metric("okaff_open_episodes", **labels) == 1
        name = "okaff_episode_start_timestamp_seconds"
        assert bool(world.metric(name, stream=episode["stream"], **labels)) == (place == 0)
    assert world.metric("okaff_open_episodes", kind="silent", severity="major") == 0

    alerts = evaluated(world, id_labels="{site}/*", page_url="https://example.com/okaff")
    sent = {alert.stream: alert for alert in alerts}
    assert {s: a.annotations["summary"] for s, a in sent.items()} == {
        episode["stream"]: episode["summary"] for episode in episodes
    }
    assert dict(sent["north/fan"].labels)["site"] == "north"
    assert (
        sent["north/fan"].generator_url
        == "https://example.com/okaff/#stream=north%2Ffan&topic=readings"
    )


def test_a_worker_that_starts_while_kafka_is_away_resolves_no_silence():
    world, known = new_world(), []

    def told():
        known[:] = evaluated(world, known)
        return ["resolved" if alert.ended else "open" for alert in known]

    world.partition.append([(b"pump", b"1")])
    world.settle()
    world.wait(1_000)
    assert told() == ["open"]
    world.faults["connect"] = ["timeout"]
    world.start()
    world.settle()
    world.step(60)
    assert (listed(client_of(world)), told()) == (["pump"], ["open"])
    world.partition.append([(b"pump", b"1")], timestamp_ms=int(world.wall_s() * 1e3))
    world.settle()
    assert told() == ["resolved"]


def test_an_episode_is_not_shown_until_its_alarm_is_committed():
    world = new_world()
    world.settle()
    world.partition.append(stepping("pump", 30))
    world.faults["send_offsets"] = ["refused"]
    eventually(lambda: world.step() or not world.faults["send_offsets"], "a commit to fail")
    assert (world.cluster.events, listed(client_of(world))) == ([], [])
    world.settle()
    world.step()
    assert listed(client_of(world)) == ["pump"]


def test_a_command_goes_through_any_worker_and_outlives_a_crash(world, serve):
    client = client_of(world, **TRUSTING)
    serve("peer", **TRUSTING)
    for stream in FAULTY[:2]:
        assert post(world, client, action="accept", stream=stream).json()["changed"]
    assert not post(world, client, action="accept", stream="calm").json()["changed"]
    assert post(world, client, action="reset", stream="calm").status_code == 200
    assert post(world, client, action="reset", stream="unknown").status_code == 404
    assert listed(client) == ["north/valve"]
    serve("peer", **TRUSTING)
    world.start()
    world.settle()
    client = client_of(world, **TRUSTING)
    assert listed(client) == ["north/valve"]
    assert client.get("/streams?status=monitoring", headers=SIGNED).json()["total"] == 3


def test_a_command_is_put_off_while_its_partition_is_restored(world, serve):
    client = client_of(world, **TRUSTING)
    serve("peer", **TRUSTING)
    world.owned(1).replaying = True
    command = {"action": "accept", "stream": "north/valve"}
    assert client.post("/commands", json=command, headers=SIGNED).status_code == 503


def test_who_may_give_a_command(world):
    command = json.dumps({"action": "reset", "stream": "north/fan"})
    own = {"host": "127.0.0.1:8000", "content-type": "application/json"}
    closed, demo = client_of(world), client_of(world, open_commands=True)
    guarded = client_of(world, http_token=TOKEN)
    refusals = [
        (closed, {}, 403),
        (closed, SIGNED, 403),
        (guarded, {}, 401),
        (guarded, SIGNED | {"sec-fetch-site": "cross-site"}, 403),
        (demo, {"origin": "https://example.com"}, 403),
        (demo, {"origin": "null"}, 403),
        (demo, {"sec-fetch-site": "same-site"}, 403),
        (demo, {"host": "example.com", "origin": "http://example.com"}, 403),
        (demo, {"content-type": "text/plain"}, 415),
    ]
    for route in ("/commands", "/peer/command"):
        for client, headers, status in refusals:
            answer = client.post(route, content=command, headers=own | headers)
            assert answer.status_code == status, (route, headers)
    asked = {"origin": "https://example.com", "access-control-request-method": "POST"}
    assert "access-control-allow-origin" not in demo.options("/commands", headers=asked).headers
    world.settle()
    assert listed(demo) == FAULTY
    assert [bool(c.get("/commands").json()["actions"]) for c in (closed, demo)] == [False, True]
    headers = own | {"origin": "http://127.0.0.1:8000"}
    assert post(world, demo, headers, action="reset", stream="north/fan").status_code == 200


def test_the_same_id_on_two_topics_is_two_streams():
    world = new_world(topics={"north": 1, "south": 1})
    for (partition,), step in zip(world.cluster.topics.values(), (30, -20), strict=True):
        partition.append(stepping("pump", step))
    world.settle()
    world.step()
    client = client_of(world, http_token=TOKEN)
    client.headers.update(SIGNED)
    assert [s["topic"] for s in client.get("/streams").json()["streams"]] == ["north", "south"]
    for topic, kind in (("north", "level_up"), ("south", "level_down")):
        shown = client.get(f"/streams/pump?topic={topic}").json()
        assert (shown["topic"], shown["episodes"][0]["kind"]) == (topic, kind)
        (alarm,) = client.get(f"/alarms?topic={topic}").json()["alarms"]
        assert alarm["source"]["topic"] == topic
    assert post(world, client, action="accept", stream="pump").status_code == 409
    assert post(world, client, action="accept", stream="pump", topic="north").json()["changed"]
    assert [e["topic"] for e in client.get("/episodes").json()["episodes"]] == ["south"]


def test_the_command_line_goes_on_past_an_unknown_id(world, serve, monkeypatch, capsys):
    url = serve("worker", http_token=TOKEN)
    assert main(["accept", "north/fan", "--url", url]) == 2
    assert "set OKAFF_HTTP_TOKEN" in capsys.readouterr().err
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", TOKEN)
    assert stepped(world, lambda: main(["accept", "unknown", "north/fan", "--url", url])) == 1
    out, err = capsys.readouterr()
    assert (out.startswith("north/fan: "), "no stream has the id 'unknown'" in err) == (True, True)
    port = str(httpx.URL(url).port)
    assert stepped(world, lambda: main(["reset", "north/valve", "--port", port])) == 0
    assert listed(client_of(world)) == ["Zürich/pump"]
