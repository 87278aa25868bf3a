"""Keep each Alertmanager up to date, on a thread of its own so that none waits for another."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf
from threading import Event, Thread

from okaff_service.metrics import Metrics
from okaff_service.outputs.alertmanager.client import (
    Alertmanager,
    CallFailed,
    base_urls,
    tls_context,
)
from okaff_service.outputs.alertmanager.incidents import naming_delay_s
from okaff_service.outputs.alertmanager.resend import PostableAlert, ResendSchedule
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.alertmanager.worker_alerts import Listing, WorkerAlerts
from okaff_service.records import PartitionId

logger = logging.getLogger(__name__)

EVALUATION_INTERVAL_S = 1.0
"""The shortest pause between evaluations, and so about how long a new alert waits."""
_CPU_FRACTION = 0.1
"""Alerts may take this fraction of the interpreter from detection. Many make the pauses longer."""
_LONGEST_PAUSE_S = 10.0
"""However many alerts there are, a new one waits no longer than this."""
ALERTS_PER_REQUEST = 256
"""This keeps a request under the 1 MB that proxies allow by default."""


class Notifier:
    """Sends the worker's alerts to one Alertmanager."""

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
        self._schedule = ResendSchedule(
            settings.alertmanager_resend_s,
            settings.alertmanager_hold_s,
            settings.alertmanager_settle_s(),
        )
        self._listed_partitions: set[PartitionId] = set()
        self._repeated_at_s = -inf
        self._failures: dict[str, str] = {}
        self._unsent = metrics.unsent_alerts.labels(alertmanager.url)
        self._calls = {
            (call, outcome): metrics.alertmanager_calls.labels(alertmanager.url, call, outcome)
            for call in ("list", "send")
            for outcome in ("ok", "failed")
        }

    async def deliver(self) -> None:
        """Send whatever is due.

        It lists the Alertmanager's alerts first, since only that shows whether the Alertmanager has
        restarted, and what other workers have sent.
        """
        reconciled = self._alerts.reconcile()
        since_repeat_s = self._now_s() - self._repeated_at_s
        repeat = not 0 <= since_repeat_s < self._settings.alertmanager_resend_s
        if (
            reconciled.needs_listing
            or set(reconciled.alerts) != self._listed_partitions
            or (repeat and reconciled.alerts)
            or self._schedule.due(reconciled.alerts, self._now_s())
        ):
            if reconciled.needs_listing:
                await asyncio.sleep(
                    naming_delay_s(self._now_s(), self._settings.alertmanager_group_wait_s)
                )
            await self._send(await self._list_and_find_due(repeat))
        else:
            self._unsent.set(0)

    async def _list_and_find_due(self, repeat: bool) -> list[PostableAlert]:
        asked_at_s, found = self._now_s(), None
        try:
            found = await self._alertmanager.open_alerts(self._group)
        except CallFailed as failure:
            self._record("list", str(failure))
        else:
            self._record("list", None)
        listed = None if found is None else {postable.alert.labels: postable for postable in found}
        reconciled = self._alerts.reconcile(Listing(self._alertmanager.url, asked_at_s, listed))
        self._listed_partitions = set(reconciled.alerts)
        if repeat:
            self._repeated_at_s = asked_at_s
        if listed is None:
            return self._schedule.due(reconciled.alerts, self._now_s())
        self._schedule.adopt(listed)
        due = self._schedule.due(reconciled.alerts, self._now_s(), repeat)
        self._alerts.resolving(postable.alert for postable in due if postable.resolves)
        return due + reconciled.for_others

    async def _send(self, due: list[PostableAlert]) -> None:
        for start in range(0, len(due), ALERTS_PER_REQUEST):
            self._unsent.set(len(due) - start)
            postables = due[start : start + ALERTS_PER_REQUEST]
            try:
                await self._alertmanager.send(postables)
            except CallFailed as failure:
                self._record("send", str(failure))
                self._schedule.failed(postables)
                return
            self._record("send", None)
            self._schedule.sent(postables)
        self._unsent.set(0)
        self._alerts.forget(self._schedule.settled())

    def _record(self, call: str, why: str | None) -> None:
        """`why` is None for a success. Every call is counted, but only a change is logged."""
        self._calls[call, "failed" if why else "ok"].inc()
        url, before = self._alertmanager.url, self._failures.pop(call, None)
        if why:
            self._failures[call] = why
        if why and why != before:
            logger.warning("cannot %s alerts: the Alertmanager at %s %s", call, url, why)
        elif before and not why:
            logger.info("can %s alerts again, with the Alertmanager at %s", call, url)


@contextmanager
def sending_alerts(
    settings: AlertingSettings, group: str, alerts: WorkerAlerts, metrics: Metrics
) -> Iterator[None]:
    """Leaving resolves no alert, since the partitions' next owners take them over."""
    urls = base_urls(settings)
    if not urls:
        yield
        return
    logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log every call
    tls, stop = tls_context(settings), Event()
    for url in urls:
        alertmanager = Alertmanager(url, settings, tls, time.time)
        notifier = Notifier(alertmanager, settings, group, alerts, metrics, time.time)
        cpu_fraction = _CPU_FRACTION / len(urls)
        Thread(target=_run, args=(notifier, cpu_fraction, stop), name="alerts", daemon=True).start()
    try:
        yield
    finally:
        stop.set()


def _run(notifier: Notifier, cpu_fraction: float, stop: Event) -> None:
    pause_s = EVALUATION_INTERVAL_S
    with asyncio.Runner() as runner:
        while not stop.wait(pause_s):
            began_s = time.thread_time()
            try:
                runner.run(notifier.deliver())
            except Exception:
                if not stop.is_set():
                    logger.exception("alerts were not sent, and will be tried again")
            pause_s = min(
                max(EVALUATION_INTERVAL_S, (time.thread_time() - began_s) / cpu_fraction),
                _LONGEST_PAUSE_S,
            )
