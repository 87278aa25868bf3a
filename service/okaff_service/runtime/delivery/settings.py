"""How a worker commits, and where and how often it saves its state."""

from pathlib import Path
from typing import Literal

from pydantic import PositiveFloat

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
