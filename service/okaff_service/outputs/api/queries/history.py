"""/history: a stream's detail, with the recent readings that the page's store has kept."""

from math import isfinite

from okaff_core.arrays import Floats
from okaff_service.channel_roles import Role, shown
from okaff_service.outputs.api.group import Query
from okaff_service.outputs.api.models import (
    ChannelSeries,
    LeadUp,
    Readings,
    Samples,
    StreamDetail,
    StreamHistory,
    TestSeries,
)
from okaff_service.outputs.api.queries.detail import StreamLookup, on_each_partition
from okaff_service.outputs.page.history_store import HistoryCopy, HistoryStore
from okaff_service.outputs.page.window import Window
from okaff_service.runtime.delivery.view import PartitionView

_SAMPLE_DECIMALS = 6
"""The detector's figures are only plotted, so more decimals would just lengthen the response."""


def query_of(store: HistoryStore) -> Query[StreamLookup, list[StreamHistory]]:
    def answer(partitions: list[PartitionView], lookup: StreamLookup) -> list[StreamHistory]:
        copies = on_each_partition(
            partitions,
            lookup.stream,
            lambda detail, part, view: (
                detail,
                store.view(part, view, lookup.stream, lookup.alarm),
            ),
        )
        return [_history(detail, history) for detail, history in copies]

    return Query("history", StreamLookup, list[StreamHistory], answer)


def _history(detail: StreamDetail, history: HistoryCopy) -> StreamHistory:
    roles = dict(zip(detail.channels, detail.watched_as, strict=True))
    lead_up = None
    if history.lead_up is not None:
        alarm, window = history.lead_up
        lead_up = LeadUp(alarm=alarm, readings=_readings(window, roles))
    readings = _readings(history.latest, roles)
    return StreamHistory(
        **dict(detail), readings=readings, samples=_samples(history), lead_up=lead_up
    )


def _readings(window: Window, roles: dict[str, Role]) -> Readings:
    return Readings(
        first_index=window.first_index,
        times_ms=_listed(window.times_ms),
        channels=[
            ChannelSeries(
                name=name,
                values=_listed(shown(roles.get(name, "level"), window.values[:, column])),
                expected=_listed(shown(roles.get(name, "level"), window.expected[:, column])),
                spread=_listed(window.spread[:, column]),
            )
            for column, name in enumerate(window.channels)
        ],
    )


def _samples(history: HistoryCopy) -> Samples:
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
