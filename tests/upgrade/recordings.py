"""What a release left behind, read with none of the product's code.

A recording is a folder with the release's checkpoint and a `sequel.json.gz`, which holds:

    settings    the worker's, by their documented names
    now_ms      the time at which it stopped
    saved       the committed `offset` and its `metadata`, and the API's `streams` and `episodes`
    records     those that came next, each as [offset, timestamp_ms, key, value, learn_only]
    midway      as `saved`, after a part of those records
    ended       as `saved`, after them all
    events      those that the release published for them
"""

import gzip
import json
import struct
from functools import cached_property

from tests.support.old_checkpoints import FOLDER
from tests.support.product import Service

SEQUEL = "sequel.json.gz"
# The worker's clock moves after each batch of so many records.
BATCH_RECORDS = 1_000
# A checkpoint's header follows 44 bytes of magic, checksum and version, and 8 of its own length.
_HEADER_LENGTH_AT, _HEADER_AT = 44, 52


class Recording:
    def __init__(self, name):
        self.name = name
        (self._path,) = (FOLDER / name).glob("*.ckpt")
        sequel = json.loads(gzip.decompress((FOLDER / name / SEQUEL).read_bytes()))
        self.settings, self.now_ms, self.events = (
            sequel[part] for part in ("settings", "now_ms", "events")
        )
        self.saved, self.midway, self.ended = (
            sequel[part] for part in ("saved", "midway", "ended")
        )
        self.records = [
            (offset, timestamp_ms, key.encode(), value.encode(), learn_only)
            for offset, timestamp_ms, key, value, learn_only in sequel["records"]
        ]

    @cached_property
    def header(self):
        """The checkpoint's JSON, as it was written."""
        data = self._path.read_bytes()
        (length,) = struct.unpack_from("<Q", data, _HEADER_LENGTH_AT)
        return json.loads(data[_HEADER_AT : _HEADER_AT + length])

    def taken_over(self, commit):
        """Today's worker, started on the checkpoint and on the commit `saved` or `midway`.

        The log has nothing from before the checkpoint, so no replay can make up for a loss.
        """
        replayed = [record for record in self.records if record[0] < commit["offset"]]
        service = Service(self.settings, replayed[-1][1] if replayed else self.now_ms)
        stored = self._path.name, self._path.read_bytes()
        service.take_over(*stored, commit["offset"], commit["metadata"], replayed)
        return service

    def run_to_the_end(self, commit):
        service = self.taken_over(commit)
        feed(service, [record for record in self.records if record[0] >= commit["offset"]])
        return service


def feed(service, records):
    for first in range(0, len(records), BATCH_RECORDS):
        service.process(records[first : first + BATCH_RECORDS])


def names():
    return sorted(
        path.parent.relative_to(FOLDER).as_posix() for path in FOLDER.glob(f"format-*/*/{SEQUEL}")
    )
