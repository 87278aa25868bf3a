"""What is said to an Alertmanager, and what happens when it does not listen."""

import asyncio
import json
import logging
import time
from base64 import b64encode
from contextlib import ExitStack
from threading import Event

import pytest

from okaff_service.alerting.client import Alertmanager, base_urls, tls_context
from okaff_service.alerting.labels import IdLabels
from okaff_service.alerting.ledger import Alert, Ledger, Notice, Standing
from okaff_service.alerting.sender import Courier, sending_alerts
from okaff_service.alerting.settings import AlertingSettings
from okaff_service.errors import UsageError
from okaff_service.metrics import Metrics
from okaff_service.records import PartitionId
from okaff_service.settings import load_settings
from tests.support.alertmanager import real_alertmanager, serving
from tests.support.tls import Certificates
from tests.support.waiting import eventually

HOME = PartitionId("readings", 0)
GROUP = 'the "plant"'
SECRET = "s3cret-" * 5


def alert(stream="pump", kind="level_up"):
    labels = {"alertname": "SensorChanged", "stream": stream, "kind": kind}
    labels |= {"consumer_group": GROUP, "topic": HOME.topic, "partition": "0"}
    return Alert(HOME, tuple(sorted(labels.items())), {"summary": "It rose."}, "http://127.0.0.1/")


def standing(*alerts, heard_until_s=float("inf")):
    return {HOME: Standing({a.labels: a for a in alerts}, heard_until_s)}


def told(ledger, standings, now_s):
    due = ledger.due(standings, now_s)
    ledger.sending(due)
    ledger.sent(due)
    return [(dict(n.alert.labels)["stream"], "resolved" if n.resolves else "open") for n in due]


class Sender:
    """A worker's courier, which delivers when the test says."""

    def __init__(self, url, now_s=time.time, **given):
        settings = AlertingSettings(alertmanager_url=url, **given)
        self.url, self.metrics, self._standings = url, Metrics(), {}
        client = Alertmanager(url, settings, tls_context(settings), now_s)
        self._courier = Courier(
            client, settings, GROUP, lambda: self._standings, self.metrics, now_s
        )

    def deliver(self, *alerts):
        self._standings = standing(*alerts)
        asyncio.run(self._courier.deliver())
        return self

    def sends(self, outcome):
        labels = {"alertmanager": self.url, "call": "send", "outcome": outcome}
        return self.metrics.registry.get_sample_value("okaff_alertmanager_calls_total", labels)

    def unsent(self):
        name = "okaff_alertmanager_unsent_alerts"
        return self.metrics.registry.get_sample_value(name, {"alertmanager": self.url})


def test_an_alert_is_repeated_while_open_and_resolved_once():
    ledger, both = Ledger(resend_s=30, hold_s=300), standing(alert("a"), alert("b"))
    assert told(ledger, both, 0) == [("a", "open"), ("b", "open")]
    assert told(ledger, both, 29) == []
    assert told(ledger, standing(alert("a")), 30) == [("b", "resolved"), ("a", "open")]
    assert told(ledger, standing(alert("a")), 31) == []


def test_a_partition_that_has_gone_resolves_nothing():
    ledger = Ledger(resend_s=30, hold_s=300)
    told(ledger, standing(alert()), 0)
    assert told(ledger, {}, 100) == []


def test_an_alert_whose_answer_was_lost_is_still_resolved():
    ledger = Ledger(resend_s=30, hold_s=300)
    ledger.sending(ledger.due(standing(alert()), 0))
    assert told(ledger, standing(), 1) == [("pump", "resolved")]


def test_a_new_owner_that_lags_does_not_end_a_silence_that_it_has_yet_to_see():
    ledger = Ledger(resend_s=30, hold_s=300)
    ledger.adopt([Notice(alert(kind="silent"), starts_s=100, ends_s=400)], [HOME])
    assert told(ledger, standing(heard_until_s=99), 110) == [("pump", "open")]
    assert told(ledger, standing(heard_until_s=111), 112) == [("pump", "resolved")]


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
def test_a_refusal_is_counted_and_logged_once_with_no_secret(given, header, caplog):
    caplog.set_level(logging.DEBUG)
    seen, status = set(), 401

    def answer(request, _):
        seen.add(request.headers["authorization"])
        return status, {}, b"[]" if status == 200 else request.headers["authorization"].encode()

    with serving(answer) as url:
        sender = Sender(url, **given).deliver(alert()).deliver(alert())
        assert (sender.sends("failed"), sender.unsent()) == (2, 1)
        status = 200
        sender.deliver(alert())
    assert (sender.sends("ok"), sender.unsent(), seen) == (1, 0, {header})
    assert (
        caplog.text.count("cannot send alerts") == caplog.text.count("can send alerts again") == 1
    )
    assert header.split()[1] not in caplog.text


def test_one_that_hangs_holds_up_neither_another_nor_the_workers_stop():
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
        with sending_alerts(settings, GROUP, lambda: standing(alert()), Metrics()):
            eventually(lambda: posts, "the alert", timeout_s=30)
    assert posts[0]["labels"] == dict(alert().labels)


def test_a_slow_one_times_out(caplog):
    release = Event()
    with serving(lambda *_: (200, {}, b"%d" % release.wait(60))) as url:
        sender = Sender(url, alertmanager_timeout_s=0.05).deliver(alert())
        release.set()
    assert (sender.sends("failed"), "did not answer within 0.05 s" in caplog.text) == (1, True)


def test_the_next_owner_resolves_what_ended_meanwhile_even_with_a_wrong_clock(tmp_path):
    odd = alert('温度 "a\\b"\n')
    with real_alertmanager(tmp_path) as manager:
        Sender(manager.url).deliver(odd, alert("ended"))
        (before,) = manager.alerts(**dict(odd.labels))
        assert len(manager.alerts()) == 2
        Sender(manager.url, now_s=lambda: time.time() + 7_200).deliver(odd)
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
            return Sender(manager.url, **given).deliver(alert()).sends("ok")

        assert taken(files.authority, files.client)
        assert not taken(files.authority, None)
        assert not taken(files.other_authority, files.client)
    assert "has a certificate that is not trusted" in caplog.text
    with pytest.raises(UsageError, match="cannot use alertmanager_ca_file"):
        tls_context(AlertingSettings(alertmanager_ca_file=tmp_path / "missing.pem"))
