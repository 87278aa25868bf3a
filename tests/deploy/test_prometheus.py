"""The rules and dashboards, against promtool and a real Prometheus that scrapes the demo."""

import json
import math
import re
import subprocess
import time
from contextlib import ExitStack
from itertools import combinations

import httpx
import pytest
import yaml

from tests.support.processes import OKAFF
from tests.support.tools import DEPLOY, ROOT, output_of, tool
from tests.support.waiting import eventually, free_ports

FOLDER = DEPLOY / "prometheus"
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARDS = [
    json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(DEPLOY.glob("grafana/dashboards/*.json"))
]
# What Grafana would put in. This stream is the first that the plant breaks.
VARIABLES = {
    "$topic": ".*",
    "$job": "okaff",
    "$stream": "north/pump",
    "$__rate_interval": "1m",
    "$__range": "15m",
}
DATA_WITHIN_S = 300


def test_the_configurations_are_valid():
    output_of("promtool", "check", "config", FOLDER / "prometheus.yml")
    # Its token file is there only in a cluster.
    output_of("promtool", "check", "config", "--syntax-only", FOLDER / "kubernetes.yml")


@pytest.mark.parametrize(
    ("labels", "receiver"),
    [
        ("alertname=SensorChanged severity=critical", "pager"),
        ("alertname=SensorChanged severity=minor", "tickets"),
        ("alertname=SensorSilent severity=major", "pager"),
        ("alertname=OkaffRejects severity=warning", "tickets"),
    ],
)
def test_alertmanager_routes_by_severity(labels, receiver):
    config = f"--config.file={DEPLOY / 'alertmanager/alertmanager.yml'}"
    routed = output_of("amtool", "config", "routes", "test", config, *labels.split())
    assert routed.strip() == receiver


def test_the_alerts_fire_when_they_should():
    output_of("promtool", "test", "rules", FOLDER / "alerts.test.yml")


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_each_alert_is_tested_both_ways_and_has_a_runbook_entry(rule):
    name, tests = rule["alert"], yaml.safe_load((FOLDER / "alerts.test.yml").read_text())["tests"]
    checks = [c for test in tests for c in test["alert_rule_test"] if c["alertname"] == name]
    assert {bool(check["exp_alerts"]) for check in checks} == {True, False}
    assert rule["for"]
    assert rule["labels"]["severity"] in ("warning", "critical")
    assert rule["annotations"]["runbook"] == f"docs/operations.md#{name.lower()}"
    assert f"\n### {name}\n" in (ROOT / "docs/operations.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("dashboard", DASHBOARDS, ids=lambda dashboard: dashboard["uid"])
def test_panels_do_not_overlap_and_use_declared_variables(dashboard):
    panels = dashboard["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    boxes = [panel["gridPos"] for panel in panels]
    assert all(box["x"] + box["w"] <= 24 for box in boxes)
    for one, other in combinations(boxes, 2):
        assert any(
            one[start] + one[size] <= other[start] or other[start] + other[size] <= one[start]
            for start, size in ("xw", "yh")
        )
    declared = {variable["name"] for variable in dashboard["templating"]["list"]}
    assert set(re.findall(r"\$\{?([a-z]+)", json.dumps(dashboard))) == declared


def queries_of(dashboard):
    yield from (t["expr"] for panel in dashboard["panels"] for t in panel.get("targets", []))
    yield from (annotation["expr"] for annotation in dashboard["annotations"]["list"])
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            yield f"count by ({label}) ({series}) unless count({series})"


def started(cleanup, command, log_path):
    with log_path.open("wb") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    return process


@pytest.mark.long
def test_every_query_has_data_when_prometheus_scrapes_the_demo(tmp_path):
    demo_port, prometheus_port = free_ports(2)
    config = yaml.safe_load((FOLDER / "prometheus.yml").read_text())
    # A shorter interval would not be quicker: it is also the most that a scrape may take.
    del config["alerting"]  # that host is there only under Compose
    config["rule_files"] = [str(FOLDER / name) for name in config["rule_files"]]
    # Prometheus stands in for Alertmanager, whose own series test_notifications.py looks at.
    for job, port in zip(config["scrape_configs"], (demo_port, prometheus_port), strict=True):
        job["static_configs"] = [{"targets": [f"127.0.0.1:{port}"]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    prometheus = [
        tool("prometheus"),
        f"--config.file={tmp_path / 'prometheus.yml'}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address=127.0.0.1:{prometheus_port}",
    ]
    demo = [*OKAFF, "demo", "--port", str(demo_port), "--duration", str(DATA_WITHIN_S + 60)]
    # Only so that its series are there: every call fails.
    demo += ["--alertmanager-url", f"http://127.0.0.1:{prometheus_port}/nothing"]
    assert len(DASHBOARDS) == 2
    waiting = {query for dashboard in DASHBOARDS for query in queries_of(dashboard)}
    # An alert's query is empty while all is well, but each series that it names must be there.
    for rule in RULES:
        waiting.update(re.findall(r"\b(?:okaff_\w+|process_\w+|up\b)(?:\{.*?\})?", rule["expr"]))

    began_s = int(time.time())
    with ExitStack() as cleanup:
        http = cleanup.enter_context(httpx.Client(trust_env=False, timeout=30))
        processes = {
            tmp_path / name: started(cleanup, command, tmp_path / name)
            for name, command in (("prometheus.log", prometheus), ("demo.log", demo))
        }

        def has_data(query):
            """At any time so far, since one failed scrape empties most queries for a while."""
            for name, value in VARIABLES.items():
                query = query.replace(name, value)
            url = f"http://127.0.0.1:{prometheus_port}/api/v1/query_range"
            span = {"start": began_s, "end": time.time(), "step": 1}
            try:
                answer = http.get(url, params={"query": query, **span})
            except httpx.ConnectError:
                return False
            if answer.status_code == 503:  # still starting
                return False
            assert answer.status_code == 200, (query, answer.text)
            found = answer.json()["data"]["result"]
            return any(math.isfinite(float(value)) for one in found for _, value in one["values"])

        def all_have_data():
            for log_path, process in processes.items():
                assert process.poll() is None, log_path.read_text()
            while waiting and has_data(min(waiting)):
                waiting.remove(min(waiting))
            return not waiting

        try:
            eventually(all_have_data, "data", timeout_s=DATA_WITHIN_S)
        except TimeoutError:
            pytest.fail(f"no data for {[query for query in waiting if not has_data(query)]}")
        assert not has_data("okaff_no_such_metric")
        scrape = http.get(f"http://127.0.0.1:{demo_port}/metrics").text
    assert 'okaff_stream_test_limit{side="upper",stream=' in scrape
    assert output_of("promtool", "check", "metrics", given=scrape) == ""
