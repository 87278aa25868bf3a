"""Find checkpoint files and try each as a worker would. Nothing here writes."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from okaff_service.records import Origin
from okaff_service.runtime.checkpoints.archive import load
from okaff_service.runtime.checkpoints.format import DamagedCheckpoint, NewerCheckpoint, decode
from okaff_service.runtime.checkpoints.store import CheckpointName


@dataclass(frozen=True)
class FileStatus:
    """Field names are a public contract."""

    path: str
    status: Literal["sound", "damaged", "newer", "unreadable"]
    problem: str | None = None
    size_bytes: int | None = None
    topic_id: str | None = None
    partition: int | None = None
    lineage: str | None = None
    next_offset: int | None = None
    streams: int | None = None
    topic: str | None = None


def find_files(root: Path) -> list[Path]:
    """Raises OSError if any folder cannot be read: unreadable is not empty."""
    if root.is_file():
        return [root]

    def fail(error: OSError) -> None:
        raise error

    return sorted(
        Path(folder, name)
        for folder, _, names in os.walk(root, onerror=fail)
        for name in names
        if name.endswith(".ckpt")
    )


def inspect_file(path: Path) -> FileStatus | None:
    """None if the file has gone, as they do while a worker runs."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        return FileStatus(str(path), "unreadable", error.strerror)
    try:
        checkpoint = decode(data)
        origin = Origin("", checkpoint.topic_id, checkpoint.partition)
        name = CheckpointName.parse(origin.topic_id, origin.partition, path.name)
        if name is None:
            raise DamagedCheckpoint("it has been renamed, so no worker would find it")
        loaded = load(origin, name, checkpoint)
    except NewerCheckpoint as error:
        return FileStatus(str(path), "newer", str(error), len(data))
    except (DamagedCheckpoint, ValueError) as error:
        return FileStatus(str(path), "damaged", str(error), len(data))
    return FileStatus(
        str(path),
        "sound",
        size_bytes=len(data),
        topic_id=origin.topic_id,
        partition=origin.partition,
        lineage=loaded.lineage.id,
        next_offset=loaded.next_offset,
        streams=len(loaded.processor.streams.channels),
        topic=checkpoint.topic,
    )
