"""Which checkpoints to load and which to keep.

"Newest" always means the highest offset, never the latest write: a paused worker may write an
old state late. A file from a newer release is neither loaded nor deleted.
"""

import logging
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from okaff_service.pipeline import PartitionProcessor, restore_processor
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.records import Origin
from okaff_service.runtime.checkpoints.format import (
    Checkpoint,
    DamagedCheckpoint,
    Lineage,
    NewerCheckpoint,
    RecordCount,
    decode,
    encode,
    verify,
)
from okaff_service.runtime.checkpoints.store import CheckpointName, FolderStore
from okaff_service.runtime.checkpoints.transfers import Transfers

logger = logging.getLogger(__name__)

FILES_KEPT = 3
"""The sound files kept of a lineage, so that a damaged one costs only a longer replay."""


@dataclass(frozen=True)
class Loaded:
    processor: PartitionProcessor
    lineage: Lineage
    next_offset: int
    record_count: RecordCount
    topic_id: str  # of the folder that it came from
    watermark: Watermark | None = None
    is_migrated: bool = False  # an earlier release wrote it
    transfers: Transfers = field(default_factory=Transfers)
    is_on_disk: bool = True


class Archive:
    """Every method may block, and may raise OSError. One thread calls `save` and discards."""

    def __init__(self, store: FolderStore, new_id: Callable[[], str]) -> None:
        self._store = store
        self._new_id = new_id
        # By folder, the sizes of the files that the last pruning kept. Reading them all again
        # after every write would treble the traffic to the disk.
        self._kept: dict[tuple[str, int], dict[CheckpointName, int]] = {}
        self._topic_names: dict[str, str | None] = {}  # by id

    def names(self, origin: Origin) -> list[CheckpointName]:
        """The partition's files, with any from when the topic had no id and went by its name."""
        folders = dict.fromkeys([origin.topic_id, origin.topic])
        return [name for folder in folders for name in self._store.names(folder, origin.partition)]

    def has_earlier_topic(self, origin: Origin) -> bool:
        """Whether there are files of an earlier topic that had this one's name and another id."""
        for topic_id in self._store.topic_ids():
            # Another topic's folder is no reason for this partition to wait.
            with suppress(OSError):
                if topic_id != origin.topic_id and self._topic_name(topic_id) == origin.topic:
                    return True
        return False

    def load_newest(
        self,
        origin: Origin,
        names: Iterable[CheckpointName],
        is_wanted: Callable[[Lineage], bool] = lambda _: True,
    ) -> Loaded | None:
        """The sound file of a wanted lineage with the highest offset among `names`, if any."""
        for name in _newest_first(names):
            try:
                checkpoint = decode(self._store.read(name))
                if is_wanted(checkpoint.lineage):
                    return load(origin, name, checkpoint)
            except FileNotFoundError:
                continue
            except (DamagedCheckpoint, NewerCheckpoint, ValueError) as error:
                logger.warning(
                    "%s: passing over checkpoint %s: %s", origin.partition_id, name, error
                )
        return None

    def save(self, checkpoint: Checkpoint, is_intact: Callable[[], bool] = lambda: True) -> int:
        """Write a file, drop its lineage's surplus ones, and return its size in bytes.

        Arrays that were not copied may change once `is_intact` is false, so the file is then
        deleted. If a crash prevents that, its checksum shows any change made during the write.
        """
        name = _name_of(checkpoint, self._new_id())
        pieces = encode(checkpoint)
        size_bytes = sum(map(len, pieces))
        if is_intact():
            self._store.write(name, pieces)
        if not is_intact():
            self._store.delete(name)
            raise TimeoutError("the disk was too slow")
        self._kept.setdefault(name.folder, {})[name] = size_bytes
        self._prune(name)
        return size_bytes

    def adopt(self, origin: Origin, name: CheckpointName, data: bytes) -> Loaded:
        """Load another worker's file, and keep a copy if the disk allows. Raises as `load` does."""
        loaded = load(origin, name, decode(data))
        try:
            self._store.write(replace(name, suffix=self._new_id()), [memoryview(data)])
        except OSError:
            return replace(loaded, is_on_disk=False)
        return loaded

    def discard(self, names: Iterable[CheckpointName]) -> None:
        for name in names:
            if not isinstance(self._fault(name), NewerCheckpoint):
                self._store.delete(name)

    def discard_lineages(self, origin: Origin, lineage_ids: Collection[str]) -> None:
        self.discard(name for name in self.names(origin) if name.lineage_id in lineage_ids)

    def _topic_name(self, topic_id: str) -> str | None:
        """Read the topic's name from one of its files, since the folder has only the id."""
        if topic_id not in self._topic_names:
            numbers = self._store.partitions(topic_id)
            for name in (name for n in numbers for name in self._store.names(topic_id, n)):
                with suppress(DamagedCheckpoint, NewerCheckpoint, FileNotFoundError):
                    self._topic_names[topic_id] = decode(self._store.read(name)).topic
                    break
        return self._topic_names.get(topic_id)

    def _prune(self, written: CheckpointName) -> None:
        names = self._store.names(written.topic_id, written.partition)
        kept: dict[CheckpointName, int] = {}
        for name in _newest_first(n for n in names if n.lineage_id == written.lineage_id):
            if len(kept) == FILES_KEPT:
                self.discard([name])
            elif self._fault(name) is None:
                with suppress(FileNotFoundError):
                    kept[name] = self._store.size_bytes(name)
        self._kept[written.folder] = kept

    def _fault(self, name: CheckpointName) -> Exception | None:
        try:
            if self._store.size_bytes(name) != self._kept.get(name.folder, {}).get(name):
                verify(self._store.read(name))
        except (DamagedCheckpoint, NewerCheckpoint, FileNotFoundError) as error:
            return error
        return None


def load(origin: Origin, name: CheckpointName, checkpoint: Checkpoint) -> Loaded:
    """Raises `DamagedCheckpoint` for a misplaced file, and ValueError for an unknown state."""
    if _name_of(checkpoint, name.suffix) != name:
        raise DamagedCheckpoint("its name does not match its contents")
    processor = restore_processor(origin, checkpoint.snapshot)
    record_count = checkpoint.record_count or RecordCount(checkpoint.next_offset)
    place = checkpoint.lineage, checkpoint.next_offset, record_count, name.topic_id
    return Loaded(
        processor, *place, checkpoint.watermark, checkpoint.is_migrated, checkpoint.transfers
    )


def _name_of(checkpoint: Checkpoint, suffix: str) -> CheckpointName:
    return CheckpointName(
        checkpoint.topic_id,
        checkpoint.partition,
        checkpoint.lineage.id,
        checkpoint.next_offset,
        suffix,
    )


def _newest_first(names: Iterable[CheckpointName]) -> list[CheckpointName]:
    return sorted(names, key=lambda name: (name.next_offset, name.suffix), reverse=True)
