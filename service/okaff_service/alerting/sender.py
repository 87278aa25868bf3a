"""Tell each Alertmanager what is open, on a thread of its own. None waits for another."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from math import inf
from threading import Event, Thread

from okaff_service.alerting.client import Alertmanager, CallFailed, base_urls, tls_context
from okaff_service.alerting.ledger import Ledger, Standing
from okaff_service.alerting.settings import AlertingSettings
from okaff_service.metrics import Metrics
from okaff_service.records import PartitionId

logger = logging.getLogger(__name__)

LOOK_EVERY_S = 1.0
# Of the interpreter's time, which detection shares: many alerts make for longer pauses.
_SHARE_OF_TIME = 0.1
_LONGEST_PAUSE_S = 10.0
# A request then stays under the 1 MB that proxies allow by default.
ALERTS_A_REQUEST = 256

Look = Callable[[], Mapping[PartitionId, Standing]]


class Courier:
    """Brings one Alertmanager into line with what `look` shows."""

    def __init__(
        self,
        alertmanager: Alertmanager,
        settings: AlertingSettings,
        group: str,
        look: Look,
        metrics: Metrics,
        now_s: Callable[[], float],
    ) -> None:
        self._alertmanager = alertmanager
        self._group = group
        self._look = look
        self._now_s = now_s
        self._resend_s = settings.alertmanager_resend_s
        self._ledger = Ledger(settings.alertmanager_resend_s, settings.alertmanager_hold_s)
        self._asked_about: set[PartitionId] = set()
        self._asked_at_s = -inf
        self._troubles: dict[str, str] = {}
        self._unsent = metrics.unsent_alerts.labels(alertmanager.url)
        self._calls = {
            (call, outcome): metrics.alertmanager_calls.labels(alertmanager.url, call, outcome)
            for call in ("list", "send")
            for outcome in ("ok", "failed")
        }

    async def deliver(self) -> None:
        await self._ask_what_it_holds()
        due = self._ledger.due(self._look(), self._now_s())
        for start in range(0, len(due), ALERTS_A_REQUEST):
            self._unsent.set(len(due) - start)
            notices = due[start : start + ALERTS_A_REQUEST]
            self._ledger.sending(notices)
            try:
                await self._alertmanager.send(notices)
            except CallFailed as failure:
                self._note("send", str(failure))
                return
            self._note("send", None)
            self._ledger.sent(notices)
        self._unsent.set(0)

    async def _ask_what_it_holds(self) -> None:
        """It alone knows what an earlier owner sent, and what it lost when it restarted."""
        partitions = set(self._look())
        self._asked_about &= partitions
        recent = 0 <= self._now_s() - self._asked_at_s < self._resend_s
        if not partitions or (recent and partitions == self._asked_about):
            return
        self._asked_about, self._asked_at_s = partitions, self._now_s()
        try:
            found = await self._alertmanager.open_alerts(self._group, partitions)
        except CallFailed as failure:
            self._note("list", str(failure))
        else:
            self._note("list", None)
            self._ledger.adopt(found, partitions)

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
    settings: AlertingSettings, group: str, look: Look, metrics: Metrics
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
        courier = Courier(alertmanager, settings, group, look, metrics, time.time)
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
