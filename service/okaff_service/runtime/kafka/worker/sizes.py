"""Fit batches and events to the output topics' size limits.

Reading a limit takes a permission that a worker need not have. So limits are learned from the
broker's refusals: each halves what was refused.
"""

import logging
from collections.abc import Callable

from okaff_service.events import AlarmEvent, Event, Excerpt, RejectEvent

logger = logging.getLogger(__name__)

_SMALL_BATCH_BYTES = 16_384
"""After the first refusal, batches are no larger than those of Kafka's own producer."""

_LIMIT_KEPT_S = 600.0
"""A learned limit is dropped after this many seconds, since an operator may have raised it."""


class SizeLimits:
    def __init__(self, batch_bytes: int, clock: Callable[[], float]) -> None:
        self.batch_bytes = batch_bytes
        self._clock = clock
        self._event_bytes: dict[str, tuple[int, float]] = {}  # by topic, and until when

    def refused(self, topic: str, event_bytes: int, *, alone: bool) -> None:
        """Take in a refusal as too large. `event_bytes` is the size of its largest event."""
        if alone:
            limit = min(event_bytes // 2, self._limit(topic) or event_bytes)
            if self._limit(topic) is None:
                logger.warning("%s refused an event of %d bytes: shortening", topic, event_bytes)
            self._event_bytes[topic] = limit, self._clock() + _LIMIT_KEPT_S
        else:
            self.batch_bytes = max(min(self.batch_bytes // 2, _SMALL_BATCH_BYTES), 1)
            logger.info("%s refused a batch: sending %d bytes at a time", topic, self.batch_bytes)

    def encode(self, topic: str, event: Event) -> bytes:
        """The event as JSON, shortened as far as it must be and can be."""
        limit, data = self._limit(topic), event.model_dump_json().encode()
        while limit is not None and len(data) > limit and (shorter := _halved(event)) != event:
            event, data = shorter, shorter.model_dump_json().encode()
        return data

    def _limit(self, topic: str) -> int | None:
        limit, until = self._event_bytes.get(topic, (None, 0.0))
        return limit if self._clock() < until else None


def _halved(event: Event) -> Event:
    """The event without the lesser half of its channels, or with half of its longer excerpt."""
    if isinstance(event, AlarmEvent):
        kept = event.channels[: (len(event.channels) + 1) // 2]
        return event.model_copy(update={"channels": kept})
    if isinstance(event, RejectEvent):
        quoted = {name: e for name, e in (("value", event.value), ("key", event.key)) if e}
        if quoted:
            longer = max(quoted, key=lambda name: len(quoted[name].data))
            return event.model_copy(update={longer: _first_half(quoted[longer])})
    return event


def _first_half(excerpt: Excerpt) -> Excerpt:
    # Base64 can be cut only at a multiple of four characters.
    kept = len(excerpt.data) // 8 * 4
    return excerpt.model_copy(update={"data": excerpt.data[:kept]})
