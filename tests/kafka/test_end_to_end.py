"""Real worker processes on a real Apache Kafka."""

import json

import pytest

from tests.support.processes import PROTOCOLS
from tests.support.readings import plant_messages
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka

STREAMS = 12


def wait_for_counts(worker, count):
    counts = [count] * STREAMS
    eventually(lambda: list(worker.counts().values()) == counts, f"{count} readings a stream", 120)


@pytest.mark.parametrize(
    "flags",
    [
        pytest.param(PROTOCOLS["consumer"], marks=pytest.mark.kafka_4),
        ("--delivery", "at-least-once", *PROTOCOLS["classic"]),
    ],
    ids=["exactly-once", "at-least-once"],
)
@pytest.mark.mostly_long
def test_a_worker_joins_during_a_backlog_and_either_answers_for_both(deployment, flags):
    messages = plant_messages(STREAMS, length=700, period=250)
    first = deployment.start_worker(*flags)
    first.wait_until_ready()
    second = deployment.start_worker(*flags)
    second.wait_until_live()
    deployment.produce(messages[: 600 * STREAMS], transactional=True)
    eventually(lambda: second.metric('okaff_partitions{phase="live"}'), "a handover")
    for worker in (first, second):
        wait_for_counts(worker, 600)

    def answers(worker):
        return [worker.stream(s) for s in worker.counts()], worker.get("/alarms").json()

    before = eventually(lambda: (mine := answers(first)) == answers(second) and mine, "agreement")
    assert [stream["count"] for stream in before[0]] == [600] * STREAMS
    assert before[1]["alarms"]
    assert first.get("/streams/unknown").status_code == 404

    assert first.terminate() == 0
    eventually(lambda: answers(second) == before, "the state to follow its partitions")
    deployment.produce(messages[600 * STREAMS :])
    wait_for_counts(second, 700)
    assert second.terminate() == 0
    published = deployment.published()
    if "at-least-once" in flags:
        published = {s: list({a["id"]: a for a in own}.values()) for s, own in published.items()}
    assert published == deployment.uninterrupted()[0]


def test_a_sent_file_gives_the_alarms_of_detect_and_bad_rows_are_rejected(deployment, tmp_path):
    lines = [value for _, value in plant_messages(streams=1)]
    path = tmp_path / "pump 7.jsonl"
    path.write_bytes(b"\n".join([*lines[:100], b'{"flow": oops', *lines[100:]]))
    worker = deployment.start_worker("--checkpoint-interval-s", "1000")
    assert deployment.run("send", path).returncode == 0
    eventually(lambda: worker.counts() == {"pump 7": 1_200}, "the file to be read")
    assert not list(deployment.state_dir.rglob("*.ckpt"))
    assert worker.terminate() == 0
    assert [file.name.split("-")[1] for file in deployment.state_dir.rglob("*.ckpt")] == [
        f"{1_201:020d}"
    ]

    def without_source(output):
        no_place = {"id": "", "episode": "", "source": ""}
        return [json.loads(line) | no_place for line in output.splitlines()]

    followed = deployment.run("alarms", "--no-follow", "--format", "jsonl").stdout
    detected = deployment.run("detect", path, "--format", "jsonl").stdout
    assert without_source(followed) == without_source(detected) != []

    alarm = deployment.read(deployment.settings.alarm_topic)[0]
    assert dict(alarm.headers()) == {
        "ce_specversion": b"1.0",
        "ce_id": json.loads(alarm.value())["id"].encode(),
        "ce_source": f"/okaff/{deployment.settings.input_topic}".encode(),
        "ce_type": b"okaff.alarm.v1",
        "content-type": b"application/json",
    }
    (reject,) = [json.loads(m.value()) for m in deployment.read(deployment.settings.reject_topic)]
    assert (reject["cause"], reject["source"]["offset"]) == ("malformed", 100)
    assert reject["value"]["data"] == '{"flow": oops'


@pytest.mark.long
def test_a_worker_whose_id_is_taken_exits_with_the_cause(deployment):
    first = deployment.start_worker("--worker-id", "twin", *PROTOCOLS["classic"])
    first.wait_until_ready()
    deployment.start_worker("--worker-id", "twin", *PROTOCOLS["classic"]).wait_until_ready()
    deployment.produce(plant_messages(STREAMS, length=10))
    assert first.process.wait(timeout=60) == 1
    assert "same worker_id" in first.log()
    assert "Traceback" not in first.log()
