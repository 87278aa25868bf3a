"""Alarms from before there were episodes, in checkpoints and on the alarm topic."""

import json

import jsonschema
import pytest

from okaff_service.runtime.kafka.follower import parse_event
from tests.service.test_upgrade import SEQUEL, as_recorded, upgraded_world
from tests.support.api import client_of
from tests.support.old_checkpoints import FOLDER

RELEASED_SCHEMA = json.loads((FOLDER.parent / "released-alarm.schema.json").read_bytes())


def test_each_alarm_in_a_checkpoint_becomes_an_episode_of_its_own():
    client = client_of(upgraded_world(), now_s=0)
    last = [client.get(f"/streams/{stream}").json()["last_alarm"] for stream in SEQUEL["streams"]]
    last, recent = list(filter(None, last)), client.get("/alarms").json()["alarms"]
    assert last
    assert recent
    for alarm in last + recent:
        assert (alarm["episode"], alarm["phase"]) == (alarm["id"], "opened")
        jsonschema.validate(alarm, RELEASED_SCHEMA)


def test_an_alarm_on_the_topic_keeps_all_that_it_said():
    for then in SEQUEL["alarms"]:
        now = parse_event(json.dumps(then).encode()).model_dump(mode="json")
        assert ("episode" in then, now["episode"]) == (False, then["id"])
        assert as_recorded(now, then) == then


@pytest.mark.parametrize(
    ("level", "spread", "size", "severity"),
    [(12, 2, 1, "minor"), (2, 2, 4, "major"), (10, 26, 12, "critical")],
)
def test_its_size_and_severity_follow_from_its_figures(level, spread, size, severity):
    figures = {"before": {"level": 10, "spread": 2}, "after": {"level": level, "spread": spread}}
    then = SEQUEL["alarms"][0] | {"channels": [{"name": "flow", "kind": "shape"} | figures]}
    now = parse_event(json.dumps(then).encode())
    assert (now.channels[0].size, now.severity) == (pytest.approx(size), severity)


@pytest.mark.parametrize(
    "value", [b"", b"\xff", b"7", b"[]", b"{}", b'{"channels": [1]}', b"[" * 100_000]
)
def test_what_is_no_alarm_is_not_taken_for_an_old_one(value):
    assert parse_event(value) is None
