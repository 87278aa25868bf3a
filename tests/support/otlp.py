"""Processes that send OTLP, and a checkpoint that format 3 made of some.

That checkpoint's streams have each process's pid in their ids. It is of use only because a release
that named them so wrote it, by `write_checkpoint`. Never make it again.
"""

import json
import random

from okaff_service.pipeline import PartitionProcessor, PipelineConfig, take_snapshot
from okaff_service.pipeline.settings import WatchSettings
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.format import VERSION, Checkpoint, Lineage
from okaff_service.runtime.checkpoints.store import FolderStore
from tests.support.old_checkpoints import FOLDER
from tests.support.readings import ORIGIN, START_MS

INTERVAL_MS = 60_000
SAVED_AT_TICK = 400
GROUP = "pids-in-ids"


def message(points):
    """Each point is (the resource's attributes, a time in ms, a value)."""
    resources = []
    for attributes, time_ms, value in points:
        listed = [{"key": k, "value": {"stringValue": str(v)}} for k, v in attributes.items()]
        point = {"timeUnixNano": str(round(time_ms) * 10**6), "asDouble": value}
        metrics = [{"name": "load", "gauge": {"dataPoints": [point]}}]
        resources.append(
            {"resource": {"attributes": listed}, "scopeMetrics": [{"metrics": metrics}]}
        )
    return json.dumps({"resourceMetrics": resources}).encode()


def run(pid, level, ticks, name="web", interval_ms=INTERVAL_MS):
    """The points of one run of a process. A reading depends only on its pid and its tick."""
    attributes = {"service.name": name, "process.pid": pid}
    return [
        (attributes, START_MS + tick * interval_ms, random.Random(f"{pid} {tick}").gauss(level))
        for tick in ticks
    ]


def records_of(messages, first_offset=0):
    """Each message is a list of points, and is sent at the time of its latest."""
    timed = sorted(messages, key=lambda points: max(point[1] for point in points))
    return [
        (offset, round(max(point[1] for point in points)), None, message(points))
        for offset, points in enumerate(timed, first_offset)
    ]


def one_by_one(*runs, first_offset=0):
    return records_of([[point] for points in runs for point in points], first_offset)


def write_checkpoint():
    assert VERSION == 3
    end = SAVED_AT_TICK
    records = one_by_one(
        run(1, 10, range(end), "steady"),
        *(run(2, 10, range(end - 40), "faulty"), run(2, 30, range(end - 40, end), "faulty")),
        *(run(3, 10, range(100), "restarted"), run(4, 10, range(101, end), "restarted")),
        *(run(5, 10, range(end), "pair"), run(6, 50, range(end), "pair")),
        *(run(7, 10, range(end), "bereft"), run(8, 50, range(300), "bereft")),
    )
    processor = PartitionProcessor(
        ORIGIN, PipelineConfig(watching=WatchSettings(publish_silence=True))
    )
    processor.process(records)
    lineage = Lineage("fixture", first_offset=0, partitions=1)
    checkpoint = Checkpoint(ORIGIN.topic_id, 0, lineage, len(records), take_snapshot(processor))
    Archive(FolderStore(FOLDER, GROUP), lambda: "0").save(checkpoint)
