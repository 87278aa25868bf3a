"""Tells the detector which of each stream's channels only explain the others."""

from collections.abc import Collection

from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.streams.registry import Streams


class ContextChannels(Part):
    """The banks keep and save the marks. They are set again wherever a bank may have lost them."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams

    def mark(self, stream: str) -> None:
        """The stream is new to its bank, or some of its channels are."""
        if self._streams.profile_of(stream).context_channels:
            self._set(stream)

    def added(self, stream: str) -> None:
        self.mark(stream)

    def relearn(self, stream: str, channels: Collection[str]) -> None:
        self.mark(stream)

    def channels_changed(self, stream: str, old: Names) -> None:
        self._moved([stream], self._streams.profiles)

    def renamed(self, old: str, successors: Successors) -> None:
        self._moved(successors, self._streams.profiles)

    def reconfigured(self, old: Profiles) -> None:
        self._moved(self._streams.channels, old)

    def _moved(self, streams: Collection[str], old: Profiles) -> None:
        """These may have come from another profile, with marks that no longer hold."""
        if any(profile.context_channels for profile in (*old, *self._streams.profiles)):
            for stream in streams:
                self._set(stream)

    def _set(self, stream: str) -> None:
        streams = self._streams
        profile, bank = streams.profile_of(stream), streams.bank(streams.key_of(stream))
        if stream not in bank:
            bank.add(stream)
        names = streams.channels[stream]
        bank.set_context(stream, [i for i, name in enumerate(names) if profile.is_context(name)])
