"""Keep up with the topics that the input's patterns match.

librdkafka can subscribe to a pattern, but cannot leave the output topics out of it, and its two
group protocols read patterns differently. So the worker subscribes to names.
"""

import logging
import time
from concurrent.futures import Future
from contextlib import suppress

from okaff_service.delivery.ports import LogUnavailable
from okaff_service.kafka.aside import on_a_thread
from okaff_service.kafka.inputs import Inputs
from okaff_service.kafka.topics import Topics, input_names

logger = logging.getLogger(__name__)

LOOK_EVERY_S = 5.0


class Discovery:
    """Call it from one thread. Others may ask `has_appeared`."""

    def __init__(self, inputs: Inputs, topics: Topics) -> None:
        self._inputs = inputs
        self._topics = topics
        self._looked_at = 0.0
        self._looking: Future[list[str]] | None = None
        self._from_the_start: set[str] | None = None
        self.names: list[str] = []

    def look(self) -> None:
        """Blocks. Raises `LogUnavailable`, also if there is no topic to read."""
        self._looking, self._looked_at = None, time.monotonic()
        self._take(input_names(self._inputs, self._topics))
        if not self.names:
            patterns = ", ".join(pattern.pattern for pattern in self._inputs.patterns)
            raise LogUnavailable(f"no topic that this user may see matches {patterns} yet")

    def keep_looking(self) -> None:
        """Never blocks. The reader reports a lost broker."""
        if self._looking is None:
            if self._inputs.patterns and time.monotonic() - self._looked_at >= LOOK_EVERY_S:
                self._looking = on_a_thread("topics", input_names, self._inputs, self._topics)
        elif self._looking.done():
            looked, self._looking, self._looked_at = self._looking, None, time.monotonic()
            with suppress(LogUnavailable):
                self._take(looked.result())

    def has_appeared(self, name: str) -> bool:
        """Whether the topic was created while this worker was waiting for such topics."""
        return self._from_the_start is not None and name not in self._from_the_start

    def _take(self, names: list[str]) -> None:
        if self._from_the_start is None:
            self._from_the_start = set(names)
        if self._inputs.patterns and names != self.names:
            logger.info("the input topics are now: %s", ", ".join(names) or "none")
        self.names = names
