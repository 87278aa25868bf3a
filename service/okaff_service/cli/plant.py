"""The simulated plant of `okaff demo` and `okaff simulate`.

Every few seconds a fault begins in one machine, and later it clears. A chiller warms for good, a
weather mast goes silent, and a water meter sees a leak. An office's load was left on one night.
A turbine gives less power than its wind should bring. One of a solar farm's inverters parts from
its peers, while clouds move them all.
"""

import json
from itertools import cycle
from math import cos, pi, sin

import numpy as np

KeyAndValue = tuple[bytes | None, bytes | None]

TICK_S = 0.05
"""Every sensor but the office's meter sends a reading this often."""
_HISTORY_TICKS = 600
"""The plant has already run this long at the start, so its sensors are past their warm-up."""
_FAULT_STARTS = range(_HISTORY_TICKS + 60, 2**62, 200)
"""A fault begins at these ticks: three seconds after the start, and then every ten."""
_FAULT_TICKS = 250
"""A fault lasts so many ticks, so that one is always open."""
_TICKS_AT_ONCE = 100
"""At most so many ticks are sent together, since the embedded broker drops old records."""

# The level and spread of each channel.
_PUMP = {"flow": (32.0, 0.4), "pressure": (4.2, 0.05), "current": (11.5, 0.15)}
_MACHINES = {
    "pump": _PUMP,
    "boiler": {"temperature": (88.0, 0.3)},
    "fan": {"rpm": (1450.0, 6.0), "vibration": (2.1, 0.08)},
    "tank": {"level": (61.0, 0.5)},
}
_LINES = ("north", "south", "east", "west")
# A fault shifts a channel by so many spreads, and multiplies its noise. These are a drop, a rise,
# a shaking sensor, a smaller rise and a frozen sensor.
_FAULT_KINDS = ((-9.0, 1.0), (8.0, 1.0), (0.0, 6.0), (5.0, 1.0), (0.0, 0.0))

CHILLER, WATER_METER, WEATHER_MAST = "cellar/chiller", "mains/water", "roof/weather"
LITRES = "litres_total"
# When these go wrong, in seconds from the start.
_CHILLER_FAILS_S, _MAST_DIES_S, _LEAK_S = 6.0, 2.0, (25.0, 55.0)

TURBINE = "hill/turbine"
_TURBINE_HISTORY_TICKS = 2_400
"""Relations take longer to learn than levels, so the turbine has run this long at the start."""
_TURBINE_FAULT_S, _TURBINE_CYCLE_S = (8.0, 38.0), 60.0
"""Between these seconds of every minute, the turbine gives only a share of its power."""
_TURBINE_FAULT_SHARE = 0.7

INVERTERS, SUN = "farm/inverter/*", "farm/sun"
"""The pattern of a group's members, and its context stream."""
_INVERTER_KW = (50.0, 50.0, 80.0, 50.0, 30.0, 50.0)
FAULTY_INVERTER = "farm/inverter/3"
_FARM_STEP_S, _FARM_HISTORY_STEPS = 0.25, 1_200
"""The farm sends this often, and has sent so many times at the start."""
_INVERTER_FAULT_S, _INVERTER_CYCLE_S = (12.0, 72.0), 120.0
"""Between these seconds of every two minutes, the faulty inverter loses one string of its four."""
_INVERTER_FAULT_SHARE = 0.75

OFFICE_METER = "office/meter"
_NOON_S, _DAY_S = 43_200, 86_400
# A daily pattern takes days to learn, so the meter begins by sending its history.
_HISTORY_S = 20 * _DAY_S
_HISTORY_STEP_S, _LIVE_STEP_S = 900, 60
_NIGHT_KW, _NOON_KW, _NOISE_KW = 40.0, 120.0, 2.0
# From noon, four days before the start, to the next noon. It never leaves its usual range.
_FAULT_DAYS_AGO = 4


class Plant:
    """Seeded: the same readings on every run, apart from their times."""

    def __init__(self, start_s: float) -> None:
        self._random = np.random.default_rng(0)
        self._utility_random = np.random.default_rng([0, 2])
        self._first_tick_s = start_s - _HISTORY_TICKS * TICK_S
        self._tick = 0
        self._sensors = {
            f"{line}/{machine}": channels
            for line in _LINES
            for machine, channels in _MACHINES.items()
        }
        self._next_fault = zip(cycle(self._sensors), cycle(_FAULT_KINDS))
        # By sensor and channel: the tick at which its fault ends, the shift and the noise.
        self._faults: dict[tuple[str, str], tuple[int, float, float]] = {}
        self._building = Building(start_s)
        self._turbine = Turbine(start_s)
        self._farm = SolarFarm(start_s)
        self._litres = 48_200.0

    def take(self, now_s: float) -> list[KeyAndValue]:
        """The next messages that are due."""
        due = min(int((now_s - self._first_tick_s) / TICK_S), self._tick + _TICKS_AT_ONCE)
        messages = self._building.take(now_s) + self._turbine.take(now_s) + self._farm.take(now_s)
        while self._tick < due:
            if self._tick in _FAULT_STARTS:
                self._begin_fault()
            readings = {sensor: self._machine(sensor) for sensor in self._sensors}
            time_s = self._first_tick_s + self._tick * TICK_S
            messages += [_message(*one, time_s) for one in (readings | self._utilities()).items()]
            self._tick += 1
        return messages

    def _begin_fault(self) -> None:
        sensor, kind = next(self._next_fault)
        channels = list(self._sensors[sensor])
        channel = channels[self._random.integers(len(channels))]
        self._faults[sensor, channel] = self._tick + _FAULT_TICKS, *kind

    def _machine(self, sensor: str) -> dict[str, float]:
        values = {}
        for channel, (level, spread) in self._sensors[sensor].items():
            ends_at, shift, noise = self._faults.get((sensor, channel), (0, 0, 1))
            usual = self._random.standard_normal()
            deviation = shift + noise * usual if self._tick < ends_at else usual
            values[channel] = level + spread * deviation
        return values

    def _utilities(self) -> dict[str, dict[str, float]]:
        elapsed_s = (self._tick - _HISTORY_TICKS) * TICK_S
        cold, water, wind = self._utility_random.standard_normal(3).tolist()
        leaking = _LEAK_S[0] <= elapsed_s < _LEAK_S[1]
        self._litres += (12.0 + 3.0 * leaking + 0.4 * water) * TICK_S
        readings = {
            CHILLER: {"temperature": 4.0 + 3.5 * (elapsed_s >= _CHILLER_FAILS_S) + 0.12 * cold},
            WATER_METER: {LITRES: self._litres},
        }
        if elapsed_s < _MAST_DIES_S:
            readings[WEATHER_MAST] = {"wind_speed": 5.2 + 0.6 * wind}
        return readings


class Building:
    """The office's power meter, which has a daily cycle."""

    def __init__(self, start_s: float) -> None:
        self._random = np.random.default_rng([0, 1])
        self._start_s = start_s
        midnight_s = start_s // _DAY_S * _DAY_S
        self._next_s = midnight_s - _HISTORY_S
        self.fault_s = midnight_s - _FAULT_DAYS_AGO * _DAY_S + _NOON_S

    def take(self, now_s: float) -> list[KeyAndValue]:
        messages = []
        while (time_s := self._next_s) <= now_s:
            left_on = 0 <= time_s - self.fault_s < _DAY_S
            load = 1.0 if left_on else (1 + cos(2 * pi * (time_s - _NOON_S) / _DAY_S)) / 2
            power_kw = _NIGHT_KW + (_NOON_KW - _NIGHT_KW) * load + self._random.normal(0, _NOISE_KW)
            messages.append(_message(OFFICE_METER, {"power": round(power_kw, 2)}, time_s))
            is_history = time_s + _HISTORY_STEP_S <= self._start_s
            self._next_s += _HISTORY_STEP_S if is_history else _LIVE_STEP_S
        return messages


class Turbine:
    """A wind turbine, whose power and rotor follow the gusts."""

    def __init__(self, start_s: float) -> None:
        self._random = np.random.default_rng([0, 3])
        self._start_s = start_s
        self._tick = -_TURBINE_HISTORY_TICKS

    def take(self, now_s: float) -> list[KeyAndValue]:
        messages = []
        while self._start_s + (elapsed_s := self._tick * TICK_S) <= now_s:
            # Gusts of three unrelated lengths, in metres a second.
            wind = 9.0 + sum(sin(2 * pi * elapsed_s / gust_s) for gust_s in (7.3, 11.9, 19.1))
            into_cycle_s = max(elapsed_s, 0) % _TURBINE_CYCLE_S
            is_faulty = _TURBINE_FAULT_S[0] <= into_cycle_s < _TURBINE_FAULT_S[1]
            power_kw = 110 * wind * (_TURBINE_FAULT_SHARE if is_faulty else 1)
            noise = self._random.standard_normal(3).tolist()
            values = {
                "wind": wind + 0.08 * noise[0],
                "rotor": 1.5 * wind + 0.2 * noise[1],
                "power": power_kw + 10 * noise[2],
            }
            messages.append(_message(TURBINE, values, self._start_s + elapsed_s))
            self._tick += 1
        return messages


class SolarFarm:
    """Inverters of several sizes under the same clouds, and a sensor of the sunshine."""

    def __init__(self, start_s: float) -> None:
        self._random = np.random.default_rng([0, 4])
        self._start_s = start_s
        self._step = -_FARM_HISTORY_STEPS

    def take(self, now_s: float) -> list[KeyAndValue]:
        messages = []
        while self._start_s + (elapsed_s := self._step * _FARM_STEP_S) <= now_s:
            time_s, into_cycle_s = self._start_s + elapsed_s, max(elapsed_s, 0) % _INVERTER_CYCLE_S
            is_faulty = _INVERTER_FAULT_S[0] <= into_cycle_s < _INVERTER_FAULT_S[1]
            # The share of full sunshine, under clouds of three unrelated lengths.
            sun = 0.65 + 0.1 * sum(
                sin(2 * pi * elapsed_s / cloud_s) for cloud_s in (9.7, 17.3, 29.9)
            )
            messages.append(
                _message(SUN, {"irradiance": self._random.normal(1e3 * sun, 25)}, time_s)
            )
            for number, full_kw in enumerate(_INVERTER_KW, 1):
                name = INVERTERS.replace("*", str(number))
                share = _INVERTER_FAULT_SHARE if is_faulty and name == FAULTY_INVERTER else 1
                power_kw = full_kw * self._random.normal(sun * share, 0.006)
                messages.append(_message(name, {"power": power_kw}, time_s))
            self._step += 1
        return messages


def _message(sensor: str, values: dict[str, float], time_s: float) -> KeyAndValue:
    rounded = {channel: round(value, 4) for channel, value in values.items()}
    return sensor.encode(), json.dumps({"ts": round(time_s * 1e3), **rounded}).encode()
