"""Each ablation must bite, or its row would say that the part is worth nothing."""

import numpy as np
import pytest

from benchmarks.quality.ablation import DEFAULT, WITHOUT
from benchmarks.quality.series import DAY, HOUR, Series, count_within

pytestmark = pytest.mark.filterwarnings("error")

ONSET = 1_500
ROWS = np.arange(ONSET + 300)
AFTER = ROWS >= ONSET


def noise():
    return np.random.default_rng(5).standard_normal(len(ROWS))


def series(*channels, step_s=1.0):
    return Series(step_s * ROWS, np.column_stack(channels))


def slow_wave():
    return 10 * np.sin(ROWS / 50) + 0.1 * noise()


def lost_pattern():
    wave = 10 * np.sin(2 * np.pi * ROWS * HOUR / DAY)
    return series(np.where(AFTER, -wave, wave) + noise(), step_s=float(HOUR))


def wave_leaving_its_range():
    return series(10 * np.sin(ROWS / 15) + 0.1 * noise() + 0.15 * (ROWS - ONSET) * AFTER)


def pump_left_on():
    return series(50 * ((ROWS % 60 < 30) | AFTER) + noise())


def frozen_wave():
    return series(slow_wave()[np.minimum(ROWS, ONSET)])


def small_step():
    return series(noise() + AFTER * (ROWS < ONSET + 60))


def lost_correlation():
    signs = np.where(AFTER, -1, 1)
    return series(*(noise() * signs**channel for channel in range(4)))


FOUND_ONLY_WITH = {
    "the calendar": lost_pattern,
    "the range tests": wave_leaving_its_range,
    "duty cycles": pump_left_on,
    "the standstill test": frozen_wave,
    "all quick tests": small_step,
    "OKAFF's kernel tests": lost_correlation,
}


def test_every_ablation_is_tested():
    assert {*FOUND_ONLY_WITH, "the false-alarm gate", "idling", "adaptive λ"} == set(WITHOUT)


@pytest.mark.parametrize("part", FOUND_ONLY_WITH)
@pytest.mark.long
def test_a_fault_is_missed_or_late_without_the_part_that_finds_it(part):
    signal = FOUND_ONLY_WITH[part]()
    # The whole rule goes second, which shows that the patches are undone.
    (without,), (whole,) = WITHOUT[part]([signal]), DEFAULT([signal])
    soon = signal.times[ONSET + 180]
    assert count_within(whole, signal.times[ONSET], soon) > 0
    assert count_within(without, signal.times[ONSET], soon) == 0


def test_without_the_judge_a_healthy_wave_alarms():
    signal = series(slow_wave())
    assert len(WITHOUT["the false-alarm gate"]([signal])[0]) > len(DEFAULT([signal])[0])


def test_without_idle_spells_every_block_is_reviewed():
    def reviews(variant):
        with variant.bank(1) as bank:
            bank.update([0] * 1_600, np.random.default_rng(0).normal(size=1_600))
        return bank.to_arrays()["usual_reviews"].item()

    assert reviews(DEFAULT) < reviews(WITHOUT["idling"]) == 1_600 // 32


def test_without_adaptation_the_forgetting_factor_stays_where_it_began():
    def factors(variant):
        seen = set()
        with variant.bank(1) as bank:
            for block in noise().reshape(-1, 300, 1):
                bank.update([0] * len(block), block)
                seen.add(bank.state(0).forgetting_factor)
        return seen

    assert len(factors(WITHOUT["adaptive λ"])) == 1 < len(factors(DEFAULT))
