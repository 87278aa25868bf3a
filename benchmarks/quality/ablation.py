"""The default rule on series with times, whole or with one part switched off.

Parts are patched from here, so that the product carries no switch that only a benchmark needs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.quality.series import Series
from benchmarks.quality.signals import without_recoveries
from okaff_core import Bank, Config
from okaff_core.arrays import Floats
from okaff_core.baseline.duty import DutyCycle
from okaff_core.calibrated.review_schedule import ReviewSchedule
from okaff_core.calibrated.rule import CalibratedRule
from okaff_core.detectors.candidate import Candidate
from okaff_core.detectors.false_alarm_gate import FalseAlarmGate
from okaff_core.detectors.multi_scale_range import MultiScaleRange
from okaff_core.detectors.outlier_bounds import OutlierBounds
from okaff_core.detectors.quick.cusum import ChannelCusums, KernelCusums
from okaff_core.detectors.quick.repeats import Repeats
from okaff_core.detectors.standstill import Standstill

_TIMED = Config(time_unit="s")


class Patch(NamedTuple):
    owner: type
    attribute: str
    replacement: object


@dataclass(frozen=True)
class Variant:
    config: Config = _TIMED
    patches: Sequence[Patch] = ()

    @contextmanager
    def bank(self, dim: int) -> Iterator[Bank]:
        with ExitStack() as stack:
            for patch in self.patches:
                stack.enter_context(mock.patch.object(*patch))
            yield Bank(dim, self.config)

    def __call__(self, series: Sequence[Series]) -> list[Floats]:
        """Series of one width share a call, which costs far less than a call for each."""
        found: list[list[float | None]] = [[] for _ in series]
        for dim in sorted({one.values.shape[1] for one in series}):
            alike = {key: one for key, one in enumerate(series) if one.values.shape[1] == dim}
            keys = np.repeat(list(alike), [len(one.times) for one in alike.values()])
            times, values = map(np.concatenate, zip(*alike.values(), strict=True))
            with self.bank(dim) as bank:
                alarms = bank.update(keys, np.nan_to_num(values), times, ~np.isnan(values))
            for alarm in without_recoveries(alarms):
                found[alarm.key].append(alarm.time)
        return [np.array(own, float) for own in found]


def _silenced(review: Callable[..., Candidate]) -> Callable[..., Candidate]:
    """The stage goes on learning, for others read its records."""

    def silent(*arguments: Any) -> Candidate:
        found = review(*arguments)
        return found.only(np.zeros(len(found.slots), np.bool_))

    return silent


def _never_rising(family: type) -> Patch:
    return Patch(family, "advance", lambda self, run, scores, usable: np.zeros_like(scores))


def _no_repeat_limit(repeats: Repeats, *_: object) -> None:
    repeats.repeat_limit = np.full_like(repeats.repeat_limit, np.inf)


def _patched(*patches: Patch) -> Variant:
    return Variant(patches=patches)


DEFAULT = Variant()
CAUTIOUS = Variant(replace(_TIMED, arl=100 * (_TIMED.arl or 0)))
WITHOUT = {
    "the calendar": _patched(Patch(CalibratedRule, "_keep_calendar", lambda *_: None)),
    "the range tests": _patched(
        Patch(MultiScaleRange, "review", _silenced(MultiScaleRange.review)),
        # Nor does it second a quick finding.
        Patch(MultiScaleRange, "strayed", lambda self, level, caution: np.zeros_like(level)),
        Patch(OutlierBounds, "scan", lambda self, run, values: run.lengths),
    ),
    "duty cycles": _patched(
        Patch(DutyCycle, "established", property(lambda self: np.zeros(self.side.shape, np.bool_)))
    ),
    "the standstill test": _patched(Patch(Standstill, "review", _silenced(Standstill.review))),
    "the false-alarm gate": _patched(
        Patch(FalseAlarmGate, "believed", lambda self, result, away, arl: result.candidate.named)
    ),
    "all quick tests": _patched(
        _never_rising(ChannelCusums),
        _never_rising(KernelCusums),
        Patch(Repeats, "set_limit", _no_repeat_limit),
    ),
    "OKAFF's kernel tests": _patched(_never_rising(KernelCusums)),
    "idling": _patched(Patch(ReviewSchedule, "relax", lambda *_: None)),
    "adaptive λ": Variant(replace(_TIMED, step_size=0)),
}
