"""A partition's open episodes as of a commit. The state itself is often ahead of that."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from okaff_service.pipeline.view import OpenEpisode, StreamsView

# In a storm there are thousands, and a commit follows every batch.
POST_EVERY_S = 0.25
# Under load, commit after commit may come in the middle of a batch, when nothing can be posted.
OVERDUE_AFTER_S = 1.0


@dataclass
class Board:
    """Any thread may read its lists."""

    # Those that the records decide. Silence is added by whoever looks, since it needs the time.
    decided: Sequence[OpenEpisode] = ()
    # All of them, from before a command, until a commit has confirmed that.
    frozen: Sequence[OpenEpisode] | None = None
    _posted_for: tuple[str, int] = ("", 0)
    _posted_at: float = -inf

    def is_overdue(self, committed_offset: int, now: float) -> bool:
        return committed_offset != self._posted_for[1] and now - self._posted_at >= OVERDUE_AFTER_S

    def post(self, streams: StreamsView, lineage_id: str, offset: int, now: float) -> None:
        """Call only while the state is the committed one."""
        is_due = offset != self._posted_for[1] and now - self._posted_at >= POST_EVERY_S
        if is_due or lineage_id != self._posted_for[0]:
            self.decided = streams.decided_episodes()
            self._posted_for, self._posted_at = (lineage_id, offset), now
        self.frozen = None
