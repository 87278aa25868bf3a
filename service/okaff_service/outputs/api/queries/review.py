"""/review: fold the alarms that partitions keep, and what is open, into ranked episodes."""

from datetime import datetime

from okaff_service.events import AlarmEvent, Contract
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.api.group import Answers, Query
from okaff_service.outputs.api.models import LONG_AGO, ReviewPage, ReviewQuery
from okaff_service.outputs.review import Review, review
from okaff_service.runtime.delivery.view import PartitionView


class _ReviewPartial(Contract):
    first: Review
    """The first `limit` of each list."""
    totals: dict[str, int]
    lost_until: datetime | None
    """When the latest alarm that is no longer kept was raised."""


def _answer(partitions: list[PartitionView], query: ReviewQuery) -> _ReviewPartial:
    kept, open_now, lost_ms = [], [], []
    for partition in partitions:
        open_now += [(partition.shown_id.topic, episode) for episode in partition.episodes()]
        with partition.streams() as streams:
            kept += streams.recent_alarms()
            lost_ms.append(streams.alarms_lost_until_ms())
    events = (AlarmEvent.model_validate_json(alarm.text) for alarm in kept)
    lists = dict(review(events, query.since, query.until, open_now))
    return _ReviewPartial(
        first=Review(**{name: items[: query.limit] for name, items in lists.items()}),
        totals={name: len(items) for name, items in lists.items()},
        lost_until=max((to_datetime(ms) for ms in lost_ms if ms is not None), default=None),
    )


QUERY = Query("review", ReviewQuery, _ReviewPartial, _answer)


def merge(answers: Answers[_ReviewPartial], query: ReviewQuery) -> ReviewPage:
    partials, limit = answers.partials, query.limit
    ranked = Review.of(e for p in partials for e in (*p.first.episodes, *p.first.silences))
    # A stream's count rests on episodes beyond the limit too, so it is its worker's that holds.
    noisiest = [stream for partial in partials for stream in partial.first.noisiest]
    noisiest.sort(key=lambda s: (-s.episodes, -s.alarms, s.stream, s.topic))
    lost_until = max((p.lost_until for p in partials if p.lost_until), default=None)
    return ReviewPage(
        episodes=ranked.episodes[:limit],
        silences=ranked.silences[:limit],
        noisiest=noisiest[:limit],
        totals={name: sum(p.totals[name] for p in partials) for name in Review.model_fields},
        complete=lost_until is None or (query.since or LONG_AGO) > lost_until,
        complete_since=lost_until,
        **dict(answers.completeness()),
    )
