"""The plant's power meter, which has a daily cycle. One night the load was left on."""

import json
from math import cos, pi

import numpy as np

from okaff_service.cli.demo_sources import KeyAndValue

STREAM = "office/meter"
_HOUR_S, _DAY_S = 3_600, 86_400
# A daily pattern takes days to learn, so the meter begins by sending its history.
_HISTORY_S = 20 * _DAY_S
_HISTORY_STEP_S, _LIVE_STEP_S = 900, 60
_NIGHT_KW, _NOON_KW, _NOISE_KW = 40.0, 120.0, 2.0
_NOON_S = 12 * _HOUR_S
# From noon, four days before the start, to the next noon. It never leaves its usual range.
_FAULT_DAYS_AGO = 4


class Building:
    def __init__(self, start_s: float, seed: int) -> None:
        self._random = np.random.default_rng([seed, 1])
        self._start_s = start_s
        midnight_s = start_s // _DAY_S * _DAY_S
        self._next_s = midnight_s - _HISTORY_S
        self.fault_s = midnight_s - _FAULT_DAYS_AGO * _DAY_S + _NOON_S

    def take(self, now_s: float) -> list[KeyAndValue]:
        messages = []
        while self._next_s <= now_s:
            messages.append(self._reading(self._next_s))
            is_history = self._next_s + _HISTORY_STEP_S <= self._start_s
            self._next_s += _HISTORY_STEP_S if is_history else _LIVE_STEP_S
        return messages

    def _reading(self, time_s: float) -> KeyAndValue:
        left_on = 0 <= time_s - self.fault_s < _DAY_S
        load = 1.0 if left_on else (1 + cos(2 * pi * (time_s - _NOON_S) / _DAY_S)) / 2
        power_kw = _NIGHT_KW + (_NOON_KW - _NIGHT_KW) * load + self._random.normal(0, _NOISE_KW)
        fields = {"ts": round(time_s * 1e3), "power": round(power_kw, 2)}
        return STREAM.encode(), json.dumps(fields).encode()
