"""Filter and order the recent alarms that partitions keep.

They are ordered by when they were raised: the Kafka timestamp of the record, which a sensor's own
clock cannot skew. They are filtered by the reading's own time, or by that timestamp if it is
earlier.
"""

import heapq
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from okaff_service.events import AlarmEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.models import AlarmQuery
from okaff_service.outputs.api.peer_protocol import RaisedAlarm
from okaff_service.pipeline.view import RecentAlarm

_Rank = tuple[datetime, str, int, int, str]
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


class _Entry(NamedTuple):
    rank: _Rank
    raised_at: datetime | None
    happened_at: datetime | None
    stream: str


class AlarmIndex:
    """Remembers each kept alarm's rank, since an open page asks every second and parsing is slow.

    Any thread may call it.
    """

    def __init__(self) -> None:
        self._known: dict[str, _Entry] = {}  # by the alarm's JSON

    def latest(self, kept: Iterable[RecentAlarm], query: AlarmQuery) -> list[RaisedAlarm]:
        before = self._known
        known = self._known = {
            alarm.text: before.get(alarm.text) or _entry(alarm) for alarm in kept
        }
        wanted = (
            text
            for text, entry in known.items()
            if query.stream in (None, entry.stream) and _is_within(entry.happened_at, query)
        )
        chosen = heapq.nlargest(query.limit, wanted, key=lambda text: known[text].rank)
        return [(known[text].raised_at, AlarmEvent.model_validate_json(text)) for text in chosen]


def _is_within(moment: datetime | None, query: AlarmQuery) -> bool:
    if moment is None:
        return query.since is None and query.until is None
    return (query.since or _LONG_AGO) <= moment and (not query.until or moment < query.until)


def _entry(kept: RecentAlarm) -> _Entry:
    raised_at = None if kept.raised_ms is None else to_datetime(kept.raised_ms)
    raised = raised_at, AlarmEvent.model_validate_json(kept.text)
    return _Entry(raising_order(raised), raised_at, _happened_at(raised), kept.stream)


def _happened_at(raised: RaisedAlarm) -> datetime | None:
    raised_at, alarm = raised
    return min(alarm.detected_at, raised_at or alarm.detected_at) if alarm.dated else raised_at


def raising_order(raised: RaisedAlarm) -> _Rank:
    raised_at, alarm = raised
    source = alarm.source
    return raised_at or _LONG_AGO, source.topic, source.partition, source.offset, alarm.id
