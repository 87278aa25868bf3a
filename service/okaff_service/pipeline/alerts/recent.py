"""A partition's latest alarms, which the API lists."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from okaff_service.events import AlarmEvent

KEPT_ALARMS = 200


class KeptAlarm(NamedTuple):
    raised_ms: float | None  # its record's Kafka timestamp
    stream: str
    text: str  # the event, as JSON

    @classmethod
    def of_release(cls, text: str) -> Self:
        """The first release kept the text alone."""
        alarm = AlarmEvent.model_validate_json(text)
        return cls(alarm.detected_at.timestamp() * 1e3, alarm.stream, text)


@dataclass
class KeptAlarms:
    alarms: deque[KeptAlarm] = field(default_factory=deque)
    lost_until_ms: float | None = None  # when the latest of those that gave way was raised

    def __iter__(self) -> Iterator[KeptAlarm]:
        return iter(self.alarms)

    def extend(self, alarms: Iterable[KeptAlarm]) -> None:
        self.alarms.extend(alarms)
        while len(self.alarms) > KEPT_ALARMS:
            self.lost_until_ms = max(self.lost_until_ms or 0, self.alarms.popleft().raised_ms or 0)

    def save(self) -> dict[str, Any]:
        return {"recent_alarms": list(self.alarms), "alarms_lost_until_ms": self.lost_until_ms}

    @classmethod
    def load(cls, data: dict[str, Any]) -> Self:
        saved = data["recent_alarms"]
        if "alarms_lost_until_ms" in data:
            return cls(deque(map(KeptAlarm._make, saved)), data["alarms_lost_until_ms"])
        alarms = deque(map(KeptAlarm.of_release, saved))
        return cls(alarms, alarms[0].raised_ms if len(alarms) == KEPT_ALARMS else None)
