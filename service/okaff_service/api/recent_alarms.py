"""Choose the latest of the alarms that partitions keep as JSON."""

import heapq
from collections.abc import Iterable
from datetime import datetime

from okaff_service.api.models import AlarmQuery
from okaff_service.events import AlarmEvent

_Rank = tuple[datetime, int, int, str]


def latest_alarms(alarms: Iterable[AlarmEvent], limit: int) -> list[AlarmEvent]:
    return heapq.nlargest(limit, alarms, key=_rank)


class AlarmIndex:
    """An open page asks every second, so each alarm's rank is kept for as long as the alarm is.

    Any thread may ask.
    """

    def __init__(self) -> None:
        self._known: dict[str, tuple[_Rank, str]] = {}  # by its JSON, an alarm's rank and stream

    def latest(self, texts: Iterable[str], query: AlarmQuery) -> list[AlarmEvent]:
        before = self._known
        known = self._known = {text: before.get(text) or _entry(text) for text in texts}
        wanted = (text for text, (_, stream) in known.items() if query.stream in (None, stream))
        chosen = heapq.nlargest(query.limit, wanted, key=known.__getitem__)
        return list(map(AlarmEvent.model_validate_json, chosen))


def _entry(text: str) -> tuple[_Rank, str]:
    alarm = AlarmEvent.model_validate_json(text)
    return _rank(alarm), alarm.stream


def _rank(alarm: AlarmEvent) -> _Rank:
    return alarm.detected_at, alarm.source.partition, alarm.source.offset, alarm.id
