"""Bounds on what a worker takes on at once. None of them changes a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    # No piece of work begins later after a poll, except the first. A full batch of ordinary
    # records takes less, so an ordinary backlog is never left waiting.
    turns_s: float = 0.5
    # Of the messages in a batch, unless the first alone is larger.
    batch_bytes: int = 4 << 20
    # Of the fetched records that all partitions have yet to begin.
    waiting_bytes: int = 32 << 20
    # A batch that outlasts its turn keeps its readings in memory. While there are so many of
    # those, only a partition with little waiting may begin another.
    unfinished_batches: int = 2
    little_bytes: int = 256 << 10
    # A larger state is not copied for a checkpoint. Its partition waits for the write instead.
    copy_bytes: int = 128 << 20
