import json

import numpy as np
import pytest

from okaff_core import Bank, Config

BURN_IN = 50


def header_of_version_1(arrays):
    header = json.loads(arrays["header"].tobytes()) | {"version": 1}
    return np.frombuffer(json.dumps(header).encode(), np.uint8)


def as_version_1(bank, readings):
    """The one stream's arrays, with M and M' worked out as the paper defines them."""
    arrays = bank.to_arrays()
    points = (readings - arrays["origin"]) / arrays["bandwidth"]
    phases = points @ bank.frequencies.T
    features = np.hstack([np.cos(phases), np.sin(phases)])
    factor, ages = arrays["forgetting_factor"][0], np.arange(len(readings))[::-1]
    del arrays["kernel_mean"], arrays["kernel_lead"]
    return arrays | {
        "header": header_of_version_1(arrays),
        "feature_sum": np.float32([factor**ages @ features]),
        "feature_sum_slope": np.float32([ages * factor ** (ages - 1.0) @ features]),
    }


@pytest.mark.parametrize("seen", [BURN_IN, 700])
def test_a_stream_of_version_1_goes_on_as_it_would_have(seen):
    readings = np.random.default_rng(seen).normal(size=(seen + 200, 2))
    readings[seen + 20 :] += 2
    bank = Bank(2, Config(rule="adaptive", limit=1e3, step_size=0))
    bank.update([0] * seen, readings[:seen])
    loaded = Bank.from_arrays(as_version_1(bank, readings[:seen]))

    states = []
    for each in (bank, loaded):
        adapting = each.reconfigured(Config(rule="adaptive", limit=1e3))
        adapting.update([0] * 200, readings[seen:])
        states.append(adapting.state(0))
    assert states[0].forgetting_factor < 0.99
    assert states[1].forgetting_factor == pytest.approx(states[0].forgetting_factor, abs=1e-6)
    assert states[1].statistic == pytest.approx(states[0].statistic, abs=1e-5)


def test_a_warming_stream_of_version_1_is_as_new():
    bank = Bank(1)
    bank.update([0] * 10, np.arange(10.0))
    arrays = bank.to_arrays()
    old = arrays | {
        "header": header_of_version_1(arrays),
        "weight_slope": np.zeros(1),
        "past_changes": np.zeros((1, 1, 8, 6)),
        "extremes": np.full((1, 2, 1), np.nan),
        "swings": np.zeros((1, 1), np.float32),
    }
    old["feature_sum"], old["feature_sum_slope"] = old.pop("kernel_mean"), old.pop("kernel_lead")
    loaded = Bank.from_arrays(old).to_arrays()
    assert [name for name, a in arrays.items() if loaded[name].tobytes() != a.tobytes()] == []


@pytest.mark.parametrize(
    "damage",
    [
        {"feature_sum": np.zeros((2, 1_000), np.float32)},
        {"feature_sum": np.zeros(1_000, np.float32)},
        {"feature_sum": np.zeros((1, 1_000), np.int8)},
        {"weight": np.array(1.0)},
    ],
)
def test_malformed_arrays_of_version_1_are_refused(damage):
    readings = np.random.default_rng(0).normal(size=(BURN_IN, 1))
    bank = Bank(1, Config(rule="adaptive"))
    bank.update([0] * BURN_IN, readings)
    with pytest.raises(ValueError, match="feature sums"):
        Bank.from_arrays(as_version_1(bank, readings) | damage)
