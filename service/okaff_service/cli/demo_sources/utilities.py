"""The plant's utilities, where things go wrong that do not mend by themselves."""

import numpy as np

CHILLER, WATER_METER, WEATHER_MAST = "cellar/chiller", "mains/water", "roof/weather"
LITRES = "litres_total"
# Seconds from the start.
CHILLER_FAILS_S, MAST_DIES_S = 6.0, 2.0
LEAK_S = (25.0, 55.0)


class Utilities:
    """A chiller that warms for good, a mast that goes silent, and a counter that sees a leak."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng([seed, 2])
        self._litres = 48_200.0

    def readings(self, elapsed_s: float, step_s: float) -> dict[str, dict[str, float]]:
        """By stream, one reading's channels. Call it once a step."""
        cold, water, wind = self._random.standard_normal(3).tolist()
        leaking = LEAK_S[0] <= elapsed_s < LEAK_S[1]
        self._litres += (12.0 + 3.0 * leaking + 0.4 * water) * step_s
        readings = {
            CHILLER: {"temperature": 4.0 + 3.5 * (elapsed_s >= CHILLER_FAILS_S) + 0.12 * cold},
            WATER_METER: {LITRES: self._litres},
        }
        if elapsed_s < MAST_DIES_S:
            readings[WEATHER_MAST] = {"wind_speed": 5.2 + 0.6 * wind}
        return readings
