"""Turn the detector's alarms and the decoder's refusals into events."""

from collections.abc import Sequence
from dataclasses import dataclass

from okaff_core import Alarm, ChannelChange
from okaff_service.channel_roles import Role, shown
from okaff_service.events import (
    AlarmEvent,
    Behaviour,
    Excerpt,
    NamedChange,
    RejectEvent,
    event_id,
    source_of,
)
from okaff_service.ingest import Rejected
from okaff_service.ingest.times import to_datetime
from okaff_service.pipeline.alerts.summary import summarise, time_in_words
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.state import PartitionState
from okaff_service.records import Origin, Record

# These keep any event under Kafka's default limit of 1 MB.
MAX_CHANNELS_SHOWN = 20
MAX_KEY_BYTES = 4_096
MAX_VALUE_BYTES = 65_536


def named(change: ChannelChange, names: Names, roles: tuple[Role, ...]) -> NamedChange:
    role = roles[change.index]
    before, after = (
        Behaviour(level=shown(role, side.level), spread=side.spread)
        for side in (change.before, change.after)
    )
    return NamedChange(
        name=names[change.index],
        kind=change.kind,
        before=before,
        after=after,
        size=change.size,
        watched_as=role,
        expected_from=tuple(names[index] for index in change.expected_from),
    )


@dataclass(frozen=True)
class AlarmSource:
    """The rows of one call of a bank, with the records and the streams that they came from."""

    rows: Rows
    origin: Origin
    records: Sequence[Record]
    state: PartitionState

    def offset(self, row: int) -> int:
        return self.records[int(self.rows.records[row])][0]

    def event(
        self, alarm: Alarm, episode: str | None, *, tested: bool = True, patterned: bool = False
    ) -> AlarmEvent:
        """`episode` is None if it opens one. It is `tested` if the test is of its first channel."""
        stream, offset = alarm.key, self.offset(alarm.row)
        names, roles = self.state.streams.channels[stream], self.state.transforms.roles(stream)
        channels = [named(change, names, roles) for change in alarm.channels[:MAX_CHANNELS_SHOWN]]
        dated = alarm.time is not None and alarm.change_time is not None
        changed_at, detected_at = to_datetime(alarm.change_time or 0), to_datetime(alarm.time or 0)
        when = f"reading {alarm.change_index}"
        if dated:
            when = time_in_words(
                changed_at, detected_at, self.state.streams.profile_of(stream).zone
            )
        test = alarm.test if tested else None
        states = self.state.resolver.state_names(stream).get(channels[0].name, ())
        summary = summarise(
            channels[0],
            when,
            alarm.phase,
            test,
            patterned=patterned,
            states=states,
            peers_level=alarm.channels[0].peers_level,
            ended_by=alarm.ended_by,
        )
        own_id = event_id(self.origin, offset, self.rows.position(alarm.row)[1], stream)
        return AlarmEvent(
            id=own_id,
            stream=stream,
            group=self.state.streams.group_of(stream),
            phase=alarm.phase,
            ended_by=alarm.ended_by,
            episode=episode or own_id,
            occurrence=alarm.occurrence,
            severity=alarm.severity,
            index=alarm.index,
            change_index=alarm.change_index,
            detected_at=detected_at,
            changed_at=changed_at,
            dated=dated,
            statistic=alarm.statistic,
            forgetting_factor=alarm.forgetting_factor,
            test=alarm.test,
            channels=channels,
            summary=summary,
            source=source_of(self.origin, offset),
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
