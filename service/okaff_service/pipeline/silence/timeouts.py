"""How long a stream may go unheard: by the settings if they say, and else by its cadence."""

from collections.abc import Iterable, Sequence
from math import inf, nan

import numpy as np

from okaff_core.arrays import Floats, Ints
from okaff_service.pipeline.settings import MaintenanceSettings
from okaff_service.pipeline.streams.maintenance import Maintenance


class Patience:
    def __init__(
        self,
        silent_after_s: Sequence[float | None] = (None,),
        windows: Iterable[MaintenanceSettings] = (),
    ) -> None:
        """`silent_after_s` is by the number of a profile."""
        self._set_s = np.array([nan if s is None else s or inf for s in silent_after_s])
        self.maintenance = Maintenance(windows)

    def minds(self, profile: int) -> bool:
        """Whether silence matters at all under that profile."""
        return bool(self._set_s[profile] != inf)

    def limits_ms(self, profiles: Ints, learned_s: Floats) -> Floats:
        set_s = self._set_s[profiles]
        return np.where(np.isnan(set_s), learned_s, set_s) * 1e3
