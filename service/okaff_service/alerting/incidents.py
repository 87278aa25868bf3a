"""Give each new alert the label `incident`, by which the routes group. No I/O.

A pager takes all of a group's notifications for one incident, and pages only for the first. So a
new alert joins an incident only if it is plainly the same fault, or if nobody has been told yet.

An incident is named after the slot of time in which it began. Workers thus agree on the name with
no message between them, and the name shows when its group can first have notified. A slot is a
third of `group_wait`. An incident takes any alert of its *place* (the labels by which the shipped
routes group) in its own slot and the next, which leaves a third for delays and unequal clocks.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

from okaff_service.alerting.lifecycle import Alert

# So many alike faults that begin together in one place are taken to have one cause.
ALERTS_OF_ONE_CAUSE = 10
# When more places than this have new faults at once, they share a notification.
PLACES_TOLD_APART = 3
_STORM = "storm-"
_SLOT_NAME = "%Y%m%dT%H%M%SZ"
_SLOTS_A_GROUP_WAIT = 3
# No incident is named in this last share of a slot. That gives a worker time to send its alerts
# before another, in the next slot, looks for them.
_CLOSED_SHARE = 0.2


class Place(NamedTuple):
    alertname: str
    site: str | None
    gateway: str | None

    @classmethod
    def of(cls, labels: Mapping[str, str]) -> "Place":
        name = labels.get("alertname", "")
        return cls(
            name, labels.get("site"), labels.get("gateway") if name == "SensorSilent" else None
        )


class _Likeness(NamedTuple):
    """What alerts must have in common to be taken for the same fault."""

    place: Place
    sort: str
    severity: str

    @classmethod
    def of(cls, alert: Alert) -> "_Likeness":
        return cls(Place.of(alert.label), alert.fault.sort, alert.label["severity"])


class _Onsets:
    """Those of one incident's alerts."""

    def __init__(self, onsets: Sequence[tuple[int, int]]) -> None:
        self._firsts = sorted(first for first, _ in onsets)
        self._lasts = sorted(last for _, last in onsets)

    def overlapping(self, onset: tuple[int, int]) -> int:
        return bisect_right(self._firsts, onset[1]) - bisect_left(self._lasts, onset[0])


def wait_to_name_s(now_s: float, group_wait_s: int) -> float:
    slot_s = group_wait_s // _SLOTS_A_GROUP_WAIT
    left_s = slot_s - now_s % slot_s
    return left_s if left_s < _CLOSED_SHARE * slot_s else 0.0


def with_incidents(
    news: Sequence[Alert],
    firing: Iterable[Alert],
    now_s: float,
    group_wait_s: int,
    heard_since: Callable[[Place, float], bool],
) -> list[Alert]:
    """`firing` are all workers' alerts. `heard_since` says if any stream of a place has sent."""
    slot_s = group_wait_s // _SLOTS_A_GROUP_WAIT
    this_slot, last_slot = (_name(now_s - now_s % slot_s - back_s) for back_s in (0, slot_s))
    untold_names = (last_slot, _STORM + last_slot, this_slot, _STORM + this_slot)
    untold: dict[Place, set[str]] = defaultdict(set)
    members: dict[_Likeness, dict[str, list[tuple[int, int]]]] = defaultdict(dict)
    for alert in firing:
        likeness, incident = _Likeness.of(alert), alert.label.get("incident")
        if incident in untold_names:
            untold[likeness.place].add(incident)
        if incident and alert.onset:
            members[likeness].setdefault(incident, []).append(alert.onset)
    onsets = {key: {name: _Onsets(own) for name, own in by.items()} for key, by in members.items()}

    @cache
    def is_dead(place: Place, incident: str) -> bool:
        began_s = _began_s(incident)
        return began_s is not None and not heard_since(place, began_s + 2 * slot_s)

    @cache
    def same_fault(likeness: _Likeness, onset: tuple[int, int]) -> str | None:
        """It began with an incident's alerts, and they are many or their whole place is dead."""
        alike = onsets.get(likeness, {})
        counts = {name: own.overlapping(onset) for name, own in alike.items()}
        names = sorted(filter(counts.get, counts), key=lambda name: (-counts[name], name))
        if sum(counts.values()) >= ALERTS_OF_ONE_CAUSE:
            return names[0]
        if likeness.sort == "silent stream":
            return next((name for name in names if is_dead(likeness.place, name)), None)
        return None

    chosen = []
    for alert in news:
        likeness = _Likeness.of(alert)
        place, same = likeness.place, alert.onset and same_fault(likeness, alert.onset)
        chosen.append((alert, place, same or min(untold.get(place, ()), default=None)))

    places = {*untold, *(place for _, place, incident in chosen if not incident)}

    @cache
    def new_incident(alertname: str) -> str:
        alike = [place for place in places if place.alertname == alertname]
        if any(_STORM + last_slot in untold.get(place, ()) for place in alike):
            return _STORM + last_slot
        return _STORM + this_slot if len(alike) > PLACES_TOLD_APART else this_slot

    return [
        _in(alert, incident or new_incident(place.alertname)) for alert, place, incident in chosen
    ]


def _in(alert: Alert, incident: str) -> Alert:
    return replace(alert, labels=tuple(sorted([*alert.labels, ("incident", incident)])))


def _name(slot_start_s: float) -> str:
    return datetime.fromtimestamp(round(slot_start_s), UTC).strftime(_SLOT_NAME)


def _began_s(incident: str) -> float | None:
    """None for a name that no worker gave."""
    try:
        began = datetime.strptime(incident.removeprefix(_STORM), _SLOT_NAME).replace(tzinfo=UTC)
    except ValueError:
        return None
    return began.timestamp()
