"""Records in, events out: one partition's streams and their detectors. No I/O and no clock."""

from okaff_service.detection.batch import DetectorFailed, Outcome, Tap
from okaff_service.detection.commands import Action, Applied
from okaff_service.detection.processor import PartitionProcessor
from okaff_service.detection.recipe import Recipe
from okaff_service.detection.rows import Work
from okaff_service.detection.settings import CoreSettings, DetectorSettings, WatchSettings
from okaff_service.detection.snapshot import Snapshot, restore_processor, take_snapshot

__all__ = [
    "Action",
    "Applied",
    "CoreSettings",
    "DetectorFailed",
    "DetectorSettings",
    "Outcome",
    "PartitionProcessor",
    "Recipe",
    "Snapshot",
    "Tap",
    "WatchSettings",
    "Work",
    "restore_processor",
    "take_snapshot",
]
