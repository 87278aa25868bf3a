"""How a worker commits, and where and how often it saves its state."""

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
    """Folder for checkpoints. Workers of one group should share it."""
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
    # No piece of work begins later after a poll, except the first. A full batch of ordinary
    # records takes less, so an ordinary backlog is never left waiting.
    work_s: float = 0.5
    # Of the messages in a batch, unless the first alone is larger.
    batch_bytes: int = 4 << 20
    # Of the fetched records that all partitions have yet to begin.
    waiting_bytes: int = 32 << 20
    # A batch that outlasts its turn keeps its readings in memory. While there are so many of
    # those, only a partition with little waiting may begin another.
    unfinished_batches: int = 2
    small_backlog_bytes: int = 256 << 10
    # A larger state is not copied for a checkpoint. Its partition waits for the write instead.
    copy_bytes: int = 128 << 20


# By the topic's name. Any thread may ask, and often.
ConfigByTopic = Callable[[str], PipelineConfig]


def for_every_topic(config: PipelineConfig | ConfigByTopic) -> ConfigByTopic:
    return (lambda _: config) if isinstance(config, PipelineConfig) else config
