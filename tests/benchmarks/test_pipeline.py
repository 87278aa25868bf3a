"""The sums and the load behind the service's published figures."""

import numpy as np
import pytest

from benchmarks.pipeline.figures import changes_found, percentile
from benchmarks.rig.kafka import Place
from benchmarks.rig.load import CALM_READINGS, STEP_SIGMAS, DailySensors, Sensors
from benchmarks.tables import ratios


@pytest.mark.parametrize(
    ("count", "percent", "expected"),
    [(100, 99, 99), (101, 99, 100), (700, 99, 693), (10, 99, 10), (5, 50, 3), (1, 50, 1)],
)
def test_a_percentile_is_never_rounded_in_our_favour(count, percent, expected):
    assert percentile(range(count, 0, -1), percent) == expected


def test_ratios_are_taken_round_by_round():
    # The ratio of the medians would be 2.
    assert ratios([10, 20, 90], [10, 5, 30]) == (3, 1, 4)


def test_a_change_is_found_once_and_only_by_a_later_alarm_of_its_stream():
    changes = [Place("a", 0, 10), Place("a", 0, 50), Place("b", 0, 20), Place("c", 1, 5)]
    alarms = [Place("a", 0, 55), Place("a", 0, 60), Place("b", 0, 19), Place("d", 1, 9)]
    assert changes_found(changes, alarms) == 1
    assert changes_found(changes, [*alarms, Place("a", 0, 10)]) == 2


@pytest.mark.parametrize(
    ("keys", "shares"), [("uniform", [1 / 4] * 4), ("Zipf", [12 / 25, 6 / 25, 4 / 25, 3 / 25])]
)
def test_keys_have_their_shares(keys, shares):
    streams = Sensors(10).at_random(100_000, keys, among=4).streams
    assert np.bincount(streams) / len(streams) == pytest.approx(shares, abs=0.005)


def test_levels_step_at_the_listed_rows_alone_and_never_while_a_stream_is_learnt():
    sensors, streams, values, changed = Sensors(3), [], [], []
    for _ in range(20):
        batch = sensors.at_random(100, "Zipf", change_every=10)
        changed += [len(streams) + row for row in batch.changed_rows]
        streams += batch.streams.tolist()
        values += batch.values.tolist()

    for stream in range(3):
        rows = np.flatnonzero(np.array(streams) == stream)
        steps = np.flatnonzero(np.isin(rows, changed))
        assert len(steps) >= 3
        assert np.diff(steps, prepend=0).min() >= CALM_READINGS
        levels = STEP_SIGMAS * (np.isin(rows, changed).cumsum() % 2)
        assert np.abs(np.array(values)[rows] - levels).max() < STEP_SIGMAS * 0.6


def test_daily_sensors_report_each_minute_after_their_first_days():
    sensors = DailySensors(5)
    (first,) = sensors.first_readings(170, 30)
    later = [sensors.in_turn(range(5), 10), *(sensors.at_random(n, "uniform") for n in (7, 7_193))]
    streams, values, times_ms = (np.concatenate([each[n] for each in later]) for n in range(3))
    for stream in range(5):
        early_ms, own_ms = first.times_ms[first.streams == stream], times_ms[streams == stream]
        assert np.ptp(early_ms) > 2 * 86_400_000
        assert set(np.diff([early_ms[-1], *own_ms])) == {60_000}
        hourly = values[streams == stream][:1_440].reshape(24, 60).mean(axis=1)
        assert np.ptp(hourly) == pytest.approx(10, abs=1)
