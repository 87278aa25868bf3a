"""Small checkpoints, one for each version of the format, which every later release must open.

`python -m tests.support.old_checkpoints` writes the current version's, unless it is there already.
If a released version's file no longer opens, the format needs a new version.
"""

import sys
from pathlib import Path

from okaff_service.pipeline import PartitionProcessor, PipelineConfig, take_snapshot
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.format import VERSION, Checkpoint, Lineage
from okaff_service.runtime.checkpoints.store import FolderStore
from tests.support.readings import ORIGIN, as_records, plant_messages

FOLDER = Path(__file__).parents[1] / "fixtures" / "checkpoints"
# Two streams, saved between their first change and their second.
RECORDS = as_records(plant_messages(streams=2, length=850))
SAVED_AT = 2 * 780

# The group `in-mid-period` holds these, as version 2 saved them: a stream that has not been heard
# in the current idle period, one that lacks a channel, a newcomer, and a clock between two ticks.
MID_PERIOD_SETTINGS = {"rule": "fixed", "burn_in": 5, "features": 2, "evict_after_s": 0.1}
MID_PERIOD_RECORDS = as_records(
    [(b"quiet", b"1"), (b"pair", b'{"a": 1, "b": 2}')] * 2
    + [(b"pair", b'{"ts": %d, "a": 1}' % second) for second in range(213)]
    + [(b"once", b"1")]
)


def main(root=FOLDER):
    group = f"version-{VERSION}"
    if (root / group).exists():
        sys.exit(f"{root / group} exists. What a release has written is never recorded again.")
    processor = PartitionProcessor(ORIGIN, PipelineConfig())
    processor.process(RECORDS[:SAVED_AT])
    lineage = Lineage("fixture", first_offset=0, partitions=1)
    checkpoint = Checkpoint(ORIGIN.topic_id, 0, lineage, SAVED_AT, take_snapshot(processor))
    size_bytes = Archive(FolderStore(root, group), lambda: "0").save(checkpoint)
    print(f"Wrote {size_bytes:,} bytes under {root / group}. Add its checksum to SHA256SUMS.")


if __name__ == "__main__":
    main()
