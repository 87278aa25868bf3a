"""The public interface, under every rule."""

import doctest
import json

import numpy as np
import pytest

import okaff_core
from okaff_core import RULES, Bank, Config, Detector

pytestmark = pytest.mark.filterwarnings("error")

ALARMING_RULES = [rule for rule in RULES if rule != "anytime"]


def step(seed=0, dim=1, at=300, size=8):
    readings = np.random.default_rng(seed).normal(size=(at + 100, dim))
    readings[at:, -1] += size
    return readings


def same_arrays(left, right):
    return all(left[name].tobytes() == right[name].tobytes() for name in left | right)


def test_the_example_in_the_package_docstring():
    assert doctest.testmod(okaff_core) == (0, 5)


@pytest.mark.parametrize("rule", ALARMING_RULES)
def test_an_alarm_is_dated_and_explained(rule):
    readings = step(dim=3) * [1, 1, 2] + 100
    alarms = Detector(3, Config(rule=rule)).update_many(readings, times=1e12 + np.arange(400))
    alarm = next(alarm for alarm in alarms if alarm.index >= 300)
    assert (alarm.change_index, alarm.change_time) == (300, 1e12 + 300)
    assert alarm.time == 1e12 + alarm.index == 1e12 + alarm.row
    first = alarm.channels[0]
    assert (first.index, first.kind) == (2, "level_up")
    assert (first.before.level, first.before.spread) == pytest.approx((100, 2), abs=0.7)
    assert first.after.level == pytest.approx(116, abs=2)


@pytest.mark.parametrize("rule", ALARMING_RULES)
def test_a_flat_burn_in_works(rule):
    alarms = Detector(1, Config(rule=rule)).update_many([500] * 300 + [1100] * 300)
    assert [alarm.change_index for alarm in alarms] == [300]
    (channel,) = alarms[0].channels
    assert (channel.kind, channel.before.level, channel.after.level) == ("level_up", 500, 1100)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("value", [0, 21.5, -1e308])
def test_a_constant_never_alarms(rule, value):
    detector = Detector(2, Config(rule=rule))
    assert detector.update_many(np.full((6_000, 2), value)) == []
    state = detector.state
    assert state.status == "monitoring"
    assert np.isfinite([state.statistic, state.forgetting_factor, state.score]).all()


@pytest.mark.parametrize("rule", ALARMING_RULES)
def test_a_quantised_burn_in_works(rule):
    readings = (step(size=30) * 0.3).round()
    detector = Detector(1, Config(rule=rule, restart=False))
    detector.update_many(readings[:300])
    assert 0.5 < detector.state.statistic < 0.95
    assert any(alarm.change_index == 300 for alarm in detector.update_many(readings[300:320]))


def test_a_stream_relearns_after_an_alarm_and_its_count_runs_on():
    detector = Detector(1, Config(rule="adaptive"))
    readings = [500] * 100 + [1100] * 100 + [700] * 100
    (first,) = detector.update_many(readings[:120])
    state = detector.state
    assert (state.status, state.count) == ("warming", 120)
    assert (state.warmup_seen, state.warmup_needed) == (119 - first.index, 50)
    (second,) = detector.update_many(readings[120:])
    assert (second.change_index, second.channels[0].before.level) == (200, 1100)


def test_without_restart_every_reading_outside_the_band_alarms():
    detector = Detector(1, Config(rule="fixed", restart=False))
    alarms = detector.update_many([500] * 100 + [1100] * 20)
    assert [alarm.index for alarm in alarms] == list(range(100, 120))
    assert detector.state.status == "monitoring"
    assert detector.state.score > 1


@pytest.mark.parametrize("rule", RULES)
def test_blank_readings_are_counted_and_change_nothing_else(rule):
    readings = step()
    gappy = np.full((1_200, 1), np.nan)
    gappy[::3] = readings
    plain, sparse = Detector(1, Config(rule=rule)), Detector(1, Config(rule=rule))
    expected = [(3 * a.index, 3 * a.change_index, a.channels) for a in plain.update_many(readings)]
    found = sparse.update_many(gappy, present=~np.isnan(gappy))
    assert [(a.index, a.change_index, a.channels) for a in found] == expected
    assert (sparse.state.count, sparse.state.statistic) == (1_200, plain.state.statistic)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": [[1, 2], [np.nan, 2]]}, "row 1, channel 0 is nan"),
        ({"X": [[1, -np.inf], [1, 2]]}, "row 0, channel 1 is -inf"),
        ({"X": [[1, 2], [1, 2, 3]]}, "row 1 has 3 channels, not 2"),
        ({"X": [[1, 2, 3], [1, 2, 3]]}, "row 0 has 3 channels, not 2"),
        ({"X": [[1, 2], [1, "high"]]}, "row 1 is not made of numbers"),
        ({"X": [1, 2]}, r"shape \(rows, 2\)"),
        ({"X": [[1, 2]]}, "2 keys for 1 rows"),
        ({"times": [1]}, "times has shape"),
        ({"times": [1, np.inf]}, "row 1 has an infinite time"),
        ({"present": [True, True]}, "present has shape"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(arguments, message):
    bank = Bank(2)
    bank.update(["old"] * 400, step(dim=2))
    before = bank.to_arrays()
    with pytest.raises(ValueError, match=message):
        bank.update(**{"keys": ["old", "new"], "X": [[1, 2], [3, 4]], **arguments})
    assert same_arrays(bank.to_arrays(), before)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rule": "adaptiv"}, "rule must be one of"),
        ({"rule": "fixed", "arl": 500}, "arl belongs to the calibrated rule"),
        ({"rule": "fixed", "limit": float("nan")}, "limit must be a number"),
        ({"burn_in": 1}, "burn_in must be a whole number"),
        ({"features": 2.5}, "features must be a whole number"),
        ({"restart": "no"}, "restart must be True or False"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Config(**settings)


@pytest.mark.parametrize("rule", RULES)
def test_a_config_survives_json(rule):
    config = Config(rule=rule, seed=3)
    assert Config(**json.loads(json.dumps(config.to_dict()))) == config


def test_removing_a_stream_leaves_the_others_and_frees_its_key():
    bank = Bank(1)
    for seed, key in enumerate("abc"):
        bank.update([key] * 200, step(seed)[:200])
    kept = {key: bank.state(key) for key in "bc"}
    bank.remove(["a", "never seen"])
    assert {key: bank.state(key) for key in bank.overview().keys} == kept
    bank.add("a", count=1_000)
    fresh = Detector(1).update_many(step())
    alarms = bank.update(["a"] * 400, step())
    assert [alarm.index for alarm in alarms] == [1_000 + alarm.index for alarm in fresh] != []


def test_new_settings_keep_state_only_where_it_means_the_same():
    bank = Bank(1, Config(rule="adaptive", limit=9))
    bank.update(["s"] * 200, step()[:200])
    kept = bank.reconfigured(Config(rule="adaptive", limit=8)).state("s")
    assert (kept.status, kept.statistic) == ("monitoring", bank.state("s").statistic)
    relearning = bank.reconfigured(Config(rule="adaptive", features=10)).state("s")
    assert (relearning.status, relearning.count, relearning.warmup_seen) == ("warming", 200, 0)


def test_a_bank_adopts_the_streams_of_another():
    ours, theirs = Bank(1), Bank(1)
    ours.update(["a"] * 200, step(1)[:200])
    theirs.update(["b"] * 200, step(2)[:200])
    ours.adopt(theirs)
    rest = (["b"] * 200, step(2)[200:])
    assert ours.update(*rest) == theirs.update(*rest) != []
    assert ours.state("a").count == 200
    with pytest.raises(ValueError, match="'b' exists already"):
        ours.adopt(theirs)


@pytest.mark.parametrize("rule", RULES)
def test_state_has_a_fixed_size(rule):
    detector = Detector(2, Config(rule=rule))
    sizes = {name: array.shape for name, array in detector.to_arrays().items()}
    detector.update_many(np.tile(step(dim=2), (5, 1)))
    arrays = detector.to_arrays()
    assert {name: array.shape for name, array in arrays.items()} == sizes
    assert Detector.from_arrays(arrays).state == detector.state


def test_nbytes_is_what_the_streams_add_to_a_copy():
    bank = Bank(3)
    empty = bank.to_arrays()
    bank.update(range(7), np.zeros((7, 3)))
    copied = bank.to_arrays()
    assert bank.nbytes == sum(copied[n].nbytes - empty[n].nbytes for n in copied if n != "header")


def test_foreign_arrays_are_refused():
    arrays = Detector(1).to_arrays()
    newer = arrays["header"].tobytes().replace(b'"version": 4', b'"version": 99')
    with pytest.raises(ValueError, match="its version is 99"):
        Bank.from_arrays({**arrays, "header": np.frombuffer(newer, np.uint8)})
    with pytest.raises(ValueError, match="count is int64"):
        Bank.from_arrays({**arrays, "count": np.zeros(2, np.int64)})
    with pytest.raises(ValueError, match="'header' is missing"):
        Bank.from_arrays({})


@pytest.mark.parametrize("rule", ["calibrated", "adaptive"])
def test_a_constant_leaves_no_denormals_to_slow_the_processor(rule):
    detector = Detector(1, Config(rule=rule))
    with np.errstate(all="raise"):
        detector.update_many(np.ones(6_000))
    lead = np.abs(detector.to_arrays()["kernel_lead"])
    assert ((lead == 0) | (lead >= np.finfo(np.float32).tiny)).all()


def test_a_numpy_date_is_a_key_and_nan_is_refused():
    bank, day = Bank(1), np.datetime64("2026-01-01T00:00:00.000000001")
    bank.update([day, day], [1.0, 2.0])
    assert bank.state(day).count == 2
    with pytest.raises(ValueError, match="not equal to itself"):
        bank.update(np.array([np.nan]), [1.0])
    assert len(bank) == 1
