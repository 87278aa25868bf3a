"""Tells the detector which of each stream's channels only explain the others."""

from collections.abc import Collection

from okaff_service.pipeline.groups.membership import PEERS, context_name
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.streams.registry import Streams


class ContextChannels(Part):
    """The banks keep and save the marks. They are set again wherever a bank may have lost them."""

    def __init__(self, streams: Streams) -> None:
        self._streams = streams

    def mark(self, stream: str) -> None:
        """The stream is new to its bank, or some of its channels are."""
        streams = self._streams
        if streams.profile_of(stream).context_channels or streams.added_channels(stream):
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
        new = self._streams.profiles
        if old.membership or new.membership or any(p.context_channels for p in (*old, *new)):
            for stream in streams:
                self._set(stream)

    def _set(self, stream: str) -> None:
        streams = self._streams
        profile, bank = streams.profile_of(stream), streams.bank(streams.key_of(stream))
        if stream not in bank:
            bank.add(stream)
        places = {name: place for place, name in enumerate(streams.channels[stream])}
        added = streams.added_channels(stream)
        context = [name for name in places if name in added or profile.is_context(name)]
        bank.set_context(stream, map(places.__getitem__, context))
        of_peers = {name: context_name(PEERS, name) for name in places.keys() - context}
        bank.set_peers(stream, [places[n] if n in added else -1 for n in map(of_peers.get, places)])
