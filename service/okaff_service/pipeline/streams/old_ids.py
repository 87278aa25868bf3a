"""Streams that were read as plain JSON, and whose messages may now go by another id.

Older releases called a stream by its key even if its messages named a metric or a device, and
`message_format = "json"` still does. A migration renames such a stream if its checkpoint says what
its messages named. Any other is listed here, and its source's next message decides. If that message
starts a new stream, the old one will never be heard again, and must not be missed. A source that
sends nothing stays missed.
"""

from collections.abc import Iterator
from typing import Any

from okaff_service.ingest import Reading
from okaff_service.ingest.shapes.known import may_be_item_path
from okaff_service.pipeline.part import Part
from okaff_service.pipeline.profiles import Profile, Profiles
from okaff_service.pipeline.streams.registry import Streams


class OldIds(Part):
    def __init__(self, streams: Streams) -> None:
        self._streams = streams
        # Each listed stream's source: its id, without any ending that `split_channels` gave it.
        self.sources: dict[str, str] = {}
        self._by_source: dict[str, list[str]] = {}

    def superseded(self, key: bytes | None, readings: list[Reading]) -> list[tuple[str, str]]:
        """The old streams that one message replaces, each with the new stream that does so."""
        unlisted = [stream for stream, *_ in readings if self.sources.pop(stream, None) is None]
        new = [stream for stream in unlisted if stream not in self._streams.channels]
        return [
            (old, stream)
            for stream in new
            for source in _possible_sources(stream, (key or b"").decode(errors="replace"))
            for old in self._by_source.pop(source, ())
            if self.sources.pop(old, None) is not None
        ]

    def reconfigured(self, old: Profiles) -> None:
        streams = self._streams
        if streams.profiles.stops_reading_plainly(old):
            self._list({s: source_of(s, streams.profile_of(s)) for s in streams.channels})

    def save(self) -> dict[str, Any]:
        return {"old_ids": dict(self.sources)}

    def load(self, saved: dict[str, Any]) -> None:
        self._list(saved["old_ids"])

    def _list(self, sources: dict[str, str]) -> None:
        self.sources |= sources
        self._by_source = {}
        for stream, source in self.sources.items():
            self._by_source.setdefault(source, []).append(stream)


def source_of(stream: str, profile: Profile) -> str:
    source, _, channel = stream.rpartition("/")
    return source if source and profile.split_channels and may_be_item_path(channel) else stream


def _possible_sources(stream: str, key: str) -> Iterator[str]:
    """The key, or else the start of the id, which `id_field` or a structured key may have given."""
    yield key
    if not f"{stream}/".startswith(f"{key}/"):
        while stream := stream.rpartition("/")[0]:
            yield stream
