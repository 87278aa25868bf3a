"""Give each new alert the label `incident`, by which the routes group. No I/O.

A pager takes all the notifications of one Alertmanager group for one incident, and pages only for
the first. So a new alert joins an incident only if it plainly has the same cause, or if that
incident is still within its `group_wait` and has notified nobody.

An incident is named after the slot of time in which it began. Workers thus agree on the name with
no message between them, and the name shows when its group can first have notified. A slot is a
third of `group_wait`. An incident takes any alert with the same `GroupLabels` in its own slot and
the next, which leaves the last third for delays and unequal clocks.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

from okaff_service.outputs.alertmanager.alert import ActiveAlert

ALERTS_OF_ONE_CAUSE = 10
"""So many alerts that have one signature and begin together are taken to have one cause."""
MAX_SEPARATE_GROUPS = 3
"""When more groups than this have new alerts at once, it is a storm, and they share one page."""
_STORM = "storm-"
"""The routes put all the alerts of an incident with this prefix into one group."""
_SLOT_NAME = "%Y%m%dT%H%M%SZ"
_SLOTS_PER_GROUP_WAIT = 3
_SLOT_END_FRACTION = 0.2
"""No incident is named in this last fraction of a slot.

That gives a worker time to send its alerts before another looks for them in the next slot.
"""


class GroupLabels(NamedTuple):
    """The labels by which the shipped routes group alerts, apart from `incident`."""

    alertname: str
    site: str | None
    gateway: str | None

    @classmethod
    def of(cls, labels: Mapping[str, str]) -> "GroupLabels":
        name = labels.get("alertname", "")
        return cls(
            name, labels.get("site"), labels.get("gateway") if name == "SensorSilent" else None
        )


class _Signature(NamedTuple):
    """What alerts must have in common to be put down to one cause."""

    group: GroupLabels
    type: str
    severity: str

    @classmethod
    def of(cls, alert: ActiveAlert) -> "_Signature":
        return cls(GroupLabels.of(alert.label), alert.condition.type, alert.label["severity"])


class _Onsets:
    """The onsets of one incident's alerts, sorted so that overlaps are quick to count."""

    def __init__(self, onsets: Sequence[tuple[int, int]]) -> None:
        self._firsts = sorted(first for first, _ in onsets)
        self._lasts = sorted(last for _, last in onsets)

    def overlapping(self, onset: tuple[int, int]) -> int:
        return bisect_right(self._firsts, onset[1]) - bisect_left(self._lasts, onset[0])


def naming_delay_s(now_s: float, group_wait_s: int) -> float:
    """How long to wait before incidents may be named. It is 0 except at the end of a slot."""
    slot_s = group_wait_s // _SLOTS_PER_GROUP_WAIT
    left_s = slot_s - now_s % slot_s
    return left_s if left_s < _SLOT_END_FRACTION * slot_s else 0.0


def with_incidents(
    new_alerts: Sequence[ActiveAlert],
    firing: Iterable[ActiveAlert],
    now_s: float,
    group_wait_s: int,
    heard_since: Callable[[GroupLabels, float], bool],
) -> list[ActiveAlert]:
    """`firing` holds all workers' alerts. `heard_since` says if any stream of a group has sent."""
    slot_s = group_wait_s // _SLOTS_PER_GROUP_WAIT
    this_slot, last_slot = (_slot_name(now_s - now_s % slot_s - back_s) for back_s in (0, slot_s))
    waiting_names = (last_slot, _STORM + last_slot, this_slot, _STORM + this_slot)
    # By group, the incidents that are too young to have notified anyone.
    waiting: dict[GroupLabels, set[str]] = defaultdict(set)
    members: dict[_Signature, dict[str, list[tuple[int, int]]]] = defaultdict(dict)
    for alert in firing:
        signature, incident = _Signature.of(alert), alert.label.get("incident")
        if incident in waiting_names:
            waiting[signature.group].add(incident)
        if incident and alert.onset:
            members[signature].setdefault(incident, []).append(alert.onset)
    onsets = {key: {name: _Onsets(own) for name, own in by.items()} for key, by in members.items()}

    @cache
    def is_all_silent(group: GroupLabels, incident: str) -> bool:
        began_s = _began_s(incident)
        return began_s is not None and not heard_since(group, began_s + 2 * slot_s)

    @cache
    def with_same_cause(signature: _Signature, onset: tuple[int, int]) -> str | None:
        """An incident whose alerts began at that time, if they are many or their group is dead."""
        alike = onsets.get(signature, {})
        counts = {name: own.overlapping(onset) for name, own in alike.items()}
        names = sorted(filter(counts.get, counts), key=lambda name: (-counts[name], name))
        if sum(counts.values()) >= ALERTS_OF_ONE_CAUSE:
            return names[0]
        if signature.type == "silent stream":
            return next((name for name in names if is_all_silent(signature.group, name)), None)
        return None

    chosen = []
    for alert in new_alerts:
        signature = _Signature.of(alert)
        group, same = signature.group, alert.onset and with_same_cause(signature, alert.onset)
        chosen.append((alert, group, same or min(waiting.get(group, ()), default=None)))

    groups = {*waiting, *(group for _, group, incident in chosen if not incident)}

    @cache
    def new_incident(alertname: str) -> str:
        alike = [group for group in groups if group.alertname == alertname]
        if any(_STORM + last_slot in waiting.get(group, ()) for group in alike):
            return _STORM + last_slot
        return _STORM + this_slot if len(alike) > MAX_SEPARATE_GROUPS else this_slot

    return [
        _with_incident(alert, incident or new_incident(group.alertname))
        for alert, group, incident in chosen
    ]


def _with_incident(alert: ActiveAlert, incident: str) -> ActiveAlert:
    return replace(alert, labels=tuple(sorted([*alert.labels, ("incident", incident)])))


def _slot_name(slot_start_s: float) -> str:
    return datetime.fromtimestamp(round(slot_start_s), UTC).strftime(_SLOT_NAME)


def _began_s(incident: str) -> float | None:
    """None for a name that no worker gave."""
    try:
        began = datetime.strptime(incident.removeprefix(_STORM), _SLOT_NAME).replace(tzinfo=UTC)
    except ValueError:
        return None
    return began.timestamp()
