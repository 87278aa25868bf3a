import json
import random
import re

import numpy as np
import pytest

from okaff_service.cli import main
from okaff_service.report.recording import Stretch
from okaff_service.report.series import Series
from tests.support.browser import chromium

HOSTILE = "</script><img src=x>{{title}}"


def report(folder, lines, *flags):
    (folder / "a&b.csv").write_text("\n".join(lines))
    assert (
        main(["detect", str(folder / "a&b.csv"), "--report", str(folder / "r.html"), *flags]) == 0
    )
    page = (folder / "r.html").read_text(encoding="utf-8")
    return page, json.loads(re.search('id="data">(.*?)</script>', page)[1])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("report")


@pytest.fixture(scope="module")
def written(folder):
    chance = random.Random(0)
    rows = [f"{n},{HOSTILE},{chance.gauss(9 * (n >= 300))},{chance.gauss()}" for n in range(400)]
    return report(folder, [f"time,sensor,{HOSTILE},calm", *rows], "--key", "sensor")


def test_the_page_holds_each_channel_the_figures_and_the_alarms(written):
    (stream,) = written[1]["streams"]
    (alarm,) = stream["alarms"]
    assert [channel["name"] for channel in stream["channels"]] == [HOSTILE, "calm"]
    assert stream["time"] == stream["index"] == list(range(400))
    assert alarm["change_index"] == 300
    at_alarm = stream["sampled"].index(alarm["index"])
    assert stream["statistic"][at_alarm] == pytest.approx(alarm["statistic"], rel=1e-3)
    assert stream["forgettingFactor"][at_alarm] == pytest.approx(alarm["forgetting_factor"])
    assert stream["statistic"][0] is None
    assert sum(value is not None for value in stream["statistic"]) > 50


def test_the_page_asks_for_nothing_and_carries_uplots_licence(written):
    page, _ = written
    assert not re.search(r"<(link|img|iframe)|<script[^>]* src|url\(|@import", page)
    assert "<h1>a&amp;b.csv</h1>" in page
    assert "Permission is hereby granted" in page


def test_a_browser_draws_the_charts_and_shows_names_as_text(written, folder):
    with chromium() as browser:
        page = browser.new_page()
        page.goto((folder / "r.html").as_uri())
        shown = page.content()
    body = shown[shown.index("<body>") : shown.index('<script type="application/json"')]
    assert "1 alarm in 400 readings of 1 stream." in body
    assert body.count("<canvas") == 4
    assert "<strong>&lt;/script&gt;&lt;img src=x&gt;{{title}} rose from" in body
    assert "<img" not in body


def test_a_constant_sensor_does_not_hang_the_browser(tmp_path):
    report(tmp_path, ["volts", *["230"] * 260])
    with chromium() as browser:
        page = browser.new_page()
        page.goto((tmp_path / "r.html").as_uri())
        assert page.locator("canvas").count() == 3


def test_of_many_streams_those_with_alarms_are_drawn(tmp_path):
    chance = random.Random(0)
    rows = [
        f"s{number},{chance.gauss(9 * (number == 59 and n >= 250))}"
        for n in range(300)
        for number in range(60)
    ]
    _, data = report(tmp_path, ["sensor,value", *rows], "--key", "sensor")
    assert (data["streamCount"], len(data["streams"]), data["streams"][0]["id"]) == (60, 50, "s59")


def test_a_million_readings_shrink_to_a_small_series_that_keeps_a_lone_spike():
    values = np.random.default_rng(0).normal(size=(1_000_000, 1))
    values[654_321] = -40
    series = Series(len(values), [], buckets=2_000)
    for start in range(0, len(values), 4_000):
        times_ms = np.zeros(4_000)
        series.add(Stretch("s", ["a"], times_ms, values[start : start + 4_000], (0.5, 0.9)))
    data = series.as_data()
    lows = data["channels"][0]["low"]
    assert (min(lows), data["time"]) == (-40, None)
    assert 0 <= 654_321 - data["index"][lows.index(-40)] <= 500
    assert len(json.dumps(data)) < 100_000


@pytest.mark.parametrize(("back_s", "has_dates"), [(3, True), (50, False)])
def test_the_axis_is_time_unless_much_of_it_runs_backward(back_s, has_dates):
    times_s = np.arange(100.0) - back_s * (np.arange(100) >= 50)
    series = Series(100, [], buckets=200)
    series.add(Stretch("s", ["a"], 1e3 * times_s, np.zeros((100, 1)), None))
    axis = series.as_data()["time"]
    assert axis == ([*range(50), 49, 49, *range(49, 97)] if has_dates else None)
