"""Let partitions share a pass of the detector, whose fixed cost is most of a small batch's."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import inf

from okaff_core.engine.pool import Update, has_shared_storage, share_storage, update_together
from okaff_service.runtime.delivery.partition import OwnedPartition

logger = logging.getLogger(__name__)

# Lodging copies all the state, while detection waits. So it is done seldom, and not for more.
_LODGE_EVERY_S, _MOST_LODGED_BYTES = 10.0, 128 << 20
# Otherwise a pass copies its streams in and out. For more channels than this, that costs as much
# as a pass of their own.
_MOST_COPIED_CHANNELS = 600
# A pass is one piece of work, and so is bounded as those are.
_FULL_CHANNELS, _FULL_VALUES = 3_000, 30_000


class Pool:
    """The partitions that wait for a pass. Nothing else may happen to them meanwhile."""

    def __init__(self) -> None:
        self._members: list[tuple[OwnedPartition, Update]] = []
        self._channels = self._values = 0
        self._lodged_at = -inf

    def __bool__(self) -> bool:
        return bool(self._members)

    @property
    def is_full(self) -> bool:
        return self._channels >= _FULL_CHANNELS or self._values >= _FULL_VALUES

    def lodge(self, partitions: Sequence[OwnedPartition], now: float) -> None:
        """Call it with all that are loaded, while none waits here."""
        if now - self._lodged_at >= _LODGE_EVERY_S:
            self._lodged_at = now
            with _locked(partitions):
                banks = (bank for p in partitions for bank in p.processor.streams.banks.values())
                share_storage(banks, _MOST_LODGED_BYTES)

    def admit(self, partition: OwnedPartition) -> bool:
        """Whether its next piece is a call of the detector that now waits here."""
        begun = partition.begun
        if begun is None or (update := begun.update) is None:
            return False
        channels = update.streams * update.bank.dim
        most = _FULL_CHANNELS if has_shared_storage(update.bank) else _MOST_COPIED_CHANNELS
        if channels > most or update.values.size > _FULL_VALUES:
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
        with _locked(partition for partition, _ in members):
            try:
                update_together([update for _, update in members])
            except MemoryError:
                raise
            except Exception:
                logger.exception("a shared pass failed")
            yield [partition for partition, _ in members]


@contextmanager
def _locked(partitions: Iterable[OwnedPartition]) -> Iterator[None]:
    with ExitStack() as locks:
        for partition in partitions:
            locks.enter_context(partition.lock)
        yield
