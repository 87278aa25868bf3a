"""/alarms: filter and order the recent alarms that partitions keep.

They are ordered by when they were raised: the Kafka timestamp of the record, which a sensor's own
clock cannot skew. They are filtered by the reading's own time, or by that timestamp if it is
earlier.
"""

from datetime import datetime
from itertools import islice
from math import inf

from okaff_service.events import AlarmEvent, Contract
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.group import Answers, Query
from okaff_service.outputs.api.models import LONG_AGO, AlarmList, AlarmQuery
from okaff_service.pipeline.view import RecentAlarm
from okaff_service.runtime.delivery.view import PartitionView

_Raised = tuple[datetime | None, AlarmEvent]
"""An alarm, after the Kafka timestamp of the record that raised it."""


class _AlarmsPartial(Contract):
    alarms: list[_Raised]
    """The latest `limit` that match, latest first."""
    lost_until: datetime | None
    """When the latest alarm that is no longer kept was raised."""


def _answer(partitions: list[PartitionView], query: AlarmQuery) -> _AlarmsPartial:
    kept, lost_ms = [], []
    for partition in partitions:
        with partition.streams() as streams:
            kept += streams.recent_alarms(query.stream)
            lost_ms.append(streams.alarms_lost_until_ms())
    # Parsing is slow, so it is left until last. An alarm's time is never after its timestamp.
    since_ms = (query.since or LONG_AGO).timestamp() * 1e3 - 1
    kept = [k for k in kept if query.stream in (None, k.stream) and (k.raised_ms or inf) > since_ms]
    # Ties stay in the order of their partitions and offsets.
    kept.sort(key=lambda alarm: -inf if alarm.raised_ms is None else alarm.raised_ms)
    matching = (raised for raised in map(_parsed, reversed(kept)) if _is_within(raised, query))
    return _AlarmsPartial(
        alarms=list(islice(matching, query.limit)),
        lost_until=max((to_datetime(ms) for ms in lost_ms if ms is not None), default=None),
    )


QUERY = Query("alarms", AlarmQuery, _AlarmsPartial, _answer)


def merge(answers: Answers[_AlarmsPartial], query: AlarmQuery) -> AlarmList:
    alarms = (raised for partial in answers.partials for raised in partial.alarms)
    latest = sorted(alarms, key=_raising_order, reverse=True)[: query.limit]
    lost_until = max((p.lost_until for p in answers.partials if p.lost_until), default=None)
    return AlarmList(
        alarms=[alarm for _, alarm in latest],
        raised_at=[raised_at for raised_at, _ in latest],
        complete=lost_until is None or (query.since or LONG_AGO) > lost_until,
        complete_since=lost_until,
        **dict(answers.completeness()),
    )


def _parsed(kept: RecentAlarm) -> _Raised:
    raised_at = None if kept.raised_ms is None else to_datetime(kept.raised_ms)
    return raised_at, AlarmEvent.model_validate_json(kept.text)


def _is_within(raised: _Raised, query: AlarmQuery) -> bool:
    raised_at, alarm = raised
    moment = min(alarm.detected_at, raised_at or alarm.detected_at) if alarm.dated else raised_at
    if moment is None:
        return query.since is None and query.until is None
    return (query.since or LONG_AGO) <= moment and (not query.until or moment < query.until)


def _raising_order(raised: _Raised) -> tuple[datetime, str, int]:
    raised_at, alarm = raised
    return raised_at or LONG_AGO, alarm.source.topic, alarm.source.partition
