"""The interface between a partition's state and each of its parts."""

from collections.abc import Collection, Sequence, Set
from typing import Any, Self

from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.watermark import Watermark

Names = tuple[str, ...]  # a stream's channels, sorted

# The streams that take over from one that is renamed. By the id of each, the old names of the
# channels that it gets, and their new names. One of them may have the old id.
Successors = dict[str, dict[str, str]]


class Part:
    """One concern's share of a partition's state, which no other part reads or writes directly.

    A part keeps what it knows of each stream in columns and notes of the `StreamTable`, which
    saves, loads and removes them. `PartitionState` tells every part of the events below, and a
    part overrides those that concern it.
    """

    def added(self, stream: str) -> None:
        """The stream has just been given its row, its channels and its profile."""

    def forget(self, stream: str) -> None:
        """The stream is about to lose its row."""

    def channels_changed(self, stream: str, old: Names) -> None:
        """The stream has just been given other channels."""

    def renamed(self, old: str, successors: Successors) -> None:
        """Each successor has just been given its channels, and a copy of the old row and notes."""

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        """These have just been given their rows and notes from another partition's state.

        `source` is this part of that state, under the same settings. Take what it keeps of them
        outside the table, and mend what held only there. `offset` is the next to be read here. A
        stream that was evicted while silent has no row.
        """

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        """The detector is to forget what it has learned of these channels, which may be all."""

    def accept(self, stream: str, watermark: Watermark) -> str | None:
        """An operator takes what is open as normal. Returns a sentence if that changed anything."""
        return None

    def reset(self, stream: str) -> None:
        """An operator has the stream learn afresh. `relearn` has been called for all channels."""

    def reconfigured(self, old: Profiles) -> None:
        """The streams have just been given their profiles under new settings."""

    def save(self) -> dict[str, Any]:
        """What is not in the table, as a copy that is fit for JSON. All parts share one dict."""
        return {}

    def export(self, streams: Set[str]) -> dict[str, Any]:
        """As `save`, for `arrived` elsewhere. It may leave out whatever these do not need."""
        return self.save()

    def load(self, saved: dict[str, Any]) -> None:
        """Take back what `save` gave."""
