"""What an operator's command does to a partition's state.

No record holds a command, so the caller must save the state afterwards.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from okaff_service.events import AlarmEvent, SilenceEvent, event_id
from okaff_service.pipeline.alerts.episodes import ListedEpisode
from okaff_service.pipeline.alerts.feedback import Action, GivenCommand, Intent, Sort, given
from okaff_service.pipeline.silence.record import SEVERITY, Silence, SilenceEvents
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import PartitionState
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import NO_TIMESTAMP, Origin


class Applied(NamedTuple):
    changed: bool
    detail: str  # a sentence for the operator
    events: Sequence[AlarmEvent | SilenceEvent] = ()  # the ends of the episodes that were published
    matched: int = 1  # streams, as is the next
    affected: int = 0


class EpisodeChanged(Exception):
    """The episode that a command names has worsened or ended. Its text is for the operator."""


def apply_command(
    state: PartitionState,
    origin: Origin,
    action: Action,
    target: str,
    watermark: Watermark,
    intent: Intent,
) -> Applied:
    """`target` is an id, or a pattern if the intent says so. Call `alerts.take_ends` afterwards."""
    view, listed = StreamsView(state), defaultdict(list)
    if not intent.is_pattern and not view.remembers(target):
        raise KeyError(target)
    for episode in view.open_episodes(watermark):
        listed[episode.stream].append(episode)
    only = intent.only if intent.episode is None else _sort_of(_named(listed[target], intent))
    streams = view.matching(target) if intent.is_pattern else [target]
    done, events = [], []
    for stream in streams:
        silences = _published_silences(state, stream)
        severity = state.streams.capped(stream, SEVERITY)
        if detail := _apply(state, action, stream, watermark, intent, only, listed[stream]):
            done.append(detail)
        for silence in silences:
            if silence not in _published_silences(state, stream):
                end = _end_of(silence, stream, state, origin, action)
                events.append(end.model_copy(update=intent.event_fields() | {"severity": severity}))
    if done:
        detail = done[0]
    elif action == "dismiss":
        detail = "No change is open on the stream, and a silence can only be accepted."
    else:
        detail = f"No {only} is open on the stream." if only else "Nothing is open on the stream."
    return Applied(bool(done), detail, events, len(streams), len(done))


def _published_silences(state: PartitionState, stream: str) -> list[Silence]:
    silences = state.silence.silence_of(stream), state.silent_channels.silence_of(stream)
    wanted = state.streams.profiles.publish_silence
    return [silence for silence in silences if wanted and silence and silence["id"]]


def _end_of(
    silence: Silence, stream: str, state: PartitionState, origin: Origin, action: Action
) -> SilenceEvent:
    """As the end of a change, it stands at the partition's latest record."""
    offset, timestamp_ms = state.alerts.latest_record or (0, NO_TIMESTAMP)
    record, zone_for = (offset, timestamp_ms, None, None), state.streams.profiles.zone_for
    ends = SilenceEvents(origin, [record], zone_for)
    ends.add(stream, silence, "recovered", (0, 0))
    how = "accepted the silence" if action == "accept" else "reset the stream"
    fields = {
        "id": event_id(origin, offset, f"{action} {silence['id']}", stream),
        "ended_by": action,
        "summary": f"no reading was seen to resume: an operator {how}",
    }
    return ends.events[0][1].model_copy(update=fields)


def _named(episodes: list[ListedEpisode], intent: Intent) -> ListedEpisode:
    for episode in episodes:
        # A whole stream's silence cannot worsen, so the id of its event names it for good.
        if intent.episode in (episode.latest, None if episode.channels else episode.id):
            return episode
    now = "; ".join(f"{own.summary} ({own.severity}, {own.latest})" for own in episodes)
    raise EpisodeChanged(
        "Nothing was changed: that episode has since worsened or ended. "
        + (f"Open now: {now[:5_000]}." if now else "Nothing is open on the stream.")
    )


def _sort_of(episode: ListedEpisode) -> Sort:
    return "silence" if episode.kind == "silent" else "change"


def _apply(
    state: PartitionState,
    action: Action,
    stream: str,
    watermark: Watermark,
    intent: Intent,
    only: Sort | None,
    listed: list[ListedEpisode],
) -> str | None:
    """Returns a sentence if it changed anything."""
    if action == "reset":
        only = None
    elif action == "dismiss":
        if only == "silence":
            return None
        only = "change"
    if state.silence.was_evicted(stream):
        if only == "change":
            return None
        state.rename(stream, {})
        return "The stream had been evicted while silent, and is now forgotten."
    ended = [episode for episode in listed if only in (None, _sort_of(episode))]
    command, done = given(action, intent, ended), None
    with state.alerts.ending(action, stream, intent):
        if action == "reset":
            state.reset(stream)
            done = "The stream learns afresh from its next reading."
        elif action == "accept":
            done = _accept(state, stream, watermark, only)
        elif ended:
            done = _dismiss(state, stream, command)
    if done:
        state.feedback.record(stream, command)
    if action == "accept" and any(not episode.channels for episode in ended):
        state.feedback.record_silence(stream, state.silence.seen_ms[stream], command)
    return done


def _accept(state: PartitionState, stream: str, watermark: Watermark, only: Sort | None) -> str:
    of_change = state.alerts, state.bounds
    parts = [p for p in state.parts if only in (None, "change" if p in of_change else "silence")]
    return " ".join(filter(None, [part.accept(stream, watermark) for part in parts]))


def _dismiss(state: PartitionState, stream: str, command: GivenCommand) -> str:
    of_bounds = state.bounds.accept(stream, Watermark())
    changes = state.alerts.dismiss(stream)
    state.feedback.dismiss(stream, changes, command)
    of_changes = "A change like this will not page again, but a clearly larger one will."
    return " ".join(filter(None, [of_changes if changes else None, of_bounds])) or "It has ended."
