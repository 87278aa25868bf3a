"""Dismissals, patterns, reasons and named episodes, through the API and the command line."""

import json

import pytest

from okaff_service.cli.main import main
from tests.service.test_episodes_api import (
    FAULTY,
    SIGNED,
    TOKEN,
    TRUSTING,
    listed,
    post,
    serve,  # noqa: F401
    stepped,
    world,  # noqa: F401
)
from tests.support.api import client_of
from tests.support.readings import START_MS

# ruff: noqa: F811

WORDS = {"by": "Zoë <z@example.com>", "reason": '=1+1 "flush"\n<b>%s</b>'}


def shown(client, stream):
    return client.get(f"/streams/{stream}", headers=SIGNED).json()


def test_a_dismissal_by_pattern_reaches_every_worker_and_outlives_a_crash(world, serve):
    client = client_of(world, **TRUSTING)
    serve("peer", **TRUSTING)
    answer = post(world, client, action="dismiss", match="north/*", **WORDS).json()
    assert (answer["changed"], answer["matched"], answer["affected"]) == (True, 2, 2)
    ends = [event for event in world.cluster.events if event.ended_by == "dismiss"]
    assert sorted(end.stream for end in ends) == FAULTY[1:]
    for end in ends:
        assert {"by": end.by, "reason": end.reason} == WORDS
        assert end.commanded_at.timestamp() * 1e3 == START_MS
    assert not post(world, client, action="dismiss", match="north/*").json()["changed"]
    assert post(world, client, action="reset", match="south/*").status_code == 404

    serve("peer", **TRUSTING)
    world.start()
    world.settle()
    client = client_of(world, **TRUSTING)
    assert listed(client) == FAULTY[:1]
    stream = shown(client, "north/fan")
    (change,), (command,) = stream["dismissed"], stream["commands"]
    assert change.items() >= (WORDS | {"channel": "flow", "kind": "level_down"}).items()
    assert (change["change"], change["limit"]) == pytest.approx((30, 45), rel=0.1)
    assert (command["action"], command["ended"][0]["summary"]) == ("dismiss", change["summary"])


def test_a_command_for_an_episode_that_has_worsened_gets_409(world, serve):
    client = client_of(world, **TRUSTING)
    serve("peer", **TRUSTING)
    seen = {stream: shown(client, stream)["episodes"][0] for stream in FAULTY[1:]}
    rows = [json.dumps({"ts": START_MS + 1_000 * n, "flow": -900 + n % 3}) for n in range(100)]
    for number, stream in enumerate(seen):
        world.cluster.partitions[number].append([(stream.encode(), row.encode()) for row in rows])
    world.settle()
    world.step()
    for stream, episode in seen.items():
        command = {"action": "accept", "stream": stream}
        refusal = post(world, client, **command, episode=episode["latest"])
        (now,) = shown(client, stream)["episodes"]
        assert (refusal.status_code, now["id"]) == (409, episode["id"])
        assert now["latest"] in refusal.json()["detail"]
        assert post(world, client, **command, episode=now["latest"]).json()["changed"]
        assert post(world, client, **command, episode=now["latest"]).status_code == 409


def test_an_accepted_silence_is_shown_as_that_and_leaves_the_change_open(world):
    client = client_of(world, **TRUSTING)
    world.wait(1_000)
    change, silence = shown(client, "north/fan")["episodes"]
    assert silence["kind"] == "silent"
    post(world, client, action="accept", stream="north/fan", episode=silence["latest"], by="Ann")
    world.step()
    stream = shown(client, "north/fan")
    assert (stream["episodes"], stream["silence_accepted"]["by"]) == ([change], "Ann")


def test_a_pattern_waits_for_every_partition(world):
    world.owned(1).replaying = True
    client = client_of(world, **TRUSTING)
    answer = client.post("/commands", json={"action": "accept", "match": "*"}, headers=SIGNED)
    assert answer.status_code == 503


def test_a_bad_command_is_refused_with_its_cause(world):
    client, fan = client_of(world, **TRUSTING), {"stream": "north/fan"}
    for fields, cause in [
        ({}, "either stream or match"),
        (fan | {"match": "*"}, "either stream or match"),
        ({"match": "*", "episode": "a"}, "one stream's"),
        ({"match": "*" * 1_001}, "match: String should have at most 1000"),
        (fan | {"reason": "x" * 501}, "reason: String should have at most 500"),
        (fan | {"by": "x" * 101}, "by: String should have at most 100"),
        (fan | {"by": "\ud800"}, "by: "),
        (fan | {"action": "reset", "only": "change"}, "only is for accept"),
        (fan | {"action": "move", "to": "b", "by": "Ann"}, "move takes no"),
    ]:
        body = json.dumps({"action": "accept"} | fields)
        headers = SIGNED | {"content-type": "application/json"}
        answer = client.post("/commands", content=body, headers=headers)
        assert (answer.status_code, cause in answer.json()["detail"]) == (422, True), fields


def test_the_command_line_takes_them_all(world, serve, monkeypatch, capsys):
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", TOKEN)
    url = serve("worker", http_token=TOKEN)

    def okaff(*words):
        status = stepped(world, lambda: main([*words, "--url", url]))
        return status, "".join(capsys.readouterr())

    for words, status, text in [
        (["dismiss"], 2, "name a stream"),
        (["dismiss", "calm", "--reason", "x" * 501], 2, "--reason: String should have at most"),
        (["dismiss", FAULTY[0], "--episode", "0" * 32], 1, "has since worsened or ended"),
        (["accept", FAULTY[0], "--only", "silence"], 0, "No silence is open"),
        (["dismiss", "--match", "north/*", "--by", "Ann", "--reason", "a test"], 0, "Changed: 2"),
    ]:
        ended_with, said = okaff(*words)
        assert (ended_with, text in said) == (status, True), said
    assert (world.cluster.events[-1].by, world.cluster.events[-1].reason) == ("Ann", "a test")
