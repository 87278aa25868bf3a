"""Turn the detector's alarms and the decoder's refusals into events."""

from dataclasses import dataclass

import okaff_core
from okaff_core import Alarm
from okaff_service.channel_roles import Role, shown
from okaff_service.events import (
    AlarmEvent,
    ChannelChange,
    Excerpt,
    FiredTest,
    RejectEvent,
    event_id,
    source_of,
)
from okaff_service.ingest import Rejected
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts.episodes import is_of_calendar
from okaff_service.pipeline.alerts.summary import Context, summarise, summarise_undated
from okaff_service.pipeline.ambiguity.resolver import StateNames
from okaff_service.records import Origin, Record

# These keep any event under Kafka's default limit of 1 MB.
MAX_CHANNELS_SHOWN = 20
MAX_KEY_BYTES = 4_096
MAX_VALUE_BYTES = 65_536


@dataclass(frozen=True)
class Publication:
    """An alarm as it is to be published."""

    alarm: Alarm
    episode: str | None = None  # the id of the alarm that opened it, unless this one does
    tested: bool = True  # whether its first channel is the one that the test's figures are of
    patterned: bool = False  # whether that channel's normal is a cycle


def named(
    change: okaff_core.ChannelChange, names: tuple[str, ...], roles: tuple[Role, ...] = ()
) -> ChannelChange:
    role, before, after = roles[change.index] if roles else "level", change.before, change.after
    fields = {
        "name": names[change.index],
        "kind": change.kind,
        "before": {"level": shown(role, before.level), "spread": before.spread},
        "after": {"level": shown(role, after.level), "spread": after.spread},
        "size": change.size,
        "watched_as": role,
    }
    return ChannelChange.model_validate(fields)


def alarm_event(
    publication: Publication,
    names: tuple[str, ...],
    origin: Origin,
    offset: int,
    place: int,
    roles: tuple[Role, ...] = (),
    state_names: StateNames | None = None,
) -> AlarmEvent:
    alarm = publication.alarm
    dated = alarm.time is not None and alarm.change_time is not None
    changed_at, detected_at = to_datetime(alarm.change_time or 0), to_datetime(alarm.time or 0)
    channels = [named(change, names, roles) for change in alarm.channels[:MAX_CHANNELS_SHOWN]]
    test = alarm.test if publication.tested or is_of_calendar(alarm.test) else None
    states = (state_names or {}).get(channels[0].name, ())
    context = Context(alarm.phase, test, publication.patterned, states)
    own_id = event_id(origin, offset, place, alarm.key)
    return AlarmEvent(
        id=own_id,
        stream=alarm.key,
        phase=alarm.phase,
        episode=publication.episode or own_id,
        occurrence=alarm.occurrence,
        severity=alarm.severity,
        index=alarm.index,
        change_index=alarm.change_index,
        detected_at=detected_at,
        changed_at=changed_at,
        dated=dated,
        statistic=alarm.statistic,
        forgetting_factor=alarm.forgetting_factor,
        test=FiredTest(name=alarm.test.name, value=alarm.test.value, limit=alarm.test.limit),
        channels=channels,
        summary=summarise(channels[0], changed_at, detected_at, context)
        if dated
        else summarise_undated(channels[0], alarm.change_index, context),
        source=source_of(origin, offset),
    )


def reject_event(rejected: Rejected, record: Record, origin: Origin) -> RejectEvent:
    offset, _, key, value = record
    return RejectEvent(
        id=event_id(origin, offset),
        cause=rejected.cause,
        detail=rejected.detail,
        key=None if key is None else Excerpt.of(key, MAX_KEY_BYTES),
        value=None if value is None else Excerpt.of(value, MAX_VALUE_BYTES),
        source=source_of(origin, offset),
    )
