"""Follow real alerts' links in Chromium, hours after their faults began and under new workers."""

import json
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.alertmanager import GROUP_WAIT_S, real_alertmanager
from tests.support.browser import chromium
from tests.support.processes import PROTOCOLS
from tests.support.served_page import pixels
from tests.support.waiting import eventually, free_ports

pytestmark = pytest.mark.long

STREAMS = [f"north/pump-{n}" for n in range(6)]
STEP_S, NORMAL_READINGS, FAULTY_READINGS = 30, 400, 600  # The fault is five hours old.
LIVE = 'okaff_partitions{phase="live"}'


def readings(stream):
    count = NORMAL_READINGS + FAULTY_READINGS
    values = np.random.default_rng(0).normal(60, 1, (count, 3))
    values[NORMAL_READINGS:, 2] += 20
    for n, (current, flow, vibration) in enumerate(values.tolist(), -count):
        fields = {"current": current, "flow": flow, "vibration": vibration}
        yield stream, json.dumps({"ts": int(time.time()) + STEP_S * n} | fields)


def assert_shows_the_start(tab, link):
    tab.goto("about:blank")
    tab.goto(link)
    expect(tab.locator("#lead-up figure b")).to_have_text(["vibration"], timeout=60_000)
    expect(tab.locator("#stream-episodes time")).to_have_text(["for 4 h"])
    values, expected = tab.evaluate("oneStream.leadUp.charts.charts[0].plot.data.slice(1, 3)")
    assert max(values[:80]) < 70 < min(values[-30:])
    assert expected == pytest.approx([60] * len(values), abs=1)
    eventually(lambda: pixels(tab.locator("#lead-up canvas"), "alarm") > 100, "the onset")


def test_a_link_shows_the_start_after_a_restart_and_a_rebalance(deployment, tmp_path):
    ports = free_ports(2)

    def start():
        workers = [deployment.start_worker(*PROTOCOLS["classic"], port=port) for port in ports]
        eventually(lambda: sorted(w.metric(LIVE) for w in workers) == [1, 2], "both to work", 120)
        return workers

    with real_alertmanager(tmp_path) as manager, chromium() as browser:
        with deployment.config.open("a") as file:
            file.write(
                f'alertmanager_url = "{manager.url}"\nalertmanager_group_wait_s = {GROUP_WAIT_S}\n'
                f'page_url = "http://127.0.0.1:{ports[0]}"\nsilent_after_s = 3600\n'
            )
        workers = start()
        deployment.produce(message for stream in STREAMS for message in readings(stream))
        eventually(lambda: len(manager.alerts()) == len(STREAMS), "the alerts", 120)
        links = [alert["generatorURL"] for alert in manager.alerts()]
        deployment.wait_until_committed()
        assert [worker.terminate() for worker in workers] == [0, 0]

        first, second = start()
        tab = browser.new_page()
        for link in links:
            assert_shows_the_start(tab, link)
        tab.screenshot(path=tmp_path / "restarted.png", full_page=True)

        assert second.metric("okaff_open_episodes") > 0
        second.kill()
        eventually(lambda: first.metric(LIVE) == 3, "the first worker to take over", 120)
        tab.set_viewport_size({"width": 375, "height": 700})
        for link in links:
            assert_shows_the_start(tab, link)
        tab.screenshot(path=tmp_path / "rebalanced.png", full_page=True)
