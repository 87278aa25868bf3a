"""Banks that share a pass end as they would alone."""

import weakref

import numpy as np
import pytest

from okaff_core import Bank, Config
from okaff_core.engine.pool import Update, has_shared_storage, share_storage, update_together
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


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("config", [Config(time_unit="s"), Config(rule="adaptive", features=8)])
@pytest.mark.mostly_long
def test_the_bits_and_the_findings_are_those_of_each_bank_alone(config, shared, monkeypatch):
    shapes = [(1, config), (2, config), (1, config), (1, Config(seed=9)), (2, config), (1, config)]
    alone, pooled = ([Bank(*shape) for shape in shapes] for _ in range(2))
    alarms = 0
    for part in range(4):
        expected = [update.result() for update in updates_for(alone, 0, part)]
        updates = updates_for(pooled, 0, part)
        if shared and part:
            share_storage(pooled, 2**30)
        update_together(updates)
        assert list(map(has_shared_storage, pooled)) == [
            shared and part > 0 and n != 3 for n in range(6)
        ]
        updates[3].result()  # it has no like
        with monkeypatch.context() as patch:
            patch.delattr(Bank, "update")
            assert repr([update.result() for update in updates]) == repr(expected)
        alarms += sum(len(found) for found, _ in expected)
    assert alarms >= 15
    assert list(map(bits, pooled)) == list(map(bits, alone))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.long
def test_banks_that_share_storage_may_grow_shrink_and_go_alone(seed):
    random, config = np.random.default_rng(seed), Config(time_unit="s")
    alone, pooled = ([Bank(1, config) for _ in range(4)] for _ in range(2))
    seen = set()
    for part in range(40):
        if part % 3 == 0:
            share_storage(pooled, 2**30)
        expected, updates = [], []
        for number in random.choice(4, random.integers(1, 5), replace=False):
            gone = random.integers(20, size=random.integers(3)).tolist()
            keys = random.integers(2 + part // 2, size=200).tolist()
            readings = keys, random.normal(part // 15 * 20, size=(200, 1)), np.arange(200.0)
            readings[2][:] += 200 * part
            for bank in (alone[number], pooled[number]):
                bank.remove(gone)
            expected.append(Update(alone[number], *readings).result())
            updates.append(Update(pooled[number], *readings))
        update_together(updates)
        seen.add(frozenset(has_shared_storage(update.bank) for update in updates))
        assert repr([update.result() for update in updates]) == repr(expected)
    assert {frozenset([True]), frozenset([True, False])} <= seen
    assert list(map(bits, pooled)) == list(map(bits, alone))


def filled(count):
    banks = [Bank(1) for _ in range(count)]
    for update in updates_for(banks, 0, 0):
        update.result()
    return banks


def memory_of(bank):
    return weakref.ref(bank.table["count"].base)


def test_shared_storage_stays_within_its_bytes():
    banks = filled(2)
    size_bytes = sum(bank.nbytes for bank in banks)
    share_storage(banks, size_bytes - 1)
    assert not any(map(has_shared_storage, banks))
    share_storage(banks, size_bytes)
    assert all(map(has_shared_storage, banks))


def test_banks_are_moved_again_only_to_free_the_room_of_one_that_has_gone():
    banks = filled(3)
    share_storage(banks, 2**30)
    memory = memory_of(banks[0])
    share_storage(banks, 2**30)
    assert memory_of(banks[2])() is memory()
    del banks[1]
    share_storage(banks, 2**30)
    assert memory() is None


def test_a_pass_that_raises_fails_every_bank_in_its_storage():
    share_storage(banks := filled(2), 2**30)
    updates = updates_for(banks, 1, 1)
    updates[1].values[5] = POISON
    with detector_bug(), pytest.raises(ZeroDivisionError):
        update_together(updates)
    with pytest.raises(ZeroDivisionError):
        updates[0].result()


def test_a_pass_over_copies_that_raises_leaves_its_updates_to_be_made():
    alone, pooled = ([Bank(1), Bank(1)] for _ in range(2))
    updates = updates_for(pooled, 1, 0)
    updates[1].values[5] = POISON
    with detector_bug(), pytest.raises(ZeroDivisionError):
        update_together(updates)
    updates[0].result()
    updates_for(alone, 1, 0)[0].result()
    assert bits(pooled[0]) == bits(alone[0])
