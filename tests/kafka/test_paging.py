"""From a reading to a pager: Apache Kafka, two workers, and an Alertmanager with a webhook."""

import json
import secrets
import shutil
import time
from datetime import UTC, datetime
from threading import Event, Thread

import numpy as np
import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.alertmanager import GROUP_WAIT_S, real_alertmanager
from tests.support.processes import PROTOCOLS
from tests.support.waiting import eventually

pytestmark = pytest.mark.long

NORMAL, FAULTY = 60, 80
START_S = int(time.time()) - 3_600


class Pump:
    """It reads once a second of its own time."""

    def __init__(self, deployment, stream):
        self.stream = stream
        self._deployment = deployment
        self._random = np.random.default_rng(0)
        self._at_s = START_S

    def run(self, level, count):
        values = enumerate(level + self._random.normal(size=count), self._at_s)
        messages = [json.dumps({"ts": at_s, "flow": value}) for at_s, value in values]
        self._deployment.produce((self.stream, message) for message in messages)
        self._at_s += count


@pytest.fixture
def start_workers(deployment, monkeypatch):
    token = secrets.token_hex(16)
    monkeypatch.setenv("OKAFF_HTTP_TOKEN", token)

    def start(manager, settings):
        with deployment.config.open("a") as file:
            file.write(
                f'alertmanager_url = "{manager.url}"\nalertmanager_resend_s = 1\n'
                f"alertmanager_group_wait_s = {GROUP_WAIT_S}\n"
                f'id_labels = "{{site}}/{{gateway}}/*"\ntrusted_peers = "127.0.0.1"\n{settings}'
            )
        workers = [deployment.start_worker(*PROTOCOLS["classic"]) for _ in range(2)]
        for worker in workers:
            worker.http.headers["authorization"] = f"Bearer {token}"
        eventually(lambda: all(map(live_partitions, workers)), "both to have partitions", 120)
        eventually(lambda: sum(map(live_partitions, workers)) == 3, "all to be live")
        return workers

    return start


def live_partitions(worker):
    return worker.metric('okaff_partitions{phase="live"}')


def owner_first(workers):
    """The one that has open episodes of its own comes first."""
    return sorted(workers, key=lambda worker: -worker.metric("okaff_open_episodes"))


def after_repeats(worker):
    """Each is a second apart, so Alertmanager has had several chances to notify."""

    def sent():
        lines = worker.get("/metrics").text.splitlines()
        return sum(float(x.split()[-1]) for x in lines if 'call="send",outcome="ok"' in x)

    before = sent()
    eventually(lambda: sent() >= before + 6, "the alerts to be repeated")


def statuses(notifications):
    return [notification["status"] for notification in notifications]


def test_a_fault_pages_once_and_resolves_with_a_kill_between(deployment, start_workers, tmp_path):
    with real_alertmanager(tmp_path) as manager:
        workers = start_workers(manager, "silent_after_s = 3600\n")
        pump = Pump(deployment, "north/gw-1/pump")
        pump.run(NORMAL, 600)
        pump.run(FAULTY, 100)
        (notification,) = eventually(manager.told, "a notification")
        (alert,) = notification["alerts"]
        (alarm,) = deployment.published()[pump.stream]
        expected = {"stream": pump.stream, "kind": "level_up", "site": "north", "gateway": "gw-1"}
        assert expected.items() <= alert["labels"].items()
        assert alert["annotations"]["summary"] == alarm["summary"]
        assert "/#stream=north%2Fgw-1%2Fpump" in alert["generatorURL"]

        owner, other = owner_first(workers)
        (episode,) = other.get("/episodes").json()["episodes"]
        owner.kill()
        eventually(lambda: live_partitions(other) == 3, "the other worker to take over")
        after_repeats(other)
        assert other.get("/episodes").json()["episodes"] == [episode]
        assert statuses(manager.told()) == ["firing"]

        pump.run(NORMAL, 400)
        eventually(lambda: len(manager.told()) > 1, "the resolution")
        assert statuses(manager.told()) == ["firing", "resolved"]
        assert manager.alerts() == other.get("/episodes").json()["episodes"] == []


def test_300_of_2000_sensors_behind_a_dead_gateway_page_once(deployment, start_workers, tmp_path):
    dead = [f"north/gw-dead/{number}" for number in range(300)]
    alive = [f"north/gw-{number % 17}/{number}" for number in range(1_700)]
    stop, producer, random = Event(), deployment.producer(), np.random.default_rng(0)

    def feed():
        for tick in range(300):
            for stream in alive + dead if tick < 15 else alive:
                deployment.send(producer, stream, repr(NORMAL + random.normal()))
            producer.flush(30)
            if stop.wait(1):
                return

    feeder = Thread(target=feed)
    with real_alertmanager(tmp_path, silence_wait_s=15) as manager:
        workers = start_workers(manager, "")
        feeder.start()
        try:
            (notification,) = eventually(manager.told, "a notification", timeout_s=180)
            assert notification["groupLabels"]["gateway"] == "gw-dead"
            assert notification["commonLabels"]["kind"] == "silent"
            assert {alert["labels"]["stream"] for alert in notification["alerts"]} == set(dead)
            for worker in workers:
                assert worker.get("/episodes?kind=silent").json()["total"] == 300
            # A new process has heard nothing yet, and must not take that for the silence's end.
            workers[0].kill()
            restarted = deployment.start_worker(*PROTOCOLS["classic"], port=workers[0].port)
            restarted.http.headers = workers[1].http.headers
            eventually(lambda: live_partitions(restarted), "the new worker to have a partition")
            after_repeats(restarted)
            assert (len(manager.told()), len(manager.alerts())) == (1, 300)
        finally:
            stop.set()
            feeder.join()


def test_maintenance_pages_nobody_and_accepting_resolves(deployment, start_workers, tmp_path):
    start, end = (datetime.fromtimestamp(START_S + s, UTC).isoformat() for s in (590, 710))
    window = f'[[maintenance]]\nmatch = "south/*"\nstart = {start}\nend = {end}\n'
    with real_alertmanager(tmp_path) as manager:
        workers = start_workers(manager, f"silent_after_s = 3600\n{window}")
        serviced, broken = (Pump(deployment, f"{site}/gw-1/pump") for site in ("south", "north"))
        for pump in (serviced, broken):
            pump.run(NORMAL, 600)
            pump.run(FAULTY, 100)
        deployment.wait_until_committed()
        eventually(manager.told, "a notification")

        owner, other = owner_first(workers)
        after_repeats(owner)
        done = deployment.run("accept", broken.stream, "--url", f"http://127.0.0.1:{other.port}")
        assert done.returncode == 0, done.stderr
        assert "command accept" in owner.log()
        owner.kill()
        serviced.run(NORMAL, 300)
        broken.run(FAULTY, 300)
        deployment.wait_until_committed()
        eventually(lambda: len(manager.told()) > 1, "the resolution")
        assert statuses(manager.told(stream=broken.stream)) == ["firing", "resolved"]
        assert manager.told(stream=serviced.stream) == manager.alerts() == []
        assert other.get("/episodes").json()["episodes"] == []
        published = deployment.published()
    assert {stream: len(alarms) for stream, alarms in published.items()} == {broken.stream: 2}


def test_lost_state_resolves_only_what_is_known_to_be_over(deployment, start_workers, tmp_path):
    """The folder is wiped, and the topic is recreated with two of its three partitions."""
    topic, producer = deployment.settings.input_topic, deployment.producer()
    random = np.random.default_rng(0)

    def send(stream, partition, levels):
        for at_s, level in enumerate(levels, START_S):
            message = json.dumps({"ts": at_s, "flow": level + random.normal()})
            producer.produce(topic, message, stream, partition=partition)
        assert producer.flush(30) == 0

    def resolved():
        alerts = (alert for told in manager.told() for alert in told["alerts"])
        return {alert["labels"]["stream"] for alert in alerts if alert["status"] == "resolved"}

    quiet = 'silent_after_s = 0\n[[streams]]\nmatch = "quiet/*"\nsilent_after_s = 5\n'
    with real_alertmanager(tmp_path) as manager:
        workers = start_workers(manager, quiet)
        send("kept/gw/pump", 0, [NORMAL] * 600 + [FAULTY] * 100)
        send("quiet/gw/meter", 1, [NORMAL] * 20)
        send("removed/gw/pump", 2, [NORMAL] * 600 + [FAULTY] * 100)
        eventually(lambda: len(manager.pages()) == 3, "three pages")
        for worker in workers:
            worker.kill()
        shutil.rmtree(deployment.state_dir)
        admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})
        admin.delete_topics([topic])[topic].result(60)
        eventually(lambda: not admin.create_topics([NewTopic(topic, 2)])[topic].exception(60), "it")

        worker = deployment.start_worker(*PROTOCOLS["classic"])
        worker.http.headers = workers[0].http.headers
        eventually(resolved, "the removed partition's alert to be resolved", 120)
        assert resolved() == {"removed/gw/pump"}
        summaries = [alert["annotations"]["summary"] for alert in manager.alerts()]
        assert ["can no longer tell" in summary for summary in summaries] == [True, True]

        deployment.produce([("quiet/gw/meter", json.dumps({"flow": NORMAL}))])
        eventually(lambda: "quiet/gw/meter" in resolved(), "the silence to end")
        assert "kept/gw/pump" not in resolved()
        done = deployment.run("accept", "kept/gw/pump", "--url", f"http://127.0.0.1:{worker.port}")
        assert done.returncode == 0, done.stderr
        eventually(lambda: manager.pages()[:3] == [["trigger", "resolve"]] * 3, "all to resolve")
