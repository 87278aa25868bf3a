"""A bound and a dismissal outlast a crash on a real Kafka, and the summary tells of both."""

import json

import numpy as np
import pytest

from tests.support.processes import PROTOCOLS
from tests.support.readings import START_MS
from tests.support.waiting import eventually

pytestmark = [pytest.mark.kafka, pytest.mark.long]

PATIENCE_S = 300
TOKEN = "t" * 32
SENSORS = ("bounded", "dismissed", "plain")
FAULTS = range(400, 500), range(800, 900)
NOISE = np.random.default_rng(0).normal(100, 1, (len(SENSORS), 1_000))


def flow(number, tick):
    """The first sensor is beyond its bound from the start, which no learning could show."""
    is_away = tick < 900 if number == 0 else any(tick in fault for fault in FAULTS)
    return round(NOISE[number, tick] + 30 * is_away, 3)


def send(deployment, worker, ticks):
    deployment.produce(
        (stream, json.dumps({"ts": START_MS + 1_000 * tick, "flow": flow(number, tick)}))
        for tick in ticks
        for number, stream in enumerate(SENSORS)
    )
    counts = dict.fromkeys(SENSORS, ticks.stop)
    eventually(lambda: worker.counts() == counts, f"{ticks.stop} readings", PATIENCE_S)


def test_each_is_told_once_through_a_kill(deployment, monkeypatch):
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", TOKEN)
    with deployment.config.open("a") as settings:
        settings.write('[[bounds]]\nmatch = "bounded"\nchannel = "flow"\nabove = 120\n')

    def start():
        worker = deployment.start_worker(*PROTOCOLS["classic"], "--silent-after-s", "600")
        worker.http.headers["authorization"] = f"Bearer {TOKEN}"
        worker.wait_until_ready()
        return worker

    def phases():
        published = deployment.published()
        return {s: [a["ended_by"] or a["phase"] for a in own] for s, own in published.items()}

    worker = start()
    send(deployment, worker, range(450))
    eventually(lambda: len(phases()) == len(SENSORS), "the first alarms", PATIENCE_S)
    why = "--by", "night shift", "--reason", "a planned flush"
    done = deployment.run("dismiss", "dismissed", "--url", f"http://127.0.0.1:{worker.port}", *why)
    assert done.returncode == 0, done.stderr
    worker.kill()
    send(deployment, start(), range(450, 1_000))
    expected = {
        "bounded": ["opened", "recovery"],
        "dismissed": ["opened", "dismiss"],
        "plain": ["opened", "recovery"] * 2,
    }
    eventually(lambda: len(phases()["plain"]) == 4, "the last recovery", PATIENCE_S)
    assert phases() == expected

    summary = deployment.run("alarms", "--summary", "--format", "jsonl")
    rows = [row for row in map(json.loads, summary.stdout.splitlines()) if row["type"] == "episode"]
    assert sorted((row["stream"], row["ended_by"], row["by"]) for row in rows) == [
        ("bounded", "recovery", None),
        ("dismissed", "dismiss", "night shift"),
        *[("plain", "recovery", None)] * 2,
    ]
