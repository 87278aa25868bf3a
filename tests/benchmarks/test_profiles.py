"""The profilers find the product's code by name, so a rename must not pass unseen."""

from pkgutil import resolve_name

import pytest

from benchmarks.pipeline import sampled
from benchmarks.speed import profile, ratios, width
from benchmarks.speed.timing import TIMED
from tests.support.tools import ROOT


@pytest.mark.parametrize(
    "name", sorted(set().union(*profile.STAGES.values(), *profile.PERIOD_STAGES.values()))
)
def test_each_timed_function_exists(name):
    assert callable(resolve_name(f"okaff_core.{name}"))


@pytest.mark.parametrize(
    "mark", [m for marks in sampled.STAGES.values() for m in marks if "/" in m]
)
def test_each_sampled_path_exists(mark):
    sources = [*ROOT.glob("core/**/*.py"), *ROOT.glob("service/**/*.py")]
    assert any(mark in path.as_posix() for path in sources)


def test_every_stage_is_reached_through_the_names_that_are_wrapped(monkeypatch):
    monkeypatch.setattr(ratios, "STREAMS", 20)
    monkeypatch.setattr(ratios, "BATCH_ROWS", 100)
    costs = profile.stage_costs_us(ratios.fleet(2, TIMED, 100), profile.STAGES)
    assert set(costs) == {*profile.STAGES, profile.REST}


def test_the_widths_are_timed_with_their_relations_learned():
    alone, related = (int(width.row(dim, 1)[-1].rstrip("%")) for dim in (1, 8))
    assert (alone, related >= 75) == (0, True)
