"""The default rule on series with times, as it is or with patches.

Patches are made from here, so that the product carries no switch that only a benchmark needs. They
use only the core's public names, and fail loudly if one has gone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.quality.series import Alarms, Series
from benchmarks.quality.signals import without_recoveries
from okaff_core import Alarm, Bank, Config
from okaff_core.state.stage import Stage, StateColumn

TIMED = Config(time_unit="s")

Patch = Callable[[], AbstractContextManager[object]]


def replaced(name: str, replacement: object) -> Patch:
    """`name` is a dotted path within `okaff_core`."""
    return lambda: mock.patch(f"okaff_core.{name}", replacement)


def wrapped(name: str, wrapper: Callable[..., Any]) -> Patch:
    """The wrapper is called with the original function, and then with that function's arguments."""

    def patch() -> AbstractContextManager[object]:
        original = resolve_name(f"okaff_core.{name}")
        return replaced(name, lambda *args, **named: wrapper(original, *args, **named))()

    return patch


def with_column(stage: type[Stage], attribute: str, column: StateColumn) -> Patch:
    """Gives a stage one more array of state, which is stored and forgotten like its own."""
    column.__set_name__(stage, attribute)

    def patch() -> AbstractContextManager[object]:
        added: dict[str, Any] = {"columns": stage.columns | {attribute: column}, attribute: column}
        patcher: AbstractContextManager[object] = mock.patch.multiple(stage, create=True, **added)
        return patcher

    return patch


@dataclass(frozen=True)
class Variant:
    patches: Sequence[Patch] = ()
    config: Config = TIMED
    context: Sequence[int] = ()
    peers: Sequence[int] = ()
    """As a bank takes them, for series that are members of a group."""

    @contextmanager
    def bank(self, dim: int) -> Iterator[Bank]:
        with ExitStack() as stack:
            for patch in self.patches:
                stack.enter_context(patch())
            yield Bank(dim, self.config)

    def __call__(self, series: Sequence[Series]) -> list[Alarms]:
        """Series of one width share one call, which is cheapest. Their places are their keys."""
        found: list[list[Alarm]] = [[] for _ in series]
        for dim in sorted({one.values.shape[1] for one in series}):
            alike = {key: one for key, one in enumerate(series) if one.values.shape[1] == dim}
            keys = np.repeat(list(alike), [len(one.times) for one in alike.values()])
            times, values = map(np.concatenate, zip(*alike.values(), strict=True))
            with self.bank(dim) as bank:
                for key in alike if self.peers else ():
                    bank.add(key)
                    bank.set_context(key, self.context)
                    bank.set_peers(key, self.peers)
                for alarm in bank.update(keys, np.nan_to_num(values), times, ~np.isnan(values)):
                    found[alarm.key].append(alarm)
        return [_as_arrays(own) for own in found]


def _as_arrays(alarms: list[Alarm]) -> Alarms:
    told = list(without_recoveries(alarms))
    return Alarms(
        np.array([alarm.time for alarm in told], float),
        np.array([alarm.channels[0].index if alarm.channels else -1 for alarm in told], np.int64),
        np.array([alarm.time for alarm in told if alarm.severity != "minor"], float),
        np.array([alarm.time for alarm in alarms if alarm.ended_by == "recovery"], float),
    )
