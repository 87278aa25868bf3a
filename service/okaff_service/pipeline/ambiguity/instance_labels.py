"""Split a stream's id into its series, and the labels of the instance that sends it."""

from functools import lru_cache
from typing import NamedTuple

from okaff_service.ingest.shapes.series import without_instance

_CACHED_IDS = 16_384
"""So many parsed ids are kept, at about 1 KB each, since parsing costs as much as decoding."""

_without_instance = lru_cache(maxsize=_CACHED_IDS)(without_instance)


class InstanceId(NamedTuple):
    series: str  # the id without those labels
    instance: str  # those labels; empty if it has none
    channel: str = ""  # the ending that `split_channels` gave the id, such as /value

    def stream(self, number: int) -> str:
        """The id for the first, second or later of the instances that run at the same time."""
        return self.series + (f"#{number}" if number > 1 else "") + self.channel


def parse_id(stream: str, channels: tuple[str, ...]) -> InstanceId:
    """Take the labels of an instance out of a stream's id.

    >>> parse_id("load,host.name=a,process.pid=7", ("value",))
    InstanceId(series='load,host.name=a', instance='process.pid=7', channel='')
    """
    if "=" not in stream:
        return InstanceId(stream, "")
    is_split = len(channels) == 1 and stream.endswith(f"/{channels[0]}")
    ending = f"/{channels[0]}" if is_split else ""
    return InstanceId(*_without_instance(stream.removesuffix(ending)), ending)
