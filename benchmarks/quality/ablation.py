"""The variants of the default rule: each lacks one part, or has one of OKAFF's ideas added."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.quality import trials
from benchmarks.quality.series import Method
from benchmarks.quality.variant import TIMED, Patch, Variant, replaced, wrapped


def _never_rising(family: str) -> Patch:
    return replaced(
        f"detectors.quick.cusum.{family}.advance",
        lambda self, run, scores, usable: np.zeros_like(scores),
    )


def _without_limit(method: str, column: str) -> Patch:
    """The stage goes on learning, for others read its records."""

    def unlimited(original: Callable[..., None], stage: object, *arguments: Any) -> None:
        original(stage, *arguments)
        setattr(stage, column, np.full_like(getattr(stage, column), np.inf))

    return wrapped(method, unlimited)


DEFAULT = Variant()
CAUTIOUS = Variant(config=replace(TIMED, arl=100 * (TIMED.arl or 0)))

_NO_CALENDAR = replaced(
    "baseline.calendar.Calendar.gather", lambda self, *_: np.ones(self.pattern.shape)
)
_NO_STATE = replaced(
    "baseline.operating_state.OperatingState.is_clear",
    property(lambda self: np.zeros(self.side.shape, np.bool_)),
)
_NO_RELATIONS = replaced(
    "baseline.relations.Relations.is_due", lambda self: np.zeros(len(self.slots), np.bool_)
)
_NO_WINDOWS = (
    _without_limit("detectors.windows.Windows.test", "limit"),
    # The range test also runs at every reading.
    replaced("detectors.outlier_bounds.OutlierBounds.scan", lambda self, run, values: run.lengths),
)
_NO_KERNEL = _never_rising("KernelCusums")
_NO_QUICK = (
    _NO_KERNEL,
    _never_rising("ChannelCusums"),
    _without_limit("detectors.quick.repeats.Repeats.set_limit", "repeat_limit"),
)
_NO_IDLING = replaced("calibrated.rule.relax", lambda *_: None)

VARIANTS: dict[str, tuple[str, Method]] = {
    "default": ("**this, default settings**", DEFAULT),
    "no-calendar": ("without the calendar", Variant([_NO_CALENDAR])),
    "no-state": ("without the operating state", Variant([_NO_STATE])),
    "no-relations": ("without the relations", Variant([_NO_RELATIONS])),
    "no-windows": ("without the window tests", Variant(_NO_WINDOWS)),
    "no-quick": ("without the quick tests", Variant(_NO_QUICK)),
    "no-kernel": ("without OKAFF's kernel tests", Variant([_NO_KERNEL])),
    "no-adaptation": ("without adaptive λ", Variant(config=replace(TIMED, step_size=0))),
    "no-idling": ("without idling", Variant([_NO_IDLING])),
    "residual-kernel": ("with OKAFF on the residuals", trials.with_residual_kernel),
    "fourier-basis": ("with Fourier features in the relations", trials.FOURIER_BASIS),
    "adaptive-memory": ("with an adaptive memory in the baseline", trials.ADAPTIVE_MEMORY),
}
"""By the name on the command line: the heading of the variant's row, and the variant."""
