"""Which alarms are published, when, and as what part of their episodes.

A stream has one episode, which the detector and the bounds share. Whichever is first opens it, the
other may worsen it, and the last to be done ends it. No reading gets more than one event.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from math import copysign
from typing import get_args

import numpy as np

from okaff_core import Alarm, Bank, ChannelChange, Withheld
from okaff_core.arrays import Flags, Floats
from okaff_core.results import Severity
from okaff_service.events import AlarmEvent, source_of
from okaff_service.pipeline.alerts.bound_events import bound_event
from okaff_service.pipeline.alerts.bounds import (
    Breach,
    Crossing,
    allowed,
    covers,
    firing_channels,
    is_repair,
    is_told,
)
from okaff_service.pipeline.alerts.episodes import (
    NO_CHANGE,
    Alert,
    Opening,
    Pending,
    Told,
    Why,
    completed,
    farthest,
    highest,
    is_patterned,
    new_alert,
    told_of,
    unpublished,
    without_change,
)
from okaff_service.pipeline.alerts.events import MAX_CHANNELS_SHOWN, AlarmSource
from okaff_service.pipeline.alerts.feedback import Filters
from okaff_service.pipeline.alerts.recheck import alarm_if_grown
from okaff_service.pipeline.alerts.withheld import WithheldFinding
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.profiles import Profile
from okaff_service.pipeline.streams.backfill import Backfill
from okaff_service.setting_types import Filter

_SPREADS_AWAY = 3
"""A reading still looks away from normal if it is so many spreads off, or half the change."""

_FARTHER = 2.0
"""Under `max_severity`, a change is worse only at this many times the distance that was told."""


class Publisher:
    """Takes the results of one call of a bank. The state is left as it is until `keep`."""

    def __init__(self, source: AlarmSource, profile: Profile, backfill: Backfill) -> None:
        self.events: dict[int, AlarmEvent] = {}  # by row
        self.withheld: list[WithheldFinding] = []
        # Rows at which a channel is back within a bound, beyond which it had learned its normal.
        self.mislearned: list[tuple[int, str]] = []
        self._source, self._profile, self._backfill = source, profile, backfill
        self._rows, self._channels = source.rows, source.state.streams.channels
        self._alerts, self._bounds = source.state.alerts, source.state.bounds
        self._changed_breaches: dict[str, dict[str, Breach]] = {}
        self._changed: dict[str, Alert | None] = {}
        # The row of each alarm that became pending in this call. Only a later reading releases it.
        self._pending_rows: dict[str, int] = {}

    def run(
        self,
        bank: Bank,
        alarms: list[Alarm],
        withheld: list[Withheld],
        rechecks: Mapping[int, Sequence[Crossing]],
    ) -> None:
        """`rechecks` has rows of streams' latest readings, each with the bounds that it crosses."""
        for finding in withheld:
            self._withhold(finding, finding.reason)
        # A reading's broken bounds go first and its recoveries last, so none both ends and opens.
        broken = {row: [c for c in own if c.is_broken] for row, own in rechecks.items() if own}
        for alarm in alarms:
            self._release(alarm.key, alarm.row)
            self._break(bank, alarm.row, broken.pop(alarm.row, ()), alarm.episode_index)
            self._take(alarm)
        for row in rechecks:
            self._break(bank, row, broken.pop(row, ()), None)
            self._recheck(bank, self._rows.streams[row], row)
        for stream in sorted(
            self._alerts.pending_among(self._rows.streams) | {*self._pending_rows}
        ):
            self._release(stream, len(self._rows))
        for row, crossings in rechecks.items():
            for crossing in crossings:
                if not crossing.is_broken:
                    self._recover(bank, row, crossing)

    def keep(self) -> None:
        for stream, breaches in self._changed_breaches.items():
            self._bounds.put(stream, breaches)
        for stream, alert in self._changed.items():
            self._alerts.put(stream, alert)
        for withheld in self.withheld:
            if isinstance(withheld.finding, Alarm):  # The bank counts its own.
                self._alerts.count_suppressed(withheld.finding.key, withheld.why)

    def _take(self, alarm: Alarm) -> None:
        alert = self._alert_for(alarm)
        is_open = alarm.phase != "recovered" and self._profile.has_episodes
        self._changed[alarm.key] = alert if is_open else None
        if alarm.ended_by is None:
            self._take_departure(alarm, alert)
        elif alert["opening"] and (bounded := firing_channels(self._breaches(alarm.key))):
            self._changed[alarm.key] = without_change(alert, alarm.ended_by, bounded)
        else:
            self._take_end(alarm, alert)

    def _break(
        self, bank: Bank, row: int, crossings: Sequence[Crossing], index: int | None
    ) -> None:
        """No filter holds these back. `index` is of the episode of the row's own alarm, if any."""
        stream = self._rows.streams[row]
        for crossing in crossings:
            self._release(stream, row)
            event, breaches = bound_event(self._source, bank, row, crossing), self._breaches(stream)
            breach = crossing.breach(event, breaches.get(crossing.bound.key))
            others = self._breaches_of(stream, breach["channel"])
            self._changed_breaches[stream] = breaches | {crossing.bound.key: breach}
            known, episode = self._alert_of(stream), bank.state(stream).episode
            current = index, episode and episode.index
            if not known or not (known.get("bounds_only") or known["index"] in current):
                known = new_alert(NO_CHANGE, event.change_index, None)
            alert = self._changed[stream] = known.copy()
            if alert["opening"] is None:
                alert["bounds_only"], alert["occurrence"] = True, breach["occurrence"]
                alert["severity"] = event.severity
            elif not self._is_more_severe(event.severity, alert) and is_told(breach, alert, others):
                alert["severity"] = highest(alert["severity"], event.severity)
                continue
            self._publish(event, row, alert)

    def _is_more_severe(self, severity: Severity, alert: Alert) -> bool:
        """As far as `max_severity` lets that show."""
        capped, before = self._profile.capped, alert["severity"]
        return capped(highest(before, severity)) != capped(before)

    def _recover(self, bank: Bank, row: int, crossing: Crossing) -> None:
        stream = self._rows.streams[row]
        breach = self._breaches(stream).get(key := crossing.bound.key)
        if breach is None:
            return
        breaches = self._breaches(stream) | {key: breach | {"state": "over"}}
        self._changed_breaches[stream], alert = breaches, self._alert_of(stream)
        event = bound_event(self._source, bank, row, crossing, breach["was_low"])
        if alert and alert.get("bounds_only") and not firing_channels(breaches):
            ended_by = alert.get("unrecovered", "recovery")
            rest = "" if ended_by == "recovery" else ", but other channels were not seen to recover"
            ending = {"ended_by": ended_by, "summary": event.summary + rest}
            self.events[row] = self._as_part_of(alert, event.model_copy(update=ending))
            self._changed[stream] = unpublished(alert, "bounds")
        if self._has_learned(bank, breach, event):
            self.mislearned.append((row, breach["channel"]))

    def _has_learned(self, bank: Bank, breach: Breach, recovery: AlarmEvent) -> bool:
        """Whether the detector took the breach for normal, and so its repair for a fault."""
        stream = recovery.stream
        column = self._channels[stream].index(breach["channel"])
        if self._source.state.transforms.roles(stream)[column] != "level":
            return False
        episode = bank.state(stream).episode
        for change in episode.channels if episode else ():
            if change.index == column:
                return is_repair(breach, change)
        # It may yet do so, if the breach is most of what it has seen.
        low, high = allowed(breach["below"], breach["above"])
        normal = bank.expected(stream, [recovery.detected_at.timestamp() * 1e3])[0][0, column]
        return 2 * breach["change_index"] < recovery.change_index and not low <= normal <= high

    def _recheck(self, bank: Bank, stream: str, row: int) -> None:
        """An unpublished episode may have ended or grown, with no alarm to say so."""
        self._release(stream, row)
        alert = self._alert_of(stream)
        if alert is None or (alert["opening"] and not alert.get("bounds_only")):
            return
        state, names = bank.state(stream), self._channels[stream]
        if state.episode is None or state.episode.index != alert["index"]:
            self._changed[stream] = alert["opening"] and without_change(alert, "recovery", ())
        elif not alert["pending"] and (
            alarm := alarm_if_grown(bank, stream, state, names, alert, self._filters(stream), row)
        ):
            self._take(alarm)

    def _take_departure(self, alarm: Alarm, alert: Alert) -> None:
        profile, opening, names = self._profile, alert["opening"], self._channels[alarm.key]
        filters = [self._filter_of(alarm, change) for change in alarm.channels]
        if filters[0] and all(filters):
            self._hold_back(alarm, alert, filters[0])
            return
        if is_history := self._backfill.why(self._rows, alarm.row):
            self._hold_back(alarm, alert, is_history)
            if opening or not profile.has_episodes:
                return
        if any(filters) or bool(opening) != (alarm.phase == "worsened"):
            wanted = tuple(c for c, why in zip(alarm.channels, filters, strict=True) if not why)
            alarm = replace(alarm, channels=wanted, phase="worsened" if opening else "opened")
        told = [told_of(change, names[change.index]) for change in alarm.channels]
        if opening and (why := self._why_no_news(alarm, told, alert)):
            alert["severity"] = highest(alert["severity"], alarm.severity)
            if alert.get("bounds_only"):
                alert["bounds_only"], alert["pending"], alert["told"] = False, None, farthest(told)
            self._withhold(alarm, why)
            return
        alert["told"] = farthest([*alert["told"], *told])
        episode = opening["id"] if opening else None
        event = self._source.event(alarm, episode, tested=filters[0] is None)
        due_ms, began_ms = None, alert["change_time"]
        if profile.has_episodes and profile.min_duration_s and began_ms is not None:
            due_ms = began_ms + profile.min_duration_s * 1e3
        is_early = due_ms is not None and alarm.time is not None and alarm.time < due_ms
        if opening or not (is_history or is_early):
            self._publish_change(event, alarm.row, alert)
            return
        alert["held_by"] = is_history or "min_duration_s"
        edges = _edges_of(alarm, names, alert)
        alert["pending"] = Pending(event=event.model_dump_json(), due_ms=due_ms, edges=edges)
        self._pending_rows[alarm.key] = alarm.row

    def _filter_of(self, alarm: Alarm, change: ChannelChange) -> Filter | None:
        name = self._channels[alarm.key][change.index]
        for breach in self._breaches_of(alarm.key, name):
            is_level = self._source.state.transforms.roles(alarm.key)[change.index] == "level"
            is_known = breach["state"] == "muted" and covers(breach, change, alarm.change_index)
            if is_known or (is_level and is_repair(breach, change)):
                return "bounds"
        filters, is_measured = self._filters(alarm.key), alarm.test.name in get_args(Filter)
        is_noise = not is_measured and filters.may_be_noise(change, name)
        return filters.filter_of(change, name) or ("dismissed" if is_noise else None)

    def _why_no_news(self, alarm: Alarm, told: list[Told], alert: Alert) -> Filter | None:
        """Why an alarm would tell nothing worse than its published episode has."""
        if self._is_more_severe(alarm.severity, alert):
            return None
        if alert.get("bounds_only"):
            is_known = all(
                any(
                    covers(b, change, alarm.change_index)
                    for b in self._breaches_of(alarm.key, own["channel"])
                )
                for change, own in zip(alarm.channels, told, strict=True)
            )
            return "bounds" if is_known else None
        if highest(alert["severity"], alarm.severity) == alert["severity"]:
            return None
        known = {(own["channel"], own["kind"]): own["distance"] for own in alert["told"]}
        is_known = all(
            own["distance"] <= _FARTHER * known.get((own["channel"], own["kind"]), -1)
            for own in told
        )
        return "max_severity" if is_known else None

    def _take_end(self, alarm: Alarm, alert: Alert) -> None:
        wanted = alarm.channels
        if alarm.ended_by == "recovery":
            wanted = tuple(filter(self._profile.wants_recovery, wanted))
        if alert["opening"] is None:
            self._withhold(alarm, alert["held_by"] or "kinds")
        elif not wanted:
            self._withhold(alarm, "kinds")
        else:
            patterned = self._channels[alarm.key][wanted[0].index] in alert["patterned"]
            recovery, episode = replace(alarm, channels=wanted), alert["opening"]["id"]
            event = self._source.event(recovery, episode, patterned=patterned)
            self.events[alarm.row] = self._as_part_of(alert, event)

    def _hold_back(self, alarm: Alarm, alert: Alert, why: Filter) -> None:
        alert["held_by"] = alert["held_by"] or why
        self._withhold(alarm, why)

    def _withhold(self, finding: Alarm | Withheld, why: Why) -> None:
        position, offset = self._rows.position(finding.row), self._source.offset(finding.row)
        roles = self._source.state.transforms.roles(finding.key) if finding.channels else ()
        names = self._channels[finding.key]
        self.withheld.append(WithheldFinding(position, offset, why, finding, names, roles))

    def _publish_change(self, event: AlarmEvent, row: int, alert: Alert) -> None:
        alert["pending"] = None
        alert.pop("bounds_only", None)
        self._publish(event, row, alert)

    def _publish(self, event: AlarmEvent, row: int, alert: Alert) -> None:
        alert["severity"] = highest(alert["severity"], event.severity)
        if first := self.events.get(row):
            named = {change.name for change in first.channels}
            channels = first.channels + [c for c in event.channels if c.name not in named]
            event = first.model_copy(update={"channels": channels[:MAX_CHANNELS_SHOWN]})
        self.events[row] = self._as_part_of(alert, event)
        if alert["opening"] is None:
            time_ms = event.detected_at.timestamp() * 1e3 if event.dated else None
            alert["opening"] = Opening(id=event.id, kind=event.channels[0].kind, time_ms=time_ms)

    def _as_part_of(self, alert: Alert, event: AlarmEvent) -> AlarmEvent:
        """With what all the alarms of an episode share."""
        opening = alert["opening"]
        is_later = opening is not None and opening["id"] != event.id
        fields = {
            "phase": "worsened" if is_later and event.phase == "opened" else event.phase,
            "episode": opening["id"] if opening else event.id,
            "occurrence": alert.get("occurrence", event.occurrence),
            "severity": self._profile.capped(highest(alert["severity"], event.severity)),
        }
        return event.model_copy(update=fields)

    def _release(self, stream: str, before_row: int) -> None:
        """Publish the stream's pending opening at the first reading that allows it, if any does."""
        if not (known := self._alert_of(stream)) or not (pending := known["pending"]):
            return
        rows, own = self._rows, np.array(self._rows_of[stream])
        own = own[(own > self._pending_rows.get(stream, -1)) & (own < before_row)]
        own = own[~self._backfill.among(rows.records[own], rows.times_ms[own])]
        releasing = _releasing_readings(
            pending, self._channels[stream], rows.times_ms[own], rows.values[own]
        )
        for row in own[releasing][:1].tolist():
            event = AlarmEvent.model_validate_json(pending["event"])
            alert = self._changed[stream] = known.copy()
            source = source_of(self._source.origin, self._source.offset(row))
            self._publish_change(event.model_copy(update={"source": source}), row, alert)

    @cached_property
    def _rows_of(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, stream in enumerate(self._rows.streams):
            rows[stream].append(row)
        return rows

    def _alert_of(self, stream: str) -> Alert | None:
        alert = self._changed.get(stream, self._alerts.of(stream))
        return alert and completed(alert, partial(self._alerts.last_alarm, stream))

    def _filters(self, stream: str) -> Filters:
        return Filters(self._profile, self._source.state.feedback.dismissed(stream))

    def _breaches(self, stream: str) -> dict[str, Breach]:
        return self._changed_breaches.get(stream, self._bounds.breaches(stream))

    def _breaches_of(self, stream: str, channel: str) -> list[Breach]:
        """Those that are not over."""
        breaches = self._breaches(stream).values()
        return [own for own in breaches if own["channel"] == channel and own["state"] != "over"]

    def _alert_for(self, alarm: Alarm) -> Alert:
        """The alert of the alarm's episode, as a copy that may be changed."""
        index = alarm.index if alarm.episode_index is None else alarm.episode_index
        known = self._alert_of(alarm.key)
        if known is not None and known["index"] == index:
            alert = known.copy()
        else:
            alert = new_alert(index, alarm.change_index, alarm.change_time)
            if known is not None and known.get("bounds_only"):
                alert = known | alert | {"opening": known["opening"], "severity": known["severity"]}
        names = self._channels[alarm.key]
        named = (names[c.index] for c in alarm.channels if is_patterned(c, alarm.test))
        alert["patterned"] = sorted({*alert["patterned"], *named})
        return alert


def _edges_of(alarm: Alarm, names: Names, alert: Alert) -> list[list[str | float]]:
    """The detector believes a recovery late. For a plain level, one reading can show it sooner."""
    edges: list[list[str | float]] = []
    for change in alarm.channels:
        name, before = names[change.index], change.before
        if not change.kind.startswith("level") or name in alert["patterned"]:
            return []
        shift = change.after.level - before.level
        margin = min(abs(shift) / 2, _SPREADS_AWAY * before.spread)
        edges.append([name, before.level + copysign(margin, shift), copysign(1, shift)])
    return edges


def _releasing_readings(pending: Pending, names: Names, times_ms: Floats, values: Floats) -> Flags:
    """Whether each reading comes late enough, and still looks away from normal."""
    away = np.full(len(times_ms), not pending["edges"])
    for name, level, side in pending["edges"]:
        if name in names:
            away |= (values[:, names.index(name)] - float(level)) * float(side) > 0
    if pending["due_ms"] is not None:
        away &= ~(times_ms < pending["due_ms"])
    return away
