"""Banks that share a pass end as they would alone."""

import numpy as np
import pytest

from okaff_core import Bank, Config
from okaff_core.pool import Update, update_together
from tests.support.bugs import POISON, detector_bug

KEYS = ["a", "b", "c", 7]


def updates_for(banks, seed, part):
    """The banks have keys in common. There are steps, absent values and late readings."""
    random, updates = np.random.default_rng([seed, part]), []
    for bank in banks:
        count = random.integers(300, 400)
        keys = [KEYS[number] for number in random.integers(len(KEYS), size=count)]
        values = random.normal(20 * (part >= 3), size=(count, bank.dim))
        values[random.random(values.shape) < 0.02] = np.nan
        times = 60.0 * (400 * part + np.arange(count) - 30 * (random.random(count) < 0.02))
        updates.append(Update(bank, keys, values, times))
    return updates


def bits(bank):
    return {name: array.tobytes() for name, array in bank.to_arrays().items()}


@pytest.mark.parametrize("config", [Config(time_unit="s"), Config(rule="adaptive", features=8)])
def test_the_bits_and_the_findings_are_those_of_each_bank_alone(config, monkeypatch):
    shapes = [(1, config), (2, config), (1, config), (1, Config(seed=9)), (2, config), (1, config)]
    alone, pooled = ([Bank(*shape) for shape in shapes] for _ in range(2))
    alarms = 0
    for part in range(4):
        expected = [update.result() for update in updates_for(alone, 0, part)]
        updates = updates_for(pooled, 0, part)
        update_together(updates)
        updates[3].result()  # it has no like
        with monkeypatch.context() as patch:
            patch.delattr(Bank, "update")
            assert repr([update.result() for update in updates]) == repr(expected)
        alarms += sum(len(found) for found, _ in expected)
    assert alarms >= 15
    assert list(map(bits, pooled)) == list(map(bits, alone))


def test_a_pass_that_raises_leaves_its_updates_to_be_made():
    alone, pooled = ([Bank(1), Bank(1)] for _ in range(2))
    updates = updates_for(pooled, 1, 0)
    updates[1].values[5] = POISON
    with detector_bug(), pytest.raises(ZeroDivisionError):
        update_together(updates)
    updates[0].result()
    updates_for(alone, 1, 0)[0].result()
    assert bits(pooled[0]) == bits(alone[0])
