"""An alarm as one row of a table, on its most changed channel."""

from okaff_service.events import AlarmEvent

ALARM_COLUMNS = (
    *("stream", "detected_at", "changed_at", "index", "change_index", "channel", "kind"),
    *("level_before", "level_after", "spread_before", "spread_after", "summary", "line", "id"),
    *("phase", "episode", "occurrence", "severity", "size", "ended_by"),
)


def alarm_row(alarm: AlarmEvent) -> list[object]:
    change = alarm.channels[0]
    return [
        *(alarm.stream, alarm.detected_at, alarm.changed_at),
        *(alarm.index, alarm.change_index, change.name, change.kind),
        *(change.before.level, change.after.level, change.before.spread, change.after.spread),
        *(alarm.summary, alarm.source.offset, alarm.id),
        *(alarm.phase, alarm.episode, alarm.occurrence, alarm.severity, change.size),
        alarm.ended_by,
    ]
