"""The token, trust between workers, caps, logs, and a fuzzer's view of the API."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from functools import partial
from unittest.mock import Mock

import httpx
import pytest
import schemathesis
from fastapi import FastAPI, Request
from hypothesis import HealthCheck, given, seed, settings
from schemathesis.specs.openapi import checks

from okaff_service.cli.main import main
from okaff_service.errors import UsageError
from okaff_service.outputs.api.access.addresses import TrustedHosts
from okaff_service.outputs.api.server import HttpServer
from okaff_service.settings import load_settings
from tests.support.api import app_of, client_of
from tests.support.processes import Deployment
from tests.support.readings import QUICK, plant_messages
from tests.support.waiting import eventually, free_ports
from tests.support.world import World

TOKEN = "quince-3319"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
DOCUMENTED = ["/streams", "/streams/{id}", "/history", "/alarms", "/metrics", "/livez", "/readyz"]
DOCUMENTED += ["/episodes", "/commands", "/evidence", "/review"]


@pytest.fixture
def world():
    world = World(partitions=2, config=QUICK)
    for place, message in enumerate(plant_messages(streams=2, length=60, period=25)):
        world.cluster.partitions[place % 2].append([message])
    world.settle()
    return world


@pytest.fixture
def peer(world):
    """Gives partition 1 to a second worker, and serves the app that is made for it."""
    with ExitStack() as cleanup:

        def start(make_app):
            first, http = world.worker, HttpServer("127.0.0.1", 0)
            world.start(name="peer", url=http.url)
            cleanup.enter_context(http.serving(make_app()))
            world.settle()
            return first, http.port

        yield start


def ask_as_peer(client, name, parameters=None, headers=None):
    request = {"partitions": [["readings", 0]], "parameters": parameters or {}}
    return client.post(f"/peer/{name}", json=request, headers=headers)


@pytest.mark.parametrize(
    "header", [None, "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", b"Bearer \xff"]
)
def test_the_token_guards_all_but_the_probes(world, header):
    client = client_of(world, http_token=TOKEN)
    guarded = ["/", "/docs", "/openapi.json", "/streams", "/streams/line 0/pump", "/alarms"]
    guarded += ["/metrics", "/episodes", "/commands", "/history?stream=line 0/pump"]
    calls = [partial(client.get, path) for path in guarded]
    calls += [partial(ask_as_peer, client, name) for name in ("streams", "alarms", "episodes")]
    calls += [partial(ask_as_peer, client, name, {"stream": "a"}) for name in ("stream", "history")]
    calls += [partial(ask_as_peer, client, "locations", "a")]
    headers = {"Authorization": header} if header else {}
    for call in calls:
        refused, allowed = call(headers=headers), call(headers=BEARER)
        assert (refused.json()["status"], allowed.status_code) == (401, 200), call
        assert refused.headers["content-type"] == "application/problem+json"
        assert refused.headers["www-authenticate"].startswith("Bearer")
        assert TOKEN not in refused.text + allowed.text
    paths = ("/livez", "/readyz", "/nowhere", f"/streams?access_token={TOKEN}")
    assert [client.get(path, headers=headers).status_code for path in paths] == [200, 200, 401, 401]


@pytest.fixture
def bind(monkeypatch):
    """Stands in for every bind and fails it, so that no test listens beyond loopback."""
    names = {"plant.example": "192.0.2.7", "alias.example": "127.0.0.1"}
    look_up = socket.getaddrinfo

    def without_dns(host, port, family, kind):
        return look_up(names.get(host, host), port, family, kind, flags=socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", without_dns)
    monkeypatch.setattr(socket, "create_server", Mock(side_effect=OSError("not in a test")))
    monkeypatch.setattr("signal.signal", Mock())
    return socket.create_server


BEYOND_LOOPBACK = ["0.0.0.0", "0", "", "::", "192.0.2.7", "plant.example", "2001:db8::7"]
BEYOND_LOOPBACK += ["::ffff:0.0.0.0", "::ffff:192.0.2.7"]


@pytest.mark.parametrize("command", ["serve", "demo"])
@pytest.mark.parametrize("host", BEYOND_LOOPBACK)
def test_beyond_loopback_it_needs_a_token_or_http_open(command, host, bind, monkeypatch, capsys):
    arguments = [command, "--http-host", host, "--port", "0"]
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", "")  # as from a shell variable that was never set
    assert main(arguments) == 2
    assert re.search("OKAFF_HTTP_TOKEN.*http_open", capsys.readouterr().err)
    assert [main([*arguments, "--http-token", token]) for token in ("", " \n")] == [2, 2]
    bind.assert_not_called()
    assert main([*arguments, "--http-token", TOKEN]) == main([*arguments, "--http-open"]) == 1
    assert bind.call_count == 2


@pytest.mark.parametrize(
    "host", ["127.0.0.1", "127.8.9.1", "::1", "::ffff:127.0.0.1", "alias.example"]
)
def test_loopback_needs_neither_and_the_checked_address_is_the_one_bound(host, bind):
    assert main(["serve", "--http-host", host]) == 1
    assert bind.call_args.args[0][:2] == (host.replace("alias.example", "127.0.0.1"), 8000)


def test_a_name_for_loopback_is_advertised_as_the_address_that_peers_trust(bind):
    bind.side_effect, bind.return_value = None, Mock(getsockname=lambda: ("127.0.0.1", 8000))
    assert HttpServer("alias.example", 8000).url == "http://127.0.0.1:8000"
    assert HttpServer("alias.example", 8000, local_only=False).url == "http://alias.example:8000"


def test_a_site_that_points_its_name_at_loopback_reads_nothing(world):
    client = client_of(world)
    paths = ["/", "/streams", "/streams/line 0/pump", "/alarms", "/episodes", "/metrics"]
    calls = [partial(client.get, path) for path in [*paths, "/history?stream=line 0/pump"]]
    for call in [*calls, partial(ask_as_peer, client, "streams")]:
        for host in ("site.example:8000", "localhost.site.example", "127.0.0.1.example", "", "["):
            refused = call(headers={"host": host})
            assert (refused.status_code, "pump" in refused.text) == (403, False), (call, host)
        for host in ("127.0.0.1:8000", "LOCALHOST:9", "[::1]:8000", socket.gethostname()):
            assert call(headers={"host": host}).status_code == 200, (call, host)
    assert client.get("/readyz", headers={"host": "site.example"}).status_code == 200


@pytest.mark.parametrize(
    ("flags", "statuses"),
    [
        (["--page-url", "https://Page.example/okaff"], [200, 403, 403]),
        (["--advertised-url", "http://own.example:8000"], [403, 200, 403]),
        (["--http-open"], [200, 200, 200]),
        (["--http-token", TOKEN], [200, 200, 200]),
    ],
)
def test_the_names_that_a_worker_answers_to(tmp_path, flags, statuses):
    with closing(Deployment(f"127.0.0.1:{free_ports(1)[0]}", tmp_path)) as deployment:
        worker = deployment.start_worker(*flags)
        worker.wait_until_live()
        hosts = ("page.example", "own.example:8000", "site.example")
        answers = [worker.http.get("/", headers=BEARER | {"host": host}) for host in hosts]
    assert [answer.status_code for answer in answers] == statuses


@pytest.mark.parametrize("theirs", [TOKEN, "another"])
def test_trusted_workers_call_each_other_with_the_token(world, peer, theirs):
    first, port = peer(lambda: app_of(world, http_token=theirs))
    client = client_of(world, worker=first, http_token=TOKEN, trusted_peers=f"127.0.0.1:{port}")
    shown = client.get("/history?stream=line 1/pump", headers=BEARER).json()
    if theirs == TOKEN:
        assert (shown["partition"], len(shown["readings"]["times_ms"])) == (1, 60)
        assert sum(client.get("/streams", headers=BEARER).json()["statuses"].values()) == 2
    else:
        assert "has another http_token" in shown["detail"]


@pytest.mark.parametrize(
    ("token", "trusted", "heard"),
    [
        (TOKEN, "", []),
        (TOKEN, "127.0.0.1:1,*.okaff.svc", []),
        (None, "*.okaff.svc", []),
        (None, "", [None]),
        (TOKEN, "127.0.0.*", [f"Bearer {TOKEN}"]),
    ],
)
def test_being_named_in_kafka_earns_no_token(world, peer, token, trusted, heard):
    listener, received = FastAPI(), []

    @listener.post("/peer/streams")
    def listen(request: Request):
        received.append(request.headers.get("authorization"))

    first, _ = peer(lambda: listener)
    client = client_of(world, worker=first, http_token=token, trusted_peers=trusted)
    page = client.get("/streams", headers=BEARER).json()
    assert (received, page["missing_partitions"]) == (heard, [1])
    assert ("trusted_peers" in page["missing_reason"]) == (not heard)


def test_what_a_pattern_of_hosts_takes_in():
    hosts = TrustedHosts(["*.okaff.svc", "Worker-*:8000", "10.0.3.*", "[::1]", "secure:443"])
    good = ["http://okaff-0.OKAFF.svc:8000/a", "http://worker-1:8000", "http://10.0.3.17"]
    good += ["http://[::1]:1", "https://secure"]
    bad = ["http://a.okaff.svc.example.com", "http://example.com/a.okaff.svc", "http://okaff.svc"]
    bad += ["http://a.okaff.svc@example.com", "http://worker-1.example.com:8000", "http://worker-1"]
    bad += ["http://10.0.3.example", "http://10.0.33.1", "http://secure", "https://secure:0"]
    bad += ["http://[:::]", "http://[1.2.3.4]"]
    assert [url for url in good + bad if hosts.include(url)] == good


@pytest.mark.parametrize(
    ("name", "value"),
    [("http_token", text) for text in ("", "quince 3319", "quince\n1", "quinceé")]
    + [("trusted_peers", text) for text in ("*", "*.*:80", "http://quince", "10.0.0.0/8")],
)
def test_a_bad_token_or_pattern_is_refused_without_repeating_it(name, value):
    with pytest.raises(UsageError, match=name) as raised:
        load_settings({name: value})
    assert "quince" not in str(raised.value)


@pytest.mark.parametrize("name", ["streams", "alarms"])
def test_page_sizes_are_capped(world, name):
    client, limits = client_of(world), (1_000, 1_001)
    answers = [client.get(f"/{name}?limit={n}") for n in limits]
    answers += [ask_as_peer(client, name, {"limit": n}) for n in limits]
    assert [answer.status_code for answer in answers] == [200, 422] * 2
    assert all("limit" in answer.json()["detail"] for answer in answers[1::2])


def test_the_top_of_the_ranking_is_the_same_whatever_the_page_size(world):
    world.partition.append(plant_messages(streams=40, length=15))
    world.partition.append([(f"tied {n}".encode(), b"1") for n in range(9, 0, -1)])
    world.settle()
    client = client_of(world)
    everything = client.get("/streams?sort=score").json()["streams"]
    for limit in (1, 7, len(everything) - 3):
        assert (
            client.get(f"/streams?sort=score&limit={limit}").json()["streams"] == everything[:limit]
        )


def test_a_fault_is_a_problem_document_that_keeps_its_cause_back(world, monkeypatch):
    http = HttpServer("127.0.0.1", 0)
    monkeypatch.setattr(world.worker, "problem", lambda: int("private"))
    with http.serving(app_of(world)):
        answer = httpx.get(f"{http.url}/readyz", trust_env=False)
    assert (answer.json()["status"], "private" in answer.text) == (500, False)


@pytest.mark.parametrize("path", DOCUMENTED)
@pytest.mark.long
def test_schemathesis_finds_no_server_error_and_no_undocumented_answer(world, path):
    http = HttpServer("127.0.0.1", 0)
    app = app_of(world, http_token=TOKEN)
    schema = schemathesis.openapi.from_dict(app.openapi())
    assert set(app.openapi()["paths"]) == set(DOCUMENTED)
    valid, invalid = (schema[path]["GET"].as_strategy(mode) for mode in schemathesis.GenerationMode)
    wanted = [
        schemathesis.checks.not_a_server_error,
        checks.status_code_conformance,
        checks.content_type_conformance,
        checks.response_schema_conformance,
    ]

    @seed(0)
    @settings(max_examples=30, deadline=None, database=None, suppress_health_check=HealthCheck)
    @given(valid | invalid)
    def fuzz(case):
        case.call_and_validate(base_url=http.url, headers=BEARER, checks=wanted)

    with http.serving(app):
        fuzz()


@pytest.mark.long
def test_the_demo_keeps_to_loopback_logs_json_hides_its_token_and_splits_no_stream(tmp_path):
    log, file = tmp_path / "log", tmp_path / "fleet.csv"
    file.write_text("sensor,value\n" + "".join(f"s{n % 20},1.5\n" for n in range(10_000)))
    variables = os.environ | {"OKAFF_HTTP_TOKEN": f"{TOKEN}\n", "OKAFF_LOG_FORMAT": "json"}
    command = [sys.executable, "-m", "okaff_service", "demo", "--port", "0", "--duration", "120"]
    command += [str(file), "--key", "sensor"]
    with log.open("w") as output:
        demo = subprocess.Popen(command, env=variables, stderr=output, stdout=subprocess.DEVNULL)
    try:
        eventually(lambda: "rows are read" in log.read_text(), "the demo to read its file")
        url = re.search(r"Page +(http[^\"]+)", log.read_text())[1]
        assert url.startswith("http://127.0.0.1:")
        with httpx.Client(base_url=url, trust_env=False, timeout=60) as client:
            assert client.get("/streams").status_code == 401
            streams = client.get("/streams", headers=BEARER).json()["streams"]
            shown = client.get("/history?stream=s7", headers=BEARER).json()
        assert [stream["count"] for stream in streams] == [500] * 20
        assert len(shown["readings"]["times_ms"]) > 400  # far more than the detector holds
    finally:
        demo.terminate()
        demo.wait()
    lines = [json.loads(line) for line in log.read_text().splitlines()]
    assert all(set(line) == {"time", "level", "logger", "message"} for line in lines)
    assert TOKEN not in log.read_text()


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_users_text_cannot_forge_a_log_line(log_format):
    program = f"""
import logging
from okaff_service.cli import terminal
terminal.start_logging(logging.INFO)
terminal.use_log_format({log_format!r})
odd = "a\\nforged\\x1b[2J"
logging.getLogger("here").warning("stream %s", odd, exc_info=ValueError(odd))
"""
    log = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
    assert ("\nforged" in log, "\x1b" in log) == (False, False)
    if log_format == "json":
        line = json.loads(log)
        assert (line["level"], line["message"]) == ("warning", "stream a\nforged\x1b[2J")
        assert line["exception"].startswith("ValueError")
    else:
        assert " WARNING stream a\\nforged" in log
