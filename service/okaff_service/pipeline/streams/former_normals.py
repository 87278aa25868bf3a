"""The normals from before a fault, of channels that the detector no longer holds.

A channel that is evicted, dropped or given another id while it is faulty learns the fault as its
normal when it returns. With its former normal, the detector knows the repair and raises no alarm.
"""

from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import Any, Self

import numpy as np

from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.streams.registry import Streams

MOST_FORMER_NORMALS = 10_000
"""A partition remembers so many channels, about 1 MB in a checkpoint. The oldest give way."""


class FormerNormals(Part):
    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        # By `_path`, oldest first, each channel's row of `Bank.former_normal`.
        self._rows: dict[str, list[float]] = {}

    def keep(self, stream: str, channels: Collection[str]) -> None:
        """Call while the detector still has these channels."""
        former = self._streams.former_normal(stream)
        if former is None and not self._rows:
            return
        for place, name in enumerate(self._streams.channels[stream]):
            if name in channels:
                self._rows.pop(path := _path(stream, name), None)
                if former is not None and not np.isnan(former[place]).all():
                    self._rows[path] = former[place].tolist()
        self._trim()

    def added(self, stream: str) -> None:
        self.channels_changed(stream, ())

    def channels_changed(self, stream: str, old: Names) -> None:
        """The rows stay here too, since a newcomer may be evicted again with nothing kept."""
        for name in set(self._streams.channels[stream]).difference(old) if self._rows else ():
            if row := self._rows.get(_path(stream, name)):
                self._streams.set_former_normal(stream, name, np.array(row))

    def renamed(self, old: str, successors: Successors) -> None:
        """A stream that only gets another id still knows the channels that it has dropped."""
        if len(successors) == 1 and old not in successors:
            (new,) = successors
            for path in [path for path in self._rows if path.rpartition("/")[0] == old]:
                self._rows.setdefault(_path(new, path.rpartition("/")[2]), self._rows[path])

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        wanted = set(streams)
        for path, row in source._rows.items():
            if not wanted.isdisjoint(accumulate(path.split("/"), "{}/{}".format)):
                self._rows.setdefault(path, row)
        self._trim()

    def save(self) -> dict[str, Any]:
        return {"former_normals": list(self._rows.items())}

    def load(self, saved: dict[str, Any]) -> None:
        self._rows = dict(saved.get("former_normals", ()))

    def _trim(self) -> None:
        while len(self._rows) > MOST_FORMER_NORMALS:
            del self._rows[next(iter(self._rows))]


def _path(stream: str, name: str) -> str:
    """It is the same whether or not `split_channels` makes the channel a stream of its own."""
    return stream if stream.endswith(f"/{name}") else f"{stream}/{name}"
