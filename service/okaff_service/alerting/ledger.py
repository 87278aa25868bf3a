"""What one Alertmanager is believed to hold, and so what it must be told next. No I/O.

Alertmanager keeps alerts only in memory. Of one that arrives already resolved, it tells a receiver
only if its notification log shows that the group has fired, and a crash can lose that log's latest
entries. So an alert that it has missed or forgotten is first sent as firing, and resolved later.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import inf

from okaff_service.alerting.lifecycle import Alert, Labels
from okaff_service.records import PartitionId


@dataclass(frozen=True)
class Notice:
    """An alert as it is sent. Alertmanager takes it as resolved once `ends_s` has passed."""

    alert: Alert
    starts_s: float
    ends_s: float
    sent_s: float = -inf

    @property
    def resolves(self) -> bool:
        return self.ends_s <= self.sent_s


class Ledger:
    def __init__(self, resend_s: float, hold_s: float, settle_s: float) -> None:
        self._resend_s = resend_s
        self._hold_s = hold_s
        self._settle_s = settle_s
        self._firing: dict[Labels, Notice] = {}
        # The first resolution that it took of each alert, and the time of the latest.
        self._resolved: dict[Labels, tuple[Notice, float]] = {}

    def adopt(self, listed: Mapping[Labels, Notice]) -> None:
        """Take Alertmanager's word for what it holds, whoever sent it."""
        self._firing = {
            labels: replace(notice, sent_s=own.sent_s)
            if (own := self._firing.get(labels))
            else notice
            for labels, notice in listed.items()
        }

    def due(
        self, alerts: Mapping[PartitionId, Iterable[Alert]], now_s: float, repeat: bool = False
    ) -> list[Notice]:
        """`repeat` asks for all, however lately they were sent. What fires comes first.

        An alert that Alertmanager lacks starts now, however old its fault. It does not wait to
        group one that started long ago, and might then resolve an incident that other workers have
        yet to repeat.
        """

        def is_stale(sent_s: float) -> bool:
            return repeat or not 0 <= now_s - sent_s < self._resend_s

        held_before, resolved_before = self._firing, self._resolved
        self._firing, self._resolved = {}, {}
        news, ends, repeats = [], [], []
        for alert in (alert for own in alerts.values() for alert in own):
            if alert.ended and (resolved := resolved_before.get(alert.labels)):
                # It may restart before it has passed the resolution on.
                self._resolved[alert.labels] = resolved
                if is_stale(resolved[1]):
                    ends.append(Notice(alert, now_s, now_s, now_s))
                continue
            if held := held_before.get(alert.labels):
                self._firing[alert.labels] = held
            starts_s = min(held.starts_s, now_s) if held else now_s
            if alert.owed_s is not None and now_s - starts_s >= min(alert.owed_s, self._settle_s):
                ends.append(Notice(alert, starts_s, now_s, now_s))
            elif held is None:
                news.append(Notice(alert, starts_s, now_s + self._hold_s, now_s))
            elif alert != held.alert or is_stale(held.sent_s):
                repeats.append(Notice(alert, starts_s, now_s + self._hold_s, now_s))
        return news + repeats + ends

    def sent(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            labels = notice.alert.labels
            if notice.resolves:
                self._firing.pop(labels, None)
                first, _ = self._resolved.get(labels, (notice, 0))
                self._resolved[labels] = first, notice.sent_s
            else:
                self._firing[labels] = notice

    def failed(self, notices: Iterable[Notice]) -> None:
        """Alertmanager may be restarting, and will then hold none of these."""
        for notice in notices:
            self._firing.pop(notice.alert.labels, None)

    def settled(self) -> list[Alert]:
        """Those whose resolution it has had time to pass on, and that need no more repeats."""
        resolved = self._resolved.values()
        return [
            first.alert for first, last_s in resolved if last_s - first.sent_s >= self._settle_s
        ]
