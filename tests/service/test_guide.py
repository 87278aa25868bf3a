"""The guide's commands, run in one shell as they are written, on Apache Kafka and Alertmanager.

Only the ports and Alertmanager's waits differ, and a local server stands in for PagerDuty.
"""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import httpx
import pytest
from confluent_kafka import Producer

from tests.support.alertmanager import GROUP_WAIT_S, serving
from tests.support.kraft import KafkaUnavailable, KraftNode
from tests.support.tools import DEPLOY, ROOT, give_up, tool
from tests.support.waiting import eventually, free_ports

GUIDE = (ROOT / "docs/guide.md").read_text(encoding="utf-8")
PAGERDUTY_KEY = "the-integration-key"


def fill_topic(address):
    """Ten hours of three sensors, a reading a minute. One pump is weak for two of the hours."""
    producer = Producer({"bootstrap.servers": address, "enable.idempotence": True})
    noise, start = random.Random(0), int(time.time()) - 600 * 60
    for minute in range(600):
        for sensor in ("north/gw-7/pump", "north/gw-7/fan", "south/gw-2/pump"):
            weak = sensor == "north/gw-7/pump" and 400 <= minute < 520
            ts = start + 60 * minute
            message = {
                "sensor": sensor,
                "ts": ts,
                "flow": round(noise.gauss(28 if weak else 32, 0.5), 2),
                "temp": round(noise.gauss(61, 0.3), 2),
            }
            producer.produce("plant.readings", json.dumps(message), sensor, timestamp=ts * 1000)
    assert producer.flush(60) == 0


def copy_shipped_files(folder, pagerduty_url):
    copied = shutil.copytree(DEPLOY / "alertmanager", folder / "deploy/alertmanager")
    config = (copied / "alertmanager.yml").read_text()
    config = re.sub(r"group_wait: \w+", f"group_wait: {GROUP_WAIT_S}s", config)
    config = re.sub(r"group_interval: \w+", "group_interval: 1s", config)
    (copied / "alertmanager.yml").write_text(f"global:\n  pagerduty_url: {pagerduty_url}\n{config}")


def environment(folder):
    programs = folder / "bin"
    programs.mkdir()
    (programs / "alertmanager").symlink_to(tool("prometheus-alertmanager"))
    (programs / "okaff").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m okaff_service "$@"\n')
    (programs / "okaff").chmod(0o755)
    return os.environ | {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PAGERDUTY_KEY": PAGERDUTY_KEY,
        "OKAFF_ALERTMANAGER_GROUP_WAIT_S": str(GROUP_WAIT_S),
        "no_proxy": "127.0.0.1",
    }


@contextmanager
def shell_in(folder, ports):
    """Yields a function that runs the guide's next block of commands and returns its output."""
    blocks = re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL)
    output = folder / "output"
    with output.open("wb") as file:
        shell = subprocess.Popen(
            ["bash", "-e"],
            cwd=folder,
            env=environment(folder),
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            start_new_session=True,
        )

    def run_next():
        block = re.sub(r"\b(8000|9092|9093)\b", lambda port: str(ports[port[0]]), blocks.pop(0))
        start = len(output.read_text())
        shell.stdin.write(f"{block}echo END OF BLOCK\n".encode())
        shell.stdin.flush()

        def finished():
            printed = output.read_text()[start:]
            assert shell.poll() is None, block + printed
            return printed.endswith("END OF BLOCK\n") and printed

        return eventually(finished, block, timeout_s=120)

    try:
        yield run_next
        assert blocks == []
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.communicate()


def without_figures(text):
    """Times, ports and the widths of columns differ from run to run."""
    return " ".join(re.sub(r"\d+", "0", text).split())


@pytest.mark.kafka
@pytest.mark.long
def test_the_guide_leads_from_a_topic_to_a_page_and_its_end(tmp_path):
    try:
        kafka = KraftNode(tmp_path)
    except KafkaUnavailable as error:
        give_up(str(error))
    ports = dict(zip(("8000", "9093"), free_ports(2), strict=True)) | {"9092": kafka.port}
    events = []

    def pagerduty(_, body):
        events.append(json.loads(body))
        return 202, {}, b"{}"

    def recovery_is_published(secret):
        with suppress(httpx.TransportError):
            token = {"Authorization": f"Bearer {secret}"}
            api = f"http://127.0.0.1:{ports['8000']}"
            answer = httpx.get(f"{api}/alarms", headers=token, trust_env=False, timeout=30)
            ready = httpx.get(f"{api}/readyz", trust_env=False, timeout=30)
            return ready.is_success and "recovered" in answer.text

    with ExitStack() as stack:
        stack.callback(kafka.stop)
        kafka.start()
        fill_topic(kafka.address)
        copy_shipped_files(tmp_path, stack.enter_context(serving(pagerduty)))
        run_next = stack.enter_context(shell_in(tmp_path, ports))

        printed = run_next() + run_next()  # Inspect and preview.
        assert "north/gw-7/pump" in (tmp_path / "history.html").read_text()
        secret = run_next().split()[0]  # Start the worker.
        eventually(lambda: recovery_is_published(secret), "the worker to read the topic")
        assert "flow returned to normal" in run_next()  # List the alarms.
        printed += run_next() + run_next() + run_next()  # Connect the pager, and send a fault.
        eventually(lambda: events, "a page")
        printed += run_next()  # Accept the change.
        eventually(lambda: events[-1]["event_action"] == "resolve", "the page to be resolved")

    page = events[0]
    assert (page["event_action"], page["payload"]["severity"]) == ("trigger", "critical")
    assert {(event["routing_key"], event["dedup_key"]) for event in events} == {
        (PAGERDUTY_KEY, page["dedup_key"])
    }
    assert "#stream=test%2Fgw-1%2Fpump" in page["links"][0]["href"]
    seen = without_figures(printed + page["payload"]["summary"])
    quoted = "".join(re.findall(r"```text\n(.*?)```", GUIDE, re.DOTALL)).splitlines()
    assert quoted
    assert [line for line in quoted if without_figures(line) not in seen] == []
