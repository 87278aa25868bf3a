"""A stream's results are a function of its own readings, to the bit."""

import io

import numpy as np
import pytest

from okaff_core import RULES, Bank, Config, Detector

STREAMS = 7


def messy_fleet(rng, dim):
    """Interleaved streams with changes, drift, ties, spikes and gaps; one key is busy."""
    owners = rng.choice(STREAMS, size=3_000, p=[0.4] + [0.1] * (STREAMS - 1))
    values = rng.normal(size=(len(owners), dim))
    for stream in range(STREAMS):
        own = values[owners == stream]
        if stream % 3 == 1:
            own = own.cumsum(axis=0)
        own += 12 * (np.arange(len(own))[:, None] // rng.integers(90, 200) % 2)
        values[owners == stream] = own.round() if stream % 2 else own * 10.0**stream
    values[rng.random(values.shape) < 0.002] = 1e300
    present = (rng.random(values.shape) > 0.1) | (owners[:, None] < 4)
    # Weeks of readings, with copies, late ones, gaps, wild dates and none.
    times = 1.7e9 + (rng.choice([0, 300, 900, 2e5], 3_000, p=[0.2, 0.399, 0.4, 0.001])).cumsum()
    times += rng.choice([0, -9e3, 3e9, np.nan], 3_000, p=[0.98, 0.01, 0.005, 0.005])
    rows = np.arange(3_000).repeat(rng.choice([1, 3], 3_000, p=[0.99, 0.01]))
    keys = np.array([f"s{owner}" for owner in owners])
    return keys[rows], values[rows], times[rows], present[rows]


def saved_and_loaded(bank):
    file = io.BytesIO()
    np.savez(file, **bank.to_arrays())
    file.seek(0)
    return Bank.from_arrays(np.load(file, allow_pickle=False))


def bits_of(bank, key):
    slot, arrays = bank.keys().index(key), bank.to_arrays()
    del arrays["header"], arrays["frequencies"]
    return {name: array[slot].tobytes() for name, array in arrays.items()}


@pytest.fixture(params=[(rule, dim) for rule in RULES for dim in (1, 3, 20)], ids=str)
def case(request):
    rule, dim = request.param
    rng = np.random.default_rng([RULES.index(rule), dim])
    # The theorem's own bound is too wide to fire here.
    limit = 0.05 if rule == "anytime" else None
    features = 37 if dim == 3 else None
    config = Config(rule=rule, burn_in=50, limit=limit, features=features, time_unit="s")
    batch = messy_fleet(rng, dim)
    whole = Bank(dim, config)
    alarms = whole.update(*batch)
    assert len(alarms) >= 5
    return rng, batch, whole, alarms


@pytest.mark.mostly_long
def test_any_split_with_saves_between_gives_the_same_bits(case):
    rng, batch, whole, alarms = case
    bank, found, first = Bank(whole.dim, whole.config), [], 0
    while first < len(batch[0]):
        last = first + int(rng.choice([0, 1, 1, 2, 7, 40, 300]))
        found += bank.update(*(column[first:last] for column in batch))
        if rng.random() < 0.3:
            bank = saved_and_loaded(bank)
        first = last
    assert found == alarms
    for key in whole.keys():  # noqa: SIM118
        assert bits_of(bank, key) == bits_of(whole, key)


@pytest.mark.mostly_long
def test_a_stream_alone_gives_the_same_bits_as_in_a_mix(case):
    _, batch, whole, alarms = case
    for key in whole.keys():  # noqa: SIM118
        alone = Bank(whole.dim, whole.config)
        found = alone.update(*(column[batch[0] == key] for column in batch))
        assert found == [alarm for alarm in alarms if alarm.key == key]
        assert bits_of(alone, key) == bits_of(whole, key)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.mostly_long
def test_work_split_into_many_parts_gives_the_same_bits_as_one_stream(rule, monkeypatch):
    monkeypatch.setattr("okaff_core.engine.working_memory.WORKING_BYTES", 1 << 20)
    readings = np.random.default_rng(5).normal(size=(300, 8))
    readings[270:] += 2
    bank, detector = Bank(8, Config(rule=rule)), Detector(8, Config(rule=rule))
    bank.update(list(range(150)) * 300, readings.repeat(150, axis=0))
    for reading in readings:
        detector.update(reading)
    assert all(bank.state(key) == detector.state for key in range(150))
