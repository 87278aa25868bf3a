"""What would reach a pager: short outages and lasting faults, planted in the sensors of `cycles`.

A page is an alarm that is `major` or `critical`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.quality.cycles import Fault, Stretch, drawn_stretches, plant, settled_rate
from benchmarks.quality.series import DAY, HOUR, Alarms, Figures, Method, Series, means_by_source
from okaff_core.arrays import Floats

_LASTING = ("offset", "stuck", "flat")
_ONSET_DAYS = (30, 35)
"""An outage comes on the day after, and leaves nearly a week in which to recover wrongly."""
_PAGE_S = 2 * DAY
"""A lasting fault must page within this time."""
_OUTAGE_S = 4 * HOUR
_TOLD_S = _OUTAGE_S + HOUR
"""An outage must be told within this time of its onset."""
_ENDED_S = _OUTAGE_S + 4 * HOUR
"""Its recovery must be told within this time of its onset."""
_LEAST_READINGS = 4
"""An outage with fewer readings is left out."""
_LEAST_DEPTH = 0.4
"""So is one at an hour whose low values lie below this share of the way from floor to median."""


@dataclass(frozen=True)
class Episodes:
    stretches: Sequence[Stretch]

    @classmethod
    def load(cls, folder: Path, seed: int) -> "Episodes":
        rng, stretches = np.random.default_rng(seed), []
        for source, start, series in drawn_stretches(folder, rng):
            onset = start + DAY * rng.uniform(*_ONSET_DAYS)
            faults = {"outage": outage} if (outage := _outage(onset, series)) else {}
            for kind in _LASTING:
                # A false recovery counts whenever it comes.
                faults[kind] = Fault(onset, np.inf, plant(kind, onset, series, rng))
            stretches.append(Stretch(source, start, series, faults))
        return cls(stretches)

    @property
    def series(self) -> list[Series]:
        return [one for stretch in self.stretches for one in stretch.series]

    def score(self, method: Method) -> dict[str, Figures]:
        alarms = iter(method(self.series))
        return means_by_source(
            (one.source, figures) for one in self.stretches for figures in _figures(one, alarms)
        )


def _outage(moment: float, series: Series) -> Fault | None:
    """At the channel's floor, around its peak on the day after `moment`, unless that is normal."""
    times, values = series.times, series.values[:, 0]
    past, hours = values[times < moment], times[times < moment] % DAY // HOUR
    peak = max(np.unique(hours), key=lambda hour: float(np.median(past[hours == hour])))
    floor, at_peak = np.quantile(past, 0.01), past[hours == peak]
    onset = (moment // DAY + 1) * DAY + peak * HOUR - _OUTAGE_S / 2
    out = (onset <= times) & (times < onset + _OUTAGE_S)
    depth, height = np.quantile(at_peak, 0.05) - floor, np.median(at_peak) - floor
    if out.sum() < _LEAST_READINGS or depth < _LEAST_DEPTH * height:
        return None
    # A recovery at the very end of the time allowed still counts.
    deadline = onset + _ENDED_S + 1
    planted = Series(times, np.where(out, floor, values)[:, None])
    return Fault(onset, deadline, planted.before(deadline))


def _figures(stretch: Stretch, alarms: Iterator[Alarms]) -> Iterator[Figures]:
    """Takes the alarms of the untouched series, then those of each copy."""
    yield {"pages": settled_rate(next(alarms).pages, stretch.start)}
    for kind, fault in stretch.faults.items():
        own = next(alarms)
        told, paged, ended = (t - fault.onset for t in (own.times, own.pages, own.recoveries))
        if kind == "outage":
            yield {"outage_told": (is_told := _any_between(told, 0, _TOLD_S))}
            if is_told:
                yield {"outage_ended": _any_between(ended, _OUTAGE_S, _ENDED_S)}
        else:
            yield {"fault_paged": _any_between(paged, 0, _PAGE_S)}
            if (told >= 0).any():
                yield {"false_recovery": bool((ended > told[told >= 0].min()).any())}


def _any_between(delays: Floats, least: float, most: float) -> bool:
    return bool(((least <= delays) & (delays <= most)).any())
