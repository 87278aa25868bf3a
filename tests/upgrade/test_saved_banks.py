"""The release's saved banks keep what they have learned, when the library loads them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from okaff_core import Bank
from okaff_core.state.migration.old_arrays import Version2, Version3
from okaff_service.runtime.checkpoints.format import decode
from tests.support.old_checkpoints import FOLDER
from tests.upgrade import hourly_fleet as fleet
from tests.upgrade.hourly_fleet import DAY_S, DAYS, LAST_DAY, REPAIR_DAY, SAVED_DAY, TIMES


def hourly():
    with np.load(FOLDER / "hourly-fleet/bank.npz") as saved:
        return dict(saved)


def stored(folder, label="1-0"):
    """A bank's arrays in a checkpoint. The label is its channels and its `[[streams]]` table."""
    (path,) = (FOLDER / folder).rglob("*.ckpt")
    arrays, prefix = decode(path.read_bytes()).snapshot.arrays, f"bank/{label}/"
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def go_on(bank, key, values):
    """Readings at the stream's own pace. Returns each alarm's place among them, and its phase."""
    count, (times, _) = bank.count(key), bank.recent(key)
    times = times[-1] + (times[-1] - times[-2]) * np.arange(1, len(values) + 1)
    alarms = bank.update([key] * len(values), np.reshape(values, (-1, 1)), times)
    return [(alarm.index - count, alarm.phase) for alarm in alarms]


@pytest.mark.parametrize("label", ["1-0", "3-0"])
def test_an_array_whose_name_and_meaning_remain_is_unchanged(label):
    old = stored("format-3/episodes", label)
    new = Bank.from_arrays(old).to_arrays()
    kept = (old.keys() & new.keys()) - {"header", "recovery_evidence"}
    assert {"episode", "judge", "pace", "shape", "clock", "withheld"} <= {
        name.partition("_")[0] for name in kept
    }
    assert [name for name in kept if new[name].tobytes() != old[name].tobytes()] == []


def test_loading_changes_none_of_the_callers_arrays():
    for arrays in (hourly(), stored("version-1"), stored("version-2")):
        copies = {name: array.copy() for name, array in arrays.items()}
        Bank.from_arrays(copies)
        assert all(copies[name].tobytes() == array.tobytes() for name, array in arrays.items())


def test_a_bank_with_no_streams_loads():
    arrays = {name: array[:0] for name, array in hourly().items()}
    header = json.loads(hourly()["header"].tobytes()) | {"keys": []}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    assert len(Bank.from_arrays(arrays | {"frequencies": hourly()["frequencies"]})) == 0


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("version-2", [*Version2.columns, "count"]),
        ("format-3/episodes", [*Version3.columns, "episode_told", "withheld"]),
    ],
    ids=["version 2", "version 3"],
)
def test_a_missing_or_malformed_array_is_refused_by_name(folder, names):
    arrays = stored(folder)
    for name in names:
        # The first of these would fit every stream, if NumPy were left to repeat it.
        for damaged in (arrays[name][0], arrays[name][1:], np.zeros(arrays[name].shape, np.uint16)):
            with pytest.raises(ValueError, match=f"cannot load the saved bank: {name} is"):
                Bank.from_arrays(arrays | {name: np.asarray(damaged)})
        with pytest.raises(ValueError, match=f"'{name}' is missing"):
            Bank.from_arrays({other: array for other, array in arrays.items() if other != name})


def test_open_episodes_end_once_after_the_repair_and_nothing_else_is_told():
    bank, signals = Bank.from_arrays(hourly()), fleet.signals()
    episodes = {key: bank.state(key).episode for key in signals if key.startswith("open")}
    alarms = fleet.feed(bank, signals, SAVED_DAY, LAST_DAY)
    assert sorted((a.key, a.ended_by, a.episode_index) for a in alarms) == sorted(
        (key, "recovery", episode.index) for key, episode in episodes.items()
    )
    for alarm in alarms:
        assert REPAIR_DAY <= DAYS[alarm.index] < REPAIR_DAY + 2, alarm.key


@pytest.mark.parametrize("zone", [None, "Asia/Kolkata", "America/Los_Angeles", "Pacific/Auckland"])
def test_the_day_that_was_learned_in_utc_holds_in_any_zone(zone):
    saved, ended = Bank.from_arrays(hourly()), []
    bank = Bank(1, replace(saved.config, timezone=zone))
    bank.adopt(saved, ended)
    assert (ended, bank.episode_indexes()) == ([], saved.episode_indexes())
    level, _ = bank.expected("room", TIMES[-48:])
    assert level[:, 0] == pytest.approx(20 + fleet.SWING[-48:], abs=0.4)

    # The offset begins near the day's low, and stays within the day's range for hours.
    onset = SAVED_DAY + 1.125
    room = fleet.signals()["room"] + 3 * (onset <= DAYS)
    first, *_ = fleet.feed(bank, {"room": room}, SAVED_DAY, onset + 1)
    assert onset <= DAYS[first.index] < onset + 0.25


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
def test_the_week_that_was_learned_in_utc_holds_in_any_zone(zone):
    saved = Bank.from_arrays(stored("format-3/calendar"))
    bank = saved.reconfigured(replace(saved.config, timezone=zone))
    per_day = DAY_S * saved.config.units_per_second
    week = saved.recent("weekly")[0][-1] + np.arange(0, 7, 1 / 48) * per_day
    level, _ = bank.expected("weekly", week)
    assert level == pytest.approx(saved.expected("weekly", week)[0], abs=0.1)
    # The office is busy on five days of the seven.
    days = (week // per_day).astype(int) % 7
    assert len(set(days[level[:, 0] > 25])) == 5


@pytest.mark.parametrize("key", fleet.BURSTS_SAVED_AT)
def test_a_habit_is_still_no_alarm(key):
    with np.load(FOLDER / "hourly-fleet/habits.npz") as saved:
        bank = Bank.from_arrays(saved)
    values = fleet.bursts()[fleet.BURSTS_SAVED_AT[key] :]
    assert bank.update([key] * len(values), values) == []


def test_a_fault_at_the_first_reading_is_told_at_once():
    bank = Bank.from_arrays(stored("format-3/episodes"))
    assert go_on(bank, "healthy-cycle", [300, 301, 299, 300.5, 299.5]) == [(3, "opened")]


@pytest.mark.parametrize("level", [0, 60])
def test_a_machine_that_stops_switching_is_told_by_the_spells_that_it_had_learned(level):
    bank = Bank.from_arrays(stored("format-3/episodes"))
    values = level + np.random.default_rng(0).normal(size=128)
    assert [phase for _, phase in go_on(bank, "healthy-cycle", values)] in (
        ["opened"],
        ["opened", "worsened"],
    )
