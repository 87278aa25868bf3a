"""What PagerDuty, Opsgenie and Slack are sent by a real Alertmanager with the shipped files.

The receivers are uncommented as a user would. Only addresses, paths and waits are changed.
"""

import html
import json
import re
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from urllib.parse import parse_qs, quote, urlsplit

import httpx
import pytest
import yaml

from okaff_service.page.address import stream_address
from tests.support.alertmanager import serving
from tests.support.processes import OKAFF
from tests.support.tools import DEPLOY, ROOT, tool
from tests.support.waiting import eventually, free_ports

PAGE = "http://127.0.0.1:8000"
SENTENCE = "temp rose from 20.1 to 25.3 at 22:13:20."
WAITS = ("group_wait", "group_interval")


@contextmanager
def running(command, log_path, url):
    """A process that answers at `url`. It is killed at the end, as in a crash."""
    with log_path.open("ab") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)

    def answers():
        assert process.poll() is None, log_path.read_text()
        try:
            return get(url).is_success
        except httpx.TransportError:
            return False

    try:
        eventually(answers, url)
        yield
    finally:
        process.kill()
        process.wait()


def get(url):
    return httpx.get(url, trust_env=False, follow_redirects=True, verify=False, timeout=30)


def shipped_flags(service, **changed):
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    flags = dict(flag[2:].split("=", 1) for flag in compose["services"][service]["command"])
    assert changed.keys() <= flags.keys()
    return [f"--{name}={value}" for name, value in (flags | changed).items()]


def shorten_waits(route):
    route |= {wait: "1s" for wait in WAITS if wait in route}
    for child in route.get("routes", ()):
        shorten_waits(child)


class Paging:
    """An Alertmanager's files, and the loopback server that stands in for the three services."""

    def __init__(self, folder, cleanup, everywhere=True):
        """With `everywhere`, both receivers have all three services."""
        self.folder, self.requests = folder, []
        self.address = f"127.0.0.1:{free_ports(1)[0]}"
        self.url = f"http://{self.address}"
        url = cleanup.enter_context(serving(self._receive))
        keys = {"pagerduty": "pagerduty-key\n", "opsgenie": "key", "slack": f"{url}/slack\n"}
        for name, key in keys.items():
            (folder / name).write_text(key)
        text = (DEPLOY / "alertmanager/alertmanager.yml").read_text()
        text = re.sub(r"# (\w+_configs: \*\w+)", r"\1", text)
        config = yaml.safe_load(text.replace("/etc/alertmanager-secrets", str(folder)))
        config["global"] = config.get("global", {}) | {
            "pagerduty_url": f"{url}/pagerduty",
            "opsgenie_api_url": f"{url}/opsgenie/",
        }
        if everywhere:
            named = {receiver["name"]: receiver for receiver in config["receivers"]}
            named["pager"]["slack_configs"] = named["tickets"]["slack_configs"]
            named["tickets"] |= named["pager"] | {"name": "tickets"}
        shorten_waits(config["route"])
        (folder / "alertmanager.yml").write_text(yaml.safe_dump(config))
        for name in config["templates"]:
            shutil.copy(DEPLOY / "alertmanager" / name, folder)

    def _receive(self, request, body):
        self.requests.append((request.path, json.loads(body)))
        return 200, {}, b"ok"

    def alertmanager(self):
        changed = {
            "config.file": self.folder / "alertmanager.yml",
            "storage.path": self.folder / "data",
            "web.external-url": self.url,
            "data.maintenance-interval": "1s",
        }
        command = [tool("prometheus-alertmanager"), *shipped_flags("alertmanager", **changed)]
        command.append(f"--web.listen-address={self.address}")
        return running(command, self.folder / "alertmanager.log", f"{self.url}/-/ready")

    def post(self, alerts, **changed):
        body, url = [alert | changed for alert in alerts], f"{self.url}/api/v2/alerts"
        httpx.post(url, json=body, trust_env=False, verify=False, timeout=30).raise_for_status()

    def resolve(self, alerts):
        self.post(alerts, endsAt=datetime.now(UTC).isoformat())

    def sent(self, path, *words):
        """The first body that was sent to a path with this ending, and holds all the words."""

        def find():
            for to, body in list(self.requests):
                text = json.dumps(body, ensure_ascii=False)
                if urlsplit(to).path.endswith(path) and all(word in text for word in words):
                    return body
            return None

        try:
            return eventually(find, f"{words} at {path}")
        except TimeoutError:
            pytest.fail((self.folder / "alertmanager.log").read_text() + str(self.requests[-5:]))

    def told(self, *words):
        """PagerDuty's event, Opsgenie's alert and Slack's attachment, each within its limits."""
        event, alert = self.sent("/pagerduty", *words), self.sent("/v2/alerts", *words)
        (message,) = self.sent("/slack", *words)["attachments"]
        assert len(event["payload"]["summary"]) <= 1_024
        assert len(json.dumps(event)) < 512_000
        assert "error" not in event["payload"]["custom_details"]  # or Alertmanager dropped them
        assert len(alert["message"]) <= 130
        assert len(alert["description"]) <= 15_000
        assert len(message["title"]) <= 1_024
        assert max(len(message["text"]), len(message["fallback"])) < 8_000
        return event, alert, message


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def paging(tmp_path, cleanup):
    paging = Paging(tmp_path, cleanup)
    cleanup.enter_context(paging.alertmanager())
    return paging


def alert_of(stream, severity="major", summary=SENTENCE, **labels):
    labels = {"alertname": "SensorChanged", "site": "north", "incident": "first"} | labels
    return {
        "labels": labels | {"stream": stream, "severity": severity, "topic": "readings"},
        "annotations": {"summary": summary},
        "generatorURL": stream_address(PAGE, stream, "readings"),
    }


def slack_markup(text):
    """What Slack would act on: all that stands between angle brackets."""
    return [html.unescape(found) for found in re.findall("<(.*?)>", text, re.DOTALL)]


def test_one_alert_gives_the_stream_the_sentence_the_severity_and_the_link(paging):
    ranks = {"critical": ("critical", "P1"), "major": ("error", "P2"), "minor": ("warning", "P3")}
    ranks["unheard-of"] = ranks["minor"]
    alerts = {name: alert_of(f"north/{name}", name, incident=name) for name in ranks}
    paging.post(alerts.values())
    for name, rank in ranks.items():
        event, alert, message = paging.told(f"north/{name}")
        line, link = f"[{name}] north/{name}: {SENTENCE}", alerts[name]["generatorURL"]
        assert (event["payload"]["severity"], alert["priority"]) == rank
        assert event["payload"]["summary"] == alert["message"] == line
        assert (event["routing_key"], event["event_action"]) == ("pagerduty-key", "trigger")
        assert event["links"][0]["href"] == event["client_url"] == message["title_link"] == link
        assert alert["description"] == f"{line}\n{link}\n"
        assert message["title"] == f"Firing: north/{name}"
        assert message["text"] == f"{line} <{html.escape(link)}|Open>\n"
        assert line in message["fallback"]


def test_a_worsened_episode_is_told_once_at_its_worst_and_then_resolved(paging):
    alerts = [alert_of("north/pump", "major"), alert_of("north/pump", "critical", "It is worse.")]
    paging.post(alerts)
    event, alert, message = paging.told("It is worse.")
    line = "[critical] north/pump: It is worse."
    assert (event["payload"]["severity"], alert["priority"]) == ("critical", "P1")
    assert event["payload"]["summary"] == alert["message"] == line
    assert SENTENCE not in alert["description"] + message["text"]

    paging.resolve(alerts)
    assert paging.sent("/pagerduty", '"resolve"')["dedup_key"] == event["dedup_key"]
    paging.sent(f"/v2/alerts/{alert['alias']}/close")
    (resolved,) = paging.sent("/slack", "Resolved: north/pump")["attachments"]
    assert (resolved["text"], resolved["color"]) == (message["text"], "good")


def test_a_group_of_hundreds_leads_with_its_worst_and_counts_the_rest(paging):
    alerts = [alert_of(f"north/fan-{number:03}") for number in range(599)]
    worst = alert_of("north/pump", "critical")
    paging.post([*alerts, worst])
    event, alert, message = paging.told("600 alerts")
    headline = f"[critical] 600 alerts at north, such as north/pump: {SENTENCE}"
    assert event["payload"]["summary"] == alert["message"] == headline
    assert message["title"] == "Firing: SensorChanged, 600 alerts at north"
    assert event["client_url"] == message["title_link"] == worst["generatorURL"]
    for text in (event["payload"]["custom_details"]["firing"], alert["description"]):
        assert text.startswith(f"[critical] north/pump: {SENTENCE}\n{worst['generatorURL']}\n")
        assert text.count(SENTENCE) > 30
        assert text.endswith(f"The rest: {PAGE}/\n")
    assert message["text"].count(SENTENCE) > 15
    assert slack_markup(message["text"])[-1] == f"{PAGE}/|The rest"

    paging.resolve([*alerts[:299], worst])
    event, alert, message = paging.told("300 alerts", "north/pump")
    assert (event["payload"]["severity"], alert["priority"]) == ("error", "P2")
    for text in (alert["description"], message["text"]):
        firing, resolved = text.split("\nResolved:\n")
        assert firing.startswith("[major] north/fan-299")
        assert resolved.startswith("[critical] north/pump")
    assert "300 alerts" in paging.sent("/message", "300 alerts")["message"]


def test_users_text_stays_text(paging):
    odd = "<!channel> <@U1> <http://a|b> &lt; *b* `c` <img src=x> {{ . }} %s $1\n[critical] d"
    alerts = [alert_of(stream, summary=f"{odd} rose.", site=odd) for stream in (odd, f"{odd}2")]
    paging.post(alerts)
    event, alert, message = paging.told("2 alerts")
    shown = odd.replace("\n", " ")
    links = [f"{alert['generatorURL']}|Open" for alert in alerts]
    assert slack_markup(message["text"]) == slack_markup(message["fallback"]) == links
    assert html.unescape(message["title"]).endswith(shown)
    assert not re.search("[<>\n]", message["title"])
    first, _ = message["text"].splitlines()
    assert html.unescape(first).startswith(f"[major] {shown}: {shown} rose. <")
    assert message["mrkdwn_in"] == ["pretext"]
    assert "pretext" not in message
    assert "link_names" not in paging.sent("/slack")
    assert not re.search("<[a-z]", alert["message"] + alert["description"])
    assert len(alert["description"].splitlines()) == 4
    assert "\n" not in event["payload"]["summary"]


@pytest.mark.parametrize("letter", ["&", "𝕏"])
def test_the_longest_names_keep_within_the_limits(paging, letter):
    summary = f"{letter * 512} rose."
    alerts = [alert_of(f"{letter * 509}{number:03}", summary=summary) for number in range(40)]
    paging.post(alerts)
    paging.told("40 alerts")
    paging.resolve(alerts[:20])
    event, alert, message = paging.told("20 alerts")
    assert event["client_url"] == message["title_link"] == alerts[20]["generatorURL"]
    assert f"{letter}020: " in alert["message"]
    assert all(link.startswith(PAGE) for link in slack_markup(message["text"]))


def test_after_a_crash_alertmanager_still_sends_the_resolve(tmp_path, cleanup):
    paging, alerts = Paging(tmp_path, cleanup), [alert_of("north/pump")]
    saved = tmp_path / "data/nflog"
    with paging.alertmanager():
        paging.post(alerts)
        event, _, _ = paging.told("north/pump")
        eventually(lambda: saved.exists() and b"pagerduty" in saved.read_bytes(), "a snapshot")
    with paging.alertmanager():
        paging.resolve(alerts)
        assert paging.sent("/pagerduty", '"resolve"')["dedup_key"] == event["dedup_key"]


@pytest.mark.long
def test_the_link_in_a_workers_page_opens_its_stream(paging, cleanup, tmp_path):
    (port,) = free_ports(1)
    demo = [*OKAFF, "demo", "--port", str(port), "--duration", "300"]
    demo += ["--alertmanager-url", paging.url]
    cleanup.enter_context(running(demo, tmp_path / "demo.log", f"http://127.0.0.1:{port}/livez"))
    event = paging.sent("/pagerduty", "SensorChanged")
    link = event["links"][0]["href"]
    assert get(link).raise_for_status().headers["content-type"].startswith("text/html")
    # The page reads the fragment, and asks the API for that stream.
    page, _, place = link.partition("#")
    (stream,) = parse_qs(place)["stream"]
    assert get(f"{page}history?{place}").raise_for_status().json()["id"] == stream
    alarms = get(f"{page}alarms?stream={quote(stream)}").json()["alarms"]
    # A worker may put a remark between the two, as when the episode has already ended.
    _, named, said = event["payload"]["summary"].partition(f" {stream}: ")
    assert named
    assert any(said.endswith(alarm["summary"]) for alarm in alarms), said


@pytest.mark.long
def test_prometheus_tells_slack_that_the_pagers_key_is_missing(tmp_path, cleanup):
    paging = Paging(tmp_path, cleanup, everywhere=False)
    (tmp_path / "pagerduty").unlink()
    cleanup.enter_context(paging.alertmanager())
    text = (DEPLOY / "prometheus/prometheus.yml").read_text()
    config = yaml.safe_load(text.replace("alertmanager:9093", paging.address))
    config["global"]["evaluation_interval"] = "1s"
    config["scrape_configs"][0]["static_configs"] = []  # there are no workers
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    rules = (DEPLOY / "prometheus/alerts.yml").read_text()
    (tmp_path / "alerts.yml").write_text(re.sub(r"for: \d+m", "for: 1s", rules))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    changed = {
        "config.file": tmp_path / "prometheus.yml",
        "storage.tsdb.path": tmp_path / "series",
        "web.external-url": f"http://{address}",
    }
    command = [tool("prometheus"), *shipped_flags("prometheus", **changed)]
    command += [f"--web.listen-address={address}", "--rules.alert.resend-delay=1s"]
    cleanup.enter_context(running(command, tmp_path / "log", f"http://{address}/-/ready"))

    alert = paging.sent("/v2/alerts", "OkaffNoWorkerReady")
    assert alert["message"].startswith("[critical] OkaffNoWorkerReady: No worker is ready")
    assert "docs/operations.md#okaffnoworkerready" in alert["description"]
    (message,) = paging.sent("/slack", "OkaffNotificationsFailing")["attachments"]
    assert (
        "[warning] OkaffNotificationsFailing: Alertmanager cannot notify pagerduty"
        in message["text"]
    )
    assert message["title_link"].startswith(f"http://{address}/graph?g0.expr=")
    # Debian builds Prometheus without its pages, so the link's query is put to its API.
    (query,) = parse_qs(urlsplit(message["title_link"]).query)["g0.expr"]
    (found,) = get(f"http://{address}/api/v1/query?query={quote(query)}").json()["data"]["result"]
    assert found["metric"]["integration"] == "pagerduty"
