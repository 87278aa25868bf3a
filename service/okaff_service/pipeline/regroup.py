"""Move a partition's streams to other settings, keeping all the state that still fits."""

from collections import defaultdict

from okaff_core import Bank, Config
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.state import BankKey, Streams, dim_and_profile
from okaff_service.pipeline.transforming import follow, layout


def regroup(streams: Streams, before: Profiles, profiles: Profiles, max_channels: int) -> None:
    _shrink(streams, max_channels)
    layouts = {stream: layout(streams, before, stream) for stream in streams.channels}
    for stream, names in streams.channels.items():
        streams.set_channels(stream, names, profiles.number_for(stream, names))
    for stream, (silence, _) in streams.lost.items():
        streams.lost[stream] = silence, profiles.number_for(stream, (stream.rpartition("/")[2],))
    parts: defaultdict[BankKey, list[Bank]] = defaultdict(list)
    for bank in streams.banks.values():
        members = bank.keys()
        keys = [streams.key_of(stream) for stream in members]
        for key in dict.fromkeys(keys):
            part = bank.reconfigured(_config(profiles, key))
            part.remove(stream for stream, own in zip(members, keys, strict=True) if own != key)
            parts[key].append(part)
    streams.banks = {key: _joined(banks) for key, banks in parts.items()}
    for stream, old in layouts.items():
        follow(streams, profiles, stream, old)


def _config(profiles: Profiles, key: BankKey) -> Config:
    return profiles[dim_and_profile(key)[1]].detector


def _shrink(streams: Streams, max_channels: int) -> None:
    """Under a lower cap, newcomers go first, and then those that have been silent longest."""
    if streams.channel_count <= max_channels:
        return
    newcomers, seen_ms = streams.newcomers, streams.seen_ms
    for stream in sorted(streams.channels, key=lambda s: (s not in newcomers, seen_ms[s], s)):
        if streams.channel_count > max_channels:
            streams.forget(stream)


def _joined(banks: list[Bank]) -> Bank:
    """One bank with the streams of several that have the same config."""
    for other in banks[1:]:
        banks[0].adopt(other)
    return banks[0]
