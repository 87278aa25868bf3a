"""Which episodes a change of settings would add or remove."""

from collections import defaultdict
from math import inf
from typing import NamedTuple

from okaff_service.outputs.review import Review, ReviewedEpisode


class Differences(NamedTuple):
    """Each list is worst first, with the silences last."""

    added: list[ReviewedEpisode]
    removed: list[ReviewedEpisode]
    kept: list[tuple[ReviewedEpisode, ReviewedEpisode]]  # before and after


def compare(before: Review, after: Review) -> Differences:
    """Two episodes of a stream are the same one if they overlap, since settings move their times.

    Each has one match at most. So if one long episode becomes three, two are added, for each of
    them would page.
    """
    old, new = before.episodes + before.silences, after.episodes + after.silences
    candidates, kept = defaultdict(list), []
    for episode in sorted(new, key=_span):
        candidates[_sort(episode)].append(episode)
    for episode in sorted(old, key=_span):
        (start_s, end_s), own = _span(episode), candidates[_sort(episode)]
        while own and _span(own[0])[1] < start_s:
            del own[0]
        if own and _span(own[0])[0] <= end_s:
            kept.append((episode, own.pop(0)))
    was_kept, is_kept = ({pair[side] for pair in kept} for side in (0, 1))
    added = [episode for episode in new if episode not in is_kept]
    return Differences(added, [episode for episode in old if episode not in was_kept], kept)


def _sort(episode: ReviewedEpisode) -> tuple[str, str, bool, bool]:
    return episode.topic, episode.stream, episode.kind == "silent", bool(episode.channels)


def _span(episode: ReviewedEpisode) -> tuple[float, float]:
    """In seconds. One whose end is not known reaches as far as its opening."""
    start, end = episode.started_at, episode.ended_at or (episode.ended_by and episode.opened_at)
    return start.timestamp() if start else -inf, end.timestamp() if end else inf
