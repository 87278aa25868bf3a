"""An operator's commands. No record holds them, so the caller must save the state afterwards."""

from typing import Literal, NamedTuple

from okaff_service.pipeline.silence.excusing import dead_channels_of, excuse, excuse_channels
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import Streams

Action = Literal["accept", "reset"]


class Applied(NamedTuple):
    changed: bool
    detail: str  # a sentence for the operator


def obey(streams: Streams, action: Action, stream: str, watermark: Watermark) -> Applied:
    if streams.lost.pop(stream, None):
        return Applied(True, "The stream had been evicted while silent, and is now forgotten.")
    return _accept(streams, stream, watermark) if action == "accept" else _reset(streams, stream)


def _accept(streams: Streams, stream: str, watermark: Watermark) -> Applied:
    done = []
    if streams.bank_of(stream).accept(stream):
        _end_change(streams, stream)
        done.append("Its present behaviour is now normal.")
    if _excuse_dead_channels(streams, stream):
        done.append("Its silent channels are no longer missed.")
    if streams.is_silent(stream, watermark) or stream in streams.silences:
        excuse(streams, stream)
        done.append("It is not missed until it has sent again.")
    return Applied(bool(done), " ".join(done) or "Nothing is open on the stream.")


def _reset(streams: Streams, stream: str) -> Applied:
    bank = streams.bank_of(stream)
    count = bank.state(stream).count
    bank.remove([stream])
    bank.add(stream, count=count)
    _end_change(streams, stream)
    _excuse_dead_channels(streams, stream)
    excuse(streams, stream)
    streams.cadences.forget(streams.facts.rows_of([stream]))
    return Applied(True, "The stream learns afresh from its next reading.")


def _end_change(streams: Streams, stream: str) -> None:
    streams.episodes.pop(stream, None)
    streams.waiting.pop(stream, None)


def _excuse_dead_channels(streams: Streams, stream: str) -> bool:
    if dead := dead_channels_of(streams, stream):
        excuse_channels(streams, stream, dead)
    return bool(dead)
