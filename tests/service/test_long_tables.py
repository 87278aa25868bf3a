"""A table of several series is parted into streams, or refused with the flag that parts it."""

import random
from datetime import UTC, datetime

import pytest

from okaff_service.errors import UsageError
from okaff_service.ingest.files.tables import table
from tests.support.files import read_file

START_S = 1_772_409_600


def iso(seconds):
    return f"{datetime.fromtimestamp(START_S + seconds, UTC):%FT%T}.000Z"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "history.csv"


@pytest.mark.parametrize("settings", [{}, {"id_field": "entity_id"}])
def test_home_assistants_history_has_a_stream_an_entity(path, settings):
    door = [f"binary_sensor.door,{('on', 'off')[n % 2]},{iso(7 * n)}" for n in range(1_100)]
    damp = [f"sensor.damp,{60 + n % 3},{iso(300 * n + 1)}" for n in range(1_200)]
    cold = [f"sensor.cold,{-18 - n % 4},{iso(200 * n + 2)}" for n in range(50)]
    cold[9], cold[10] = f"sensor.cold,unavailable,{iso(1_802)}", f"sensor.cold,unknown,{iso(2_002)}"
    numbers = {
        "sensor.damp": [{"state": 60 + n % 3} for n in range(1_200)],
        "sensor.cold": [{"state": -18 - n % 4} for n in range(50) if n not in (9, 10)],
    }
    found = read_file(path, ["entity_id,state,last_changed", *damp, *cold], **settings)
    assert (found.series(), found.bad_rows, found.bad_cells) == (numbers, 0, 0)
    # An entity that has no numbers costs no other, even if it comes first.
    found = read_file(path, ["entity_id,state,last_changed", *door, *damp, *cold], **settings)
    assert (found.series(), found.bad_cells) == (numbers, 1_100)


ORDERS = {
    "by series": lambda rows: rows,
    "by time": lambda rows: sorted(rows, key=lambda row: row[0]),
    "newest first": lambda rows: sorted(rows, key=lambda row: -row[0]),
    "each series newest first": lambda rows: rows[::-1],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("header", ["Ort,Größe", "site,metric", "station,TagName"])
def test_series_are_parted_by_the_fewest_columns_whatever_their_names(path, header, order):
    chance, series = random.Random(0), [(s, m) for s in ("north", "south") for m in "abc"]
    rows = [
        (START_S + 60 * n, site, metric, "mV"[metric == "a"], chance.choice("xy"), n + 100 * k)
        for k, (site, metric) in enumerate(series)
        for n in range(60)
    ]
    lines = [",".join(map(str, row)) for row in ORDERS[order](rows)]
    found = read_file(path, [f"time,{header},unit,mode,reading", *lines])
    assert found.series() == {
        "/".join(names): [{"reading": n + 100 * k} for n in range(60)]
        for k, names in enumerate(series)
    }
    assert f"as with --key {header}" in "\n".join(found.notes)


@pytest.mark.parametrize(
    ("header", "row", "streams"),
    [
        ("ts,sensor,v", lambda n: f"{n},s{n % 2},1", {"s0", "s1"}),
        ("ts,sensor_id,v", lambda n: f"{n // 2},{n % 2},1", {"0", "1"}),
        ("ts,device,name,v", lambda n: f"{n // 2},{n % 2},s{n % 2},1", {"s0", "s1"}),
        ("sensor,v", lambda n: f"s{n // 50},1", {"s0", "s1"}),
        ("name,tags,time,v", lambda n: f"cpu,host={n // 50},{n % 50},1", {"host=0", "host=1"}),
        ("t_stamp,entity_id,v", lambda n: f"{n},s{n // 50},1", {"s0", "s1"}),
        ("ts,sensor,v", lambda n: f"{n},s,1", {"history"}),
        ("ts,name,v", lambda n: f"{n},shift {n // 25 % 2},1", {"history"}),
        ("ts,id,v", lambda n: f"{n},{n % 8},1", {"history"}),
        ("ts,valve,v", lambda n: f"{n},{'ab'[n % 2]},1", {"history"}),
        ("ts,valve,v", lambda n: f"{n - (n == 9)},{'ab'[n % 2]},1", {"history"}),
        ("ts,note,v", lambda n: f"{n // 10},note {n}x,1", {"history"}),
    ],
)
def test_only_a_column_that_is_shown_to_name_series_parts_them(path, header, row, streams):
    found = read_file(path, [header, *map(row, range(100))])
    assert (set(found.series()), len(found.readings)) == (streams, 100)
    assert found.readings[0][2] == {"v": 1}


def test_an_excluded_column_parts_nothing(path):
    lines = ["ts,sensor,v", *(f"{n},s{n % 2},1" for n in range(20))]
    assert set(read_file(path, lines, exclude="sensor").series()) == {"history"}


@pytest.mark.parametrize("name", ["entity_id", "Ort"])
def test_a_series_that_begins_too_late_to_be_parted_names_the_key(path, monkeypatch, name):
    monkeypatch.setattr(table, "_SERIES_CELLS", 300)
    lines = [f"{name},v,time", *(f"s{n // 200},1,{iso(n % 200)}" for n in range(400))]
    with pytest.raises(UsageError, match=f"line 202: .* give --key {name}$"):
        read_file(path, lines)
    assert set(read_file(path, id_field=name).series()) == {"s0", "s1"}
    running_on = ["Ort,v,time", *(f"s{n // 200},1,{iso(n)}" for n in range(400))]
    assert len(read_file(path, running_on).readings) == 400


def test_each_series_has_its_own_unit(path):
    cells = {"wait": ["900 ms", "1.1 s", "950 ms"], "heap": ["1.5 GiB", "512 MiB", "2 GiB"]}
    cells["heat"] = ["20 °C", "21 °C", "22 °C"]
    lines = [f"{name};{iso(n)};{own[n]}" for name, own in cells.items() for n in range(3)]
    found = read_file(path, ["sep=;", "Series;Time;Value", *lines]).series()
    assert {name: [one["Value"] for one in own] for name, own in found.items()} == {
        "wait": [900, 1_100, 950],
        "heap": [1.5, 0.5, 2],
        "heat": [20, 21, 22],
    }


def test_a_historians_value_of_bad_quality_is_absent(path):
    lines = [f"{n},{n},{quality}" for n, quality in enumerate(["Good", "Bad", "Good", "Manual"])]
    assert read_file(path, ["ts,Value,Quality", *lines]).times_s() == [0, 2, 3]
    assert read_file(path, good_quality="good").times_s() == [0, 2]
    wide = ["ts,load,speed,Quality", "0,1,2,Good", "1,1,2,Bad"]
    assert read_file(path, wide).times_s() == [0, 1]
    assert read_file(path, item_quality="quality").times_s() == [0]
