"""Limits that learning cannot override, and the episodes that they share with the detector."""

import random

import numpy as np
import pandas as pd
import pytest

from okaff_service import detect
from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.records import LearnOnly
from okaff_service.settings import load_settings
from tests.service.processing import config_from, in_pieces, state_of
from tests.service.sensors import after, at, log_of, sent, window
from tests.service.test_episode_ends import (
    ENDS,
    NORMAL,
    Pump,
    quick_drops_and_a_bug,  # noqa: F401
    story,
)
from tests.service.test_moved_state import OTHER, move
from tests.support.bugs import POISON
from tests.support.readings import ORIGIN

LOW = {"channel": "flow", "below": 30}
SUNSHINE = {
    "match": "*/inverter/*",
    "channel": "power",
    "below": 1,
    "for_s": 3_600,
    "when": {"channel": "irradiance", "above": 0.2},
    "severity": "critical",
}


def by_bounds(events):
    alarms = (event for event in events if isinstance(event, AlarmEvent))
    return [(alarm.phase, alarm.index) for alarm in alarms if alarm.test.name == "bound"]


def solar(days, dead):
    """Every 10 minutes from midnight. `dead` says of a day's number whether it has no power."""
    noise, steps = np.random.default_rng(0), np.arange(days * 144)
    sun = np.maximum(-np.cos(steps / 144 * 2 * np.pi), 0)
    power = 100 * sun * noise.normal(1, 0.01, len(steps)) * ~dead(steps // 144)
    index = pd.date_range("2026-06-01", periods=len(steps), freq="10min", tz="UTC", name="time")
    return pd.DataFrame({"id": "p/inverter/1", "power": power, "irradiance": sun}, index)


def test_an_inverter_that_is_dead_from_the_start_has_one_episode_through_the_nights():
    alarms = detect(
        solar(4, lambda day: day < 3)[:-48],
        key="id",
        bounds=[SUNSHINE],
        context_channels=["irradiance"],
        accept_after_s=86_400,
    )
    assert alarms.phase.tolist() == ["opened", "recovered"]
    assert alarms.severity.tolist() == ["critical", "critical"]
    assert alarms.summary[0] == (
        "power has been below its bound of 1 since 06:50:00 UTC, while irradiance was above 0.2: "
        "it is 0"
    )
    assert alarms.detected_at.astype(str).tolist() == [
        "2026-06-01 07:50:00+00:00",
        "2026-06-04 07:50:00+00:00",
    ]


def test_a_sound_inverter_breaks_nothing_and_a_bound_on_nothing_is_noted():
    typo = SUNSHINE | {"channel": "powr"}
    alarms = detect(solar(3, lambda day: day < 0), key="id", bounds=[SUNSHINE, typo])
    assert not alarms.summary.str.contains("bound").any()
    (note,) = (note for note in alarms.attrs["notes"] if "bound" in note)
    assert "has 'powr' and 'irradiance'" in note


@pytest.mark.parametrize("name", ["irradiance", "weather.irradiance", "p/weather.irradiance"])
def test_when_may_name_a_channel_of_the_groups_context(name):
    own = solar(1, lambda day: day < 0)
    members = [
        own[["power"]].mul(number > 0).assign(id=f"p/inverter/{number}") for number in range(4)
    ]
    frame = pd.concat([*members, own[["irradiance"]].assign(id="p/weather")]).sort_index()
    bound = SUNSHINE | {"when": {"channel": name, "above": 0.2}}
    groups = [{"match": "{site}/inverter/*", "context": ["{site}/weather"]}]
    alarms = detect(frame, key="id", groups=groups, bounds=[bound])
    assert alarms.stream[alarms.summary.str.contains("bound")].tolist() == ["p/inverter/0"]


def test_it_holds_from_the_first_reading_and_the_repair_of_what_was_learned_is_quiet():
    pump = Pump(bounds=[LOW], accept_after_s=100)
    (opening,) = pump.run(600, 5)
    assert (opening.index, opening.severity, opening.test.limit) == (0, "major", 30)
    (recovery,) = pump.run(400, NORMAL)
    assert (recovery.ended_by, recovery.index, recovery.change_index) == ("recovery", 631, 600)
    assert recovery.channels[0].kind == "level_up"
    # The detector has learned the true normal, so it sees a change that is within the bound.
    assert story(pump.run(30, NORMAL + 12)) == ["opened"]
    pump.check()


def test_the_detector_worsens_a_bounds_episode_only_with_news():
    pump = Pump(bounds=[LOW | {"severity": "critical"}])
    pump.run(200)
    assert story(pump.run(200, 20)) == ["opened"]
    pump.temp = 40
    (worse,) = pump.run(200)
    assert (worse.phase, worse.channels[0].name) == ("worsened", "temp")
    assert pump.run(200, NORMAL) == []
    pump.temp = 20
    assert story(pump.run(200)) == ["recovery"]
    pump.check()


def test_a_bound_worsens_the_detectors_episode_and_keeps_it_from_ageing():
    pump = Pump(
        bounds=[LOW | {"below": 58, "for_s": 100, "severity": "critical"}], accept_after_s=200
    )
    pump.run(200)
    _, worse = pump.run(900, NORMAL - 7)
    assert (worse.test.name, worse.severity) == ("bound", "critical")
    assert pump.processor.view().state("pump").episode is None
    assert story(pump.run(400, NORMAL + 1)) == ["recovery"]
    pump.check()


def test_a_bound_that_tells_nothing_new_joins_the_episode_in_silence():
    bounds = [LOW | {"below": 58, "for_s": 100, "severity": "minor"}, LOW | {"severity": "minor"}]
    pump = Pump(bounds=bounds, accept_after_s=200)
    pump.run(200)
    assert story(pump.run(900, NORMAL - 7)) == ["opened"]
    assert by_bounds(pump.run(1, 20)) == [("worsened", 1_100)]
    pump.check()


def test_no_filter_holds_a_bound_back_and_a_change_that_one_holds_does_not_keep_it_open():
    pump = Pump(bounds=[LOW], kinds=["stuck"], min_duration_s=1e6)
    pump.run(200)
    assert story(pump.run(50, 20) + pump.run(50, 40)) == ["opened", "recovery"]
    pump.check()


def test_a_value_that_hovers_at_the_limit_has_one_episode():
    pump = Pump(bounds=[LOW | {"below": NORMAL}])
    assert story(pump.run(1_000)) == ["opened"]


@pytest.mark.parametrize(
    ("seconds", "fires_at"),
    [
        (range(0, 900, 60), 10),
        (range(0, 9_000, 900), 1),
        ([0, *range(30_000, 30_900, 60)], 11),  # an outage
        ([0, 60, 4e9, *range(180, 900, 60)], 10),  # a wild time
        ([0, 60, 120, -5_000, 180, -5_000, *range(240, 900, 60)], 12),  # late readings
    ],
)
def test_for_s_counts_only_time_in_which_readings_came(seconds, fires_at):
    records = [log_of(sent("s", [second], [0]))[0][2:] for second in seconds]
    records = [(offset, at(offset), *own) for offset, own in enumerate(records)]
    assert by_bounds(after(records, bounds=[LOW | {"for_s": 600}])[1]) == [("opened", fires_at)]


def test_time_in_which_when_is_false_neither_counts_nor_starts_the_wait_again():
    bound = LOW | {"for_s": 10, "when": {"channel": "rpm", "above": 100, "below": 900}}
    rpm = [500] * 7 + [0] * 50 + [999] * 50 + [500] * 10
    records = log_of(sent("s", range(len(rpm)), [{"flow": 0, "rpm": own} for own in rpm]))
    assert by_bounds(after(records, bounds=[bound])[1]) == [("opened", 111)]


def test_when_may_come_in_messages_of_its_own():
    bound = LOW | {"for_s": 20, "when": {"channel": "on", "above": 0}}
    rows = [row for on in [0] * 50 + [1] * 50 for row in ({"on": on}, {"flow": 0})]
    records = log_of(sent("s", range(len(rows)), rows))
    config = config_from(bounds=[bound], context_channels=["on"])
    assert by_bounds(in_pieces(records, config, 0)[1]) == [("opened", 121)]


def test_a_when_that_the_stream_lacks_is_reported():
    config = config_from(bounds=[LOW | {"when": {"channel": "on", "above": 0}}])
    outcome = PartitionProcessor(ORIGIN, config).process(log_of(sent("s", range(100))))
    assert "has no channel 'on'" in dict(outcome.notices)["bound"]


def test_a_counter_and_an_angle_are_judged_as_they_were_sent():
    rows = [{"hours": 900 + n, "wind": 355 + n % 10 - 360 * (n % 10 > 4)} for n in range(200)]
    bounds = [{"channel": "hours", "above": 1_000}, {"channel": "wind", "above": 359}]
    settings = {"bounds": bounds, "counters": ["hours"], "angles": ["wind"]}
    (alarm,) = after(log_of(sent("s", range(200), rows)), **settings)[1]
    (change,) = alarm.channels
    assert (change.name, change.watched_as, change.after.level) == ("hours", "level", 1_001)


def test_backfill_and_maintenance_break_nothing_until_they_are_over():
    records = log_of(sent("s", range(100), [0] * 100))
    history = [*map(LearnOnly, records[:60]), *records[60:]]
    assert by_bounds(after(history, bounds=[LOW])[1]) == [("opened", 60)]
    (alarm,) = after(records, bounds=[LOW], maintenance=[window(0, 80)])[1]
    assert alarm.source.offset == 80


@pytest.mark.parametrize("action", ["accept", "dismiss"])
@pytest.mark.parametrize("readings", [1, 100])
def test_an_operator_ends_this_breach_and_not_the_bound(action, readings):
    pump = Pump(bounds=[LOW])
    pump.run(200)
    pump.run(readings, 20)
    pump.command(action)
    assert pump.alarms[-1].ended_by == action
    assert pump.run(300) + pump.run(400, NORMAL) == []
    again = pump.run(1, 20)[0]
    assert (again.phase, again.test.name, again.occurrence) == ("opened", "bound", 2)
    pump.check()


def test_after_a_reset_a_bound_that_is_still_broken_opens_again():
    pump = Pump(bounds=[LOW | {"for_s": 10}])
    pump.run(20, 0)
    pump.command("reset")
    pump.run(20)
    assert story(pump.alarms) == ["opened", "reset", "opened"]
    pump.check()


def test_a_reload_ends_the_episode_only_if_it_changes_the_bound():
    pump = Pump(bounds=[LOW])
    pump.run(100, 0)
    pump.reload(bounds=[{"channel": "temp", "above": 99}, LOW | {"match": "pu*"}], burn_in=51)
    pump.reload(kinds=["stuck"])
    assert story(pump.alarms) == ["opened"]
    pump.check()
    pump.reload(bounds=[LOW | {"below": -9}])
    assert story(pump.alarms + pump.run(100)) == ["opened", "settings"]
    pump.check()


def test_a_reading_on_which_the_detector_fails_still_breaks_a_bound():
    pump = Pump(bounds=[{"channel": "flow", "below": -1_000, "above": 1_000}])
    pump.run(100)
    assert by_bounds(pump.send([{"flow": POISON, "temp": 20}])) == [("opened", 100)]
    assert story(pump.run(100)) == ["recovery"]
    pump.check()


def test_a_stream_that_is_evicted_after_one_reading_alarms_in_any_split():
    records = log_of(*(sent(f"s{number}", [number], [0]) for number in range(12)))
    settings = {"bounds": [LOW], "max_partition_channels": 3}
    events = after(records, **settings)[1]
    assert story(events).count("opened") == 12
    assert in_pieces(records, config_from(**settings), 0, sizes=(1,))[1] == events


@pytest.mark.parametrize(("new_id", "ended_by"), [("pump-2", "recovery"), ("fan", "settings")])
def test_a_broken_bound_moves_with_its_stream_if_it_still_matches(new_id, ended_by):
    settings = {"bounds": [LOW | {"match": "pump*"}]}
    source, (opening,) = after(log_of(sent("pump", range(50), [0] * 50)), **settings)
    target = PartitionProcessor(OTHER, source.config)
    ends = move(source, target, {"pump": new_id})
    (end,) = ends or target.process(log_of(sent(new_id, range(50, 90)))).events
    assert (end.stream, end.episode, end.ended_by) == (new_id, opening.id, ended_by)


def test_a_bounds_alarm_has_a_picture():
    processor, (alarm,) = after(log_of(sent("s", range(9), [0] * 9)), bounds=[LOW])
    assert processor.view().picture("s", alarm.id).channels == ["flow"]


def play(seed, split_seed=None):
    chance = random.Random(seed)
    bounds = [
        LOW | {"for_s": chance.choice((0, 3, 40))},
        LOW | {"below": 10, "above": 110, "severity": "critical"},
        {"channel": "temp", "above": 30, "when": {"channel": "flow", "above": 15}},
    ]
    filters = chance.choice([{}, {"min_duration_s": 30}, {"min_change": 25}, {"kinds": ["stuck"]}])
    pump = Pump(seed, split_seed, bounds=bounds, accept_after_s=200, **filters)
    ends = [ENDS[name][0] for name in ENDS if name not in ("rule", "restart", "kinds")]
    for _ in range(12):
        pump.temp, level = chance.choice((20, 20, 35)), chance.choice((0, 20, 53, 60, 60, 120))
        told = pump.run(chance.choice((2, 40, 150)), level)
        if level in (0, 120):
            assert "recovery" not in story(told[1:]), "the readings are not back"
        if chance.random() < 0.3:
            chance.choice([*ends, lambda own: own.command("dismiss")])(pump)
        pump.check()
    return pump


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.long] * (n > 2)) for n in range(20)]
)
def test_the_rules_of_episodes_hold_in_any_split(seed):
    whole, pieces = play(seed), play(seed, split_seed=seed)
    assert by_bounds(whole.alarms)
    assert pieces.alarms == whole.alarms
    assert state_of(pieces.processor) == state_of(whole.processor)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"bounds": [{"channel": "flow"}]}, "give below, above or both for 'flow'"),
        ({"bounds": [{"below": 1}]}, "bounds.0.channel: Field required"),
        ({"bounds": [LOW | {"above": 5}]}, "every value of 'flow'"),
        ({"bounds": [LOW | {"below": float("nan")}]}, "finite"),
        ({"bounds": [LOW | {"for": 5}]}, r"no setting for \(did you mean for_s"),
        ({"bounds": [LOW | {"for_s": -1}]}, "for_s"),
        ({"bounds": [LOW | {"severity": "page"}]}, "'minor', 'major' or 'critical'"),
        ({"bounds": [LOW | {"when": "sun > 1"}]}, "bounds.0.when"),
        ({"bounds": [LOW | {"when": {"channel": "sun"}}]}, "both for 'sun'"),
        ({"bounds": [LOW | {"when": LOW}]}, "another channel"),
        ({"bounds": [LOW], "rule": "adaptive"}, "only the calibrated rule"),
        ({"bounds": [LOW], "streams": [{"match": "a", "restart": False}]}, "match = 'a'"),
    ],
)
def test_a_bad_bound_is_refused_with_its_cause(settings, cause):
    with pytest.raises(UsageError, match=cause):
        load_settings(settings)
