"""Publish events and move offsets, as one transaction or one after the other."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import (
    CommitRefused,
    Log,
    LogUnavailable,
    Position,
    Published,
)

_ATTEMPTS = 3
"""A call that gets no answer is made this many times before the commit's outcome is unknown."""


@dataclass(frozen=True)
class CommitResult:
    """After `aborted` the same events may be sent again. After `unknown` they must not be."""

    outcome: Literal["committed", "aborted", "unknown"]
    reason: str = ""
    # Consumers can see the events, so they need not be sent again whatever the outcome.
    published: bool = False
    # These two are those of the `CommitRefused` that aborted it.
    rebalancing: bool = False
    gone: Collection[PartitionId] = ()


Commit = Callable[[Log, Sequence[Published], Mapping[PartitionId, Position]], CommitResult]


def commit_exactly_once(
    log: Log, events: Sequence[Published], positions: Mapping[PartitionId, Position]
) -> CommitResult:
    """A call that gets no answer is repeated; the transaction never is."""
    try:
        log.begin_transaction()
        log.publish(events)
        _repeat(lambda: log.send_offsets(positions))
        _repeat(log.commit_transaction, in_doubt_once_unanswered=True)
    except CommitRefused as refusal:
        return _abort(log, refusal)
    except LogUnavailable as error:
        return CommitResult("unknown", str(error))
    return CommitResult("committed", published=True)


def commit_at_least_once(
    log: Log, events: Sequence[Published], positions: Mapping[PartitionId, Position]
) -> CommitResult:
    """Offsets move only after every event is acknowledged. A repeat has its old id."""
    published = False
    try:
        log.publish(events)
        _repeat(log.flush)
        published = True
        _repeat(lambda: log.commit_offsets(positions))
    except CommitRefused as refusal:
        return CommitResult("aborted", str(refusal), published, refusal.rebalancing, refusal.gone)
    except LogUnavailable as error:
        return CommitResult("unknown", str(error), published)
    return CommitResult("committed", published=True)


COMMITS: dict[str, Commit] = {
    "exactly-once": commit_exactly_once,
    "at-least-once": commit_at_least_once,
}


def _abort(log: Log, refusal: CommitRefused) -> CommitResult:
    """An abort's own error is dropped, since the cause of the refusal is the one to report."""
    try:
        _repeat(log.abort_transaction)
    except (LogUnavailable, CommitRefused):
        return CommitResult("unknown", str(refusal))
    return CommitResult("aborted", str(refusal), False, refusal.rebalancing, refusal.gone)


def _repeat(call: Callable[[], None], *, in_doubt_once_unanswered: bool = False) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            call()
        except LogUnavailable:
            if attempt == _ATTEMPTS:
                raise
        except CommitRefused as refusal:
            # That a repeat was refused does not prove that the call before it failed.
            if attempt > 1 and in_doubt_once_unanswered:
                raise LogUnavailable(str(refusal)) from None
            raise
        else:
            return
