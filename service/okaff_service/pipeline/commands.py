"""What an operator's command does to a partition's state.

No record holds a command, so the caller must save the state afterwards.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.episodes import ListedEpisode
from okaff_service.pipeline.alerts.feedback import Action, GivenCommand, Intent, Sort, given
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import PartitionState
from okaff_service.pipeline.view import StreamsView


class Applied(NamedTuple):
    changed: bool
    detail: str  # a sentence for the operator
    events: Sequence[AlarmEvent] = ()  # the ends of the episodes that were published
    matched: int = 1  # streams, as is the next
    affected: int = 0


class EpisodeChanged(Exception):
    """The episode that a command names has worsened or ended. Its text is for the operator."""


def apply_command(
    state: PartitionState, action: Action, target: str, watermark: Watermark, intent: Intent
) -> Applied:
    """`target` is a stream's id, or a pattern if the intent says so."""
    view, listed = StreamsView(state), defaultdict(list)
    if not intent.is_pattern and not view.remembers(target):
        raise KeyError(target)
    for episode in view.open_episodes(watermark):
        listed[episode.stream].append(episode)
    only = intent.only if intent.episode is None else _sort_of(_named(listed[target], intent))
    streams = view.matching(target) if intent.is_pattern else [target]
    details = [
        _apply(state, action, stream, watermark, intent, only, listed[stream]) for stream in streams
    ]
    done = list(filter(None, details))
    if done:
        detail = done[0]
    elif action == "dismiss":
        detail = "No change is open on the stream, and a silence can only be accepted."
    else:
        detail = f"No {only} is open on the stream." if only else "Nothing is open on the stream."
    return Applied(bool(done), detail, matched=len(streams), affected=len(done))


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
