"""Find and delete the folders of topics that are gone."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from okaff_service.runtime.checkpoints.store import group_folder


@dataclass(frozen=True)
class TopicFolder:
    path: Path
    files: list[Path]  # only those that a worker writes
    size_bytes: int
    written_at_s: float  # since 1970

    def belongs_to(self, topic_ids: Collection[str]) -> bool:
        return unquote(self.path.name) in topic_ids

    def delete(self) -> None:
        """Whatever else is in the folder stays, and so does a file written since it was listed."""
        for file in self.files:
            file.unlink(missing_ok=True)
        for folder in (*{file.parent for file in self.files}, self.path):
            with suppress(OSError):
                folder.rmdir()


def topic_folders(state_dir: Path, group_id: str) -> list[TopicFolder]:
    """The folders with a worker's files. Follows no link. Raises OSError if one is unreadable."""
    found = map(_read_folder, _subfolders(group_folder(state_dir, group_id)))
    return [folder for folder in found if folder.files]


def _read_folder(path: Path) -> TopicFolder:
    stats = {}
    for partition in _subfolders(path):
        for file in partition.iterdir() if partition.name.isdecimal() else ():
            if file.suffix in (".ckpt", ".tmp"):
                with suppress(FileNotFoundError):  # a worker may be at work
                    stats[file] = file.lstat()
    size_bytes = sum(stat.st_size for stat in stats.values())
    written_at_s = max((stat.st_mtime for stat in stats.values()), default=0.0)
    return TopicFolder(path, list(stats), size_bytes, written_at_s)


def _subfolders(path: Path) -> list[Path]:
    return sorted(child for child in path.iterdir() if child.is_dir() and not child.is_symlink())
