"""What is known and said of a silent stream or channel."""

from typing import TypedDict

from okaff_core.results import Severity
from okaff_service.ingest.times import to_datetime

SEVERITY: Severity = "major"
_CHANNELS_NAMED = 3
MAX_CHANNELS_LISTED = 20


class Silence(TypedDict):
    id: str | None  # of the event that opened it, if one was published
    since_ms: float | None
    channels: list[str]  # empty if the whole stream is silent


def went_silent(silence: Silence) -> str:
    since_ms, channels = silence["since_ms"], silence["channels"]
    since = "" if since_ms is None else f" since {to_datetime(since_ms):%H:%M:%S on %Y-%m-%d}"
    if not channels:
        return f"no reading has come{since}"
    return f"no value of {_listed(channels)} has come{since}, though the stream goes on"


def came_back(silence: Silence) -> str:
    channels = silence["channels"]
    return f"values of {_listed(channels)} have resumed" if channels else "readings have resumed"


def _listed(channels: list[str]) -> str:
    more = len(channels) - _CHANNELS_NAMED
    return ", ".join(channels[:_CHANNELS_NAMED]) + (f" and {more} more" if more > 0 else "")
