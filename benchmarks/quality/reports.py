"""The tables on real sensors: which detectors and sets each one shows, and how."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from benchmarks.quality import ablation, fleet, peers
from benchmarks.quality.cycles import DEADLINE_DAYS, STRETCHES
from benchmarks.quality.fridges import FridgeScore
from benchmarks.quality.labelled import LAYOUTS, LabelledScore
from benchmarks.quality.related import FAULTS
from benchmarks.quality.sensors import Scores
from benchmarks.quality.series import Figures, Method
from benchmarks.tables import Row, table

Cells = dict[str, str]

_OURS, _DEFAULT = ablation.VARIANTS["default"]
_BAND = {"a static band": peers.static_band}
_PEERS: dict[str, Method] = {
    f"this, arl={ablation.CAUTIOUS.config.arl:,.0f}": ablation.CAUTIOUS,
    **_BAND,
    "river ADWIN": peers.on_series(peers.adwin),
    "river Page-Hinkley": peers.on_series(peers.page_hinkley),
    "the authors' `okaff`": peers.on_series(peers.authors_dithered),
}
_SCORED_BY_TIME = ("cycles", *LAYOUTS, "fridges")
"""The other sets ask for severities, recoveries or channels, which most peers do not give."""


class Report(NamedTuple):
    detectors: Mapping[str, Method]
    sets: Sequence[str]
    tables: Callable[[Scores], Iterator[str]]

    def on(self, chosen: Collection[str]) -> "Report":
        return self._replace(sets=[name for name in self.sets if name in chosen])


def _cycle_cells(figures: Figures) -> Cells:
    return {name: f"{figures[name]:.0%}" for name in ("found", *DEADLINE_DAYS)} | {
        "alarms a sensor-month": f"{figures['settled']:.2f}",
        "while learning": f"{figures['learning']:.2f}",
    }


def _episode_cells(figures: Figures) -> Cells:
    headings = {
        "outage_told": "outages told",
        "outage_ended": "ended in time",
        "fault_paged": "faults paged",
        "false_recovery": "false recoveries",
    }
    return {"pages a sensor-month": f"{figures['pages']:.2f}"} | {
        heading: f"{figures[name]:.0%}" if name in figures else ""
        for name, heading in headings.items()
    }


def _related_cells(figures: Figures) -> Cells:
    return {name: f"{figures[name]:.0%}" for name in ("found", *FAULTS)} | {
        "alarms a sensor-month": f"{figures['settled']:.2f}"
    }


def _labelled_cells(score: LabelledScore) -> Cells:
    return {
        "false": f"{score.false:,}",
        "found": f"{score.found} of {score.faults}",
        "by chance": f"{score.by_chance:.1f}",
        "alarms during faults": f"{score.during_faults:,}",
    }


def _fridge_cells(score: FridgeScore) -> Cells:
    return {
        "false": f"{score.false:,}",
        "stops": f"{score.stops} of {score.days}",
        "run-ons": f"{score.run_ons} of {score.days}",
    }


def _fleet_cells(score: fleet.FleetScore) -> Cells:
    return {
        "outage days that page": f"{score.paged} of {score.outage_days}",
        "alarms on healthy days": f"{score.false} in {score.healthy_days}",
    }


_BY_SOURCE = {"cycles": _cycle_cells, "episodes": _episode_cells, "related": _related_cells}
_CHANCE = "By chance is what random alarms would find, at the rate of the false ones."
_ABOUT_BAND = (
    "The band is the range of the first two weeks, widened by a quarter each way. Each exit is a "
    "page that names the channel that is farthest out, and each return is a recovery."
)
_ABOUT_REGRESSION = (
    "The regression predicts each channel from all the others, by least squares on those two "
    "weeks, and has such a band on its residuals."
)
_CAPTIONS = {
    "cycles": f"`cycles`: up to {STRETCHES} stretches of six weeks from each source. Planted "
    "faults found in time, and alarms on the untouched stretch: in its last two weeks, and in the "
    "four before.",
    "episodes": "`episodes`: pages in an untouched stretch's last two weeks. Outages of four hours "
    "told within five, and of those the share ended within four more. Lasting faults paged within "
    "two days, and of those that were told the share said to have recovered.",
    "related": "`related`: faults in one channel found within three days, by an alarm that names "
    "it first, and alarms in the untouched stretch's last two weeks.",
    "fridges": "`fridges`: alarms on untouched days, and jammed compressors found within four "
    "hours.",
    "inverters": "`inverters`: days on which one stood still for an hour in sunshine, and days on "
    "which it kept up with the others, after three days of learning.",
    **{
        name: f"`{name}`: labelled faults found within {layout.within} rows. {_CHANCE}"
        for name, layout in LAYOUTS.items()
    },
}


def _cells(name: str, score: Any) -> Cells:
    """One row for a detector's score on a whole set."""
    if name in _BY_SOURCE:
        return _BY_SOURCE[name](score["mean"])
    if name == "inverters":
        return _fleet_cells(score)
    return _labelled_cells(score) if name in LAYOUTS else _fridge_cells(score)


def _table(caption: str, corner: str, cells: Mapping[str, Cells]) -> str:
    rows: list[Row] = [[name, *own.values()] for name, own in cells.items()]
    return table(caption, [corner, *next(iter(cells.values()))], rows)


def _in_detail(scores: Scores) -> Iterator[str]:
    """Ours by source or by set. Under the sources comes the mean of any other detector."""
    ours = scores[_OURS]
    for name in filter(ours.__contains__, _BY_SOURCE):
        cells = {source: _BY_SOURCE[name](own) for source, own in ours[name].items()}
        for other, own in scores.items():
            if other != _OURS:
                cells[f"mean of {other}"] = _cells(name, own[name])
        yield _table(_CAPTIONS[name], "source", cells)
    if cells := {
        f"`{name}`, within {layout.within} rows": {
            "healthy rows": f"{ours[name].healthy_rows:,}",
            **_labelled_cells(ours[name]),
        }
        for name, layout in LAYOUTS.items()
        if name in ours
    }:
        yield _table(f"Labelled faults. Every alarm before one is false. {_CHANCE}", "set", cells)
    if "fridges" in ours:
        yield _table(_CAPTIONS["fridges"], "set", {"`fridges`": _fridge_cells(ours["fridges"])})


def _comparison(introduction: str) -> Callable[[Scores], Iterator[str]]:
    def tables(scores: Scores) -> Iterator[str]:
        yield f"\n{introduction}"
        for name in next(iter(scores.values())):
            cells = {detector: _cells(name, own[name]) for detector, own in scores.items()}
            yield _table(_CAPTIONS[name], "detector", cells)

    return tables


def _beside(introduction: str) -> Callable[[Scores], Iterator[str]]:
    return lambda scores: chain([f"\n{introduction}"], _in_detail(scores))


def ablation_report(variants: Iterable[str]) -> Report:
    return Report(
        dict(ablation.VARIANTS[name] for name in variants),
        ("episodes", "related", *_SCORED_BY_TIME),
        _comparison("With one part of the default rule switched off, or another tried in it."),
    )


REPORTS = {
    "sensors": Report({_OURS: _DEFAULT}, _SCORED_BY_TIME, _in_detail),
    "episodes": Report({_OURS: _DEFAULT, **_BAND}, ["episodes"], _beside(_ABOUT_BAND)),
    "related": Report(
        {_OURS: _DEFAULT, **_BAND, "a fixed regression": peers.fixed_regression},
        ["related"],
        _beside(f"{_ABOUT_BAND} {_ABOUT_REGRESSION}"),
    ),
    "fleet": Report(
        {
            "**this, in groups**": fleet.GROUPED,
            "this, each alone": fleet.alone,
            "a median comparison": fleet.median_comparison,
        },
        ["inverters"],
        _comparison(
            "A group's typical value is here the plain median of a plant's inverters. The median "
            "comparison pages at three readings in a row that are 30% and six deviations below it."
        ),
    ),
    "peers": Report(
        {_OURS: _DEFAULT, **_PEERS},
        _SCORED_BY_TIME,
        _comparison(
            "Beside peers, on all the same series. The band is the range of the first two weeks on "
            "`cycles`, and of the first 100 rows elsewhere, widened by a quarter each way; it "
            "alarms once for each exit. The other peers have their defaults. `okaff` refuses a "
            "flat burn-in, so its readings are dithered by one part in a billion."
        ),
    ),
    "ablation": ablation_report(ablation.VARIANTS),
}
