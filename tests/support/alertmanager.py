"""A real Alertmanager on loopback, with the shipped routes and a webhook for every receiver."""

import json
import subprocess
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from ssl import create_default_context
from threading import Thread

import httpx
import yaml

from tests.support.tools import DEPLOY, tool
from tests.support.waiting import eventually, free_ports

CONFIG = DEPLOY / "alertmanager/alertmanager.yml"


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
    def __init__(self, url, notifications):
        self.url = url
        self.notifications = notifications
        self._http = httpx.Client(trust_env=False, verify=create_default_context(), timeout=30)

    def alerts(self, **labels):
        listed = self._http.get(f"{self.url}/api/v2/alerts").raise_for_status().json()
        return [alert for alert in listed if labels.items() <= alert["labels"].items()]

    def told(self, **labels):
        """The notifications that hold such an alert."""
        return [
            notification
            for notification in list(self.notifications)
            if any(labels.items() <= alert["labels"].items() for alert in notification["alerts"])
        ]


@contextmanager
def real_alertmanager(folder, wait_s=1, silence_wait_s=1, web=None):
    """Only the waits are shortened. `web` is its configuration of TLS and passwords."""
    notifications = []

    def hook(_, body):
        notifications.append(json.loads(body))
        return 200, {}, b""

    with serving(hook) as hook_url:
        config = yaml.safe_load(CONFIG.read_text())
        config["route"] |= {"group_wait": f"{wait_s}s", "group_interval": "1s"}
        config["route"]["routes"][0]["group_wait"] = f"{silence_wait_s}s"
        for receiver in config["receivers"]:
            receiver["webhook_configs"] = [{"url": hook_url}]
        (folder / "alertmanager.yml").write_text(yaml.safe_dump(config))
        (folder / "web.yml").write_text(yaml.safe_dump(web or {}))
        address, log_path = f"127.0.0.1:{free_ports(1)[0]}", folder / "alertmanager.log"
        command = [
            tool("prometheus-alertmanager"),
            f"--config.file={folder / 'alertmanager.yml'}",
            f"--web.config.file={folder / 'web.yml'}",
            f"--storage.path={folder / 'alertmanager'}",
            f"--web.listen-address={address}",
            "--cluster.listen-address=",
        ]
        with log_path.open("wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log)

        def listens():
            assert process.poll() is None, log_path.read_text()
            return "Listening on" in log_path.read_text()

        try:
            eventually(listens, "Alertmanager to start")
            yield RealAlertmanager(f"{'https' if web else 'http'}://{address}", notifications)
        finally:
            process.kill()
            process.wait()
