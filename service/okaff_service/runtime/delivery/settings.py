"""How a worker commits, where and how often it saves its state, and how much it takes on."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import PositiveFloat

from okaff_service.pipeline import PipelineConfig
from okaff_service.setting_types import SettingsGroup


class DeliverySettings(SettingsGroup):
    """State and delivery"""

    state_dir: Path = Path("okaff-state")
    """Folder for checkpoints. If workers share it, they outlast the loss of a machine."""
    delivery: Literal["exactly-once", "at-least-once"] = "exactly-once"
    """Use at-least-once for a broker without transactions."""
    start_from: Literal["earliest", "latest"] = "earliest"
    """Where a new group begins to read."""
    commit_interval_s: PositiveFloat = 1.0
    """Seconds between commits while there is nothing to publish."""
    checkpoint_interval_s: PositiveFloat = 5.0
    """Seconds between checkpoints of a partition that has changed."""
    checkpoint_mb_per_s: PositiveFloat = 8.0
    """The most megabytes a second that a worker spends on them. A large fleet's come less often."""


@dataclass(frozen=True)
class Limits:
    """Bounds on what a worker takes on at once. None of them changes a result."""

    # No piece of work but the first begins later than this after a poll. A full batch of ordinary
    # records takes less, so an ordinary backlog is never left waiting.
    work_s: float = 0.5
    # The most bytes of messages in a batch, unless the first message alone is larger.
    batch_bytes: int = 4 << 20
    # The most bytes of fetched records, over all partitions, that are not yet in a batch.
    waiting_bytes: int = 32 << 20
    # A batch that is unfinished at a poll keeps its readings in memory. While there are this many,
    # only a partition with at most `small_backlog_bytes` waiting may begin another.
    unfinished_batches: int = 2
    small_backlog_bytes: int = 256 << 10
    # A larger state is not copied for a checkpoint. Its partition waits for the write instead.
    copy_bytes: int = 128 << 20


ConfigByTopic = Callable[[str], PipelineConfig]
"""Gives the current config for a topic's name. Any thread may call it, so it must be cheap."""
