"""Keep each Alertmanager up to date, on a thread of its own so that none waits for another.

Alertmanager keeps alerts only in memory. If an alert arrives already resolved, receivers hear of it
only if the notification log shows that its group has fired, and a crash can lose that log's latest
entries. So an alert that Alertmanager has missed or forgotten is first sent as firing, and resolved
later.
"""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from threading import Event, Thread

from okaff_service.metrics import Metrics
from okaff_service.outputs.alertmanager.alert import ActiveAlert, Labels
from okaff_service.outputs.alertmanager.client import (
    Alertmanager,
    PostableAlert,
    base_urls,
    tls_context,
)
from okaff_service.outputs.alertmanager.incidents import naming_delay_s
from okaff_service.outputs.alertmanager.worker_alerts import Listing, WorkerAlerts
from okaff_service.outputs.http_call import CallFailed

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

    def __init__(self, alertmanager: Alertmanager, alerts: WorkerAlerts, metrics: Metrics) -> None:
        self._alertmanager = alertmanager
        self._alerts = alerts
        self._settings, self._now_s = alerts.settings, alerts.now_s
        # What the Alertmanager has firing, by its last listing and the posts since.
        self._held: dict[Labels, PostableAlert] = {}
        # When it first took the resolution of each alert that has ended.
        self._resolved_at_s: dict[Labels, float] = {}
        # The alerts that have yet to be sent in this round of repeats.
        self._to_repeat: set[Labels] = set()
        self._repeated_at_s = -inf
        self._takeovers = 0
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
        settings, has_new = self._settings, self._alerts.update()
        takeovers, since_repeat_s = self._alerts.takeovers, self._now_s() - self._repeated_at_s
        is_repeat = takeovers != self._takeovers or not (
            0 <= since_repeat_s < settings.alertmanager_resend_s
        )
        if not (has_new or is_repeat or self._due(self._alerts.current())):
            self._unsent.set(0)
            return
        if has_new:
            await asyncio.sleep(naming_delay_s(self._now_s(), settings.alertmanager_group_wait_s))
        asked_at_s = self._now_s()
        listed = await self._list()
        for_others = self._alerts.update_with(self._alertmanager.url, listed, asked_at_s)
        alerts = self._alerts.current()
        if is_repeat:
            self._to_repeat = {alert.labels for alert in alerts}
            self._repeated_at_s, self._takeovers = asked_at_s, takeovers
        due = self._due(alerts)
        if listed is not None:
            self._alerts.resolving(postable.alert for postable in due if postable.resolves)
        await self._send(due + for_others)

    async def _list(self) -> Listing | None:
        try:
            found = await self._alertmanager.open_alerts(self._alerts.group)
        except CallFailed as failure:
            self._record("list", str(failure))
            return None
        self._record("list", None)
        self._held = {postable.alert.labels: postable for postable in found}
        return dict(self._held)

    def _due(self, alerts: list[ActiveAlert]) -> list[PostableAlert]:
        """What to post now, with firing alerts first. It forgets what it knew of any other alert.

        An alert that Alertmanager lacks starts now, however old its condition. Alertmanager skips
        `group_wait` for an alert that started long ago, and might then resolve an incident whose
        other alerts their workers have yet to resend.
        """
        now_s, settle_s = self._now_s(), self._settings.alertmanager_settle_s()
        expires_s = now_s + self._settings.alertmanager_hold_s
        held_before, resolved_before = self._held, self._resolved_at_s
        self._held, self._resolved_at_s = {}, {}
        new_alerts, repeats, resolutions = [], [], []
        for alert in alerts:
            labels, min_firing_s = alert.labels, alert.min_firing_s
            if alert.ended and labels in resolved_before:
                self._resolved_at_s[labels] = resolved_before[labels]
                # The resolution is repeated, since Alertmanager may restart before it has notified.
                if labels in self._to_repeat:
                    resolutions.append(PostableAlert(alert, now_s, now_s, resolves=True))
                continue
            if held := held_before.get(labels):
                self._held[labels] = held
            starts_s = min(held.starts_s, now_s) if held else now_s
            if min_firing_s is not None and now_s - starts_s >= min(min_firing_s, settle_s):
                resolutions.append(PostableAlert(alert, starts_s, now_s, resolves=True))
            elif held is None:
                new_alerts.append(PostableAlert(alert, starts_s, expires_s))
            elif alert != held.alert or labels in self._to_repeat:
                repeats.append(PostableAlert(alert, starts_s, expires_s))
        return new_alerts + repeats + resolutions

    async def _send(self, due: list[PostableAlert]) -> None:
        settled, settle_s = [], self._settings.alertmanager_settle_s()
        for start in range(0, len(due), ALERTS_PER_REQUEST):
            self._unsent.set(len(due) - start)
            postables = due[start : start + ALERTS_PER_REQUEST]
            # If the call fails, Alertmanager may be restarting, and will then hold none of these.
            for postable in postables:
                self._held.pop(postable.alert.labels, None)
            try:
                await self._alertmanager.send(postables)
            except CallFailed as failure:
                self._record("send", str(failure))
                break
            self._record("send", None)
            for postable in postables:
                labels, at_s = postable.alert.labels, postable.ends_s
                self._to_repeat.discard(labels)
                if not postable.resolves:
                    self._held[labels] = postable
                elif at_s - self._resolved_at_s.setdefault(labels, at_s) >= settle_s:
                    settled.append(postable.alert)  # it has had time to pass the resolution on
        else:
            self._unsent.set(0)
        self._alerts.forget(settled)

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
def sending_alerts(alerts: WorkerAlerts, metrics: Metrics) -> Iterator[None]:
    """Leaving resolves no alert, since the partitions' next owners take them over."""
    settings, stop = alerts.settings, Event()
    urls = base_urls(settings)
    for url in urls:
        alertmanager = Alertmanager(url, settings, tls_context(settings), alerts.now_s)
        arguments = Notifier(alertmanager, alerts, metrics), _CPU_FRACTION / len(urls), stop
        Thread(target=_run, args=arguments, name="alerts", daemon=True).start()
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
