"""When a partition's alerts begin and end. No I/O.

1. An alert's labels never change, for Alertmanager would take it for another alert.
2. A fault that gets worse has one more alert. All of a fault's alerts end together, when it does.
3. Only the state that raised an alert can say that its fault is over. If that state is lost, the
   alert fires until its sensor sends again (for a silence) or an operator ends it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from okaff_core.results import Severity
from okaff_service.records import PartitionId

# An alert's identity, sorted by name. No value is empty: Alertmanager would drop that label.
Labels = tuple[tuple[str, str], ...]
# It stands for the root of a state whose latest part is lost. No lineage has this id.
_SKIPPED = "skipped"
_RANKS = {severity: rank for rank, severity in enumerate(get_args(Severity))}


class Fault(NamedTuple):
    """What an alert is about, whatever its labels. A stream may have one of each sort."""

    stream: str
    sort: Literal["change", "silent stream", "silent channels"]
    episode: str = ""


@dataclass(frozen=True)
class Alert:
    """Two are equal if Alertmanager would be told the same of both."""

    partition: PartitionId
    labels: Labels
    annotations: Mapping[str, str]
    link: str
    # The first and last second since 1970 in which its fault may have begun.
    onset: tuple[int, int] | None = None
    # The state that last showed its fault. An earlier release's alerts do not say.
    topic_id: str = ""
    lineage_root: str = ""
    # That state is gone.
    lost: bool = False
    # Its sensor has been heard from since the state was lost, perhaps by another worker.
    sent_again: bool = False

    raised_s: float = field(default=0.0, compare=False)
    # A state that has not read this far has yet to come to the fault.
    raised_offset: int = field(default=0, compare=False)
    raised_channels: frozenset[str] = field(default=frozenset(), compare=False)
    # False while it is only hearsay: another worker may have resolved it already.
    confirmed: bool = field(default=False, compare=False)
    # None while its fault goes on. After that, for how long an Alertmanager must have held it
    # before it is resolved: one that missed the fault then notifies as if it had not.
    owed_s: float | None = field(default=None, compare=False)

    @cached_property
    def label(self) -> Mapping[str, str]:
        return dict(self.labels)

    @cached_property
    def fault(self) -> Fault:
        stream = self.label["stream"]
        if self.label["kind"] != "silent":
            return Fault(stream, "change", self.annotations.get("episode", ""))
        return Fault(stream, "silent channels" if self.channels else "silent stream")

    @property
    def channels(self) -> frozenset[str]:
        return frozenset(filter(None, self.annotations.get("channels", "").split(", ")))

    @property
    def ended(self) -> bool:
        return self.owed_s is not None

    def end(self, now_s: float, lasted_s: float = 0.0) -> "Alert":
        """`lasted_s` is for a fault that was read faster than it happened."""
        owed_s = max(now_s - self.raised_s, lasted_s) if self.confirmed else 0.0
        return replace(self, owed_s=owed_s)


class Recovery(NamedTuple):
    """A change that has ended. In a backlog it may open and end between two looks."""

    alert: Alert
    offset: int
    lasted_s: float  # by its records' Kafka timestamps


@dataclass(frozen=True)
class Standing:
    """What the committed state of one live partition shows."""

    # One for each open episode, with no incident yet.
    alerts: Mapping[Labels, Alert]
    # The time up to which it has read its log, and so can tell who has been silent.
    heard_until_s: float
    # Silences that an outage of the broker might explain: too doubtful to raise, but not over.
    doubted: Collection[Fault] = ()
    topic_id: str = ""
    lineage_root: str = ""
    # The offset up to which it has read, and the latest recoveries below that.
    offset: int = 0
    recoveries: Sequence[Recovery] = ()
    # These four change only when the partition is restored. `restore_id` is never the same twice.
    restore_id: str = ""
    previous_owner: str | None = None
    news_from_offset: int = 0
    gap_from_offset: int | None = None


def review(
    known: Iterable[Alert], standing: Standing, from_offset: int, now_s: float
) -> tuple[list[Alert], list[Alert]]:
    """The known alerts as they are now, and those to be raised, which still need an incident.

    An alert that has not changed is returned itself. Recoveries below `from_offset` are old news.
    """
    shown = {alert.fault: alert for alert in standing.alerts.values()}
    recovered = {r.alert.fault: r for r in standing.recoveries if r.offset >= from_offset}
    reviewed: list[Alert] = []
    by_fault: dict[Fault, list[Alert]] = defaultdict(list)
    for alert in known:
        if alert.ended:
            reviewed.append(alert)
            continue
        by_fault[alert.fault].append(alert)
        if latest := shown.get(alert.fault):
            reviewed.append(_updated(alert, latest))
        elif recovery := recovered.get(alert.fault):
            reviewed.append(alert.end(now_s, recovery.lasted_s))
        else:
            reviewed.append(_not_shown(alert, standing, shown, now_s))

    def raised(alert: Alert) -> Alert:
        onset = alert.onset
        if onset and alert.fault in by_fault:
            # What is new is the worsening, which begins now.
            onset = int(now_s), int(now_s) + onset[1] - onset[0]
        return replace(
            alert,
            onset=onset,
            raised_s=now_s,
            raised_offset=standing.offset,
            raised_channels=alert.channels,
            confirmed=True,
        )

    news = [raised(a) for fault, a in shown.items() if _is_news(a, by_fault.get(fault, ()))]
    news += [
        raised(recovery.alert).end(now_s, recovery.lasted_s)
        for fault, recovery in recovered.items()
        if _is_news(recovery.alert, by_fault.get(fault, ()))
    ]
    return reviewed, news


def over_gap(alert: Alert, gap_from_offset: int) -> Alert:
    """A state that goes on from an older checkpoint may never have seen the fault begin."""
    root = _SKIPPED if alert.raised_offset > gap_from_offset else alert.lineage_root
    # Offsets go back when a log loses its end.
    return replace(alert, lineage_root=root, raised_offset=0)


def _updated(alert: Alert, latest: Alert) -> Alert:
    said = alert.annotations, alert.link, alert.lineage_root
    is_same = said == (latest.annotations, latest.link, latest.lineage_root)
    if is_same and alert.confirmed and not alert.lost:
        return alert
    return replace(
        latest,
        labels=alert.labels,
        onset=alert.onset,
        raised_s=alert.raised_s,
        raised_offset=alert.raised_offset if alert.lineage_root == latest.lineage_root else 0,
        raised_channels=alert.raised_channels or alert.channels,
        confirmed=True,
    )


def _not_shown(alert: Alert, standing: Standing, shown: Collection[Fault], now_s: float) -> Alert:
    if alert.lineage_root not in ("", standing.lineage_root):
        if alert.sent_again:
            return alert.end(now_s)
        return (
            alert if alert.lost and alert.confirmed else replace(alert, lost=True, confirmed=True)
        )
    if standing.offset < alert.raised_offset:
        return alert
    if alert.fault.sort != "change":
        # While a whole stream is silent, its silent channels are not listed, but are not back.
        whole = Fault(alert.fault.stream, "silent stream")
        if standing.heard_until_s < alert.raised_s or whole in shown or whole in standing.doubted:
            return alert
    return alert.end(now_s)


def _is_news(latest: Alert, earlier: Sequence[Alert]) -> bool:
    if not earlier:
        return True
    if latest.fault.sort == "silent channels":
        told = (alert.raised_channels or alert.channels for alert in earlier)
        return bool(latest.channels.difference(*told))
    rank = _RANKS[latest.label["severity"]]
    return all(rank > _RANKS.get(alert.label["severity"], 0) for alert in earlier)
