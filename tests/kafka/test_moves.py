"""Streams stay whole on a real Kafka, wherever it puts their records and their partitions."""

import json
import signal
import subprocess
import zlib

import numpy as np
import pytest

from tests.kafka.soak import MovingSoak, Size
from tests.service.processing import config_from
from tests.support.processes import OKAFF, PROTOCOLS, without_places
from tests.support.readings import START_MS
from tests.support.waiting import eventually

pytestmark = [pytest.mark.kafka, pytest.mark.long]

PATIENCE_S = 300
TOKEN = "t" * 32
# A slow machine must not use up a worker's patience with its peers.
FLAGS = (*PROTOCOLS["classic"], "--peer-timeout-s", "30")
SENSORS = [f"sensor/{number}" for number in range(20)]
NOISE = np.random.default_rng(0).normal(100, 1, (len(SENSORS), 600))


def flow(number, tick):
    """Every fourth sensor has a fault from its 400th reading to its 500th."""
    return round(NOISE[number, tick] + 30 * (number % 4 == 0 and 400 <= tick < 500), 3)


def send(deployment, ticks, sensors=SENSORS):
    """From a new producer, which knows all partitions and chooses among them by CRC32."""
    deployment.produce(
        (stream, json.dumps({"ts": START_MS + 1_000 * tick, "flow": flow(number, tick)}))
        for tick in ticks
        for number, stream in enumerate(sensors)
    )


def start(deployment, *flags, workers=2):
    started = [deployment.start_worker(*FLAGS, *flags) for _ in range(workers)]
    for worker in started:
        eventually(lambda: worker.metric('okaff_partitions{phase="live"}'), "a partition", 300)  # noqa: B023
    return started


def wait_for_counts(worker, count, sensors=SENSORS):
    def is_counted():
        streams = worker.all_streams() or []
        return [(s["id"], s["count"]) for s in streams] == [(s, count) for s in sorted(sensors)]

    eventually(is_counted, f"{count} readings of each stream", PATIENCE_S)


def wait_for_episodes(worker, streams):
    def listed():
        page = worker.get("/episodes").json()
        is_whole = page.get("missing") == []
        found = {episode["stream"]: episode["id"] for episode in page.get("episodes", ())}
        return is_whole and sorted(found) == sorted(streams) and [found]

    return eventually(listed, f"the episodes of {streams}", PATIENCE_S)[0]


def phases(deployment):
    published = deployment.published()
    return {s: [a["ended_by"] or a["phase"] for a in own] for s, own in published.items()}


@pytest.fixture
def command(monkeypatch):
    """Runs `okaff accept` or the like. Workers that start afterwards have the token."""
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", TOKEN)
    monkeypatch.setenv("OKAFF_TRUSTED_PEERS", "127.0.0.1")

    def run(worker, *words):
        line = [*OKAFF, *words, "--port", str(worker.port)]
        return eventually(
            lambda: subprocess.run(line, capture_output=True, text=True, check=False).stdout,
            "the command to succeed",
            PATIENCE_S,
        )

    return run


def test_from_two_partitions_to_six_each_sensor_keeps_its_state_and_episode(
    bootstrap_servers, deploy
):
    deployment = deploy(bootstrap_servers, partitions=2)
    worker, _ = start(deployment, "--silent-after-s", "600")
    send(deployment, range(450))
    wait_for_counts(worker, 450)
    opened = wait_for_episodes(worker, SENSORS[::4])
    deployment.add_partitions(4)
    send(deployment, range(450, 460))
    wait_for_counts(worker, 460)
    assert wait_for_episodes(worker, SENSORS[::4]) == opened
    homes = {stream["id"]: stream["partition"] for stream in worker.all_streams()}
    assert homes == {stream: zlib.crc32(stream.encode()) % 6 for stream in SENSORS}
    send(deployment, range(460, 600))
    wait_for_counts(worker, 600)
    wait_for_episodes(worker, [])
    assert without_places(deployment.published()) == deployment.undisturbed(config_from())[0]


def test_the_live_stream_has_the_history_that_another_partitioner_sent(deployment, tmp_path):
    history = tmp_path / "history.csv"
    rows = (
        f"{stream},{START_MS + 1_000 * tick},{flow(number, tick)}\n"
        for tick in range(395)
        for number, stream in enumerate(SENSORS)
    )
    history.write_text("sensor,ts,flow\n" + "".join(rows))
    worker, _ = start(deployment, "--silent-after-s", "600")
    sent = deployment.run("send", history, "--learn-only", "--id-field", "sensor")
    assert sent.returncode == 0, sent.stderr
    wait_for_counts(worker, 395)
    before = worker.all_streams()
    send(deployment, range(395, 420))
    wait_for_counts(worker, 420)
    wait_for_episodes(worker, SENSORS[::4])
    after = worker.all_streams()
    assert sum(a["partition"] != b["partition"] for a, b in zip(before, after, strict=True)) >= 10


def test_workers_with_their_own_folders_come_and_go_with_no_gap(deployment, tmp_path):
    """They have no token, so this is the README's case. A reload leaves a state no replay gives."""
    (first,) = start(deployment, "--silent-after-s", "600", workers=1)
    send(deployment, range(450))
    opened = wait_for_episodes(first, SENSORS[::4])
    with deployment.config.open("a") as settings:
        settings.write("min_size = 3\n")
    first.process.send_signal(signal.SIGHUP)
    eventually(lambda: first.log().count("to the new settings") == 3, "the reload", PATIENCE_S)
    own_folder = "--state-dir", tmp_path / "another"
    (second,) = start(deployment, "--silent-after-s", "600", *own_folder, workers=1)
    assert wait_for_episodes(second, SENSORS[::4]) == opened
    assert first.terminate() == 0
    send(deployment, range(450, 600))
    wait_for_counts(second, 600)
    wait_for_episodes(second, [])
    assert second.log().count("took its state over") == 3
    assert second.metric("okaff_state_gaps_total") == second.metric("okaff_replayed_records") == 0
    assert phases(deployment) == {stream: ["opened", "recovery"] for stream in SENSORS[::4]}


def test_an_accepted_episode_stays_so_and_a_renamed_sensor_keeps_its_own(
    deployment, tmp_path, command
):
    def signed(*flags):
        worker = deployment.start_worker(*FLAGS, "--silent-after-s", "600", *flags)
        worker.http.headers["authorization"] = f"Bearer {TOKEN}"
        return worker

    first = signed()
    first.wait_until_ready()
    send(deployment, range(450))
    opened = wait_for_episodes(first, SENSORS[::4])
    command(first, "accept", *SENSORS[8::4])
    second = signed("--state-dir", tmp_path / "another")
    eventually(lambda: second.metric('okaff_partitions{phase="live"}'), "a partition", PATIENCE_S)

    names = ["early/0", *SENSORS[1:4], "late/4", *SENSORS[5:]]
    assert "has moved to 'early/0'" in command(second, "move", SENSORS[0], names[0])
    send(deployment, range(450, 455), names)
    eventually(lambda: second.counts().get("late/4") == 5, "the new name", PATIENCE_S)
    assert "It replaces" in command(second, "move", SENSORS[4], names[4])
    moved = wait_for_episodes(first, ["early/0", "late/4"])
    assert moved == {"early/0": opened[SENSORS[0]], "late/4": opened[SENSORS[4]]}
    send(deployment, range(455, 600), names)
    counts = dict.fromkeys(names, 600) | {"late/4": 595}
    eventually(lambda: first.counts() == counts, "all readings", PATIENCE_S)
    wait_for_episodes(first, [])
    assert phases(deployment) == (
        {stream: ["opened"] for stream in SENSORS[:8:4]}
        | {stream: ["recovery"] for stream in moved}
        | {stream: ["opened", "accept"] for stream in SENSORS[8::4]}
    )


def test_a_group_over_three_workers_outlasts_kills_and_added_partitions(deployment):
    size = Size(48, 450, 8, {"kill": 2, "add_partitions": 1})
    figures = MovingSoak(None, deployment, "classic", size, seed=1).run()
    assert figures["moves"] >= 10
