"""What one Alertmanager is believed to hold, and so what it must be told next. No I/O.

An alert is resolved only by the worker that has its partition live, and only when that partition's
committed state says so. One whose partition has gone is left alone, for the next owner to repeat
or resolve. So a crash or a rebalance is not heard by anyone.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from math import inf

from okaff_service.records import PartitionId

# An alert's identity, sorted by name. No value is empty: Alertmanager would drop that label.
Labels = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Alert:
    partition: PartitionId
    labels: Labels
    annotations: Mapping[str, str]
    link: str

    @property
    def is_silence(self) -> bool:
        return ("kind", "silent") in self.labels


@dataclass(frozen=True)
class Standing:
    """What is open on one live partition."""

    alerts: Mapping[Labels, Alert]
    # The time up to which it has read its log, and so can tell who has been silent.
    heard_until_s: float
    # Silences that an outage of the broker might explain: too doubtful to raise, but not over.
    doubted: Collection[Labels] = ()

    def may_be_open(self, held: "Notice") -> bool:
        """Whether a silence that this worker does not show may yet go on."""
        unread = self.heard_until_s < held.starts_s
        return held.alert.is_silence and (unread or held.alert.labels in self.doubted)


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
    def __init__(self, resend_s: float, hold_s: float) -> None:
        self._resend_s = resend_s
        self._hold_s = hold_s
        self._held: dict[Labels, Notice] = {}

    def adopt(self, found: Iterable[Notice], partitions: Iterable[PartitionId]) -> None:
        """Take Alertmanager's word for what it holds of these partitions, whoever sent it."""
        asked = set(partitions)
        self._held = {k: n for k, n in self._held.items() if n.alert.partition not in asked}
        self._held |= {n.alert.labels: n for n in found if n.alert.partition in asked}

    def due(self, standings: Mapping[PartitionId, Standing], now_s: float) -> list[Notice]:
        """News comes first, so that a worse alert arrives before the one it replaces is resolved.

        A new alert starts now, however old its episode: Alertmanager does not wait to group an
        alert that started long ago.
        """
        self._held = {k: notice for k, notice in self._held.items() if notice.ends_s > now_s}
        ends_s = now_s + self._hold_s
        news = [
            Notice(alert, now_s, ends_s, now_s)
            for standing in standings.values()
            for labels, alert in standing.alerts.items()
            if labels not in self._held
        ]
        ended, repeats = [], []
        for labels, held in self._held.items():
            if (standing := standings.get(held.alert.partition)) is None:
                continue
            alert = standing.alerts.get(labels)
            if alert is None and standing.may_be_open(held):
                alert = held.alert
            starts_s = min(held.starts_s, now_s)
            if alert is None:
                ended.append(Notice(held.alert, starts_s, now_s, now_s))
            elif alert != held.alert or not 0 <= now_s - held.sent_s < self._resend_s:
                repeats.append(Notice(alert, starts_s, ends_s, now_s))
        return news + ended + repeats

    def sending(self, notices: Iterable[Notice]) -> None:
        """They may arrive though no answer does: each is held, and due again until `sent`."""
        for notice in notices:
            if not notice.resolves:
                unsure = Notice(notice.alert, notice.starts_s, notice.ends_s)
                self._held[notice.alert.labels] = unsure

    def sent(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            if notice.resolves:
                self._held.pop(notice.alert.labels, None)
            else:
                self._held[notice.alert.labels] = notice
