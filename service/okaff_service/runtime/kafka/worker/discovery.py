"""Keep up with the input topics: those that a pattern matches, and those that come and go.

librdkafka can subscribe to a pattern, but cannot leave the output topics out of it, and its two
group protocols read patterns differently. So the worker subscribes to names.
"""

import logging
import time
from contextlib import suppress

from okaff_service.records import PartitionId
from okaff_service.runtime.background import PeriodicTask, on_a_thread
from okaff_service.runtime.delivery.ports import LogUnavailable, PartitionsUnavailable, Topic
from okaff_service.runtime.kafka.settings import Inputs
from okaff_service.runtime.kafka.topics import Topics, describe_inputs

logger = logging.getLogger(__name__)

LOOK_EVERY_S = 5.0
"""The seconds between listings, and so about how long a change of topics goes unnoticed."""


class Discovery:
    """Call it from one thread. Others may read `unusable`, and ask `has_appeared`."""

    def __init__(self, inputs: Inputs, topics: Topics) -> None:
        self._inputs = inputs
        self._topics = topics
        self._task = PeriodicTask[tuple[dict[str, Topic], dict[str, str]]](LOOK_EVERY_S)
        self._partitions_at_start: dict[str, int] | None = None
        # By name, the topics to read, and why each of the others cannot be.
        self.usable: dict[str, Topic] = {}
        self.unusable: dict[str, str] = {}
        # A look that began before a topic was created lacks it, so each is kept until that time.
        self._added: dict[str, tuple[Topic, float]] = {}

    def start(self, partitions: int) -> None:
        """Create the named topics if need be. Raises `LogUnavailable` if no topic can be read."""
        refusals = []
        for name in self._inputs.names:
            try:
                self._topics.ensure(name, partitions)
            except PartitionsUnavailable as error:
                refusals.append(str(error))
        self._task.postpone()
        self._take(*describe_inputs(self._inputs, self._topics))
        if why := self.why_none():
            raise LogUnavailable(refusals[0] if refusals else why)

    def poll(self) -> bool:
        """Returns whether there is a new answer. The reader reports a lost broker."""
        inputs, topics = self._inputs, self._topics
        self._task.start_if_due(lambda: on_a_thread("topics", describe_inputs, inputs, topics))
        if looked := self._task.take_finished():
            with suppress(LogUnavailable):
                self._take(*looked.result())
                return True
        return False

    def add(self, topic: Topic) -> None:
        """Any thread may add one that it has just created, to be read before the next look."""
        self._added[topic.name] = topic, time.monotonic() + 2 * LOOK_EVERY_S
        self.usable = self.usable | {topic.name: topic}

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

    def _take(self, usable: dict[str, Topic], unusable: dict[str, str]) -> None:
        if self._partitions_at_start is None:
            self._partitions_at_start = {name: topic.partitions for name, topic in usable.items()}
        if self._inputs.patterns and usable.keys() != self.usable.keys():
            logger.info("the input topics are now: %s", ", ".join(usable) or "none")
        for name in filter(self._topics.is_compacted, sorted(usable.keys() - self.usable.keys())):
            logger.warning(
                "the topic %s is compacted: readings may vanish before they are read, and a "
                "state that has lost its checkpoints cannot be rebuilt",
                name,
            )
        added = {
            name: t for name, (t, until) in self._added.copy().items() if time.monotonic() < until
        }
        self.usable, self.unusable = usable | added | usable, unusable
