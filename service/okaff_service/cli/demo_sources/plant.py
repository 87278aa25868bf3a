"""A small simulated plant. Every few seconds a fault begins in one sensor, and later it clears."""

import json
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from okaff_service.cli.demo_sources import KeyAndValue
from okaff_service.cli.demo_sources.building import Building
from okaff_service.cli.demo_sources.utilities import Utilities

TICK_S = 0.05
# The plant has already run this long at the start, so its sensors are past their warm-up.
HISTORY_TICKS = 600
_FIRST_FAULT_TICK = HISTORY_TICKS + 60
_TICKS_BETWEEN_FAULTS = 200
_FAULT_TICKS = 250
_TICKS_AT_ONCE = 100

# The level and spread of each channel.
_PUMP = {"flow": (32.0, 0.4), "pressure": (4.2, 0.05), "current": (11.5, 0.15)}
_MACHINES = {
    "pump": _PUMP,
    "boiler": {"temperature": (88.0, 0.3)},
    "fan": {"rpm": (1450.0, 6.0), "vibration": (2.1, 0.08)},
    "tank": {"level": (61.0, 0.5)},
}
_LINES = ("north", "south", "east", "west")


@dataclass(frozen=True)
class SimulatedFault:
    """Moves a channel by `shift` spreads, and multiplies its noise by `noise`."""

    channel: str
    ends_at_tick: int
    shift: float
    noise: float


# (shift, noise): a drop, a rise, a shaking sensor, a smaller rise and a frozen sensor.
_FAULT_KINDS = ((-9.0, 1.0), (8.0, 1.0), (0.0, 6.0), (5.0, 1.0), (0.0, 0.0))


class Plant:
    """Seeded: the same readings on every run, apart from their times."""

    finished = False

    def __init__(self, start_s: float, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self._first_tick_s = start_s - HISTORY_TICKS * TICK_S
        self._tick = 0
        self._sensors = {
            f"{line}/{machine}": channels
            for line in _LINES
            for machine, channels in _MACHINES.items()
        }
        self._next_sensor = cycle(self._sensors)
        self._next_kind = cycle(_FAULT_KINDS)
        self._faults: dict[str, SimulatedFault] = {}
        self._building = Building(start_s, seed)
        self._utilities = Utilities(seed)

    def take(self, now_s: float) -> list[KeyAndValue]:
        due = int((now_s - self._first_tick_s) / TICK_S)
        messages = self._building.take(now_s)
        for tick in range(self._tick, min(due, self._tick + _TICKS_AT_ONCE)):
            if (
                tick >= _FIRST_FAULT_TICK
                and (tick - _FIRST_FAULT_TICK) % _TICKS_BETWEEN_FAULTS == 0
            ):
                self._begin_fault(tick)
            readings = {sensor: self._reading(sensor, tick) for sensor in self._sensors}
            readings |= self._utilities.readings((tick - HISTORY_TICKS) * TICK_S, TICK_S)
            messages += [self._message(*reading, tick) for reading in readings.items()]
            self._tick = tick + 1
        return messages

    def _begin_fault(self, tick: int) -> None:
        sensor = next(self._next_sensor)
        channels = list(self._sensors[sensor])
        channel = channels[self._random.integers(len(channels))]
        self._faults[sensor] = SimulatedFault(channel, tick + _FAULT_TICKS, *next(self._next_kind))

    def _reading(self, sensor: str, tick: int) -> dict[str, float]:
        values, fault = {}, self._faults.get(sensor)
        for channel, (level, spread) in self._sensors[sensor].items():
            deviation = self._random.standard_normal()
            if fault and fault.channel == channel and tick < fault.ends_at_tick:
                deviation = fault.shift + fault.noise * deviation
            values[channel] = level + spread * deviation
        return values

    def _message(self, sensor: str, values: dict[str, float], tick: int) -> KeyAndValue:
        fields: dict[str, float] = {"ts": round((self._first_tick_s + tick * TICK_S) * 1e3)}
        fields |= {channel: round(value, 4) for channel, value in values.items()}
        return sensor.encode(), json.dumps(fields).encode()
