"""A partition's whole state: its parts, and the changes that concern several of them."""

from collections.abc import Collection

import numpy as np

from okaff_core.results import EndedBy
from okaff_service.pipeline.alerts.book import Alerts
from okaff_service.pipeline.alerts.bounds import Bounds
from okaff_service.pipeline.alerts.feedback import Feedback
from okaff_service.pipeline.ambiguity.instances import Instances
from okaff_service.pipeline.ambiguity.plain_streams import PlainStreams
from okaff_service.pipeline.ambiguity.resolver import Resolver
from okaff_service.pipeline.ambiguity.sparkplug import SparkplugNodes
from okaff_service.pipeline.evidence.store import Pictures
from okaff_service.pipeline.groups.aligner import Aligner
from okaff_service.pipeline.groups.merging import Merger
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.silence.channels import SilentChannels
from okaff_service.pipeline.silence.monitor import SilenceMonitor
from okaff_service.pipeline.streams.channel_changes import ChannelChanges
from okaff_service.pipeline.streams.clock import PartitionClock
from okaff_service.pipeline.streams.context_channels import ContextChannels
from okaff_service.pipeline.streams.eviction import Eviction
from okaff_service.pipeline.streams.former_normals import FormerNormals
from okaff_service.pipeline.streams.places import Places
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.pipeline.streams.timestamps import Timestamps
from okaff_service.pipeline.transforms.channels import Transforms


class PartitionState:
    """To keep something new, write a `Part` and add it here.

    Any change but `add` may end an episode, so its caller must then call `alerts.take_ends`.
    """

    def __init__(self, profiles: Profiles) -> None:
        table = self.table = StreamTable()
        streams = self.streams = Streams(table, profiles)
        self.context_channels = ContextChannels(streams)
        self.clock = PartitionClock()
        self.channel_changes = ChannelChanges(table)
        self.eviction = Eviction(table)
        self.timestamps = Timestamps(table)
        self.transforms = Transforms(table, streams)
        self.bounds = Bounds(table, streams)
        self.alerts = Alerts(table, streams, self.bounds)
        self.feedback = Feedback(table)
        self.pictures = Pictures(streams, self.transforms, self.alerts)
        self.former_normals = FormerNormals(streams)
        self.silent_channels = SilentChannels(table, streams)
        self.merger = Merger()
        self.aligner = Aligner(streams, self.transforms)
        self.silence = SilenceMonitor(table, streams, self.eviction, self.aligner.waiting_since_ms)
        self.instances = Instances(table, streams)
        self.resolver = Resolver(table, streams)
        self.sparkplug = SparkplugNodes(table, streams)
        self.plain_streams = PlainStreams(streams, self.silence)
        self.places = Places(table, streams, self.instances, self.silence, self.sparkplug)
        self.parts = [part for part in vars(self).values() if isinstance(part, Part)]

    def size_bytes(self) -> int:
        return self.transforms.nbytes + sum(bank.nbytes for bank in self.streams.banks.values())

    def add(self, stream: str, names: Names) -> None:
        self.table.add([stream])
        self.streams.set_channels(stream, names)
        for part in self.parts:
            part.added(stream)

    def forget(self, stream: str, ended_by: EndedBy = "eviction") -> None:
        if stream not in self.eviction.newcomers:  # Those are many, and too young for a fault.
            self.former_normals.keep(stream, self.streams.channels[stream])
        with self.alerts.ending(ended_by, stream):
            # The others may still ask `streams` about it, so that goes last.
            for part in reversed(self.parts):
                part.forget(stream)
            self.table.remove(stream)

    def evict(self, stream: str) -> None:
        """Forget all of it but its silence and its former normal."""
        self.silence.keep_evicted(stream)
        self.forget(stream)

    def rename(self, old: str, successors: Successors) -> None:
        """Give a stream's channels to streams that are new or have its id, with all their state.

        Each gets its channels' share of the detector, and a copy of what was known of the whole.
        A channel that none gets is dropped. None of the stream's readings may be waiting.
        """
        streams = self.streams
        if old not in streams.channels:  # It was evicted, so only its silence is left.
            self.plain_streams.unmark(old)
            self.silence.rename_evicted(old, next(iter(successors), None))
            return
        if not successors:
            self.forget(old, "settings")
            return
        names, roles = streams.channels[old], streams.profile_of(old).roles
        with self.alerts.ending("settings", old):
            self.table.hand_over(old, successors)
            streams.rename(old, successors)
            for part in self.parts:
                part.renamed(old, successors)
            for stream, afresh in self.transforms.rename(old, names, roles, successors).items():
                self._relearn(stream, afresh)
        for stream in successors:
            # Channels that came only now and then do not keep the cadence of the whole.
            is_rarer = len(successors) > 1 and self.silent_channels.all_have_had_gaps(stream)
            if is_rarer and not self.silence.is_published(stream):
                self.silence.reset(stream)

    def relearn(self, stream: str, channels: Collection[str], ended_by: EndedBy) -> None:
        """Have the detector learn these channels afresh. The stream's count runs on."""
        with self.alerts.ending(ended_by, stream):
            self._relearn(stream, channels)

    def follow_roles(self, stream: str) -> None:
        """Its format has said what a channel is. None of its readings may be waiting."""
        self.relearn(stream, self.transforms.follow_told(stream), "settings")

    def start_afresh(self, stream: str, channel: str) -> None:
        """As `relearn`, for a channel whose normal was wrong, and is not to be remembered."""
        self.relearn(stream, [channel], "settings")
        if (former := self.streams.former_normal(stream)) is not None:
            self.streams.set_former_normal(stream, channel, np.full(former.shape[1], np.nan))

    def reset(self, stream: str) -> None:
        """Call during `alerts.ending`."""
        self._relearn(stream, self.streams.channels[stream])
        for part in self.parts:
            part.reset(stream)

    def change_channels(self, stream: str, names: Names) -> None:
        old, old_roles = self.streams.channels[stream], self.streams.profile_of(stream).roles
        if dropped := set(old).difference(names):
            self.former_normals.keep(stream, dropped)
        with self.alerts.ending("settings", stream):
            self.streams.change_channels(stream, names)
            for part in self.parts:
                part.channels_changed(stream, old)
            self._relearn(stream, self.transforms.rearrange(stream, old, old_roles))

    def reconfigure(self, profiles: Profiles, max_channels: int) -> None:
        """Move to other settings, keeping all the state that still fits."""
        streams, old = self.streams, self.streams.profiles
        self._shrink(max_channels)
        self._leave_groups(profiles)
        old_roles = {stream: streams.profile_of(stream).roles for stream in streams.channels}
        with self.alerts.ending("settings"):
            streams.use_profiles(profiles)
            for stream, roles in old_roles.items():
                names = streams.channels[stream]
                self._relearn(stream, self.transforms.rearrange(stream, names, roles))
            if not profiles.reads_as(old):
                self._give_up_unread(old)
            for part in self.parts:
                part.reconfigured(old)

    def _relearn(self, stream: str, channels: Collection[str]) -> None:
        for part in self.parts if channels else ():
            part.relearn(stream, channels)

    def _leave_groups(self, profiles: Profiles) -> None:
        """Drop the channels and the streams that only the old groups gave."""
        streams, old, new = self.streams, self.streams.profiles.membership, profiles.membership
        for stream, names in sorted(streams.channels.items()) if old.tables != new.tables else ():
            if old.group_of(stream, names) == stream != new.group_of(stream, names):
                self.forget(stream, "settings")
            elif gone := old.added_channels(stream, names) - new.added_channels(stream, names):
                self.change_channels(stream, tuple(name for name in names if name not in gone))

    def _give_up_unread(self, old: Profiles) -> None:
        """A channel that now comes under another id, or not at all, could never recover."""
        streams, new = self.streams, self.streams.profiles
        for stream, names in sorted(streams.channels.items()):
            is_renamed = new.renames(old, stream, names)
            if unread := set(names) if is_renamed else new.leaves_out(old, stream, names):
                self.former_normals.keep(stream, unread)
                self._relearn(stream, unread & streams.abnormal_channels(stream))

    def _shrink(self, max_channels: int) -> None:
        """Under a lower cap, newcomers go first, and then those that have been silent longest."""
        streams, newcomers, seen_ms = self.streams, self.eviction.newcomers, self.silence.seen_ms
        if streams.channel_count <= max_channels:
            return
        for stream in sorted(streams.channels, key=lambda s: (s not in newcomers, seen_ms[s], s)):
            if streams.channel_count > max_channels:
                self.forget(stream, "settings")
