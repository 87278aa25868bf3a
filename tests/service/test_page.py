"""The live page, in Chromium, on a worker in memory."""

import json
import random
import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from okaff_core import Config
from okaff_service.outputs.api.server import HttpServer
from okaff_service.outputs.page.address import stream_address
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.pipeline import PipelineConfig, WatchSettings
from okaff_service.runtime.delivery.view import live_partitions
from tests.support.api import app_of
from tests.support.browser import chromium
from tests.support.readings import ORIGIN, START_MS, plant_messages, undated_messages
from tests.support.served_page import Site, pixels
from tests.support.waiting import eventually
from tests.support.world import World

MARKUP = "<script>alert(1)</script><img src=x> a/../b#&温度"
TOKEN = "quince-3319"
LONG_AGO_MS = START_MS - 26 * 3_600_000
PHONE = {"width": 375, "height": 700}
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def site(browser):
    with ExitStack() as cleanup:
        site = Site(browser, cleanup)
        yield site
    assert site.errors == []
    assert [url for url in site.requested if not url.startswith(site.url)] == []
    assert [url for url in site.requested if TOKEN in url] == []


def stepping(stream, length=330, channel="flow", start_ms=START_MS, rise=9):
    """It rises by so many σ at reading 300."""
    chance = random.Random(0)
    sent = (
        {"ts": start_ms + 1_000 * n, channel: chance.gauss(rise * (n >= 300))}
        for n in range(length)
    )
    return [(stream.encode(), json.dumps(fields).encode()) for fields in sent]


def test_an_angle_is_plotted_on_through_north(site):
    world, chance = (
        World(config=PipelineConfig(watching=WatchSettings(angles=["a"]))),
        random.Random(0),
    )
    world.partition.append(
        [(b"vane", b'{"a": %r}' % (chance.gauss(0, 5) % 360)) for _ in range(300)]
    )
    world.settle()
    tab = site.open(world, "stream=vane")
    expect(tab.locator("#channels canvas")).to_be_visible()
    values, expected = tab.evaluate("oneStream.channels.named(['a'])[0].plot.data.slice(1, 3)")
    assert 10 < max(values) - min(values) < 60
    assert min(values) < expected[-1] < max(values)


def test_an_end_that_is_no_recovery_is_not_shown_as_one(site):
    world = World(config=PipelineConfig(Config(time_unit="ms", accept_after_s=100)))
    history_store = with_history(world)
    world.partition.append(stepping("pump", 600, rise=5))
    world.settle()
    tab = site.open(world, "stream=pump", history_store=history_store)
    expect(tab.locator("#feed .label")).to_have_text(["ended by age", "major"])
    expect(tab.locator("#feed")).not_to_contain_text("returned")
    canvas = tab.locator("#channels canvas")
    eventually(lambda: pixels(canvas, "alarm"), "the alarm is drawn")
    assert pixels(canvas, "good") == 0


def fall_silent(world, streams):
    """They were heard often enough to count as sensors, over a day ago."""
    for ago_ms in range(420_000, -1, -60_000):
        world.partition.append([(s.encode(), b"1") for s in streams], LONG_AGO_MS - ago_ms)


def with_history(world, worker=None):
    history_store = HistoryStore(100, lambda: world.now_s)
    world.settle()
    history_store.follow(live_partitions(worker or world.worker))
    return history_store


def command(tab, world, button, confirm):
    tab.get_by_role("button", name=button).click()
    tab.get_by_role("dialog").get_by_role("button", name=confirm).click()
    eventually(lambda: world.step() or tab.locator("#outcome").is_visible(), "the answer")


@pytest.fixture(scope="module")
def plant():
    """Thirty quiet streams, a silent one, and one with markup for its names that has changed."""
    world = World(batch_records=1_000)
    # Silence counts from a record's arrival, so these must be there before the worker looks.
    fall_silent(world, ["Zürich/café"])
    history_store = with_history(world)
    world.partition.append(stepping(MARKUP, channel=MARKUP))
    world.partition.append(plant_messages(streams=30, length=150))
    world.settle()
    world.step(3)
    return {"world": world, "history_store": history_store}


def test_it_opens_on_what_is_wrong_and_markup_stays_text(site, plant):
    tab = site.open(**plant)
    expect(tab.get_by_role("heading", level=1)).to_have_text("1 change open, 1 silent")
    expect(tab.locator("#episodes .id")).to_have_text([MARKUP, "Zürich/café"])
    expect(tab.locator("#featured-link")).to_have_text(MARKUP)
    tab.locator("#episodes a").first.click()
    expect(tab.locator("#stream-id")).to_have_text(MARKUP)
    expect(tab.locator("#stream-episodes")).to_contain_text(f"{MARKUP} rose from")
    expect(tab.locator("#channels b")).to_have_text([MARKUP])
    expect(tab.locator("#channels small")).to_have_text(re.compile(r"^\d.*, expected -?0\.[0-2]"))
    expect(tab.get_by_text("give the workers an http_token")).to_be_visible()
    expect(tab.get_by_role("button", name="Reset")).to_be_hidden()
    tab.get_by_role("heading", name="The detector").click()
    state = plant["world"].owned().processor.streams.bank_of(MARKUP).state(MARKUP)
    expect(tab.locator("#tests b")).to_have_text([test.name for test in state.thresholds])
    expect(tab.locator("#figures b")).to_have_text(["Statistic St", "Forgetting factor λt"])
    for plots, colours in [("channels", ["line", "alarm"]), ("tests", ["figure", "alarm"])]:
        canvas = tab.locator(f"#{plots} canvas").first
        assert all(pixels(canvas, colour) > 20 for colour in colours)
    assert pixels(tab.locator("#channels canvas"), "expected") > 5_000
    assert (tab.locator("img").count(), tab.locator("script").count()) == (0, 1)
    tab.goto(stream_address(site.url, "line 0/pump", ORIGIN.topic))
    expect(tab.locator("#channels b")).to_have_text(["flow"])
    assert pixels(tab.locator("#channels canvas"), "alarm") == 0


def test_streams_are_ranked_and_paged_and_a_silent_one_is_last_with_no_score(site, plant):
    tab = site.open(**plant, at="view=streams")
    rows = tab.locator("#rows .id")
    ranked = tab.request.get(f"{site.url}/streams?sort=score").json()["streams"]
    expect(rows).to_have_text([stream["id"] for stream in ranked[:25]])
    expect(tab.locator("#statuses b")).to_have_text(["32", "31", "0", "1"])
    tab.get_by_role("button", name="Next").click()
    expect(rows).to_have_text([stream["id"] for stream in ranked[25:]])
    last = tab.locator("#rows tr").last
    expect(last).to_contain_text(re.compile("Zürich/café.*silent"))
    expect(last.locator(".gauge")).to_be_hidden()


@pytest.mark.long
def test_a_search_forgives_and_every_choice_outlives_a_reload_and_back(site, plant):
    tab = site.open(**plant, at="view=streams")
    rows, box = tab.locator("#rows .id"), tab.get_by_role("searchbox")
    for typed in ("zurich", "cafe\u0301", "CAFÉ "):
        box.fill("no such")
        expect(tab.get_by_text("No stream matches.")).to_be_visible()
        box.fill(typed)
        expect(rows).to_have_text(["Zürich/café"])
    box.fill("line 2")
    tab.get_by_label("Order").select_option("id")
    tab.get_by_role("button", name="monitoring").click()
    wanted = sorted(f"line {n}/pump" for n in (2, *range(20, 30)))

    def all_agree():
        expect(rows).to_have_text(wanted)
        expect(box).to_have_value("line 2")
        expect(tab.get_by_label("Order")).to_have_value("id")
        expect(tab.get_by_role("button", pressed=True)).to_contain_text("monitoring")

    all_agree()
    tab.reload()
    all_agree()
    tab.get_by_role("button", name="silent").click()
    expect(rows).to_have_count(0)
    tab.go_back()
    all_agree()
    rows.first.click()
    tab.get_by_role("link", name="Back to the list").click()
    all_agree()


@pytest.mark.long
def test_under_the_pointer_rows_keep_their_order_and_stay_true(site):
    world = World(config=PipelineConfig(Config(rule="adaptive")))
    world.partition.append([(b"a", b"1"), (b"b", b"1")])
    world.settle()
    tab = site.open(world, at="view=streams&status=warming&sort=id")
    tab.locator("#rows tr").first.hover()
    world.partition.append([*stepping("a", 60), (b"b", b"2")])
    world.settle()
    expect(tab.locator("#rows .state")).to_have_text(["left this list", "warming"])
    expect(tab.locator("#rows tr").last.locator(".figure").first).to_have_text("2")
    tab.mouse.move(0, 0)
    expect(tab.locator("#rows .id")).to_have_text(["b"])


@pytest.mark.long
def test_an_old_alarm_opens_on_its_own_lead_up_and_the_latest_raised_is_first(site):
    world = World(batch_records=2_000)
    history_store = with_history(world)
    world.partition.append(stepping("ahead", start_ms=START_MS + 10**10))
    world.partition.append(stepping("moved on", 1_000))
    world.settle()
    tab = site.open(world, history_store=history_store)
    expect(tab.locator("#feed .id")).to_have_text(["moved on", "ahead"])
    expect(tab.locator("#feed li").last).to_contain_text("dated 2024-03-09")
    tab.locator("#feed a").first.click()
    expect(tab.locator("#lead-up-summary")).to_contain_text("flow rose from")
    assert pixels(tab.locator("#lead-up canvas"), "alarm") > 100


@pytest.mark.long
def test_many_silences_fold_into_one_row(site):
    world = World()
    fall_silent(world, [f"gate/{n}" for n in range(8)])
    world.settle()  # Otherwise the day without records would count as an outage.
    world.partition.append(stepping("pump"))
    world.settle()
    world.step(3)
    tab = site.open(world, open_commands=True)
    expect(tab.locator("#episodes .id")).to_have_text(["pump"])
    tab.get_by_role("link", name="8 silent").click()
    expect(tab.locator("#episodes .id")).to_have_count(8)
    tab.locator("#episodes a").first.click()
    expect(tab.locator("#stream-facts .status")).to_have_text("silent")
    expect(tab.locator("#stream-facts")).not_to_contain_text("%")
    command(tab, world, "Accept as normal", "Accept")
    expect(tab.locator("#confirm-effect")).to_contain_text("Its silence ends")
    expect(tab.locator("#stream-episodes li")).to_have_count(0)


@pytest.mark.long
def test_one_id_on_two_topics_is_two_streams(site):
    world = World(topics={ORIGIN.topic: 1, "annex": 1})
    world.partition.append(stepping("pump", 200))
    world.cluster.topics["annex"][0].append(stepping("pump"))
    world.settle()
    tab = site.open(world, open_commands=True)
    expect(tab.locator("#episodes li")).to_contain_text(["annex"])
    tab.get_by_role("link", name="Streams").click()
    expect(tab.locator("#rows small")).to_have_count(2)
    tab.get_by_label("Topic").select_option(ORIGIN.topic)
    expect(tab.locator("#rows small")).to_have_text([ORIGIN.topic])
    tab.locator("#rows a").click()
    expect(tab.locator("#stream-facts")).to_contain_text(f"topic {ORIGIN.topic}")
    command(tab, world, "Reset", "Reset")
    left = tab.request.get(f"{site.url}/episodes").json()["episodes"]
    assert [episode["topic"] for episode in left] == ["annex"]


@pytest.mark.long
def test_behind_a_prefix_one_worker_shows_and_commands_anothers_stream(site):
    world, http = World(partitions=2), HttpServer("127.0.0.1", 0)
    first, peer = world.worker, world.start(name="peer", url=http.url)
    access = {"http_token": TOKEN, "trusted_peers": ["127.0.0.1"]}
    history_store = with_history(world, peer)
    with http.serving(app_of(world, peer, history_store=history_store, **access)):
        (key,) = peer.partitions
        world.cluster[key].append(stepping("pump"))
        world.settle()
        site.prefix = "/tools/okaff"
        tab = site.open(world, worker=first, **access)
        tab.get_by_label("http_token").fill(TOKEN)
        tab.keyboard.press("Enter")
        tab.locator("#feed a").click()
        expect(tab.locator("#lead-up canvas")).to_be_visible()
        tab.get_by_role("button", name="Accept as normal").click()
        tab.get_by_role("button", name="Cancel").click()
        assert not [url for url in site.requested if url.endswith("/commands")]
        command(tab, world, "Accept as normal", "Accept")
        expect(tab.locator("#stream-episodes li")).to_have_count(0)
        command(tab, world, "Reset", "Reset")
        expect(tab.locator("#outcome")).to_contain_text("afresh")
        expect(tab.locator("#stream-facts .status")).to_have_text("warming")


@pytest.mark.long
def test_an_unknown_time_is_shown_as_unknown(site):
    world = World()
    world.partition.append(undated_messages(430), timestamp_ms=-1)
    world.settle()
    tab = site.open(world=world, at="view=streams")
    expect(tab.locator("#rows")).to_contain_text("time unknown")
    expect(tab.locator("#feed time")).to_have_text("time unknown")
    tab.locator("#feed a").click()
    expect(tab.locator("#stream-facts")).to_contain_text("time unknown")
    expect(tab.locator("#readings-note")).to_contain_text("by number. A band runs")


def test_the_keyboard_is_enough(site, plant):
    tab = site.open(**plant, at="view=streams")
    tab.keyboard.press("/")
    tab.keyboard.type("e 3/")
    expect(tab.locator("#rows .id")).to_have_text(["line 3/pump"])
    tab.keyboard.press("ArrowDown")
    for _ in range(2):
        tab.wait_for_event("response", lambda response: "/streams?" in response.url)
    tab.keyboard.press("Enter")
    expect(tab.get_by_role("heading", name="line 3/pump")).to_be_focused()
    tab.keyboard.press("Escape")
    expect(tab.get_by_role("searchbox")).to_be_visible()


@pytest.mark.long
def test_it_fits_a_phone_and_follows_the_colour_scheme(site, plant):
    site.tab.set_viewport_size(PHONE)
    tab = site.open(**plant)
    expect(tab.locator("#featured canvas")).to_be_visible()
    assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    tab.get_by_role("link", name="Streams").click()
    tab.get_by_role("button", name="silent").click()
    expect(tab.locator("#rows .id")).to_have_text(["Zürich/café"])
    expect(tab.locator("#rows .id")).to_be_in_viewport(ratio=1)
    assert tab.get_by_role("searchbox").bounding_box()["width"] > 300
    tab.get_by_role("button", name="all").click()
    tab.get_by_label("Order").select_option("id")
    long_id = tab.get_by_role("link", name=MARKUP)
    assert long_id.evaluate("(link) => link.scrollWidth === link.clientWidth")
    long_id.click()
    expect(tab.locator("#channels canvas")).to_be_visible()
    assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    tab.get_by_role("button", name="Pause").click()
    expect(tab.get_by_role("status")).to_have_text("Paused")
    tab.emulate_media(color_scheme="dark")
    expect(tab.locator("body")).to_have_css("background-color", "rgb(16, 20, 27)")
    tab.evaluate("new Promise((drawn) => requestAnimationFrame(() => setTimeout(drawn)))")
    assert pixels(tab.locator("#channels canvas"), "line") > 20


def test_it_says_when_it_has_no_data_or_no_worker_and_recovers(site):
    world = World(config=PipelineConfig(Config(rule="adaptive")))
    tab = site.open(world, at="view=streams")
    expect(tab.locator("#banner")).to_contain_text("not ready: joining the consumer group")
    expect(tab.locator("#tabs b")).to_have_text(["?", "?"])
    expect(tab.locator("#no-alarms")).to_have_text("Not known just now.")
    world.settle()
    expect(tab.get_by_text("No readings yet")).to_be_visible()
    expect(tab.get_by_text("No alarms yet")).to_be_visible()
    site.serving.close()
    expect(tab.locator("#banner")).to_contain_text("Lost the worker")
    world.partition.append([(b"new", b"1")])
    world.settle()
    site.serve(world, site.http.port)
    expect(tab.locator("#banner")).to_be_hidden()
    tab.get_by_role("link", name="new").click()
    expect(tab.get_by_text("learning: 1 of 50 readings")).to_be_visible()
    tab.goto(f"{site.url}/#stream=unknown")
    expect(tab.get_by_text("no stream has the id 'unknown'")).to_be_visible()


@pytest.mark.long
def test_with_a_frozen_worker_or_loop_nothing_is_known(site):
    world = World()
    world.partition.append(stepping("pump", 290))
    world.settle()
    tab = site.open(world)
    verdict = tab.get_by_role("heading", level=1)
    expect(verdict).to_have_text("Nothing is wrong")
    site.frozen = True
    expect(tab.get_by_role("status")).to_have_text("No answer")
    expect(verdict).to_have_text("Unknown")
    expect(tab.locator("#no-alarms")).to_have_text("Not known just now.")
    site.frozen = False
    expect(verdict).to_have_text("Nothing is wrong")
    world.now_s += 5
    expect(tab.locator("#banner")).to_contain_text("read nothing from Kafka for 5 s")
    expect(verdict).to_have_text("Unknown")


def test_timestamps_that_are_no_dates_are_plotted_by_number(site):
    world = World()
    world.partition.append([(b"pump", b"1")] * 60)
    records = world.partition.records
    records[:] = [(offset, ms * 10**6, *message) for offset, ms, *message in records]
    world.settle()
    tab = site.open(world, at="view=streams")
    tab.get_by_role("link", name="pump").click()
    expect(tab.locator("#readings-note")).to_contain_text("60 readings, by number")


def test_with_a_token_it_asks_once(site, plant):
    tab = site.open(**plant, at="view=streams", http_token=TOKEN)
    for wrong in ("guess", "温度"):
        tab.get_by_label("http_token").fill(wrong)
        tab.keyboard.press("Enter")
        expect(tab.locator("#sign-in-error")).to_be_visible()
        expect(tab.locator("#rows a")).to_have_count(0)
    tab.get_by_label("http_token").fill(TOKEN)
    tab.keyboard.press("Enter")
    expect(tab.locator("#rows a")).to_have_count(25)
    tab.reload()
    expect(tab.locator("#rows a")).to_have_count(25)
    assert TOKEN not in tab.content()
