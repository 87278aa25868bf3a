"""Workers over a cluster in memory that send their alerts, and sensors that feed them."""

import asyncio
import json
import time
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from okaff_service.outputs.alertmanager.client import Alertmanager, tls_context
from okaff_service.outputs.alertmanager.evaluator import Evaluator
from okaff_service.outputs.alertmanager.notifier import Notifier
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.alertmanager.store import AlertStore
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.outputs.http_call import CallFailed
from okaff_service.runtime.delivery.ports import LogUnavailable
from okaff_service.runtime.delivery.view import live_partitions
from okaff_service.settings import Settings
from tests.support.alertmanager import GROUP_WAIT_S
from tests.support.waiting import eventually
from tests.support.world import World


class MemoryAlertmanager(Alertmanager):
    """It holds alerts by the test's clock. `posted` has each that it took, with a `status`."""

    def __init__(self, now_s, url="http://127.0.0.1:1"):
        super().__init__(url, AlertingSettings(), None, now_s)
        self.up = self.answers_posts = True
        self.held, self.posted = {}, []

    async def _call(self, method, content="[]", **_):
        if not self.up:
            raise CallFailed("cannot be reached")
        now = datetime.fromtimestamp(self._now_s(), UTC)
        for alert in json.loads(content):
            key = frozenset(alert["labels"].items())
            before = self.held.pop(key, alert)
            fires = datetime.fromisoformat(alert["endsAt"]) > now
            self.posted.append(alert | {"status": "firing" if fires else "resolved", "at": now})
            if fires:
                self.held[key] = alert | {"startsAt": min(before["startsAt"], alert["startsAt"])}
        if method == "POST" and not self.answers_posts:
            raise CallFailed("did not answer")
        return json.dumps(list(self.held.values())) if method == "GET" else ""

    def incidents(self):
        """The streams of each incident there has been, in turn."""
        streams = {}
        for alert in self.posted:
            streams.setdefault(alert["labels"]["incident"], set()).add(alert["labels"]["stream"])
        return list(streams.values())

    def resolved(self):
        return {alert["labels"]["stream"] for alert in self.posted if alert["status"] == "resolved"}

    def summaries(self):
        return {a["labels"]["stream"]: a["annotations"]["summary"] for a in self.held.values()}


def evaluated(world, known=(), **settings):
    """The known alerts as a new owner of the world's partitions would leave them, and new ones."""
    alerts, new = {alert.labels: alert for alert in known}, []
    for partition in live_partitions(world.worker):
        evaluator = Evaluator(
            partition, AlertingSettings(**settings), "group", "http://127.0.0.1:1"
        )
        own = [alert for alert in known if alert.partition == partition.id]
        evaluation = evaluator.evaluate(own, partition.committed_offset, world.wall_s())
        alerts |= {alert.labels: alert for alert in evaluation.changed}
        new += evaluation.new
    return [*alerts.values(), *new]


@dataclass
class Sensor:
    stream: str
    partition: int
    every_s: float
    next_s: float
    levels: dict = field(default_factory=lambda: {"flow": 100})  # by channel
    dead: bool = False


class Plant(World):
    """With a real Alertmanager it keeps real time, with short waits. Else it has the defaults."""

    def __init__(self, folder, real=None, partitions=2, **detection):
        self.folder, self.real, self.sensors, self.alerts, self._notifiers = (
            folder,
            real,
            [],
            {},
            {},
        )
        self._random = np.random.default_rng(0)
        self.managers = [MemoryAlertmanager(self.wall_s)]
        self.manager = real or self.managers[0]
        self.describe = lambda topic: self.log.topic(topic)
        super().__init__(partitions, Settings(**detection).pipeline_config(), batch_records=5_000)
        self.settle()

    def wall_s(self):
        return time.time() if self.real else super().wall_s()

    def start(self, name="worker", volume="", id_labels="{site}/{gateway}/*", **given):
        worker = super().start(name=name, url=name, **given)
        short = {"alertmanager_group_wait_s": GROUP_WAIT_S, "alertmanager_resend_s": 1}
        urls = [manager.url for manager in ([self.real] if self.real else self.managers)]
        settings = AlertingSettings(
            alertmanager_url=urls,
            id_labels=id_labels,
            page_url="http://127.0.0.1:1",
            **(short if self.real else {}),
        )
        self.alerts[name] = alerts = WorkerAlerts(
            worker,
            AlertStore(self.folder / "state" / volume, "group"),
            self._ask,
            settings,
            "group",
            name,
            self.wall_s,
        )
        clients = self.managers
        if self.real:
            clients = [Alertmanager(self.real.url, settings, tls_context(settings), time.time)]
        self._notifiers[name] = [Notifier(client, alerts, self.metrics) for client in clients]
        return worker

    def kill(self, name="worker"):
        self.cluster.expel(self.running.pop(name)[1])
        del self._notifiers[name], self.listening[name]

    def sensor(self, stream, partition=0, every_s=1, learned=12, ago_s=0, **levels):
        """It has already sent `learned` readings, the last of them `ago_s` ago."""
        sensor = Sensor(stream, partition, every_s, self.wall_s() - ago_s - every_s * (learned - 1))
        sensor.levels = levels or sensor.levels
        self.sensors.append(sensor)
        return sensor

    def run(self, seconds, step_s=5):
        until_s = self.wall_s() + seconds
        while self.wall_s() < until_s:
            if self.real:
                time.sleep(0.1)
            else:
                self.now_s += step_s - self.now_s % step_s
            self.tick()

    def until(self, probe, what):
        """In real time."""
        return eventually(lambda: self.tick() or probe(), what)

    def tick(self):
        self._feed()
        self.step(3)
        for notifiers in self._notifiers.values():
            for notifier in notifiers:
                asyncio.run(notifier.deliver())

    def _feed(self):
        due, now_s = [], self.wall_s()
        for number, sensor in enumerate(self.sensors):
            while sensor.next_s <= now_s:
                due += [] if sensor.dead else [(sensor.next_s, number)]
                sensor.next_s += sensor.every_s
        for at_s, number in sorted(due):
            sensor, at_ms = self.sensors[number], int(at_s * 1e3)
            values = {name: mean + self._random.normal() for name, mean in sensor.levels.items()}
            message = sensor.stream.encode(), json.dumps({"ts": at_ms} | values).encode()
            self.cluster.partitions[sensor.partition].append([message], timestamp_ms=at_ms)

    def _ask(self, topic):
        future = Future()
        try:
            future.set_result(self.describe(topic))
        except LogUnavailable as error:
            future.set_exception(error)
        return future
