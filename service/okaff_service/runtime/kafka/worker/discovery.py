"""Keep up with the input topics: those that a pattern matches, and those that come and go.

librdkafka can subscribe to a pattern, but cannot leave the output topics out of it, and its two
group protocols read patterns differently. So the worker subscribes to names.
"""

import logging

from okaff_service.records import PartitionId
from okaff_service.runtime.background import PeriodicTask, on_a_thread
from okaff_service.runtime.delivery.ports import LogUnavailable, Topic
from okaff_service.runtime.kafka.settings import Inputs
from okaff_service.runtime.kafka.topics import Topics, describe_each, input_names

logger = logging.getLogger(__name__)

LOOK_EVERY_S = 5.0
"""The seconds between listings, and so about how long a new or lost topic goes unnoticed."""


_Found = tuple[dict[str, Topic], dict[str, str]]


class Discovery:
    """Call it from one thread. Others may read `unusable`, and ask `has_appeared`."""

    def __init__(self, inputs: Inputs, topics: Topics) -> None:
        self._inputs = inputs
        self._topics = topics
        self._task = PeriodicTask[_Found](LOOK_EVERY_S)
        self._partitions_at_start: dict[str, int] | None = None
        # By name, the topics to read, and why each of the others cannot be.
        self.usable: dict[str, Topic] = {}
        self.unusable: dict[str, str] = {}

    @property
    def names(self) -> list[str]:
        return list(self.usable)

    def refresh(self) -> None:
        """Blocks. Raises `LogUnavailable`."""
        self._task.postpone()
        self._take(self._find())

    def poll(self) -> bool:
        """Never blocks. Returns whether there is a new answer. The reader reports a lost broker."""
        self._task.start_if_due(lambda: on_a_thread("topics", self._find))
        if (looked := self._task.take_finished()) is None:
            return False
        try:
            self._take(looked.result())
        except LogUnavailable:
            return False
        return True

    def why_none(self) -> str | None:
        """Why there is no topic to read, if there is none."""
        if self.usable:
            return None
        patterns = ", ".join(pattern.pattern for pattern in self._inputs.patterns)
        no_match = f"no topic that this user may see matches {patterns} yet"
        return next(iter(self.unusable.values()), no_match)

    def has_appeared(self, partition: PartitionId) -> bool:
        """Whether it, or its whole topic, was created after the first look."""
        at_start = self._partitions_at_start
        return at_start is not None and partition.number >= at_start.get(partition.topic, 0)

    def _find(self) -> _Found:
        return describe_each(self._topics, input_names(self._inputs, self._topics))

    def _take(self, found: _Found) -> None:
        usable, unusable = found
        if self._partitions_at_start is None:
            self._partitions_at_start = {name: topic.partitions for name, topic in usable.items()}
        if self._inputs.patterns and list(usable) != self.names:
            logger.info("the input topics are now: %s", ", ".join(usable) or "none")
        self.usable, self.unusable = usable, unusable
