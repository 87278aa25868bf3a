"""When a partition's alerts begin and end. No I/O.

1. An alert's labels never change, since Alertmanager would take it for another alert.
2. So a condition that gets worse gains one more alert. All its alerts end together, when it does.
3. Only the state that raised an alert can say that its condition is over. If that state is lost,
   the alert fires until an operator ends it or, for a silence, until its sensor sends again.
4. A stream that an upgrade renames keeps its alerts, with the former id in their labels.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, Self, get_args

from okaff_core.results import Severity
from okaff_service.records import PartitionId

Labels = tuple[tuple[str, str], ...]
"""An alert's identity, sorted by name. No value is empty, since Alertmanager would drop it."""
_SKIPPED = "skipped"
"""The `lineage_root` of an alert that was raised in records that the present state never read.

No lineage has this id, so the alert counts as one of a lost state.
"""
_RANKS = {severity: rank for rank, severity in enumerate(get_args(Severity))}


class Condition(NamedTuple):
    """What an alert is about, whatever its labels. A stream may have one of each type."""

    stream: str
    type: Literal["change", "silent stream", "silent channels"]
    episode: str = ""


@dataclass(frozen=True)
class ActiveAlert:
    """An alert, from when it is raised until every receiver has had time to hear of its end.

    Two are equal if Alertmanager would be sent the same for both.
    """

    partition: PartitionId
    labels: Labels
    annotations: Mapping[str, str]
    generator_url: str
    # The first and last second since 1970 in which its condition may have begun.
    onset: tuple[int, int] | None = None
    # These identify the state that last showed its condition. They are empty if the alert was taken
    # over from an earlier release.
    topic_id: str = ""
    lineage_root: str = ""
    # That state is lost, so nothing can tell whether the condition still holds.
    lost: bool = False
    # Its sensor has been heard from since the state was lost, perhaps by another worker.
    sent_again: bool = False

    raised_s: float = field(default=0.0, compare=False)
    # A state that has not read up to this offset has yet to see the condition begin.
    raised_offset: int = field(default=0, compare=False)
    # The channels that were silent when it was raised. A further one raises a further alert.
    raised_channels: frozenset[str] = field(default=frozenset(), compare=False)
    # False if it was taken over and this worker's state has not shown it yet. Another worker may
    # have resolved such an alert already.
    confirmed: bool = field(default=False, compare=False)
    # None while its condition holds. After that, an Alertmanager must have had it firing for so
    # many seconds before it is resolved, so that one which was down meanwhile still notifies.
    min_firing_s: float | None = field(default=None, compare=False)

    @cached_property
    def label(self) -> Mapping[str, str]:
        return dict(self.labels)

    @cached_property
    def condition(self) -> Condition:
        stream = self.label["stream"]
        if self.label["kind"] != "silent":
            return Condition(stream, "change", self.annotations.get("episode", ""))
        return Condition(stream, "silent channels" if self.channels else "silent stream")

    @property
    def channels(self) -> frozenset[str]:
        return frozenset(filter(None, self.annotations.get("channels", "").split(", ")))

    @property
    def ended(self) -> bool:
        return self.min_firing_s is not None

    def end(self, now_s: float, lasted_s: float = 0.0) -> Self:
        """`lasted_s` is how long the condition really held, even if a backlog was read faster."""
        min_firing_s = max(now_s - self.raised_s, lasted_s) if self.confirmed else 0.0
        return replace(self, min_firing_s=min_firing_s)


class RecoveredChange(NamedTuple):
    """A change that has ended. In a backlog it may open and end between two evaluations."""

    alert: ActiveAlert
    offset: int  # of the record that ended it
    lasted_s: float  # by its records' Kafka timestamps


@dataclass(frozen=True)
class Evaluation:
    """What the committed state of one live partition shows."""

    # One for each open episode, still without the label `incident`.
    alerts: Mapping[Labels, ActiveAlert]
    # The time up to which the log has been read, and so up to which silence can be judged.
    watermark_s: float
    # Silences that an outage of the broker might explain. They raise no alert, but end none either.
    unconfirmed_silences: Collection[Condition] = ()
    topic_id: str = ""
    lineage_root: str = ""
    # The offset up to which the log has been read, and the recent recoveries below it.
    offset: int = 0
    recoveries: Sequence[RecoveredChange] = ()
    # By former id, the present ids of the silent streams that an upgrade has renamed.
    renamed: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # These four change only when the partition is restored. `restore_id` is never the same twice.
    restore_id: str = ""
    previous_owner: str | None = None
    news_from_offset: int = 0
    gap_from_offset: int | None = None


def reconcile(
    known: Iterable[ActiveAlert], evaluation: Evaluation, from_offset: int, now_s: float
) -> tuple[list[ActiveAlert], list[ActiveAlert]]:
    """Compare the known alerts with an evaluation. Return them as they now are, and the new ones.

    A known alert that has not changed is returned as the same object. The new ones still need an
    incident. Recoveries below `from_offset` have been dealt with before.
    """
    active = {alert.condition: alert for alert in evaluation.alerts.values()}
    recovered = {r.alert.condition: r for r in evaluation.recoveries if r.offset >= from_offset}
    by_episode = {c.episode: c for c in (*recovered, *active) if c.episode}

    def present_conditions(alert: ActiveAlert) -> list[Condition]:
        """The alert's condition, under the ids that its stream has now."""
        own = alert.condition
        if own in active:  # a new stream may have taken the former id of another
            return [own]
        if own.type == "change":
            return [by_episode.get(own.episode, own)]
        return [own._replace(stream=s) for s in evaluation.renamed.get(own.stream, ())] + [own]

    reconciled: list[ActiveAlert] = []
    by_condition: dict[Condition, list[ActiveAlert]] = defaultdict(list)
    for alert in known:
        if alert.ended:
            reconciled.append(alert)
            continue
        conditions = present_conditions(alert)
        for condition in conditions:
            by_condition[condition].append(alert)
        if latest := next(filter(None, map(active.get, conditions)), None):
            reconciled.append(_updated(alert, latest))
        elif recovery := recovered.get(conditions[0]):
            reconciled.append(alert.end(now_s, recovery.lasted_s))
        else:
            reconciled.append(_without_condition(alert, conditions, evaluation, active, now_s))

    def raised(alert: ActiveAlert) -> ActiveAlert:
        onset = alert.onset
        if onset and alert.condition in by_condition:
            # This alert is about the worsening, so its onset is now and not the episode's.
            onset = int(now_s), int(now_s) + onset[1] - onset[0]
        return replace(
            alert,
            onset=onset,
            raised_s=now_s,
            raised_offset=evaluation.offset,
            raised_channels=alert.channels,
            confirmed=True,
        )

    new_alerts = [
        raised(a)
        for condition, a in active.items()
        if _needs_new_alert(a, by_condition.get(condition, ()))
    ]
    new_alerts += [
        raised(recovery.alert).end(now_s, recovery.lasted_s)
        for condition, recovery in recovered.items()
        if _needs_new_alert(recovery.alert, by_condition.get(condition, ()))
    ]
    return reconciled, new_alerts


def after_gap(alert: ActiveAlert, gap_from_offset: int) -> ActiveAlert:
    """Adjust an alert to a state that skipped records, in which its condition may have begun."""
    root = _SKIPPED if alert.raised_offset > gap_from_offset else alert.lineage_root
    # The offset is forgotten, since offsets go back when a log is truncated.
    return replace(alert, lineage_root=root, raised_offset=0)


def _updated(alert: ActiveAlert, latest: ActiveAlert) -> ActiveAlert:
    """The alert with the latest annotations, and its own labels."""
    content = alert.annotations, alert.generator_url, alert.lineage_root
    is_same = content == (latest.annotations, latest.generator_url, latest.lineage_root)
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


def _without_condition(
    alert: ActiveAlert,
    conditions: Iterable[Condition],
    evaluation: Evaluation,
    active: Collection[Condition],
    now_s: float,
) -> ActiveAlert:
    """End an alert whose condition is absent, unless the state cannot know that it is over."""
    if alert.lineage_root not in ("", evaluation.lineage_root):
        if alert.sent_again:
            return alert.end(now_s)
        return (
            alert if alert.lost and alert.confirmed else replace(alert, lost=True, confirmed=True)
        )
    if evaluation.offset < alert.raised_offset:
        return alert
    if alert.condition.type != "change":
        # While a whole stream is silent, its silent channels are not listed, but are not back.
        whole = (Condition(condition.stream, "silent stream") for condition in conditions)
        is_silent = any(c in active or c in evaluation.unconfirmed_silences for c in whole)
        if is_silent or evaluation.watermark_s < alert.raised_s:
            return alert
    return alert.end(now_s)


def _needs_new_alert(latest: ActiveAlert, earlier: Sequence[ActiveAlert]) -> bool:
    """Whether the condition is new, or is worse than any of its `earlier` alerts says."""
    if not earlier:
        return True
    if latest.condition.type == "silent channels":
        alerted = (alert.raised_channels or alert.channels for alert in earlier)
        return bool(latest.channels.difference(*alerted))
    rank = _RANKS[latest.label["severity"]]
    return all(rank > _RANKS.get(alert.label["severity"], 0) for alert in earlier)
