"""What is said to an Alertmanager, and what happens when it does not listen."""

import asyncio
import json
import logging
import time
from base64 import b64encode
from concurrent.futures import Future
from contextlib import ExitStack, nullcontext
from threading import Event
from unittest.mock import ANY, MagicMock

import pytest

from okaff_service.errors import UsageError
from okaff_service.metrics import Metrics
from okaff_service.outputs.alertmanager import store
from okaff_service.outputs.alertmanager.client import Alertmanager, base_urls, tls_context
from okaff_service.outputs.alertmanager.labels import IdLabels
from okaff_service.outputs.alertmanager.notifier import Notifier, sending_alerts
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.alertmanager.store import AlertStore
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.pipeline.view import ListedEpisode, StreamsView, Watermark
from okaff_service.records import PartitionId
from okaff_service.runtime.checkpoints.inspection import find_files
from okaff_service.runtime.checkpoints.leftovers import topic_folders
from okaff_service.runtime.checkpoints.transfers import Transfers
from okaff_service.settings import load_settings
from tests.support.alertmanager import real_alertmanager, serving
from tests.support.paging import MemoryAlertmanager
from tests.support.tls import Certificates
from tests.support.waiting import eventually

HOME = PartitionId("readings", 0)
GROUP = 'the "plant"'
SECRET = "s3cret-" * 5


def alert(stream="pump", kind="level_up"):
    return ListedEpisode(stream, kind, "major", "It rose.", id=None, since_ms=None)


class Shown:
    """A worker, and its one partition, whose state shows whatever the test says."""

    shown_id = HOME
    id, live, idle_s, watermark_s = HOME, True, 0, float("inf")
    topic_id, lineage_root, previous_owner = "", "", None
    committed_offset, news_from_offset, gap_from_offset = 0, 0, None

    def __init__(self, *alerts):
        self.alerts, self._transfers = alerts, Transfers()

    def transfers(self):
        return self._transfers

    def views(self):
        return {HOME: self}

    def since_last_step_s(self):
        return self.idle_s

    def watermark(self):
        return Watermark(self.watermark_s * 1e3)

    def episodes(self):
        return list(self.alerts)

    def take_alarms(self):
        return []

    def streams(self):
        return nullcontext(MagicMock(StreamsView, former_id=lambda _: None))


def alerts_of(shown, folder, settings, now_s=time.time):
    store = AlertStore(folder, GROUP)
    return WorkerAlerts(
        shown, store, lambda _: Future(), settings, GROUP, "http://127.0.0.1", now_s
    )


class Sender:
    """A worker's notifier, which delivers when the test says."""

    def __init__(self, url, folder, now_s=time.time, client=None, **given):
        settings = AlertingSettings(
            alertmanager_url=url, **{"alertmanager_group_wait_s": 3} | given
        )
        self.url, self.metrics, self.shown = url, Metrics(), Shown()
        client = client or Alertmanager(url, settings, tls_context(settings), now_s)
        alerts = alerts_of(self.shown, folder, settings, now_s)
        self._notifier = Notifier(client, alerts, self.metrics)

    def deliver(self, *alerts):
        self.shown.alerts = alerts
        asyncio.run(self._notifier.deliver())
        return self

    def sends(self, outcome):
        labels = {"alertmanager": self.url, "call": "send", "outcome": outcome}
        return self.metrics.registry.get_sample_value("okaff_alertmanager_calls_total", labels)

    def unsent(self):
        name = "okaff_alertmanager_unsent_alerts"
        return self.metrics.registry.get_sample_value(name, {"alertmanager": self.url})


@pytest.fixture
def told(tmp_path):
    """Delivers at a given time to an Alertmanager in memory, and gives what that was sent."""

    def told(now_s, *alerts):
        told.now_s, before = now_s, len(told.manager.posted)
        told.sender.deliver(*alerts)
        return [(a["labels"]["stream"], a["status"]) for a in told.manager.posted[before:]]

    def restart(folder=tmp_path):
        told.sender = Sender(told.manager.url, folder, lambda: told.now_s, told.manager)

    told.manager, told.restart = MemoryAlertmanager(lambda: told.now_s), restart
    restart()
    return told


def test_an_alert_is_repeated_while_open_and_its_end_for_a_while(told):
    a, b = alert("a"), alert("b")
    assert told(0, a, b) == [("a", "firing"), ("b", "firing")]
    assert told(29, a, b) == []
    assert told(30, a) == [("a", "firing"), ("b", "resolved")]
    assert told(31, a) == []
    for now_s in (60, 90, 120):
        assert told(now_s, a) == [("a", "firing"), ("b", "resolved")]
    assert told(150, a) == [("a", "firing")]


def test_a_partition_that_has_moved_resolves_nothing(told):
    told(0, alert())
    told.sender.shown.live = False
    assert told(100) == []


def test_a_stalled_worker_sends_nothing_since_its_partitions_may_have_moved(told):
    told(0, alert("a"), alert("b"))
    told.sender.shown.idle_s = 60
    assert told(100, alert("a"), alert("c")) == []
    told.sender.shown.idle_s = 0
    assert told(130, alert("a")) == [("a", "firing"), ("b", "resolved")]
    assert len(told.manager.incidents()) == 1


def test_an_alert_whose_answers_are_lost_is_resolved_and_does_not_fire_again(told):
    told.manager.answers_posts = False
    assert told(0, alert()) == [("pump", "firing")]
    assert told(100) == told(101) == [("pump", "resolved")]
    told.restart()
    assert told(102) == [("pump", "resolved")]


def test_a_new_owner_that_lags_does_not_end_a_silence_that_it_has_yet_to_see(told, tmp_path):
    told(100, alert(kind="silent"))
    told.restart(tmp_path / "another volume")
    told.sender.shown.watermark_s = 99
    assert told(110) == [("pump", "firing")]
    told.sender.shown.watermark_s = 111
    assert told(112) == [("pump", "resolved")]


def test_a_state_that_skipped_the_start_of_a_fault_does_not_resolve_it(told):
    for offset, alerts in {10: [alert("seen")], 30: [alert("seen"), alert("skipped")]}.items():
        told.sender.shown.committed_offset = offset
        told(offset, *alerts)
    told.restart()
    told.sender.shown.committed_offset, told.sender.shown.gap_from_offset = 40, 20
    assert told(100) == [("skipped", "firing"), ("seen", "resolved")]
    assert "can no longer tell" in told.manager.summaries()["skipped"]


def test_a_damaged_file_costs_only_what_alertmanager_has_forgotten(told, tmp_path, caplog):
    told(0, alert("a"), alert("b"))
    (file,) = tmp_path.rglob("*.json")
    file.write_bytes(file.read_bytes()[:100])
    told.restart()
    assert told(100, alert("a")) == [("a", "firing"), ("b", "resolved")]
    assert (len(told.manager.incidents()), "is damaged" in caplog.text) == (1, True)
    assert (find_files(tmp_path), topic_folders(tmp_path, GROUP)) == ([], [])


@pytest.mark.parametrize("trouble", ["cannot write", "hangs"])
def test_alerts_go_on_without_the_disk(told, tmp_path, trouble, monkeypatch, caplog):
    release = Event()
    if trouble == "hangs":
        monkeypatch.setattr(store, "_DISK_WITHIN_S", 0.5)
        monkeypatch.setattr(store.os, "fsync", lambda _: release.wait(60))
    else:
        (tmp_path / "file").touch()
        told.restart(tmp_path / "file")
    assert told(0, alert()) == [("pump", "firing")]
    assert told(10) == [("pump", "resolved")]
    release.set()
    assert caplog.text.count("cannot write the alerts") == 1


@pytest.mark.parametrize(
    ("stream", "labels"),
    [
        ("north/gw-7/pump/3", {"site": "north", "gateway": "gw-7"}),
        ('Zürich/"a\n/x', {"site": "Zürich", "gateway": '"a\n'}),
        ("/gw/x", {"gateway": "gw"}),
        ("L12-press", {"line": "12"}),
        ("pump", {}),
    ],
)
def test_the_first_form_that_fits_an_id_gives_its_labels(stream, labels):
    assert IdLabels(["{site}/{gateway}/*", r"^L(?P<line>\d+)-"]).of(stream) == labels


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"id_labels": "{stream}/*"}, "has the label stream already"),
        ({"id_labels": "{incident}/*"}, "has the label incident already"),
        ({"id_labels": "*/*"}, "names no label"),
        ({"id_labels": "{a}{b}"}, "needs some text"),
        ({"alertmanager_url": f"http://me:{SECRET}@127.0.0.1"}, "a password in alertmanager_auth"),
        ({"alertmanager_auth": SECRET}, "USER:PASSWORD"),
        ({"alertmanager_auth": f"me:{SECRET}", "alertmanager_token": SECRET}, "not both"),
        ({"alertmanager_hold_s": 60}, "three times"),
    ],
)
def test_a_bad_setting_is_explained_without_its_secret(given, words):
    with pytest.raises(UsageError, match=words) as refusal:
        load_settings(given)
    assert SECRET not in str(refusal.value)


def test_an_address_counts_once_however_it_is_written():
    given = "http://127.0.0.1:1/, http://127.0.0.1:1/api/v2/alerts,https://127.0.0.1:2/am"
    urls = base_urls(AlertingSettings(alertmanager_url=given))
    assert urls == ["http://127.0.0.1:1", "https://127.0.0.1:2/am"]


@pytest.mark.parametrize(
    ("given", "header"),
    [
        ({"alertmanager_token": SECRET}, f"Bearer {SECRET}"),
        (
            {"alertmanager_auth": f"me:{SECRET}"},
            f"Basic {b64encode(f'me:{SECRET}'.encode()).decode()}",
        ),
    ],
    ids=["bearer", "basic"],
)
def test_a_refusal_is_counted_and_logged_once_with_no_secret(given, header, caplog, tmp_path):
    caplog.set_level(logging.DEBUG)
    seen, status = set(), 401

    def answer(request, _):
        seen.add(request.headers["authorization"])
        return status, {}, b"[]" if status == 200 else request.headers["authorization"].encode()

    with serving(answer) as url:
        sender = Sender(url, tmp_path, **given).deliver(alert()).deliver(alert())
        assert (sender.sends("failed"), sender.unsent()) == (2, 1)
        status = 200
        sender.deliver(alert())
    assert (sender.sends("ok"), sender.unsent(), seen) == (1, 0, {header})
    assert (
        caplog.text.count("cannot send alerts") == caplog.text.count("can send alerts again") == 1
    )
    assert header.split()[1] not in caplog.text


def test_one_that_hangs_holds_up_neither_another_nor_the_workers_stop(tmp_path):
    posts, release = [], Event()

    def hang(*_):
        release.wait(60)
        return 200, {}, b"[]"

    def take(_, body):
        posts.extend(json.loads(body or "[]"))
        return 200, {}, b"[]"

    with ExitStack() as cleanup:
        urls = [cleanup.enter_context(serving(answer)) for answer in (hang, take)]
        cleanup.callback(release.set)
        settings = AlertingSettings(alertmanager_url=",".join(urls), alertmanager_timeout_s=600)
        with sending_alerts(alerts_of(Shown(alert()), tmp_path, settings), Metrics()):
            eventually(lambda: posts, "the alert", timeout_s=30)
    labels = {
        "alertname": "SensorChanged",
        "stream": "pump",
        "kind": "level_up",
        "severity": "major",
    }
    labels |= {"consumer_group": GROUP, "topic": HOME.topic, "partition": "0", "incident": ANY}
    assert posts[0]["labels"] == labels


def test_a_slow_one_times_out(caplog, tmp_path):
    release = Event()
    with serving(lambda *_: (200, {}, b"%d" % release.wait(60))) as url:
        sender = Sender(url, tmp_path, alertmanager_timeout_s=0.05).deliver(alert())
        release.set()
    assert (sender.sends("failed"), "did not answer within 0.05 s" in caplog.text) == (1, True)


def test_the_next_owner_resolves_what_ended_meanwhile_even_with_a_wrong_clock(tmp_path):
    odd = alert('温度 "a\\b"\n')
    with real_alertmanager(tmp_path) as manager:
        Sender(manager.url, tmp_path / "one").deliver(odd, alert("ended"))
        (before,) = manager.alerts(stream=odd.stream, consumer_group=GROUP)
        assert len(manager.alerts()) == 2
        Sender(manager.url, tmp_path / "two", now_s=lambda: time.time() + 7_200).deliver(odd)
        (after,) = eventually(lambda: len(found := manager.alerts()) == 1 and found, "the end")
    assert (after["labels"], after["annotations"]) == (before["labels"], {"summary": "It rose."})


def test_tls_checks_the_server_and_shows_the_clients_certificate(tmp_path, caplog):
    files = Certificates(tmp_path)
    server = dict.fromkeys(("cert_file", "key_file"), str(tmp_path / "broker.pem"))
    server["client_ca_file"] = str(files.authority)
    server["client_auth_type"] = "RequireAndVerifyClientCert"
    with real_alertmanager(tmp_path, web={"tls_server_config": server}) as manager:

        def taken(authority, identity):
            given = {"alertmanager_ca_file": authority, "alertmanager_cert_file": identity}
            return Sender(manager.url, tmp_path, **given).deliver(alert()).sends("ok")

        assert taken(files.authority, files.client)
        assert not taken(files.authority, None)
        assert not taken(files.other_authority, files.client)
    assert "has a certificate that is not trusted" in caplog.text
    with pytest.raises(UsageError, match="cannot use alertmanager_ca_file"):
        tls_context(AlertingSettings(alertmanager_ca_file=tmp_path / "missing.pem"))
