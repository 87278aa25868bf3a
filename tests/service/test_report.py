import json
import random
import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from playwright.sync_api import expect

from okaff_service.cli import main
from okaff_service.outputs.report.recording import Segment
from okaff_service.outputs.report.series import BucketedSeries
from tests.support.browser import chromium

HOSTILE = "</script><img src=x>{{title}}"
# The first and last columns of pixels with the named colour, in that upper part of a plot.
SPAN = """(canvas, [name, part]) => {
  const wanted = getComputedStyle(canvas).getPropertyValue(name).match(/\\w\\w/g);
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height * part);
  const near = (at) => wanted.every((hex, n) => Math.abs(data[at + n] - parseInt(hex, 16)) < 25);
  const all = [...Array(data.length / 4).keys()];
  const found = all.filter((n) => data[4 * n + 3] > 90 && near(4 * n));
  const columns = found.map((n) => n % canvas.width);
  return [Math.min(...columns), Math.max(...columns)];
}"""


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


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def tab(browser):
    errors = []
    with browser.new_context() as context:
        tab = context.new_page()
        tab.on("pageerror", errors.append)
        yield tab
    assert errors == []


def test_the_page_holds_each_channel_the_figures_and_the_alarms(written):
    (stream,) = written[1]["streams"]
    (alarm,) = stream["alarms"]
    assert [channel["name"] for channel in stream["channels"]] == [HOSTILE, "calm"]
    assert stream["index"] == [ms / 1e3 for ms in stream["timesMs"]] == list(range(400))
    assert alarm["change_index"] == 300
    at_alarm = stream["sampled"].index(alarm["index"])
    assert stream["statistic"][at_alarm] == pytest.approx(alarm["statistic"], rel=1e-3)
    assert stream["forgettingFactor"][at_alarm] == pytest.approx(alarm["forgetting_factor"])
    assert stream["statistic"][0] is None
    assert sum(value is not None for value in stream["statistic"]) > 50


def test_what_was_expected_stays_at_the_old_level_through_a_change(written):
    changed, _ = written[1]["streams"][0]["channels"]
    assert changed["expectedLow"][0] is None
    for place in (280, 399):
        bounds = changed["expectedLow"][place], changed["expectedHigh"][place]
        assert bounds == pytest.approx((-3, 3), abs=0.7)


def test_a_counter_is_drawn_as_its_rate_alone(tmp_path):
    totals = 50_000 + np.random.default_rng(0).normal(12, 1, 200).cumsum()
    _, data = report(tmp_path, ["time,litres", *(f"{minutes(n)},{totals[n]}" for n in range(200))])
    (channel,) = data["streams"][0]["channels"]
    assert channel["role"] == "rate_per_hour"
    assert max(filter(None, channel["high"])) == pytest.approx(60 * np.diff(totals).max(), rel=0.1)


def test_the_page_asks_for_nothing_and_carries_uplots_licence(written):
    page, _ = written
    assert not re.search(r"<(link|img|iframe)|<script[^>]* src|url\(|@import", page)
    assert "<h1>a&amp;b.csv</h1>" in page
    assert "Permission is hereby granted" in page


def test_a_browser_draws_the_charts_and_shows_names_as_text(written, folder, tab):
    tab.goto((folder / "r.html").as_uri())
    shown = tab.content()
    body = shown[shown.index("<body>") : shown.index('<script type="application/json"')]
    assert "1 alarm in 400 readings of 1 stream." in body
    assert body.count("<canvas") == 4
    assert "<strong>&lt;/script&gt;&lt;img src=x&gt;{{title}} rose from" in body
    assert "<img" not in body


def test_the_charts_zoom_together_and_the_pointer_reads_them(written, folder, tab):
    def spans():
        scales = "ChartSet.all.flatMap((set) => set.charts).map(({ plot }) => plot.scales.x)"
        tab.evaluate("new Promise((drawn) => setTimeout(drawn, 20))")
        return [(round(x["min"]), round(x["max"])) for x in tab.evaluate(scales)]

    tab.goto((folder / "r.html").as_uri())
    assert spans() == [(0, 399)] * 4
    plot = tab.locator(".u-over").first
    box = plot.bounding_box()
    start, end = ({"x": box["width"] * n / 399, "y": 50} for n in (200, 350))
    plot.drag_to(plot, source_position=start, target_position=end)
    assert spans() == [pytest.approx((200, 350), abs=1)] * 4
    plot.hover()
    readout = re.compile(r"^-?\d.*, expected -[23].* to [23].* at 1970-01-01 00:04:3\d$")
    expect(tab.locator("figcaption small").first).to_have_text(readout)
    tab.get_by_role("button", name="Show all readings").click()
    assert spans() == [(0, 399)] * 4


def test_a_constant_sensor_does_not_hang_the_browser(tmp_path, tab):
    report(tmp_path, ["volts", *["230"] * 260])
    tab.goto((tmp_path / "r.html").as_uri())
    assert tab.locator("canvas").count() == 3


@pytest.mark.long
def test_a_chosen_alarm_and_a_chosen_stream_are_the_ones_in_view(tmp_path, tab):
    chance = random.Random(0)
    faults = {"one": [range(300, 500)] + [()] * 7, "two": [range(300, 340)] * 7 + [range(470, 500)]}
    rows = [
        ",".join([sensor, *(str(chance.gauss(9 * (n in fault))) for fault in by_channel)])
        for n in range(500)
        for sensor, by_channel in faults.items()
    ]
    report(tmp_path, ["sensor,a,b,c,d,e,f,g,h", *rows], "--key", "sensor")
    tab.set_viewport_size({"width": 375, "height": 500})
    tab.goto((tmp_path / "r.html").as_uri())
    tab.get_by_label("Stream").select_option(index=1)
    tab.goto("about:blank")
    tab.go_back()
    expect(tab.locator("#stream option:checked")).to_have_text("one (1 alarm)")
    expect(tab.locator("#alarm-list strong")).to_contain_text(["a rose"])
    expect(tab.locator("figcaption b").first).to_have_text("a")
    tab.go_back()
    expect(tab.locator("#stream option:checked")).to_have_text("two (3 alarms)")
    chart = tab.locator("figure").filter(has=tab.get_by_text("h", exact=True))
    expect(chart).not_to_be_in_viewport()
    tab.get_by_role("button", name="h rose").click()
    expect(chart).to_be_in_viewport(ratio=1)


def minutes(count):
    return f"{datetime(2024, 10, 27) + timedelta(minutes=count):%Y-%m-%d %H:%M}"


@pytest.mark.long
@pytest.mark.parametrize(
    "time_of",
    [
        pytest.param(lambda n: minutes(n - 60 * (n >= 280)), id="a repeated hour"),
        pytest.param(lambda n: "2033-01-01 00:00" if n == 290 else minutes(n), id="one in 2033"),
        pytest.param(lambda n: "2033-01-01 00:00" if n == 399 else minutes(n), id="last in 2033"),
        pytest.param(lambda n: minutes(20 * n)[:10], id="dates with no hour"),
    ],
)
def test_a_mark_is_on_its_change_whatever_the_times(tmp_path, tab, time_of):
    chance = random.Random(0)
    rows = [f"{time_of(n)},{chance.gauss(30 * (n >= 360))}" for n in range(400)]
    report(tmp_path, ["time,level", *rows])
    tab.goto((tmp_path / "r.html").as_uri())
    canvas = tab.locator("canvas").first
    (first, _), (step, last) = (canvas.evaluate(SPAN, ["--line", part]) for part in (1, 0.5))
    mark, _ = canvas.evaluate(SPAN, ["--alarm", 1])
    assert abs(mark - step) <= 4
    assert (step - first) / (last - first) == pytest.approx(0.9, abs=0.01)


@pytest.mark.long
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
    series = BucketedSeries(len(values), [], buckets=2_000)
    for start in range(0, len(values), 4_000):
        times_ms = np.zeros(4_000)
        series.add(Segment("s", ["a"], times_ms, values[start : start + 4_000], (0.5, 0.9)))
    data = series.as_data()
    lows = data["channels"][0]["low"]
    assert min(lows) == -40
    assert 0 <= 654_321 - data["index"][lows.index(-40)] <= 500
    assert len(json.dumps(data)) < 100_000
