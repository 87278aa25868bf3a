"""Each new fault notifies, and nothing is resolved before it ends.

Most tests run under the default settings in simulated time. The last show what a real Alertmanager
then posts to PagerDuty and Slack.
"""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from okaff_service.outputs.alertmanager.incidents import naming_delay_s
from okaff_service.pipeline.alerts.book import RECENT_ALARMS
from okaff_service.runtime.checkpoints.format import Lineage, decode, encode
from okaff_service.runtime.delivery.ports import LogUnavailable
from tests.service.processing import config_from
from tests.support.alertmanager import real_alertmanager
from tests.support.api import client_of
from tests.support.memory import Partition
from tests.support.paging import MemoryAlertmanager, Plant
from tests.support.waiting import eventually

# Enough readings for the detector to have warmed up.
WARM = 400
TOKEN = "t" * 32
# The levels at which a sensor that reads 100, give or take 1, is a fault of each severity.
MINOR, MAJOR, CRITICAL = 102, 106, 300


@pytest.fixture
def plant(tmp_path):
    return Plant(tmp_path)


def streams(sensors):
    return {sensor.stream for sensor in sensors}


def kill(sensors):
    for sensor in sensors:
        sensor.dead = True


def command(plant, action, stream, name="worker", **fields):
    worker = plant.running[name][0]
    client = client_of(plant, worker=worker, alerts=plant.alerts[name], http_token=TOKEN)
    client.headers["authorization"] = f"Bearer {TOKEN}"
    with ThreadPoolExecutor(1) as thread:
        body = {"action": action, "stream": stream, **fields}
        answer = thread.submit(client.post, "/commands", json=body)
        eventually(lambda: worker.step() or answer.done(), "the answer")
    return answer.result()


def lose_state(plant, *, recreate_with=None):
    """The checkpoints are gone, and so are the records."""
    names = list(plant.running)
    for name in names:
        plant.kill(name)
    plant.store.files.clear()
    for partition in plant.cluster.partitions:
        partition.records, partition.low = [], partition.high
    if recreate_with:
        plant.cluster.topic_id = "recreated"
        plant.cluster.partitions[:] = [Partition() for _ in range(recreate_with)]
    for name in names:
        plant.start(name)


def test_a_dead_gateway_is_one_incident_whatever_its_cadences_and_workers(plant):
    plant.start("other", volume="other")
    cadences = [(0, 1, 0), (1, 20, 7), (0, 60, 30), (1, 120, 80)]
    dead = [plant.sensor(f"north/gw/{s}", p, s, ago_s=ago_s) for p, s, ago_s in cadences]
    plant.sensor("north/alive/1")
    plant.run(10)
    kill(dead)
    plant.run(100)
    plant.start("other", volume="other")
    plant.run(300)
    assert (plant.manager.incidents(), plant.manager.resolved()) == ([streams(dead)], set())


@pytest.mark.parametrize("every_s", [1, 120])
def test_a_further_sensor_behind_a_live_gateway_is_a_new_incident(plant, every_s):
    """The slow one has not sent since the first died either."""
    first, second = plant.sensor("north/gw/1"), plant.sensor("north/gw/2", 1, every_s)
    plant.sensor("north/gw/alive")
    plant.run(10)
    kill([first])
    plant.run(60)
    kill([second])
    plant.run(3 * every_s + 40)
    assert plant.manager.incidents() == [{first.stream}, {second.stream}]


def test_a_slow_sensor_joins_its_gateways_incident_and_not_an_earlier_one(plant):
    first, fast = plant.sensor("north/gw/first"), plant.sensor("north/gw/fast")
    slow = plant.sensor("north/gw/slow", every_s=120)
    plant.run(10)
    kill([first])
    plant.run(70)
    kill([fast, slow])
    plant.run(320)
    assert plant.manager.incidents() == [{first.stream}, {fast.stream, slow.stream}]


def test_with_no_labels_a_gateway_is_known_by_its_many_sensors(plant):
    plant.start(id_labels=())
    dead = [plant.sensor(f"s{n}", n % 2, 1 if n < 10 else 5 * n) for n in range(15)]
    later = plant.sensor("later")
    plant.sensor("alive")
    plant.run(10)
    kill(dead)
    plant.run(60)
    kill([later])
    plant.run(200)
    assert plant.manager.incidents() == [streams(dead), {"later"}]


@pytest.mark.long
def test_a_storm_of_changes_makes_few_incidents_and_hides_no_later_fault(tmp_path):
    plant = Plant(tmp_path, silent_after_s=0)
    plant.start("other")
    *storm, later = [plant.sensor(f"north/gw/{n}", n % 2, learned=WARM) for n in range(61)]
    plant.run(5)
    for first in range(0, 60, 2):
        for sensor in storm[first : first + 2]:
            sensor.levels = {"flow": CRITICAL}
        plant.run(5)
    plant.run(90)
    later.levels = {"flow": CRITICAL}
    plant.run(30)
    *incidents, last = plant.manager.incidents()
    assert (set().union(*incidents), last) == (streams(storm), {later.stream})
    assert len(incidents) <= 2


def test_faults_on_either_side_of_a_slots_end_share_an_incident(plant):
    plant.start("other", volume="other")
    sensors = [plant.sensor(f"north/gw/{n}", n % 2, learned=WARM) for n in range(3)]
    plant.run(10)
    for sensor in sensors:
        sensor.levels = {"flow": CRITICAL}
        plant.run(1)
    plant.run(60)
    assert plant.manager.incidents() == [streams(sensors)]
    assert [naming_delay_s(now_s, 30) for now_s in (100, 107.5, 108.5)] == [0, 0, 1.5]


def test_a_dead_channel_fires_until_it_is_back_and_each_worsening_is_an_incident(plant):
    pump = plant.sensor("north/gw/pump", learned=WARM, flow=100, heat=50, speed=9)
    healthy, manager = pump.levels, plant.manager
    plant.run(10)
    for count, levels in enumerate([{"flow": 100, "heat": 50}, {"flow": 100}], 1):
        pump.levels = levels
        plant.run(35)
        assert len(manager.incidents()) == count
    kill([pump])
    plant.run(60)
    assert (len(manager.incidents()), len(manager.held), manager.resolved()) == (3, 3, set())
    pump.dead, pump.levels = False, {"flow": 100, "speed": 9}
    plant.run(60)
    assert [alert["annotations"]["channels"] for alert in manager.held.values()] == ["heat"] * 2
    pump.levels = healthy
    plant.run(20)
    assert (len(manager.incidents()), manager.held) == (3, {})


def test_new_id_labels_leave_an_open_alert_as_it_is(plant):
    pump = plant.sensor("north/gw/pump")
    plant.run(10)
    kill([pump])
    plant.run(60)
    before = set(plant.manager.held)
    plant.start(id_labels="{region}/*")
    plant.run(60)
    assert (set(plant.manager.held), len(before), plant.manager.resolved()) == (before, 1, set())


@pytest.mark.parametrize("away", ["alertmanager", "worker"])
def test_an_episode_that_came_and_went_during_an_outage_is_still_told_once(plant, away):
    pump, manager = plant.sensor("north/gw/pump", learned=WARM), plant.manager
    plant.run(10)
    manager.up = False
    if away == "worker":
        plant.kill()
    for level in (CRITICAL, 100):
        pump.levels = {"flow": level}
        plant.run(200)
    manager.up = True
    for _ in range(2):
        plant.start()
        plant.run(200)
    first, resolved = manager.posted[0], next(a for a in manager.posted if a["status"] != "firing")
    assert (first["status"], first["labels"]["severity"]) == ("firing", "critical")
    assert first["annotations"]["summary"].startswith("This has already ended: flow rose")
    assert resolved["at"] - first["at"] > timedelta(minutes=1)  # the longest group_wait
    assert (manager.incidents(), manager.held) == ([{pump.stream}], {})


@pytest.mark.long
def test_every_episode_within_a_backlog_is_told_however_many_alarms_follow(tmp_path):
    plant = Plant(tmp_path, partitions=1, silent_after_s=0)
    pumps = [plant.sensor(f"north/gw/{n}", learned=WARM) for n in range(RECENT_ALARMS // 2 + 20)]
    plant.run(10)
    plant.kill()
    for level in (CRITICAL, 100):
        for pump in pumps:
            pump.levels = {"flow": level}
        plant.run(100, step_s=100)
    plant.start()
    plant.settle()
    assert sum(event.phase == "recovered" for event in plant.cluster.events) == len(pumps)
    plant.run(5)
    summaries = plant.manager.summaries()
    assert set(summaries) == streams(pumps)
    assert all(text.startswith("This has already ended: flow") for text in summaries.values())
    plant.run(100, step_s=20)
    assert (plant.manager.resolved(), plant.manager.held) == (streams(pumps), {})


def test_an_episode_that_its_worker_published_but_never_sent_is_told_by_the_next(plant):
    pump = plant.sensor("north/gw/pump", learned=WARM)
    plant.run(10)
    plant.kill()
    for level in (CRITICAL, 100):
        pump.levels = {"flow": level}
        plant.run(200)
    for _ in range(2):
        plant.start()
        plant.settle()
    plant.run(5)
    assert plant.manager.summaries()[pump.stream].startswith("This has already ended: flow rose")


def test_a_new_group_does_not_page_for_the_history_in_its_topic(plant):
    pump = plant.sensor("north/gw/pump", learned=WARM)
    plant.kill()
    for level in (100, CRITICAL, 100):
        pump.levels = {"flow": level}
        plant.run(200)
    plant.store.files.clear()
    plant.partition.position = None
    plant.start(start_from="earliest")
    plant.run(30)
    assert [event.phase for event in plant.cluster.events][-1] == "recovered"
    assert plant.manager.posted == []


def test_an_old_file_on_a_workers_own_volume_pages_nobody(plant):
    pump = plant.sensor("north/gw/pump")
    plant.run(10)
    kill([pump])
    plant.run(60)
    plant.kill()
    plant.start("other", volume="other")
    pump.dead = False
    plant.run(200)
    plant.kill("other")
    plant.manager.posted.clear()
    plant.start()
    plant.run(60)
    assert {alert["status"] for alert in plant.manager.posted} == {"resolved"}


def test_a_worker_that_has_a_partition_for_a_moment_does_not_put_its_file_in_doubt(plant):
    pump = plant.sensor("north/gw/pump")
    plant.run(10)
    kill([pump])
    plant.run(100)
    plant.kill()
    plant.start("brief")
    plant.settle()
    plant.kill("brief")
    pump.dead, plant.manager.held, plant.manager.posted = False, {}, []
    plant.start("last")
    plant.run(100)
    assert (plant.manager.posted[0]["status"], plant.manager.held) == ("firing", {})


def test_a_member_that_was_down_is_not_told_of_a_fault_that_another_has_resolved(plant):
    down = MemoryAlertmanager(plant.wall_s, "http://127.0.0.1:2")
    plant.managers.insert(0, down)
    plant.start()
    pump, down.up = plant.sensor("north/gw/pump"), False
    plant.run(10)
    for pump.dead in (True, False):
        plant.run(60)
    down.up = True
    plant.run(30)
    assert (plant.manager.resolved(), plant.manager.held) == ({pump.stream}, {})
    assert {alert["status"] for alert in down.posted} == {"resolved"}


@pytest.mark.mostly_long
@pytest.mark.parametrize("also_lost", ["nothing", "the alerts' files", "alertmanager's memory"])
def test_alerts_of_a_lost_state_fire_until_they_are_known_to_be_over(plant, also_lost):
    changed = plant.sensor("a/gw/changed", learned=WARM)
    lame = plant.sensor("b/gw/lame", learned=WARM, flow=100, heat=50)
    back, gone = plant.sensor("c/gw/back"), plant.sensor("d/gw/gone")
    manager = plant.manager
    plant.run(10)
    changed.levels, lame.levels = {"flow": CRITICAL}, {"flow": 100}
    kill([back, gone])
    plant.run(60)
    if also_lost == "the alerts' files":
        shutil.rmtree(plant.folder / "state")
    elif also_lost == "alertmanager's memory":
        manager.held.clear()
    lose_state(plant)
    plant.run(200)
    assert (manager.resolved(), set(manager.summaries())) == (set(), streams(plant.sensors))
    assert all("can no longer tell" in summary for summary in manager.summaries().values())

    back.dead, lame.levels = False, {"flow": 100, "heat": 50}
    plant.run(20)
    assert manager.resolved() == {back.stream, lame.stream}
    assert command(plant, "reset", gone.stream).json()["changed"]
    plant.start()
    plant.run(20)
    assert set(manager.summaries()) == {changed.stream}
    assert command(plant, "reset", gone.stream).status_code == 404
    assert "learns afresh" in command(plant, "reset", changed.stream).json()["detail"]
    plant.run(10)
    assert manager.held == {}


def test_a_pattern_ends_the_alerts_of_a_lost_state_too(plant):
    gone = [plant.sensor(f"{site}/gw/gone") for site in ("a1", "a2", "b")]
    plant.run(10)
    kill(gone)
    plant.run(60)
    lose_state(plant)
    plant.run(20)
    assert command(plant, "accept", None, match="a*").json()["affected"] == 2
    plant.run(20)
    assert set(plant.manager.summaries()) == {"b/gw/gone"}


def test_a_gap_in_the_log_resolves_no_fault_that_began_in_it(plant):
    early, late = (plant.sensor(f"{site}/gw/pump", learned=WARM) for site in "ab")
    meter = plant.sensor("c/gw/meter")
    plant.run(10)
    early.levels = {"flow": CRITICAL}
    plant.run(100)
    files = dict(plant.store.files)
    late.levels = {"flow": CRITICAL}
    kill([meter])
    plant.run(60)
    plant.store.files.clear()
    plant.store.files.update(files)
    plant.partition.records, plant.partition.low = [], plant.partition.high
    plant.start()
    plant.run(60)
    summaries = plant.manager.summaries()
    assert (plant.manager.resolved(), set(summaries)) == (set(), streams(plant.sensors))
    early.levels, meter.dead = {"flow": 100}, False
    plant.run(300)
    assert plant.manager.resolved() == {early.stream, meter.stream}


def test_a_command_is_no_loss_of_state(plant):
    pump, _ = plant.sensor("a/gw/pump", learned=WARM), plant.sensor("b/gw/fan")
    plant.run(10)
    pump.levels = {"flow": CRITICAL}
    plant.run(60)
    done = plant.worker.command(plant.owned().id, "accept", pump.stream)
    plant.step(3)
    assert done.result(0).changed
    plant.start()
    plant.run(20)
    assert (plant.manager.resolved(), plant.manager.held) == ({pump.stream}, {})


@pytest.mark.parametrize(
    "change", [{"burn_in": 60}, {"split_channels": True}, {"kinds": ["stuck"]}]
)
def test_an_alert_ends_with_its_episode_and_the_repair_pages_nobody(plant, change):
    pump = plant.sensor("a/gw/pump", learned=WARM)
    plant.run(10)
    pump.levels = {"flow": CRITICAL}
    plant.run(60)
    plant.reload(config_from(**change))
    plant.run(20)
    assert (plant.manager.resolved(), plant.manager.held) == ({pump.stream}, {})
    plant.run(150, step_s=10)
    pump.levels = {"flow": 100}
    plant.run(60, step_s=10)
    assert [event.ended_by for event in plant.cluster.events] == [None, "settings"]
    assert (plant.manager.incidents(), plant.manager.held) == ([{pump.stream}], {})


def test_an_episode_that_is_accepted_before_its_alert_is_raised_pages_nobody(plant):
    pump = plant.sensor("a/gw/pump", learned=WARM)
    plant.run(10)
    pump.levels = {"flow": CRITICAL}
    plant.now_s += 10
    plant._feed()
    plant.step(3)
    done = plant.worker.command(plant.owned().id, "accept", pump.stream)
    eventually(lambda: plant.worker.step() or done.done(), "the answer")
    plant.run(20)
    assert [event.ended_by for event in plant.cluster.events] == [None, "accept"]
    assert plant.manager.posted == []


def test_a_branch_keeps_its_root_where_an_earlier_release_does_not_look(plant):
    branch = replace(Lineage("first", 0, 1), id="second")
    data = b"".join(encode(replace(plant.owned().checkpoint(), lineage=branch)))
    assert (decode(data).lineage.root, b'"root"' in data) == ("first", False)


def test_a_lost_silence_ends_when_its_sensor_sends_to_another_worker(plant):
    plant.start("other", volume="other")
    pump = plant.sensor("north/gw/pump", 0)
    plant.run(10)
    kill([pump])
    plant.run(60)
    lose_state(plant, recreate_with=2)
    plant.run(60)
    assert plant.manager.resolved() == set()
    pump.dead, pump.partition = False, 1
    plant.run(70)
    assert (plant.manager.resolved(), plant.manager.held) == ({pump.stream}, {})


@pytest.fixture
def two_silences(plant):
    sensors = [plant.sensor(f"north/gw-{n}/pump", n) for n in range(2)]
    plant.run(10)
    kill(sensors)
    plant.run(60)
    assert len(plant.manager.held) == 2
    return sensors


@pytest.mark.parametrize("forgets", [False, True])
def test_alerts_of_a_partition_that_is_gone_are_resolved(plant, two_silences, forgets):
    if forgets:
        plant.manager.held.clear()
    lose_state(plant, recreate_with=1)
    plant.run(450)
    kept, removed = two_silences
    assert (plant.manager.resolved(), set(plant.manager.summaries())) == (
        {removed.stream},
        {kept.stream},
    )
    assert [file.name for file in plant.folder.rglob("*.json")] == ["readings-0.json"]


@pytest.mark.parametrize("answer", ["none", "too few partitions", "an earlier topic"])
def test_a_partition_with_no_owner_is_not_gone_whatever_a_broker_says(plant, two_silences, answer):
    def describe(name):
        if answer == "none":
            raise LogUnavailable("no broker")
        stale = replace(plant.cluster.topic(name), partitions=1)
        return replace(stale, id="earlier") if answer == "an earlier topic" else stale

    plant.describe, plant.cluster.partitions[1].target = describe, None
    plant.run(300)
    assert (len(plant.worker.partitions), plant.manager.resolved()) == (1, set())


@pytest.fixture
def real(tmp_path):
    with real_alertmanager(tmp_path) as manager:
        yield manager


def told_streams(notification):
    return {alert["labels"]["stream"] for alert in notification["alerts"]}


@pytest.mark.long
def test_pagerduty_has_one_key_for_a_gateway_or_a_storm_and_another_for_a_new_fault(real, tmp_path):
    slow = {"match": "*/slow*", "silent_after_s": 12}
    plant = Plant(tmp_path, real, silent_after_s=4, streams=[slow])
    plant.start("other")
    names = ["fast", "fast too", "slow", "slow too"]
    gateway = [plant.sensor(f"north/dead/{name}", n % 2, 0.5) for n, name in enumerate(names)]
    first, second, _, _ = (plant.sensor(f"south/gw/{n}", n % 2, 0.5) for n in range(4))
    storm = [plant.sensor(f"site-{n // 2}/gw/{n}", n % 2, 0.5) for n in range(40)]
    plant.run(1)
    kill([*gateway, first])
    plant.until(lambda: len(real.pages()) == 2, "two pages")
    kill([second])
    plant.until(lambda: real.told(stream=second.stream), "the second sensor's page")
    plant.until(lambda: len(real.told(gateway="dead")[-1]["alerts"]) == 4, "the slow sensors")
    kill(storm)
    plant.until(lambda: streams(storm) <= set().union(*map(told_streams, real.told())), "a storm")
    plant.run(2)
    groups = {told["groupKey"]: told_streams(told) for told in real.told()}
    assert sorted(groups.values(), key=min) == [
        streams(gateway),
        streams(storm),
        {first.stream},
        {second.stream},
    ]
    assert real.pages() == [["trigger"]] * 4


@pytest.mark.long
def test_each_escalation_notifies_and_all_is_resolved_at_the_end(real, tmp_path):
    plant = Plant(tmp_path, real, silent_after_s=0)
    pump = plant.sensor("north/gw/pump", every_s=0.02, learned=WARM)
    for severity, level in {"minor": MINOR, "major": MAJOR, "critical": CRITICAL}.items():
        plant.run(1)
        pump.levels = {"flow": level}
        plant.until(lambda severity=severity: real.told(severity=severity), severity)
    plant.run(3)
    assert (real.pages(), len(real.slack)) == ([["trigger"]] * 2, 1)
    pump.levels = {"flow": 100}
    plant.until(lambda: real.pages() == [["trigger", "resolve"]] * 2 and real.slack[1:], "the end")
    assert [message["attachments"][0]["color"] for message in real.slack] == ["danger", "good"]


@pytest.mark.long
@pytest.mark.parametrize("crash", [True, False])
def test_faults_that_end_while_alertmanager_is_down_are_resolved_by_others(real, tmp_path, crash):
    """One incident has more alerts than a request holds, and one of its sensors stays dead."""
    plant = Plant(tmp_path, real, silent_after_s=4)
    pump = plant.sensor("north/gw/pump", every_s=0.02, learned=WARM)
    meter = plant.sensor("south/gw/meter", 1, 0.5)
    storm = [plant.sensor(f"west/gw/{n}", n % 2) for n in range(300)]
    plant.run(1)
    pump.levels = {"flow": CRITICAL}
    kill([meter, *storm])
    plant.until(lambda: len(real.pages()) == 3, "three pages")
    real.stop(crash=crash)
    plant.kill()
    pump.levels = {"flow": 100}
    for sensor in (meter, *storm[1:]):
        sensor.dead = False
    plant.run(5)
    real.start()
    plant.start("one"), plant.start("two")
    ended = ["trigger", "resolve"]
    plant.until(lambda: real.pages().count(ended) == 2 and len(real.alerts()) == 1, "two to end")
    plant.run(2)
    assert sorted(real.pages()) == [["trigger"], ended, ended]
    storm[0].dead = False
    plant.until(lambda: real.pages() == [ended] * 3, "the third to end")


@pytest.mark.long
def test_an_earlier_releases_alert_is_carried_on_and_resolved_at_its_end(real, tmp_path):
    plant = Plant(tmp_path, real, silent_after_s=2)
    pump = plant.sensor("north/gw/pump")
    plant.partition.append([(pump.stream.encode(), b'{"flow": 1}')], int(pump.next_s * 1e3))
    pump.dead = True
    eventually(lambda: plant.step() or plant.owned().open_episodes(), "the silence")
    labels = {"alertname": "SensorSilent", "stream": pump.stream, "kind": "silent"}
    labels |= {"severity": "major", "site": "north", "gateway": "gw"}
    labels |= {"topic": "readings", "partition": "0", "consumer_group": "group"}
    starts, ends = ((datetime.now(UTC) + timedelta(hours=n)).isoformat() for n in (0, 1))
    real.post([{"labels": labels, "startsAt": starts, "endsAt": ends}])
    plant.until(real.pages, "the page")
    plant.run(5)
    assert ([a["labels"] for a in real.alerts()], real.pages()) == ([labels], [["trigger"]])
    pump.dead = False
    plant.until(lambda: real.pages() == [["trigger", "resolve"]], "the end")
