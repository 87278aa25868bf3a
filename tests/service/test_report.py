import json
import random
import re
from datetime import datetime, timedelta
from itertools import accumulate

import numpy as np
import pytest
from playwright.sync_api import expect

from okaff_service.cli import main
from okaff_service.outputs.report import layout, page, recording
from okaff_service.outputs.report.recording import Segment
from okaff_service.outputs.report.series import ThinnedStream
from tests.support.browser import chromium
from tests.support.fleets import fleet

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
# The highest value that the first chart's line reaches, between two fractions of its width.
HIGHEST = """([from, to]) => {
  const { plot } = channelCharts.charts[0];
  const { left, top, width, height } = plot.bbox;
  const [x, wide] = [left + from * width, (to - from) * width].map(Math.round);
  const { data } = plot.ctx.getImageData(x, top, wide, height);
  const isLine = (n) => data[4 * n + 3] > 90 && data[4 * n + 2] - data[4 * n] > 100;
  const first = [...Array(data.length / 4).keys()].find(isLine);
  return first === undefined ? 0 : plot.posToVal(top + Math.floor(first / wide), "y", true);
}"""


def report(folder, lines, *flags):
    (folder / "a&b.csv").write_text("\n".join(lines))
    assert (
        main(["detect", str(folder / "a&b.csv"), "--report", str(folder / "r.html"), *flags]) == 0
    )
    text = (folder / "r.html").read_text(encoding="utf-8")
    return text, json.loads(re.search('id="data">(.*?)</script>', text)[1])


def points(channel, field="values"):
    return dict(zip(accumulate(channel["steps"]), channel[field], strict=True))


def views(tab):
    """The stretch that each chart shows."""
    scales = "ChartSet.all.flatMap((set) => set.charts).map(({ plot }) => plot.scales.x)"
    tab.evaluate("new Promise((drawn) => setTimeout(drawn, 20))")
    return [(round(x["min"]), round(x["max"])) for x in tab.evaluate(scales)]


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


def test_the_page_holds_each_channel_the_figures_and_the_episode(written):
    (stream,), (episode,) = written[1]["streams"], written[1]["episodes"]
    (alarm,) = episode["events"]
    assert [channel["name"] for channel in stream["channels"]] == [HOSTILE, "calm"]
    assert list(accumulate(stream["steps"])) == [ms / 1e3 for ms in stream["timesMs"]]
    assert list(points(stream["channels"][0])) == list(range(400))
    assert (alarm["changed"], episode["span"], episode["ended_by"]) == (300, [300, 399], None)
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
    assert max(channel["values"]) == pytest.approx(60 * np.diff(totals).max(), rel=0.1)


def test_the_page_asks_for_nothing_and_carries_uplots_licence(written):
    text, _ = written
    assert not re.search(r"<(link|img|iframe)|<script[^>]* src|url\(|@import", text)
    assert "<h1>a&amp;b.csv</h1>" in text
    assert "Permission is hereby granted" in text


def test_a_browser_draws_the_charts_and_shows_names_as_text(written, folder, tab):
    tab.goto((folder / "r.html").as_uri())
    shown = tab.content()
    body = shown[shown.index("<body>") : shown.index('<script type="application/json"')]
    assert "1 episode (1 major) in 400 readings of 1 stream." in body
    assert body.count("<canvas") == 4
    assert "<strong>&lt;/script&gt;&lt;img src=x&gt;{{title}} rose from" in body
    assert "<img" not in body


def test_the_charts_zoom_together_and_the_pointer_reads_them(written, folder, tab):
    tab.goto((folder / "r.html").as_uri())
    assert views(tab) == [(200, 399)] * 4
    tab.get_by_role("button", name="All readings").click()
    assert views(tab) == [(0, 399)] * 4
    plot = tab.locator(".u-over").first
    box = plot.bounding_box()
    start, end = ({"x": box["width"] * n / 399, "y": 50} for n in (200, 350))
    plot.drag_to(plot, source_position=start, target_position=end)
    assert views(tab) == [pytest.approx((200, 350), abs=1)] * 4
    plot.hover()
    readout = re.compile(r"^-?\d.*, expected -[23].* to [23].* at 1970-01-01 00:04:3\d$")
    expect(tab.locator("figcaption small").first).to_have_text(readout)
    plot.dblclick()
    assert views(tab) == [(0, 399)] * 4


def test_the_keyboard_zooms_and_the_address_keeps_the_zoom(written, folder, tab):
    tab.goto((folder / "r.html").as_uri())
    for key in ("Tab", "Tab", "Enter", "Tab", "Tab", "Enter"):  # past the list, to "Earlier"
        tab.keyboard.press(key)
    assert views(tab)[0] == pytest.approx((100, 300), abs=1)
    for key in ("Tab", "Tab", "Enter"):
        tab.keyboard.press(key)
    tab.reload()
    assert views(tab) == [pytest.approx((150, 250), abs=1)] * 4
    expect(tab.locator("#list a")).to_have_attribute("aria-current", "true")


@pytest.mark.parametrize("address", ["stream=nobody&from=x&to=9", "from=1e300&to=1e301", "%"])
def test_a_bad_address_still_shows_readings(written, folder, tab, address):
    tab.goto(f"{(folder / 'r.html').as_uri()}#{address}")
    low, high = views(tab)[0]
    assert 0 <= low < high <= 399


def test_a_constant_sensor_does_not_hang_the_browser(tmp_path, tab):
    report(tmp_path, ["volts", *["230"] * 260])
    tab.goto((tmp_path / "r.html").as_uri())
    assert tab.locator("canvas").count() == 3


@pytest.mark.long
def test_on_a_phone_a_chosen_episode_comes_into_view_and_can_be_zoomed(tmp_path, browser):
    chance, long_id = random.Random(0), "x" * 150
    faults = {"one": [range(300, 500)] + [()] * 3, long_id: [()] * 3 + [range(350, 400)]}
    rows = [
        ",".join([sensor, *(str(chance.gauss(size * (n in fault))) for fault in faults[sensor])])
        for n in range(500)
        for sensor, size in (("one", 30), (long_id, 9))
    ]
    report(tmp_path, ["sensor,a,b,c,d", *rows], "--key", "sensor")
    phone = {"viewport": {"width": 375, "height": 600}, "has_touch": True, "is_mobile": True}
    with browser.new_context(**phone) as context:
        tab = context.new_page()
        tab.goto((tmp_path / "r.html").as_uri())
        expect(tab.locator("#list a")).to_contain_text(["still open", "recovered after 100 sec"])
        tab.get_by_role("link", name="d rose").tap()
        expect(tab.locator("figcaption b").first).to_have_text("d")
        expect(tab.locator("figure").first).to_be_in_viewport(ratio=1)
        expect(tab.locator("#stream option:checked")).to_have_text(f"{long_id} (1 episode)")
        assert tab.evaluate("document.documentElement.scrollWidth") == 375
        low, high = views(tab)[0]
        tab.get_by_role("button", name="Zoom in").tap()
        assert np.diff(views(tab)[0]) == pytest.approx((high - low) / 2, abs=1)
        tab.go_back()
        expect(tab.locator("#name")).to_have_text("one")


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
    tab.get_by_role("button", name="All readings").click()
    views(tab)
    canvas = tab.locator("canvas").first
    (first, _), (step, last) = (canvas.evaluate(SPAN, ["--line", part]) for part in (1, 0.5))
    mark, _ = canvas.evaluate(SPAN, ["--alarm", 1])
    assert abs(mark - step) <= 4
    assert (step - first) / (last - first) == pytest.approx(0.9, abs=0.01)


def test_the_worst_stream_is_drawn_though_others_alarm_more(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MAX_EPISODES", 2)
    monkeypatch.setattr(layout, "WHOLE_STREAMS", 1)
    monkeypatch.setattr(recording, "_FIRST_STREAMS", 1)
    chance = random.Random(0)
    rows = [
        f"s{number},{chance.gauss(60 * (n >= 380) if number == 4 else 7 * (300 <= n < 340))}"
        for n in range(400)
        for number in range(5)
    ]
    _, data = report(tmp_path, ["sensor,value", *rows], "--key", "sensor")
    assert data["severities"] == {"critical": 1, "major": 4}
    assert [stream["id"] for stream in data["streams"]] == [e["stream"] for e in data["episodes"]]
    assert (len(data["streams"]), data["streams"][0]["id"]) == (2, "s4")
    expected = points(data["streams"][0]["channels"][0], "expectedHigh")
    assert [expected[n] for n in (370, 399)] == pytest.approx([3, 3], abs=0.7)


def test_the_worst_channel_is_drawn_though_others_alarmed_first(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MAX_CHANNELS", 2)
    values = np.random.default_rng(0).normal(size=(600, 6))
    values[300:340, :3] += 7
    values[560:, 5] += 60
    _, data = report(tmp_path, ["a,b,c,d,e,f", *(",".join(map(str, row)) for row in values)])
    names = [channel["name"] for channel in data["streams"][0]["channels"]]
    assert (names[0], sorted(names), data["streams"][0]["channelsLeftOut"]) == ("f", [*"abcf"], 2)
    assert [episode["severity"] for episode in data["episodes"]] == ["critical", "major"]


def test_a_member_of_a_group_is_drawn_with_its_peers(tmp_path):
    (tmp_path / "g.toml").write_text('[[groups]]\nmatch = "north/pump/*"')
    messages = fleet(4, 450, fault=(400, 450), weather=False)
    rows = ("{},{ts},{flow}".format(key.decode(), **json.loads(v)) for _, key, v in messages)
    flags = "--key", "id", "--config", str(tmp_path / "g.toml")
    _, data = report(tmp_path, ["id,ts,flow", *rows], *flags)
    episode, stream = data["episodes"][0], data["streams"][0]
    assert (episode["stream"], episode["charts"]) == ("north/pump/0", ["flow", "peers.flow"])
    own, peers = map(points, stream["channels"])
    assert (own[440] / own[340], peers[440] / peers[340]) == pytest.approx((0.5, 1), abs=0.1)


def test_a_silence_is_listed_and_placed_between_its_readings(tmp_path):
    rows = (f"{minutes(n + 90 * (n > 60))},{n % 7}" for n in range(100))
    (silence,) = report(tmp_path, ["time,level", *rows])[1]["episodes"]
    assert (silence["kind"], silence["span"]) == ("silent", [60, 61])


@pytest.mark.long
def test_a_thinned_stream_shows_only_its_readings_at_any_zoom(tmp_path, tab, monkeypatch):
    monkeypatch.setattr(layout, "_POINTS_PER_PAGE", 200)
    numbers, noise = np.arange(20 * 96), np.random.default_rng(0).normal(1, 0.02, 20 * 96)
    power = (3_000 * np.sin(numbers * np.pi / 48).clip(0) * noise).round(2)
    power[18 * 96 : 19 * 96] = 0
    rows = (f"{minutes(15 * n)},{power[n]}" for n in range(len(power)))
    _, data = report(tmp_path, ["time,power", *rows])
    stream, episode = data["streams"][0], data["episodes"][0]
    drawn = points(stream["channels"][0])
    times_ms = dict(zip(accumulate(stream["steps"]), stream["timesMs"], strict=True))
    assert len(drawn) < len(power) / 3
    assert all(power[n] == value for n, value in drawn.items())
    assert all(times_ms[n] - times_ms[0] == 900_000 * n for n in drawn)
    start = episode["span"][0]
    assert episode["window"][0] < start - 96
    assert drawn.keys() >= set(range(start - 96, start))  # a normal day, whole

    # From the evening of the fifth day to the next dawn, nothing is drawn above zero.
    shown = [times_ms[0] / 1e3 + 86_400 * day for day in (4, 6)]
    tab.goto((tmp_path / "r.html").as_uri() + "#from={}&to={}".format(*shown))
    views(tab)
    assert tab.evaluate(HIGHEST, [0.26, 0.49]) < 100
    assert tab.evaluate(HIGHEST, [0, 0.25]) > 2_000


def test_a_million_readings_shrink_to_a_small_series_that_keeps_a_lone_spike():
    values = np.random.default_rng(0).normal(size=(1_000_000, 1))
    values[654_321] = -40
    stream = ThinnedStream({"a": np.arange(0, len(values), 1_000)}, np.array([0, 999_999]))
    for start in range(0, len(values), 4_000):
        some = np.zeros(4_000), values[start : start + 4_000]
        stream.add(Segment(("t", "s"), start, ["a"], ["level"], *some, figures=(0.5, 0.9)))
    data = stream.as_data()
    assert points(data["channels"][0])[654_321] == -40
    assert len(json.dumps(data)) < 100_000
