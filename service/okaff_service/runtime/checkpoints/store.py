"""Where checkpoint bytes are kept."""

import os
import re
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self
from urllib.parse import quote, unquote

_FILE_NAME = re.compile(r"([0-9a-z]+)-([0-9]{20})-([0-9a-z]+)\.ckpt")

_ABANDONED_AFTER_S = 3_600
"""A temporary file that is this many seconds old was left by a writer that was killed."""

_CACHED_BYTES = 8 << 20
"""The most bytes of a file that are written between two syncs, and so sit in the page cache."""


@dataclass(frozen=True)
class CheckpointName:
    topic_id: str
    partition: int
    lineage_id: str
    next_offset: int
    suffix: str  # keeps two workers from ever writing one file

    @property
    def folder(self) -> tuple[str, int]:
        return self.topic_id, self.partition

    def __str__(self) -> str:
        return f"{self.lineage_id}-{self.next_offset:020d}-{self.suffix}.ckpt"

    @classmethod
    def parse(cls, topic_id: str, partition: int, file_name: str) -> Self | None:
        match = _FILE_NAME.fullmatch(file_name)
        return cls(topic_id, partition, match[1], int(match[2]), match[3]) if match else None


class FolderStore:
    """Files at `root/group/topic id/partition/lineage-offset-suffix.ckpt`.

    Every method may block, and may raise OSError: a folder that is unreadable is not empty. A file
    that has gone raises FileNotFoundError, except in `delete`. Two threads may call at once.
    """

    def __init__(self, root: Path, group_id: str) -> None:
        self._root = group_folder(root, group_id)

    def topic_ids(self) -> list[str]:
        return list(map(unquote, _listing(self._root)))

    def partitions(self, topic_id: str) -> list[int]:
        listed = _listing(self._root / _path_segment(topic_id))
        return [int(name) for name in listed if name.isdecimal()]

    def names(self, topic_id: str, partition: int) -> list[CheckpointName]:
        listed = _listing(self._folder(topic_id, partition))
        names = (CheckpointName.parse(topic_id, partition, file_name) for file_name in listed)
        return [name for name in names if name]

    def read(self, name: CheckpointName) -> bytes:
        return self._path(name).read_bytes()

    def size_bytes(self, name: CheckpointName) -> int:
        return self._path(name).stat().st_size

    def write(self, name: CheckpointName, pieces: Sequence[memoryview]) -> None:
        """Durable once it returns."""
        path = self._path(name)
        _make_folder(path.parent)
        _sweep_abandoned(path.parent)
        temporary = path.with_suffix(".tmp")
        try:
            with temporary.open("xb") as file:
                _write_through(file, pieces)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
        _sync_folder(path.parent)

    def delete(self, name: CheckpointName) -> None:
        self._path(name).unlink(missing_ok=True)

    def _folder(self, topic_id: str, partition: int) -> Path:
        return self._root / _path_segment(topic_id) / str(partition)

    def _path(self, name: CheckpointName) -> Path:
        return self._folder(*name.folder) / str(name)


def group_folder(root: Path, group_id: str) -> Path:
    return root / _path_segment(group_id)


def _listing(folder: Path) -> list[str]:
    try:
        return sorted(path.name for path in folder.iterdir())
    except FileNotFoundError:
        return []


def _write_through(file: BinaryIO, pieces: Sequence[memoryview]) -> None:
    """Write and sync a stretch at a time, so that the system can use the same cache for each.

    New pages of cache can cost several times the rest of a checkpoint, and few files are ever read.
    """
    cached_bytes = 0
    for piece in pieces:
        for start in range(0, len(piece), _CACHED_BYTES):
            cached_bytes += file.write(piece[start : start + _CACHED_BYTES])
            if cached_bytes >= _CACHED_BYTES:
                _sync_and_uncache(file)
                cached_bytes = 0
    _sync_and_uncache(file)


def _sync_and_uncache(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())
    if hasattr(os, "posix_fadvise"):
        with suppress(OSError):  # it is only advice
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _path_segment(text: str) -> str:
    # quote() leaves dots alone, and ".." would climb out of the folder.
    return re.sub(r"^\.", "%2E", quote(text, safe=""))


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _sweep_abandoned(folder: Path) -> None:
    """Remove what killed writers left. A young file may be another worker's write in progress."""
    for path in folder.glob("*.tmp"):
        with suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_S:
                path.unlink()
