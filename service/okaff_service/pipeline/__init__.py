"""Records in, events out: one partition's streams and their detectors. No I/O and no clock."""

from okaff_service.pipeline.alerts.feedback import Action, Intent
from okaff_service.pipeline.batch import DetectorFailed, Outcome, Tap
from okaff_service.pipeline.commands import Applied, EpisodeChanged
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.processor import PartitionProcessor
from okaff_service.pipeline.rows import Work
from okaff_service.pipeline.settings import CoreSettings, DetectorSettings, WatchSettings
from okaff_service.pipeline.snapshot import Snapshot, restore_processor, take_snapshot

__all__ = [
    "Action",
    "Applied",
    "CoreSettings",
    "DetectorFailed",
    "DetectorSettings",
    "EpisodeChanged",
    "Intent",
    "Outcome",
    "PartitionProcessor",
    "PipelineConfig",
    "Snapshot",
    "Tap",
    "WatchSettings",
    "Work",
    "restore_processor",
    "take_snapshot",
]
