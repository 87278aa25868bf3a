"""Pass a partition's checkpoint from its last owner to its next, if they share no folder.

The next owner asks for it as it restores. So a worker that stops goes on serving its files until
its partitions have been taken over, unless the others can see those files themselves.
"""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from okaff_service.records import Origin, PartitionId
from okaff_service.runtime.checkpoints.archive import Archive, Loaded
from okaff_service.runtime.checkpoints.format import DamagedCheckpoint, NewerCheckpoint
from okaff_service.runtime.checkpoints.store import CheckpointName, FolderStore
from okaff_service.runtime.delivery.peers import FileList, LineageFiles, Peers, PeerUnavailable
from okaff_service.runtime.delivery.ports import Clock, LogUnavailable

logger = logging.getLogger(__name__)

MOST_BYTES = 2 << 30
"""A larger file is not fetched. A partition at the default cap on channels has under half that."""

_LOOK_EVERY_S = 0.25
"""The seconds between a stopping worker's looks at who owns its partitions."""

_OWNERS_WITHIN_S = 5.0
"""If Kafka takes longer to name the owners, nobody can take over, and the worker stops."""


@dataclass
class HandOver:
    """Every method may block, and any thread may call."""

    peers: Peers
    store: FolderStore
    archive: Archive
    url: str  # this worker's
    is_stopping: bool = False

    def files(self, lineage: LineageFiles) -> FileList:
        """What this worker has of a lineage. May raise OSError."""
        files = []
        for name in self.store.names(lineage.topic_id, lineage.partition):
            if name.lineage_id == lineage.lineage_id:
                with suppress(FileNotFoundError):
                    files.append((name, self.store.size_bytes(name)))
        return FileList(files=files, is_stopping=self.is_stopping)

    def read(self, name: CheckpointName) -> bytes:
        """The name comes from outside, so it must be one that the folder lists."""
        if name not in self.store.names(*name.folder):
            raise FileNotFoundError(name)
        return self.store.read(name)

    def fetch(self, url: str, origin: Origin, lineage_id: str, offsets: range) -> Loaded | None:
        """That worker's newest sound file among those offsets. Raises `PeerUnavailable`."""
        if url == self.url:
            return None
        asked = LineageFiles(
            topic_id=origin.topic_id, partition=origin.partition, lineage_id=lineage_id
        )
        files = self.peers.files(url, asked).files
        for name, size_bytes in sorted(files, key=lambda file: -file[0].next_offset):
            place = name.topic_id, name.partition, name.lineage_id
            is_wanted = place == (origin.topic_id, origin.partition, lineage_id)
            if not (is_wanted and name.next_offset in offsets and size_bytes <= MOST_BYTES):
                continue
            try:
                loaded = self.archive.adopt(origin, name, self.peers.read(url, name, size_bytes))
            except (DamagedCheckpoint, NewerCheckpoint, ValueError) as error:
                logger.warning("%s: passing over a file of %s: %s", origin.partition_id, url, error)
            else:
                logger.info("%s: took its state over from %s", origin.partition_id, url)
                return loaded
        return None

    def wait_for_next_owners(
        self,
        left: Mapping[PartitionId, CheckpointName],
        idle_workers: Iterable[str],
        clock: Clock,
        sleep: Callable[[float], None],
    ) -> None:
        """`left` has the latest file of each partition that this worker has given up."""
        deadline, others = clock() + self.peers.patience_s, set(idle_workers)
        while left and clock() < deadline:
            try:
                urls = self.peers.owners().result(_OWNERS_WITHIN_S).urls
            except (LogUnavailable, TimeoutError):
                return
            left = {key: name for key, name in left.items() if urls.get(key) == self.url}
            others = {*others, *urls.values()} - {self.url}
            if not any(clock() < deadline and self._lacks(url, left) for url in sorted(others)):
                return
            sleep(_LOOK_EVERY_S)
        if left:
            logger.warning("stopping, though no worker has taken over %s", min(left))

    def _lacks(self, url: str, left: Mapping[PartitionId, CheckpointName]) -> bool:
        """Whether that worker might be given one of the partitions, and cannot see its file."""
        with suppress(PeerUnavailable):
            for name in left.values():
                asked = LineageFiles(
                    topic_id=name.topic_id, partition=name.partition, lineage_id=name.lineage_id
                )
                listed = self.peers.files(url, asked)
                if all(own.next_offset < name.next_offset for own, _ in listed.files):
                    return not listed.is_stopping
        return False
