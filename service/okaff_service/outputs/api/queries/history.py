"""/history and /evidence: a stream's latest readings, and the picture of one of its alarms."""

from collections.abc import Sequence
from itertools import chain
from math import isfinite

import numpy as np
from fastapi import HTTPException

from okaff_core.arrays import Floats
from okaff_service.channel_roles import Role, shown
from okaff_service.events import AlarmEvent
from okaff_service.outputs.api.group import Group, Query
from okaff_service.outputs.api.models import (
    ChannelSeries,
    LeadUp,
    Readings,
    Samples,
    StreamDetail,
    StreamHistory,
    TestSeries,
)
from okaff_service.outputs.api.problems import CannotTell
from okaff_service.outputs.api.queries.detail import StreamLookup, on_each_partition
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.outputs.page.stream_buffer import History
from okaff_service.pipeline.evidence.picture import Picture, as_sent
from okaff_service.pipeline.view import StreamsView
from okaff_service.runtime.delivery.view import PartitionView

_SAMPLE_DECIMALS = 6
"""The detector's figures are only plotted, so more decimals would just lengthen the response."""

_Copy = tuple[StreamDetail, History, Floats, Picture | None]


def query_of(store: HistoryStore) -> Query[StreamLookup, list[StreamHistory]]:
    def answer(partitions: list[PartitionView], lookup: StreamLookup) -> list[StreamHistory]:
        def copy(detail: StreamDetail, partition: PartitionView, view: StreamsView) -> _Copy:
            stream, faulty = detail.id, [name for e in detail.episodes for name in e.channels]
            history = store.view(partition, view, stream, faulty)
            normal = _normal_now(view, stream, history.channels, history.rows)
            return detail, history, normal, _picture(view, lookup)

        return [_history(*each) for each in on_each_partition(partitions, lookup.stream, copy)]

    return Query("history", StreamLookup, list[StreamHistory], answer)


def _answer(partitions: list[PartitionView], lookup: StreamLookup) -> list[LeadUp]:
    pictures = []
    for partition in partitions:
        with partition.streams() as view:
            pictures.append(_picture(view, lookup))
    return [_lead_up(picture) for picture in pictures if picture]


EVIDENCE = Query("evidence", StreamLookup, list[LeadUp], _answer)


async def find_evidence(group: Group, lookup: StreamLookup) -> LeadUp:
    """It needs no stream, since an evicted one's alarms are still listed."""
    answers = await group.ask(EVIDENCE, lookup, lookup.topic)
    for lead_up in chain(*answers.partials):
        return lead_up
    if answers.missing:
        raise CannotTell(answers.missing_reason())
    raise HTTPException(404, "the readings around that alarm are not kept")


def _normal_now(view: StreamsView, stream: str, channels: Sequence[str], rows: Floats) -> Floats:
    """What the detector now expects of rows of a time and these channels, as in a `Picture`."""
    names = view.channels(stream)
    columns = [names.index(name) for name in channels]
    values = np.full((len(rows), len(names)), np.nan)
    values[:, columns] = rows[:, 1:]
    return np.array(view.expected(stream, rows[:, 0], values))[:, :, columns]


def _picture(view: StreamsView, lookup: StreamLookup) -> Picture | None:
    """With what is expected after its alarm, which the detector knows while the episode is open."""
    stream = lookup.stream
    picture = view.picture(stream, lookup.alarm) if lookup.alarm else None
    if picture and stream in view and set(picture.channels) <= set(view.channels(stream)):
        alarm, episode = AlarmEvent.model_validate_json(picture.alarm), view.state(stream).episode
        if episode and view.episode_id(stream, episode) == alarm.episode:
            lacking = np.isnan(picture.normal) & (picture.rows[:, :1] > alarm.index)
            now = _normal_now(view, stream, picture.channels, picture.rows[:, 1:])
            picture.normal[lacking] = now[lacking]
    return picture


def _history(
    detail: StreamDetail, history: History, normal: Floats, picture: Picture | None
) -> StreamHistory:
    roles = [detail.watched_as[detail.channels.index(name)] for name in history.channels]
    indexes = history.first_index + np.arange(len(history.rows))
    readings = Readings(
        first_index=history.first_index,
        indexes=indexes.tolist(),
        times_ms=_listed(history.rows[:, 0]),
        channels=_series(history.channels, roles, history.rows[:, 1:], normal),
    )
    lead_up = _lead_up(picture) if picture else None
    return StreamHistory(
        **dict(detail), readings=readings, samples=_samples(history), lead_up=lead_up
    )


def _lead_up(picture: Picture) -> LeadUp:
    names, roles, rows, day = picture.channels, picture.roles, picture.rows, picture.day
    indexes = rows[:, 0].astype(int).tolist()
    readings = Readings(
        first_index=indexes[0],
        indexes=indexes,
        times_ms=_listed(rows[:, 1]),
        channels=_series(names, roles, as_sent(rows[:, 2:]), picture.normal),
    )
    normal_day = None
    if day.size:
        no_values = np.full((day.shape[1], 1), np.nan)
        channels = _series(names[:1], roles, no_values, day[1:, :, None])
        normal_day = Readings(
            first_index=0, indexes=[], times_ms=_listed(day[0]), channels=channels
        )
    alarm = AlarmEvent.model_validate_json(picture.alarm)
    return LeadUp(alarm=alarm, readings=readings, normal_day=normal_day)


def _series(
    names: Sequence[str], roles: Sequence[Role], values: Floats, normal: Floats
) -> list[ChannelSeries]:
    return [
        ChannelSeries(
            name=name,
            watched_as=roles[column],
            values=_listed(shown(roles[column], values[:, column])),
            expected=_listed(shown(roles[column], normal[0, :, column])),
            spread=_listed(normal[1, :, column]),
        )
        for column, name in enumerate(names)
    ]


def _samples(history: History) -> Samples:
    table = history.samples
    statistic, forgetting_factor, *figures = map(_listed, table[:, 1:].round(_SAMPLE_DECIMALS).T)
    tests = zip(history.tests, figures[0::3], figures[1::3], figures[2::3], strict=True)
    return Samples(
        indexes=table[:, 0].astype(int).tolist(),
        statistic=statistic,
        forgetting_factor=forgetting_factor,
        tests=[
            TestSeries(name=name, values=values, lower=lower, upper=upper)
            for name, values, lower, upper in tests
        ],
    )


def _listed(values: Floats) -> list[float | None]:
    return [value if isfinite(value) else None for value in values.tolist()]
