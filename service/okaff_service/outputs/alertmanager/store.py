"""Keep each partition's alerts in a file, since a restarted Alertmanager has forgotten them.

The files are at `state_dir/group/@alerts/topic-partition.json`. They go by the topic's name, as the
alerts' labels do, and so outlast a topic that is recreated. No folder of checkpoints can be called
`@alerts`. A failure is logged and never raised, for paging must go on without the disk.
"""

import logging
import os
import re
import secrets
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter

from okaff_service.outputs.alertmanager.alert import ActiveAlert, Labels
from okaff_service.records import PartitionId
from okaff_service.runtime.background import on_a_thread
from okaff_service.runtime.checkpoints.store import group_folder

logger = logging.getLogger(__name__)

_DISK_WITHIN_S = 5.0
"""A disk that hangs delays alerts by this many seconds, once."""
_REGISTRATION_KEPT_S = 366 * 86_400
"""Pods come and go, so a worker's file in `workers/` is removed a year after it last started."""
_Result = TypeVar("_Result")


@dataclass
class PartitionAlerts:
    # The state that the alerts were last compared with, and the offset below which its recoveries
    # have been dealt with.
    lineage_root: str = ""
    offset: int = 0
    alerts: dict[Labels, ActiveAlert] = field(default_factory=dict)
    unsaved: bool = True

    def put(self, alerts: Iterable[ActiveAlert]) -> None:
        for alert in alerts:
            self.alerts[alert.labels], self.unsaved = alert, True

    def remove(self, alerts: Iterable[ActiveAlert]) -> None:
        for alert in alerts:
            del self.alerts[alert.labels]
            self.unsaved = True


_FILE = TypeAdapter(tuple[str, int, list[ActiveAlert]])
"""A file holds the `lineage_root`, the `offset` and the alerts."""


class AlertStore:
    """One thread may call at a time."""

    def __init__(self, state_dir: Path, group_id: str) -> None:
        self._folder = group_folder(state_dir, group_id) / "@alerts"
        self._latest_call: Future[Any] | None = None
        self._failing: set[str] = set()

    def register(self, owner: str) -> None:
        """Leave an empty file to show that the worker at this address uses this folder."""
        path = self._registration_of(owner)

        def write() -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            for registration in path.parent.iterdir():
                with suppress(FileNotFoundError):
                    if time.time() - registration.stat().st_mtime > _REGISTRATION_KEPT_S:
                        registration.unlink()

        self._attempt("write", write)

    def is_shared_with(self, owner: str) -> bool:
        """Whether the worker at this address keeps its alerts in this folder too."""
        return bool(self._attempt("read", self._registration_of(owner).exists))

    def load(self, partition: PartitionId) -> PartitionAlerts | None:
        path = self._path(partition)

        def read() -> PartitionAlerts | None:
            try:
                root, offset, alerts = _FILE.validate_json(path.read_bytes())
                return PartitionAlerts(root, offset, {alert.labels: alert for alert in alerts})
            except FileNotFoundError:
                return None
            except ValueError:
                logger.warning("%s is damaged, so only Alertmanager knows of its alerts", path)
                return None

        return self._attempt("read", read)

    def save(self, partition: PartitionId, saved: PartitionAlerts) -> bool:
        """Returns whether the file is on disk. A crash leaves the old one or the new."""
        path = self._path(partition)
        content = saved.lineage_root, saved.offset, list(saved.alerts.values())

        def write() -> bool:
            self._folder.mkdir(parents=True, exist_ok=True)
            for abandoned in self._folder.glob(f"{path.stem}+*.tmp"):
                abandoned.unlink(missing_ok=True)
            temporary = self._folder / f"{path.stem}+{secrets.token_hex(4)}.tmp"
            with temporary.open("xb") as file:
                file.write(_FILE.dump_json(content))
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
            return True

        return bool(self._attempt("write", write))

    def delete(self, partition: PartitionId) -> None:
        self._attempt("delete", lambda: self._path(partition).unlink(missing_ok=True))

    def partitions(self) -> list[PartitionId]:
        files = self._attempt("list", lambda: list(self._folder.glob("*.json"))) or ()
        found = (re.fullmatch(r"(.+)-([0-9]+)", file.stem) for file in files)
        return [PartitionId(name[1], int(name[2])) for name in found if name]

    def _path(self, partition: PartitionId) -> Path:
        return self._folder / f"{partition.topic}-{partition.number}.json"

    def _registration_of(self, owner: str) -> Path:
        return self._folder / "workers" / sha256(owner.encode()).hexdigest()[:16]

    def _attempt(self, action: str, call: Callable[[], _Result]) -> _Result | None:
        """None if it fails. It runs on a daemon thread, which cannot keep the process alive."""
        if self._latest_call is not None and not self._latest_call.done():
            return None
        future = on_a_thread("alert-files", call)
        self._latest_call = future
        try:
            result = future.result(_DISK_WITHIN_S)
        except Exception as error:  # a time-out too
            if action not in self._failing:
                why = getattr(error, "strerror", None) or str(error) or "the disk does not answer"
                logger.warning("cannot %s the alerts in %s: %s", action, self._folder, why)
            self._failing.add(action)
            return None
        self._failing.discard(action)
        return result
