"""Online change detection for many streams, built on OKAFF. NumPy only, no I/O.

>>> import numpy as np
>>> readings = np.random.default_rng(1).normal(size=(400, 1))
>>> readings[300:] += 8
>>> alarms = Detector(1).update_many(readings)
>>> alarms[-1].change_index, alarms[-1].channels[0].kind
(300, 'level_up')

The method is from Jiang and Bodenham, "Adaptive online kernel changepoint detection".
"""

from okaff_core.config import RULES, Config
from okaff_core.engine.bank import Bank
from okaff_core.engine.detector import Detector
from okaff_core.okaff.monte_carlo import Calibration, calibrate_limit
from okaff_core.results import (
    KINDS,
    PHASES,
    REASONS,
    SEVERITIES,
    Alarm,
    ChannelChange,
    Episode,
    Evidence,
    FiredTest,
    Overview,
    StreamState,
    Summary,
    Threshold,
    Withheld,
)

__all__ = [
    "KINDS",
    "PHASES",
    "REASONS",
    "RULES",
    "SEVERITIES",
    "Alarm",
    "Bank",
    "Calibration",
    "ChannelChange",
    "Config",
    "Detector",
    "Episode",
    "Evidence",
    "FiredTest",
    "Overview",
    "StreamState",
    "Summary",
    "Threshold",
    "Withheld",
    "calibrate_limit",
]
