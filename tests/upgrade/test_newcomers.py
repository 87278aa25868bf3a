"""Version 3 took a key for a sensor from its second reading, and gave it a deadline for silence."""

import pytest

from okaff_service.pipeline import PartitionProcessor, restore_processor, take_snapshot
from okaff_service.runtime.checkpoints.migrations import migrated
from tests.service.processing import config_from
from tests.support.readings import ORIGIN, START_MS


def record(second, key):
    return 4 * second + len(key), START_MS + 1_000 * second, key, b"%d" % (second % 3)


@pytest.mark.parametrize(
    ("settings", "silent"), [({}, ["n8"]), ({"silent_after_s": 60}, ["few", "n8"])]
)
def test_a_key_with_few_readings_is_missed_only_if_a_setting_says_when(settings, silent):
    # With `silent_after_s`, today's processor sets a deadline as early as version 3 did.
    old = PartitionProcessor(ORIGIN, config_from(publish_silence=True, silent_after_s=60))
    sent = {b"x": 30, b"n8": 8, b"few": 7}
    old.process(record(s, key) for s in range(30) for key in sent if s >= 30 - sent[key])
    snapshot = take_snapshot(old)
    snapshot.data["settings"] = config_from(publish_silence=True, **settings).to_dict()
    processor = restore_processor(ORIGIN, migrated(snapshot, 3))
    events = processor.process(record(second, b"x") for second in range(30, 300)).events
    assert sorted(event.stream for event in events if event.kind == "silent") == silent
