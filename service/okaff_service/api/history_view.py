"""Lay a stream's track out as the API gives it."""

from math import isfinite

from okaff_core.arrays import Floats
from okaff_service.api.models import ChannelSeries, Readings, Samples, TestSeries
from okaff_service.page.track import Track

_SAMPLE_DECIMALS = 6


def readings_of(track: Track) -> Readings:
    times_ms, *columns = track.readings().T
    return Readings(
        first_index=track.count - len(times_ms),
        times_ms=_listed(times_ms),
        channels=[
            ChannelSeries(name=name, values=_listed(values))
            for name, values in zip(track.channels, columns, strict=True)
        ],
    )


def samples_of(track: Track) -> Samples:
    table = track.samples()
    statistic, forgetting_factor, *figures = map(_listed, table[:, 1:].round(_SAMPLE_DECIMALS).T)
    tests = zip(track.tests, figures[0::3], figures[1::3], figures[2::3], strict=True)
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
