"""Each variant must change what it claims to, or its row would say that the part earns nothing."""

import numpy as np
import pytest

from benchmarks.quality.ablation import VARIANTS
from benchmarks.quality.series import HOUR, Series, count_within
from okaff_core.detectors.quick.limits import KERNEL_TESTS

pytestmark = pytest.mark.filterwarnings("error")


def variant(name):
    return VARIANTS[name][1]


def noise(*shape):
    return np.random.default_rng(5).standard_normal(shape)


def run(name, values, step_s=1.0):
    """The bank after these readings, and its alarms, within the variant's patches."""
    with variant(name).bank(values[0].size) as bank:
        alarms = bank.update([0] * len(values), values, step_s * np.arange(len(values)))
        yield bank, alarms


def state(name, column, values, step_s=1.0):
    (found,) = (bank.to_arrays()[column][0] for bank, _ in run(name, values, step_s))
    return found


def fired(name, values):
    return {alarm.test.name for _, alarms in run(name, values) for alarm in alarms}


def daily_wave(days):
    return 10 * np.sin(2 * np.pi * np.arange(24 * days) / 24) + noise(24 * days)


def test_every_variant_is_tested():
    tested = " ".join(globals())
    assert all(f"test_{name.replace('-', '_')}_" in tested for name in [*VARIANTS][1:])


def test_no_calendar_learns_no_pattern():
    assert not state("no-calendar", "calendar_pattern", daily_wave(5), HOUR).any()
    assert state("default", "calendar_pattern", daily_wave(5), HOUR).all()


def test_no_state_never_takes_a_pump_as_switching():
    pump = 50 * (np.arange(800) % 60 < 30) + noise(800)
    assert not state("no-state", "baseline_switching", pump).any()
    assert state("default", "baseline_switching", pump).all()


def test_no_relations_finds_no_predictor():
    twins = noise(60, 3) @ [[1, 1], [0.1, 0], [0, 0.1]]
    assert (state("no-relations", "relation_predictors", twins, HOUR) < 0).all()
    assert state("default", "relation_predictors", twins, HOUR)[:, 0].tolist() == [1, 0]


def test_no_windows_misses_a_wave_that_leaves_its_range():
    rows = np.arange(1_800)
    wave = 10 * np.sin(rows / 15) + 0.1 * noise(1_800) + 0.15 * np.maximum(rows - 1_500, 0)
    assert not fired("no-windows", wave)
    assert fired("default", wave)


def test_no_quick_misses_a_short_step():
    step = noise(640) + 2 * (np.arange(640) >= 600)
    assert not fired("no-quick", step)
    assert fired("default", step)


def test_no_kernel_misses_channels_that_begin_to_move_together():
    values = noise(1_100, 4)
    values[900:] = values[900:, :1]
    assert not fired("no-kernel", values)
    assert fired("default", values) & {*KERNEL_TESTS}


def test_no_adaptation_keeps_the_forgetting_factor_where_it_began():
    def factors(name):
        return {
            bank.state(0).forgetting_factor for n in (100, 300) for bank, _ in run(name, noise(n))
        }

    assert len(factors("no-adaptation")) == 1 < len(factors("default"))


def test_no_idling_tests_every_block():
    whole, periods = (state(n, "window_periods", noise(1_600)) for n in ("default", "no-idling"))
    assert whole.item() < periods.item() == 1_600 // 32


def test_residual_kernel_adds_an_alarm_that_names_the_largest_residual():
    values = noise(330, 7) @ np.vstack([np.full(6, 10), np.eye(6)])
    values[290:, 4] += 30
    series = [Series(HOUR * np.arange(330.0), values)]
    (trial,), (whole,) = variant("residual-kernel")(series), variant("default")(series)
    own, both = (set(zip(each.times, each.channels, strict=True)) for each in (whole, trial))
    assert own < both
    late = np.array([time for time, channel in both - own if channel == 4])
    assert count_within(late, 290 * HOUR, np.inf) == len(both - own)


def test_fourier_basis_takes_the_bends_place_and_follows_a_curve():
    def error(name):
        x, probe = 2 * np.sin(np.arange(150) * 1.1), np.linspace(-1.8, 1.8, 20)
        pair, probes = (np.column_stack([v, v + 0.4 * v * v]) for v in (x, probe))
        for bank, _ in run(name, pair + 0.02 * noise(150, 2), HOUR):
            level, _ = bank.expected(0, np.full(20, 150.0 * HOUR), probes)
        return np.abs(level - probes)[:, 1].mean()

    # The best straight line is off by 0.4 on average.
    assert error("default") != error("fourier-basis") < 0.15


def test_adaptive_memory_keeps_up_with_a_level_and_a_pattern_that_drift():
    hours = np.arange(24 * 10)
    values = daily_wave(10) * (1 + hours / 240) + hours / 10

    def lags(name):
        (arrays,) = (bank.to_arrays() for bank, _ in run(name, values, HOUR))
        latest = (values[-24:] - arrays["baseline_origin"].item()) / arrays["baseline_unit"].item()
        learned = arrays["baseline_level"], arrays["calendar_daily"]
        return np.array([abs(latest.mean() - each.mean()) for each in learned])

    assert (lags("adaptive-memory") < 0.9 * lags("default")).all()
