"""Tell each Alertmanager what is open, on a thread of its own. None waits for another."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from threading import Event, Thread

from okaff_service.alerting.client import Alertmanager, CallFailed, base_urls, tls_context
from okaff_service.alerting.incidents import wait_to_name_s
from okaff_service.alerting.ledger import Ledger, Notice
from okaff_service.alerting.settings import AlertingSettings
from okaff_service.alerting.worker_alerts import Listing, WorkerAlerts
from okaff_service.metrics import Metrics
from okaff_service.records import PartitionId

logger = logging.getLogger(__name__)

LOOK_EVERY_S = 1.0
# Of the interpreter's time, which detection shares: many alerts make for longer pauses.
_SHARE_OF_TIME = 0.1
_LONGEST_PAUSE_S = 10.0
# A request then stays under the 1 MB that proxies allow by default.
ALERTS_A_REQUEST = 256


class Courier:
    """Brings one Alertmanager into line with the worker's alerts."""

    def __init__(
        self,
        alertmanager: Alertmanager,
        settings: AlertingSettings,
        group: str,
        alerts: WorkerAlerts,
        metrics: Metrics,
        now_s: Callable[[], float],
    ) -> None:
        self._alertmanager = alertmanager
        self._settings = settings
        self._group = group
        self._alerts = alerts
        self._now_s = now_s
        self._ledger = Ledger(
            settings.alertmanager_resend_s,
            settings.alertmanager_hold_s,
            settings.alertmanager_settle_s(),
        )
        self._asked_about: set[PartitionId] = set()
        self._repeated_at_s = -inf
        self._troubles: dict[str, str] = {}
        self._unsent = metrics.unsent_alerts.labels(alertmanager.url)
        self._calls = {
            (call, outcome): metrics.alertmanager_calls.labels(alertmanager.url, call, outcome)
            for call in ("list", "send")
            for outcome in ("ok", "failed")
        }

    async def deliver(self) -> None:
        """Before it sends anything it asks, for only Alertmanager knows whether it has restarted,
        and what other workers have sent."""
        current = self._alerts.review()
        since_repeat_s = self._now_s() - self._repeated_at_s
        repeat = not 0 <= since_repeat_s < self._settings.alertmanager_resend_s
        if (
            current.has_news
            or set(current.alerts) != self._asked_about
            or (repeat and current.alerts)
            or self._ledger.due(current.alerts, self._now_s())
        ):
            if current.has_news:
                await asyncio.sleep(
                    wait_to_name_s(self._now_s(), self._settings.alertmanager_group_wait_s)
                )
            await self._send(await self._ask_what_is_due(repeat))
        else:
            self._unsent.set(0)

    async def _ask_what_is_due(self, repeat: bool) -> list[Notice]:
        asked_at_s, found = self._now_s(), None
        try:
            found = await self._alertmanager.open_alerts(self._group)
        except CallFailed as failure:
            self._note("list", str(failure))
        else:
            self._note("list", None)
        listed = None if found is None else {notice.alert.labels: notice for notice in found}
        current = self._alerts.review(Listing(self._alertmanager.url, asked_at_s, listed))
        self._asked_about = set(current.alerts)
        if repeat:
            self._repeated_at_s = asked_at_s
        if listed is None:
            return self._ledger.due(current.alerts, self._now_s())
        self._ledger.adopt(listed)
        due = self._ledger.due(current.alerts, self._now_s(), repeat)
        self._alerts.resolving(notice.alert for notice in due if notice.resolves)
        return due + current.for_others

    async def _send(self, due: list[Notice]) -> None:
        for start in range(0, len(due), ALERTS_A_REQUEST):
            self._unsent.set(len(due) - start)
            notices = due[start : start + ALERTS_A_REQUEST]
            try:
                await self._alertmanager.send(notices)
            except CallFailed as failure:
                self._note("send", str(failure))
                self._ledger.failed(notices)
                return
            self._note("send", None)
            self._ledger.sent(notices)
        self._unsent.set(0)
        self._alerts.forget(self._ledger.settled())

    def _note(self, call: str, trouble: str | None) -> None:
        """Every call is counted, but only a change is logged."""
        self._calls[call, "failed" if trouble else "ok"].inc()
        url, before = self._alertmanager.url, self._troubles.pop(call, None)
        if trouble:
            self._troubles[call] = trouble
        if trouble and trouble != before:
            logger.warning("cannot %s alerts: the Alertmanager at %s %s", call, url, trouble)
        elif before and not trouble:
            logger.info("can %s alerts again, with the Alertmanager at %s", call, url)


@contextmanager
def sending_alerts(
    settings: AlertingSettings, group: str, alerts: WorkerAlerts, metrics: Metrics
) -> Iterator[None]:
    """Leaving resolves nothing: the partitions' next owners go on from here."""
    urls = base_urls(settings)
    if not urls:
        yield
        return
    logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log every call
    tls, stop = tls_context(settings), Event()
    for url in urls:
        alertmanager = Alertmanager(url, settings, tls, time.time)
        courier = Courier(alertmanager, settings, group, alerts, metrics, time.time)
        share = _SHARE_OF_TIME / len(urls)
        Thread(target=_run, args=(courier, share, stop), name="alerts", daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _run(courier: Courier, share: float, stop: Event) -> None:
    pause_s = LOOK_EVERY_S
    with asyncio.Runner() as runner:
        while not stop.wait(pause_s):
            began_s = time.thread_time()
            try:
                runner.run(courier.deliver())
            except Exception:
                if not stop.is_set():
                    logger.exception("alerts were not sent, and will be tried again")
            pause_s = min(
                max(LOOK_EVERY_S, (time.thread_time() - began_s) / share), _LONGEST_PAUSE_S
            )
