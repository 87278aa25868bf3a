"""Which of the detector's alarms are published, when, and as what part of their episodes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import copysign

import numpy as np

from okaff_core import Alarm, Bank, Withheld
from okaff_core.arrays import Flags, Floats
from okaff_service.events import AlarmEvent, source_of
from okaff_service.pipeline.alerts.episodes import Alert, Opening, Pending, Why, is_patterned
from okaff_service.pipeline.alerts.events import AlarmSource
from okaff_service.pipeline.alerts.recheck import alarm_if_grown
from okaff_service.pipeline.alerts.withheld import WithheldFinding
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.profiles import Profile
from okaff_service.pipeline.streams.backfill import Backfill
from okaff_service.setting_types import Filter

_SPREADS_AWAY = 3
"""A reading still looks away from normal if it is so many spreads off, or half the change."""


class Publisher:
    """Takes the results of one call of a bank. The state is left as it is until `keep`."""

    def __init__(self, source: AlarmSource, profile: Profile, backfill: Backfill) -> None:
        self.events: dict[int, AlarmEvent] = {}  # by row
        self.withheld: list[WithheldFinding] = []
        self._source, self._profile, self._backfill = source, profile, backfill
        self._rows, self._channels = source.rows, source.state.streams.channels
        self._alerts = source.state.alerts
        self._changed: dict[str, Alert | None] = {}
        # The row of each alarm that became pending in this call. Only a later reading releases it.
        self._pending_rows: dict[str, int] = {}

    def run(
        self, bank: Bank, alarms: list[Alarm], withheld: list[Withheld], rechecks: Sequence[int]
    ) -> None:
        """Each of `rechecks` is the row of its stream's latest reading."""
        for finding in withheld:
            self._withhold(finding, finding.reason)
        for alarm in alarms:
            self._release(alarm.key, alarm.row)
            self._take(alarm)
        for row in rechecks:
            self._recheck(bank, self._rows.streams[row], row)
        for stream in sorted(
            self._alerts.pending_among(self._rows.streams) | {*self._pending_rows}
        ):
            self._release(stream, len(self._rows))

    def keep(self) -> None:
        for stream, alert in self._changed.items():
            self._alerts.put(stream, alert)
        for withheld in self.withheld:
            if isinstance(withheld.finding, Alarm):  # The bank counts its own.
                self._alerts.count_suppressed(withheld.finding.key, withheld.why)

    def _take(self, alarm: Alarm) -> None:
        alert = self._alert_for(alarm)
        is_open = alarm.phase != "recovered" and self._profile.has_episodes
        self._changed[alarm.key] = alert if is_open else None
        if alarm.phase == "recovered":
            self._take_end(alarm, alert)
        else:
            self._take_departure(alarm, alert)

    def _recheck(self, bank: Bank, stream: str, row: int) -> None:
        """An unpublished episode may have ended or grown, with no alarm to say so."""
        self._release(stream, row)
        alert = self._alert_of(stream)
        if alert is None or alert["opening"]:
            return
        state, names = bank.state(stream), self._channels[stream]
        if state.episode is None or state.episode.index != alert["index"]:
            self._changed[stream] = None
        elif not alert["pending"] and (
            alarm := alarm_if_grown(bank, stream, state, names, alert, self._profile, row)
        ):
            self._take(alarm)

    def _take_departure(self, alarm: Alarm, alert: Alert) -> None:
        profile, opening, names = self._profile, alert["opening"], self._channels[alarm.key]
        filters = [profile.filter_of(c, names[c.index]) for c in alarm.channels]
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
        episode = opening["id"] if opening else None
        event = self._source.event(alarm, episode, tested=filters[0] is None)
        due_ms, began_ms = None, alert["change_time"]
        if profile.has_episodes and profile.min_duration_s and began_ms is not None:
            due_ms = began_ms + profile.min_duration_s * 1e3
        is_early = due_ms is not None and alarm.time is not None and alarm.time < due_ms
        if opening or not (is_history or is_early):
            self._publish(event, alarm.row, alert)
            return
        alert["held_by"] = is_history or "min_duration_s"
        edges = _edges_of(alarm, names, alert)
        alert["pending"] = Pending(event=event.model_dump_json(), due_ms=due_ms, edges=edges)
        self._pending_rows[alarm.key] = alarm.row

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
            self.events[alarm.row] = self._source.event(recovery, episode, patterned=patterned)

    def _hold_back(self, alarm: Alarm, alert: Alert, why: Filter) -> None:
        alert["held_by"] = alert["held_by"] or why
        self._withhold(alarm, why)

    def _withhold(self, finding: Alarm | Withheld, why: Why) -> None:
        position, offset = self._rows.position(finding.row), self._source.offset(finding.row)
        roles = self._source.state.transforms.roles(finding.key) if finding.channels else ()
        names = self._channels[finding.key]
        self.withheld.append(WithheldFinding(position, offset, why, finding, names, roles))

    def _publish(self, event: AlarmEvent, row: int, alert: Alert) -> None:
        self.events[row], alert["pending"] = event, None
        if alert["opening"] is None:
            time_ms = event.detected_at.timestamp() * 1e3 if event.dated else None
            alert["opening"] = Opening(id=event.id, kind=event.channels[0].kind, time_ms=time_ms)

    def _release(self, stream: str, before_row: int) -> None:
        """Publish the stream's pending opening at the first reading that allows it, if any does."""
        if not (known := self._alert_of(stream)) or not (pending := known["pending"]):
            return
        rows, own = self._rows, np.array(self._rows_of[stream])
        own = own[(own > self._pending_rows.get(stream, -1)) & (own < before_row)]
        own = own[~self._backfill.among(rows.records[own], rows.times_ms[own])]
        releasing = _release_it(
            pending, self._channels[stream], rows.times_ms[own], rows.values[own]
        )
        for row in own[releasing][:1].tolist():
            event = AlarmEvent.model_validate_json(pending["event"])
            alert = self._changed[stream] = known.copy()
            source = source_of(self._source.origin, self._source.offset(row))
            self._publish(event.model_copy(update={"source": source}), row, alert)

    @cached_property
    def _rows_of(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, stream in enumerate(self._rows.streams):
            rows[stream].append(row)
        return rows

    def _alert_of(self, stream: str) -> Alert | None:
        return self._changed.get(stream, self._alerts.of(stream))

    def _alert_for(self, alarm: Alarm) -> Alert:
        """The alert of the alarm's episode, as a copy that may be changed."""
        index = alarm.index if alarm.episode_index is None else alarm.episode_index
        known = self._alert_of(alarm.key)
        if known is not None and known["index"] == index:
            alert = known.copy()
        else:
            alert = Alert(
                index=index,
                opening=None,
                pending=None,
                held_by=None,
                change_index=alarm.change_index,
                change_time=alarm.change_time,
                patterned=[],
            )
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


def _release_it(pending: Pending, names: Names, times_ms: Floats, values: Floats) -> Flags:
    """Whether each reading comes late enough, and still looks away from normal."""
    away = np.full(len(times_ms), not pending["edges"])
    for name, level, side in pending["edges"]:
        if name in names:
            away |= (values[:, names.index(name)] - float(level)) * float(side) > 0
    if pending["due_ms"] is not None:
        away &= ~(times_ms < pending["due_ms"])
    return away
