import json

import pytest

from okaff_service.cli.plant import (
    CHILLER,
    OFFICE_METER,
    TURBINE,
    WATER_METER,
    WEATHER_MAST,
    Building,
    Plant,
    Turbine,
)
from tests.support.readings import START_MS, as_records, uninterrupted

START_S = START_MS / 1e3


def test_the_first_fault_clears_within_twenty_seconds():
    plant = Plant(START_S)
    messages = [message for second in range(20) for message in plant.take(START_S + second)]
    pump = [message for message in messages if message[0] == b"north/pump"]
    assert [alarm.phase for alarm in uninterrupted(as_records(pump))] == ["opened", "recovered"]


def test_the_utilities_show_a_lasting_fault_a_leak_and_a_silence():
    plant = Plant(START_S)
    messages = [message for second in range(62) for message in plant.take(START_S + second)]
    told = {}
    for stream in (CHILLER, WATER_METER):
        own = as_records([message for message in messages if message[0] == stream.encode()])
        told[stream] = [(a.phase, a.channels[0].watched_as) for a in uninterrupted(own)]
    assert told == {
        CHILLER: [("opened", "level")],
        WATER_METER: [("opened", "rate_per_second"), ("recovered", "rate_per_second")],
    }
    heard = [json.loads(value)["ts"] for key, value in messages if key == WEATHER_MAST.encode()]
    assert START_MS < max(heard) < START_MS + 3_000


def test_the_turbines_power_parts_from_the_wind_within_ten_seconds():
    opened, recovered = uninterrupted(as_records(Turbine(START_S).take(START_S + 50)))
    (change,) = opened.channels
    assert (opened.stream, change.name, change.kind) == (TURBINE, "power", "level_down")
    assert "wind" in change.expected_from
    assert change.after.level / change.before.level == pytest.approx(0.7, abs=0.03)
    assert 8 <= opened.detected_at.timestamp() - START_S < 10
    assert recovered.ended_by == "recovery"


@pytest.mark.parametrize("day", [0, 3.4])
def test_the_meters_one_odd_night_is_told_against_its_daily_cycle(day):
    start_s = START_S + day * 86_400
    building = Building(start_s)
    opened, *_, recovered = uninterrupted(as_records(building.take(start_s + 3_600)))
    assert (opened.stream, opened.channels[0].kind) == (OFFICE_METER, "level_up")
    assert 0 < opened.detected_at.timestamp() - building.fault_s < 12 * 3_600
    assert "was expected at that time" in opened.summary
    assert (recovered.phase, recovered.episode) == ("recovered", opened.id)
    assert "returned to its usual pattern" in recovered.summary
