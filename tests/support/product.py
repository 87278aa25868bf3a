"""The only way in which the golden events and the recorded upgrades reach the product.

Settings go in by their documented names. Events and answers come out as the JSON that users read.
So when a module moves, this file changes, and those tests and their data do not.
"""

import json
from itertools import count

from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.view import Watermark
from okaff_service.records import LearnOnly
from okaff_service.runtime.checkpoints.format import VERSION as FORMAT_VERSION
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.ports import Position
from okaff_service.settings import Settings
from tests.support.api import client_of
from tests.support.readings import ORIGIN
from tests.support.world import World

__all__ = ["FORMAT_VERSION", "Processor", "Service"]


class Processor:
    """One partition's processor. A record is (offset, timestamp_ms, key, value, learn_only)."""

    def __init__(self, settings):
        self._processor = PartitionProcessor(ORIGIN, _config(settings))
        self.events = []

    def process(self, records):
        self.events += map(_as_json, self._processor.process(map(_record, records)).events)

    def command(self, action, stream):
        """Returns whether it changed anything."""
        applied = self._processor.command(action, stream)
        self.events += map(_as_json, applied.events)
        return applied.changed

    def reload(self, settings):
        ended = []
        self._processor = self._processor.reconfigured(_config(settings), ended)
        self.events += map(_as_json, ended)

    def streams(self):
        """By id, some fields of `GET /streams/{id}`."""
        view = self._processor.view()
        return {
            stream: {
                "count": view.count(stream),
                "channels": view.channels(stream),
                "watched_as": view.roles(stream),
                "withheld": view.withheld(stream, view.state(stream)),
            }
            for stream in view.ids()
        }

    def episodes(self, now_ms):
        """Some fields of `GET /episodes`."""
        fields = ("stream", "id", "kind", "severity", "channels")
        listed = self._processor.view().open_episodes(Watermark(now_ms))
        return [{name: getattr(episode, name) for name in fields} for episode in listed]


class Service:
    """A worker and its HTTP API, over one partition in memory. The clock follows the records."""

    def __init__(self, settings, now_ms):
        self._world = World(config=_config(settings), batch_records=5_000)
        self._wait_until(now_ms)
        self._world.start()

    def take_over(self, file_name, checkpoint, offset, metadata, records=()):
        """Start from a stored file and a committed offset, with only `records` left in the log."""
        world, partition = self._world, self._world.partition
        # As in life, no id that this worker makes is one that the earlier worker made.
        world._ids = count(1_000_000)
        name = CheckpointName.parse(ORIGIN.topic_id, 0, file_name)
        world.store.files[name] = checkpoint
        partition.records = list(map(_record, records))
        partition.low, partition.high = name.next_offset, offset
        partition.position = Position(offset, metadata)
        self._settle()

    def process(self, records):
        partition = self._world.partition
        assert records[0][0] == partition.high
        partition.records += map(_record, records)
        partition.high += len(records)
        self._wait_until(records[-1][1])
        self._settle()

    def reload(self, settings):
        self._world.reload(_config(settings))
        self._settle()

    def stop(self):
        """Returns the name and bytes of the checkpoint that the worker leaves."""
        self._world.worker.stop()
        files = self._world.store.files
        name = max(files, key=lambda name: name.next_offset)
        return str(name), files[name]

    def committed(self):
        """The offset and its metadata."""
        position = self._world.partition.position
        return position.offset, position.metadata

    @property
    def events(self):
        return list(map(_as_json, self._world.cluster.events))

    def streams(self):
        """By id, the answer of `GET /streams/{id}`."""
        client = self._client()
        listed = client.get("/streams?limit=1000").json()["streams"]
        return {one["id"]: client.get(f"/streams/{one['id']}").json() for one in listed}

    def episodes(self):
        return self._client().get("/episodes?limit=1000").json()["episodes"]

    def metric(self, name):
        return self._world.metric(name)

    def _client(self):
        return client_of(self._world, now_s=self._world.wall_s())

    def _wait_until(self, now_ms):
        self._world.now_s += max(now_ms / 1e3 - self._world.wall_s(), 0)

    def _settle(self):
        self._world.settle()
        # The list of open episodes follows a commit by up to a second.
        self._world.step(2)


def _config(settings):
    return Settings(**settings).pipeline_config()


def _record(record):
    *fields, learn_only = record
    return LearnOnly(fields) if learn_only else tuple(fields)


def _as_json(event):
    return json.loads(event.model_dump_json())
