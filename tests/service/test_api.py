import json
from unittest.mock import Mock
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from okaff_service.events import AlarmEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts import book
from tests.support.api import client_of, watch
from tests.support.readings import START_MS, plant_messages
from tests.support.world import World

ODD_IDS = ["a/b/", "温度 ?# 50%", "<script>", "two\nlines", "two\n"]


@pytest.fixture
def world():
    world = World()
    world.batch_records = 1_000
    world.partition.append(plant_messages(streams=2, length=490))
    world.partition.append([(stream.encode(), b"1") for stream in ODD_IDS] + [(b"bad", b"{")])
    world.settle()
    return world


def ids(response):
    return [stream["id"] for stream in response.json()["streams"]]


def test_a_stream_shows_its_state_and_last_alarm(world):
    shown = client_of(world).get("/streams/line 1/pump").json()
    state = world.owned().processor.streams.bank_of("line 1/pump").state("line 1/pump")
    last = [e for e in world.cluster.events[:-1] if e.stream == "line 1/pump"][-1]
    assert (shown["count"], shown["channels"]) == (490, ["flow", "rpm"])
    for name in ("status", "statistic", "forgetting_factor", "effective_memory", "score"):
        assert shown[name] == getattr(state, name)
    assert [test["name"] for test in shown["thresholds"]] == [t.name for t in state.thresholds]
    assert shown["last_alarm"] == last.model_dump(mode="json")


@pytest.mark.parametrize("stream", ODD_IDS)
def test_any_id_can_be_asked_for_and_shows_its_warm_up(world, stream):
    shown = client_of(world).get(f"/streams/{quote(stream, safe='')}").json()
    assert (shown["id"], shown["status"], shown["warmup"]["seen"]) == (stream, "warming", 1)


def test_streams_are_paged_filtered_and_sorted(world):
    client = client_of(world)
    everything = sorted([*ODD_IDS, "line 0/pump", "line 1/pump"])
    page = client.get("/streams?offset=2&limit=3")
    assert (ids(page), page.json()["total"]) == (everything[2:5], 7)
    assert ids(client.get("/streams", params={"after": everything[3]})) == everything[4:]
    assert ids(client.get("/streams?search=PUMP")) == ["line 0/pump", "line 1/pump"]
    assert set(ids(client.get("/streams?status=warming"))) >= set(ODD_IDS)
    assert not set(ids(client.get("/streams?status=monitoring"))) & set(ODD_IDS)
    scores = [stream["score"] for stream in client.get("/streams?sort=score").json()["streams"]]
    assert scores == sorted(scores, reverse=True)
    assert scores[0] > 0


@pytest.mark.parametrize("search", ["zurich", "ZÜRICH", "cafe\u0301", "café ", "strasse"])
def test_search_heeds_no_case_accent_or_outer_space(world, search):
    world.partition.append([("Zu\u0308rich/Straße/café".encode(), b"1")])
    world.settle()
    found = ids(client_of(world).get("/streams", params={"search": search}))
    assert found == ["Zu\u0308rich/Straße/café"]


def test_a_silent_stream_has_no_score_and_comes_last_by_nearness(world):
    client = client_of(world)
    assert ids(client.get("/streams?sort=score"))[:2] == ["line 0/pump", "line 1/pump"]
    world.wait(1_000)
    by_score = client.get("/streams?sort=score").json()["streams"]
    assert [(s["status"], s["score"]) for s in by_score[-2:]] == [("silent", 0)] * 2
    assert ids(client.get("/streams?status=silent")) == ["line 0/pump", "line 1/pump"]
    shown = client.get("/streams/line 0/pump").json()
    assert (shown["status"], shown["score"]) == ("silent", 0)
    assert "silent" in [episode["kind"] for episode in shown["episodes"]]


def test_a_worker_that_lags_makes_no_stream_silent(world):
    world.partition.append([(b"new", b"1")] * 1_000)
    world.batch_records = 1
    world.wait(1_000)
    assert ids(client_of(world).get("/streams?status=silent")) == []


def test_alarms_are_ordered_by_when_they_were_raised_and_filtered_by_time(monkeypatch):
    monkeypatch.setattr(book, "RECENT_ALARMS", 3)
    world, hour_ms = World(batch_records=1_000), 3_600_000
    client = client_of(world)

    def alarm_on(stream, hour, ahead_hours=0):
        raised_ms = START_MS + hour * hour_ms
        for _, value in plant_messages(streams=1, length=420):
            fields = json.loads(value)
            fields["ts"] += (hour + ahead_hours) * hour_ms - 420_000
            message = (stream.encode(), json.dumps(fields).encode())
            world.partition.append([message], timestamp_ms=raised_ms)
        world.settle()

    def asked(**hours):
        times = {name: to_datetime(START_MS + h * hour_ms).isoformat() for name, h in hours.items()}
        answer = client.get("/alarms", params=times).json()
        return [alarm["stream"] for alarm in answer["alarms"]], answer["complete"]

    alarm_on("ahead", 1, ahead_hours=100)
    alarm_on("right", 2)
    alarm_on("backfilled", 3, ahead_hours=-10)
    assert asked() == (["backfilled", "right", "ahead"], True)
    assert asked(since=1.5) == (["right"], True)
    assert asked(since=0, until=1.5) == (["ahead"], True)
    alarm_on("latest", 4)
    assert asked(since=0.5) == (["latest", "right"], False)
    assert asked(since=1.5) == (["latest", "right"], True)


def test_one_producers_fast_clock_does_not_silence_the_other_streams(world):
    world.partition.append([(b"ahead", b"1")] * 2)
    offset, timestamp_ms, *message = world.partition.records[-2]
    world.partition.records[-2] = (offset, timestamp_ms + 3_600_000, *message)
    world.batch_records = 1
    world.step()
    assert ids(client_of(world).get("/streams?status=silent")) == []


def test_only_the_alarms_that_are_shown_are_parsed(world, monkeypatch):
    client, parse = client_of(world), Mock(wraps=AlarmEvent.model_validate_json)
    everything = client.get("/alarms").json()["alarms"]
    monkeypatch.setattr(AlarmEvent, "model_validate_json", parse)
    assert client.get("/alarms?limit=1").json()["alarms"] == everything[:1] != everything
    assert parse.call_count == 1


def test_alarms_come_latest_first_and_outlive_a_restart(world):
    published = [event.model_dump(mode="json") for event in reversed(world.cluster.events[:-1])]
    world.worker.stop()
    world.start()
    world.settle()
    client = client_of(world)
    assert client.get("/alarms").json()["alarms"] == published != []
    own = [alarm for alarm in published if alarm["stream"] == "line 0/pump"]
    assert client.get("/alarms?stream=line 0/pump&limit=1").json()["alarms"] == own[:1]


def test_during_replay_it_is_live_but_not_ready_and_denies_no_stream(world):
    world.store.files.clear()
    world.batch_records = 300
    world.start()
    world.step(2)
    client = client_of(world)
    paths = ("/livez", "/readyz", "/streams/line 0/pump", "/streams/unknown")
    assert [client.get(path).status_code for path in paths] == [200, 503, 503, 503]
    world.settle()
    assert [client.get(path).status_code for path in paths] == [200, 200, 200, 404]
    world.now_s += 600
    assert client.get("/livez").status_code == 503


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("GET", "/nowhere", 404), ("GET", "/streams?limit=0", 422), ("POST", "/streams", 405)],
)
def test_errors_are_problem_documents(world, method, path, status):
    response = client_of(world).request(method, path)
    assert response.headers["content-type"] == "application/problem+json"
    assert response.status_code == response.json()["status"] == status


def test_a_bad_item_of_a_list_is_blamed_on_its_parameter(world):
    assert client_of(world).get("/episodes?kind=odd").json()["detail"].startswith("kind: ")


def test_metrics_count_what_happened(world):
    watch(world)
    families = text_string_to_metric_families(client_of(world).get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]

    def total(name, **labels):
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    assert total("okaff_readings_total") == 2 * 490 + len(ODD_IDS)
    assert total("okaff_alarms_total") == len(world.cluster.events) - 1
    assert total("okaff_rejects_total", cause="malformed") == 1
    assert (total("okaff_streams"), total("okaff_partitions", phase="live")) == (7, 1)


def test_the_openapi_document_lists_every_route(world):
    paths = client_of(world).get("/openapi.json").json()["paths"]
    assert set(paths) == {
        "/streams",
        "/streams/{id}",
        "/history",
        "/evidence",
        "/review",
        "/episodes",
        "/alarms",
        "/commands",
        "/metrics",
        "/livez",
        "/readyz",
    }
