"""A real Alertmanager on loopback, with the shipped routes and receivers that post to loopback."""

import json
import subprocess
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import groupby
from ssl import create_default_context
from threading import Thread

import httpx
import yaml

from tests.support.tools import DEPLOY, tool
from tests.support.waiting import eventually, free_ports

CONFIG = DEPLOY / "alertmanager/alertmanager.yml"
# The least that `alertmanager_group_wait_s` may be.
GROUP_WAIT_S = 3


@contextmanager
def serving(answer):
    """A server's address. `answer(request, body)` gives a status, headers and bytes."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            status, headers, content = answer(self, body)
            self.send_response_only(status)
            for name, value in {"content-length": len(content), **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_POST = do_PUT = do_GET

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.handle_error = lambda *_: None  # a client that gave up
    Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


class RealAlertmanager:
    """`notifications`, `pagerduty` and `slack` are the bodies that its receivers have posted."""

    def __init__(self, folder, scheme):
        self._folder = folder
        self._address = f"127.0.0.1:{free_ports(1)[0]}"
        self._http = httpx.Client(trust_env=False, verify=create_default_context(), timeout=30)
        self.url = f"{scheme}://{self._address}"
        self.notifications, self.pagerduty, self.slack = [], [], []

    def start(self):
        folder, log_path = self._folder, self._folder / "alertmanager.log"
        command = [
            tool("prometheus-alertmanager"),
            f"--config.file={folder / 'alertmanager.yml'}",
            f"--web.config.file={folder / 'web.yml'}",
            f"--storage.path={folder / 'alertmanager'}",
            f"--web.listen-address={self._address}",
            "--cluster.listen-address=",
        ]
        with log_path.open("wb") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log)

        def listens():
            assert self._process.poll() is None, log_path.read_text()
            return "Listening on" in log_path.read_text()

        eventually(listens, "Alertmanager to start")

    def stop(self, *, crash=True):
        """A crash also loses its log of whom it has notified."""
        self._process.kill() if crash else self._process.terminate()
        self._process.wait()

    def alerts(self, **labels):
        listed = self._http.get(f"{self.url}/api/v2/alerts").raise_for_status().json()
        return [alert for alert in listed if labels.items() <= alert["labels"].items()]

    def post(self, alerts):
        self._http.post(f"{self.url}/api/v2/alerts", json=alerts).raise_for_status()

    def told(self, **labels):
        """The notifications that hold such an alert."""
        return [
            notification
            for notification in list(self.notifications)
            if any(labels.items() <= alert["labels"].items() for alert in notification["alerts"])
        ]

    def pages(self):
        """For each of PagerDuty's incidents in turn, its events, with repeats left out."""
        by_key = {}
        for event in list(self.pagerduty):
            by_key.setdefault(event["dedup_key"], []).append(event["event_action"])
        return [[action for action, _ in groupby(actions)] for actions in by_key.values()]


def _shorten(route, wait_s, silence_wait_s):
    if "group_wait" in route:
        is_of_silence = "SensorSilent" in str(route.get("matchers"))
        route["group_wait"] = f"{silence_wait_s if is_of_silence else wait_s}s"
    if "group_interval" in route:
        route["group_interval"] = "1s"
    for child in route.get("routes", ()):
        _shorten(child, wait_s, silence_wait_s)


@contextmanager
def real_alertmanager(folder, wait_s=GROUP_WAIT_S, silence_wait_s=GROUP_WAIT_S, web=None):
    """Only the waits are shortened. `web` is its configuration of TLS and passwords.

    Every receiver has a webhook. `pager` is also PagerDuty, and `tickets` is also Slack.
    """
    manager = RealAlertmanager(folder, "https" if web else "http")

    def hook(request, body):
        getattr(manager, request.path.strip("/")).append(json.loads(body))
        return 200, {}, b"ok"

    with serving(hook) as url:
        config = yaml.safe_load(CONFIG.read_text())
        _shorten(config["route"], wait_s, silence_wait_s)
        others = {
            "pager": {"pagerduty_configs": [{"url": f"{url}/pagerduty", "routing_key": "key"}]},
            "tickets": {"slack_configs": [{"api_url": f"{url}/slack", "send_resolved": True}]},
        }
        config["receivers"] = [
            {"name": name, "webhook_configs": [{"url": f"{url}/notifications"}]}
            | others.get(name, {})
            for name in (receiver["name"] for receiver in config["receivers"])
        ]
        (folder / "alertmanager.yml").write_text(yaml.safe_dump(config))
        (folder / "web.yml").write_text(yaml.safe_dump(web or {}))
        try:
            manager.start()
            yield manager
        finally:
            manager.stop()
