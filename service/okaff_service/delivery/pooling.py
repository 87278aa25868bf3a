"""Let partitions share a pass of the detector, whose fixed cost is most of a small batch's."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from okaff_core.pool import Update, update_together
from okaff_service.delivery.partition import OwnedPartition

logger = logging.getLogger(__name__)

# Each stream's state is copied in and out. For more channels than this, that costs as much as
# a pass of their own.
_MOST_CHANNELS_EACH = 600
# A pass is one piece of work, and so is bounded as those are.
_FULL_CHANNELS, _FULL_VALUES = 1_500, 30_000


class Pool:
    """The partitions that wait for a pass. Nothing else may happen to them meanwhile."""

    def __init__(self) -> None:
        self._members: list[tuple[OwnedPartition, Update]] = []
        self._channels = self._values = 0

    def __bool__(self) -> bool:
        return bool(self._members)

    @property
    def is_full(self) -> bool:
        return self._channels >= _FULL_CHANNELS or self._values >= _FULL_VALUES

    def admit(self, partition: OwnedPartition) -> bool:
        """Whether its next piece is a call of the detector that now waits here."""
        begun = partition.begun
        if begun is None or (update := begun.update) is None:
            return False
        channels = update.streams * update.bank.dim
        if channels > _MOST_CHANNELS_EACH or update.values.size > _FULL_VALUES:
            return False
        self._members.append((partition, update))
        self._channels += channels
        self._values += update.values.size
        begun.pooled = True
        return True

    @contextmanager
    def passed(self) -> Iterator[list[OwnedPartition]]:
        """Make the calls. Nobody sees the members until each has done its piece, in the block."""
        members, self._members, self._channels, self._values = self._members, [], 0, 0
        with ExitStack() as locks:
            for partition, _ in members:
                locks.enter_context(partition.lock)
            try:
                update_together([update for _, update in members])
            except MemoryError:
                raise
            except Exception:
                logger.exception("a shared pass failed, so each partition makes its own")
            yield [partition for partition, _ in members]
