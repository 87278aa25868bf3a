"""Sensors that send every half hour, and the bank that d6554d2 saved of them after 24.5 days.

Never make `hourly-fleet` again: it is of use only because that release wrote it.
"""

import numpy as np

DAY_S, STEP_S = 86_400, 1_800
SAVED_DAY, FAULT_DAY, REPAIR_DAY, LAST_DAY = 24.5, 22.75, 26.75, 30
SETTINGS = {"time_unit": "s", "features": 8}
DAYS = np.arange(0, LAST_DAY, STEP_S / DAY_S)
TIMES = (20_000 + DAYS) * DAY_S
SWING = 5 * np.sin(2 * np.pi * DAYS)
BURSTS_SAVED_AT = {"between": 3_900, "within": 4_180}


def signals():
    """By key, all the values. Those called `open` are faulty from `FAULT_DAY` to `REPAIR_DAY`."""
    rng, faulty = np.random.default_rng(0), (DAYS >= FAULT_DAY) & (DAYS < REPAIR_DAY)

    def noise(spread):
        return rng.normal(0, spread, len(DAYS))

    def room():
        return 20 + SWING + noise(0.3)

    stuck = room()
    return {
        "room": room(),
        "coarse": np.round((20 + SWING / 2 + noise(0.15)) / 2),
        "open-offset": room() + 2.5 * faulty,
        "open-stuck": np.where(faulty, stuck[faulty.argmax() + 9], stuck),
        "open-flat": np.where(faulty, 20 + noise(0.05), room()),
        "open-noisy": room() + faulty * noise(2),
    }


def bursts():
    """Readings with no times, which are far noisier for 40 in every 600. They are `habits.npz`."""
    rows = np.arange(5_400)[:, None]
    return np.random.default_rng(1).normal(size=rows.shape) * np.where(rows % 600 >= 560, 12, 1)


def feed(bank, values_by_key, first_day, last_day):
    """Returns the alarms."""
    rows = (first_day <= DAYS) & (last_day > DAYS)
    keys = np.repeat(list(values_by_key), rows.sum())
    values = np.concatenate([values[rows] for values in values_by_key.values()])
    return bank.update(keys, values[:, None], np.tile(TIMES[rows], len(values_by_key)))
