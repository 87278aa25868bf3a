"""Filters and plots, for a channel whose normal level follows the other channels or a cycle."""

import json

import numpy as np
import pytest

from okaff_service.cli.plant import TURBINE, Turbine
from tests.service.processing import config_from
from tests.service.test_history import Watched
from tests.service.test_report import report
from tests.support.readings import START_MS, as_records, uninterrupted

START_S = START_MS / 1e3


def turbine(seconds):
    return Turbine(START_S).take(START_S + seconds)


def losing(losses_kw):
    """A healthy turbine's readings, but for these losses from the end of its history."""
    messages, first = [], 2_400
    healthy = Turbine(START_S)
    healthy._tick -= len(losses_kw)
    for n, (key, value) in enumerate(healthy.take(START_S - 0.01)):
        fields = json.loads(value)
        fields["power"] -= losses_kw[n - first] if n >= first else 0
        messages.append((key, json.dumps(fields).encode()))
    return as_records(messages)


def test_the_winds_own_swings_do_not_carry_a_small_loss_past_min_change():
    records = losing(np.full(600, 90.0))
    assert [alarm.channels[0].name for alarm in uninterrupted(records)] == ["power"]
    assert uninterrupted(records, config_from(min_change=130)) == []


def test_a_loss_that_creeps_past_min_change_is_told():
    losses_kw = np.concatenate([np.full(200, 90.0), np.linspace(90, 145, 300), [145] * 200])
    (alarm,) = uninterrupted(losing(losses_kw), config_from(min_change=130))
    (change,) = alarm.channels
    assert (alarm.test.name, change.name) == ("min_change", "power")
    assert 130 < change.before.level - change.after.level < 150
    assert "was expected from" in alarm.summary


def test_a_shorter_cycle_has_no_size_for_min_change_to_hold_back():
    minutes = np.arange(2_400)
    is_on = np.where(minutes < 2_100, minutes % 60 < 30, minutes % 10 < 5)
    watts = 1_400 * is_on + np.random.default_rng(0).normal(size=len(minutes))
    rows = ({"ts": START_MS + 60_000 * n, "power": w} for n, w in enumerate(watts.tolist()))
    records = as_records([(b"fridge", json.dumps(row).encode()) for row in rows])
    events = uninterrupted(records, config_from(min_change=5_000))
    assert [event.phase for event in events] == ["opened", "worsened"]
    assert all(event.summary.endswith("its cycle is shorter") for event in events)


def test_the_page_plots_the_power_that_the_wind_should_have_brought():
    watched = Watched(100)
    watched.send(turbine(12))
    latest = watched.view(TURBINE)
    lead_up = watched.view(TURBINE, alarm=latest["last_alarm"]["id"])["lead_up"]
    for readings in (latest["readings"], lead_up["readings"]):
        by_name = {channel["name"]: channel for channel in readings["channels"]}
        wind = np.array(by_name["wind"]["values"])
        assert by_name["power"]["expected"] == pytest.approx(110 * wind, abs=50)


def test_so_does_the_report(tmp_path):
    rows = [json.loads(value) for _, value in turbine(12)]
    lines = [",".join(map(str, row.values())) for row in rows]
    _, data = report(tmp_path, [",".join(rows[0]), *lines])
    by_name = {channel["name"]: channel for channel in data["streams"][0]["channels"]}
    power, wind = by_name["power"], np.array(by_name["wind"]["values"][-100:])
    middle = np.add(power["expectedLow"][-100:], power["expectedHigh"][-100:]) / 2
    assert middle == pytest.approx(110 * wind, abs=50)
