"""A detector for a single stream, for callers who have no keys."""

from collections.abc import Iterable, Mapping, Sized

import numpy as np
from numpy.typing import ArrayLike

from okaff_core.arrays import Array
from okaff_core.config import Config
from okaff_core.engine.bank import Bank
from okaff_core.results import Alarm, StreamState, Withheld

_KEY = 0


class Detector:
    """A view of a `Bank` that holds a single stream. See `Bank.update` for the arguments."""

    def __init__(self, dim: int, config: Config | None = None) -> None:
        self._bank = Bank(dim, config)
        self._bank.add(_KEY)

    @property
    def dim(self) -> int:
        return self._bank.dim

    @property
    def config(self) -> Config:
        return self._bank.config

    @property
    def state(self) -> StreamState:
        return self._bank.state(_KEY)

    def update(
        self, x: ArrayLike, times: ArrayLike | None = None, present: ArrayLike | None = None
    ) -> Alarm | None:
        """Take one reading, with its time if it has one. `update_many` is far faster."""
        alarms = self._bank.update(
            [_KEY],
            [x],  # type: ignore[arg-type]
            None if times is None else np.ravel(times),
            None if present is None else np.reshape(present, (1, -1)),
        )
        return alarms[0] if alarms else None

    def update_many(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        present: ArrayLike | None = None,
        withheld: list[Withheld] | None = None,
    ) -> list[Alarm]:
        """Take readings (n, dim), oldest first."""
        rows = len(X) if isinstance(X, Sized) else 1
        return self._bank.update([_KEY] * rows, X, times, present, withheld)

    def set_context(self, channels: Iterable[int]) -> Alarm | None:
        return self._bank.set_context(_KEY, channels)

    def to_arrays(self) -> dict[str, Array]:
        return self._bank.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Detector":
        """The detector that `to_arrays` saved. Raises ValueError for anything else."""
        bank = Bank.from_arrays(arrays)
        if bank.keys() != [_KEY]:
            raise ValueError("these arrays hold a Bank; load them with Bank.from_arrays")
        detector = cls(bank.dim, bank.config)
        detector._bank = bank
        return detector
