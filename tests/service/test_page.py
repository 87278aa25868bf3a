"""The live page, in Chromium, on a worker in memory."""

import json
import random
import re
import time
from contextlib import ExitStack
from math import cos, tau

import pytest
from playwright.sync_api import expect

from okaff_core import Config
from okaff_service.cli.plant import FAULTY_INVERTER, INVERTERS, SUN, SolarFarm
from okaff_service.outputs.api.server import HttpServer
from okaff_service.outputs.page.address import stream_address
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.pipeline import PipelineConfig, WatchSettings
from okaff_service.runtime.delivery.view import live_partitions
from tests.service.processing import config_from
from tests.support.api import app_of, client_of
from tests.support.browser import chromium
from tests.support.readings import ORIGIN, START_MS, plant_messages, undated_messages
from tests.support.served_page import Site, pixels
from tests.support.waiting import eventually, free_ports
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
    wanted = sorted(f"line {n}/pump" for n in (2, 12, *range(20, 30)))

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
    expect(tab.locator("#rows .state")).to_have_text(["monitoring", "warming"])
    expect(tab.locator("#rows tr").last.locator(".figure").first).to_have_text("2")
    tab.mouse.move(0, 0)
    expect(tab.locator("#rows .id")).to_have_text(["b"])


@pytest.mark.long
def test_under_the_pointer_the_feed_holds_still(site):
    world = World()
    world.partition.append(stepping("first"))
    world.settle()
    tab = site.open(world)
    tab.locator("#feed li").hover()
    world.partition.append(stepping("second"))
    world.settle()
    expect(tab.locator("#feed-note")).to_contain_text("1 more")
    expect(tab.locator("#feed .id")).to_have_text(["first"])
    tab.mouse.move(0, 0)
    expect(tab.locator("#feed .id")).to_have_text(["second", "first"])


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
    expect(tab.get_by_role("button", name="Dismiss")).to_be_hidden()
    command(tab, world, "Accept the silence", "Accept")
    expect(tab.locator("#confirm-effect")).to_contain_text("Its silence ends")
    expect(tab.locator("#stream-episodes li")).to_have_count(0)
    expect(tab.locator("#stream-facts .status")).to_have_text("silent, accepted")
    tab.goto(f"{site.url}/#view=streams&search=gate%2F0")
    expect(tab.locator("#rows .state")).to_have_text(["silent, accepted"])


@pytest.mark.long
def test_a_command_is_refused_once_its_episode_has_worsened_and_is_signed_as_text(site):
    world = World()
    world.partition.append(stepping("pump", 400, rise=5))
    world.settle()
    world.step(6)
    tab = site.open(world, "stream=pump", open_commands=True)
    dialog = tab.get_by_role("dialog")
    tab.get_by_role("button", name="Accept as normal").click()
    expect(dialog).to_contain_text("major: flow rose")
    world.partition.append(stepping("pump", 430, rise=-60)[400:])
    world.settle()
    world.step(6)
    expect(tab.locator("#stream-episodes .label")).to_have_text("critical")
    dialog.get_by_role("button", name="Accept").click()
    eventually(lambda: world.step() or tab.locator("#confirm-error").is_visible(), "the refusal")
    expect(dialog).to_contain_text("worse")
    assert [event.phase for event in world.cluster.events] == ["opened", "worsened"]

    dialog.get_by_role("button", name="Cancel").click()
    tab.get_by_role("button", name="Dismiss as wrong").click()
    dialog.get_by_label("Reason").fill(MARKUP)
    dialog.get_by_label("Your name").fill("<b>night shift</b>")
    dialog.get_by_role("button", name="Dismiss").click()
    eventually(lambda: world.step() or tab.locator("#outcome").is_visible(), "the answer")
    end = world.cluster.events[-1]
    assert (end.ended_by, end.reason, end.by) == ("dismiss", MARKUP, "<b>night shift</b>")
    expect(tab.locator("#decisions .label").last).to_have_text("dismissed")
    expect(tab.locator("#decisions")).to_contain_text(re.compile("flow fell by .* again beyond"))
    for place in ("#decisions", "#feed"):
        expect(tab.locator(place)).to_contain_text(MARKUP)
        expect(tab.locator(place)).to_contain_text("<b>night shift</b>")
    assert tab.locator("img").count() == 0

    world.partition.append(stepping("pump", 800, rise=-60)[430:])
    world.partition.append(stepping("pump", 830, rise=900)[800:])
    world.settle()
    world.step(6)
    expect(tab.locator("#stream-episodes .label")).to_have_text("critical")
    expect(tab.locator("#outcome")).to_be_hidden()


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
    tab.keyboard.type("line 3/pump")
    expect(tab.locator("#rows .id")).to_have_count(3)
    expect(tab.locator("#rows .id").first).to_have_text("line 3/pump")
    tab.keyboard.press("ArrowDown")
    for _ in range(2):
        tab.wait_for_event("response", lambda response: "/streams?" in response.url)
    tab.keyboard.press("Enter")
    expect(tab.get_by_role("heading", name="line 3/pump")).to_be_focused()
    tab.keyboard.press("Escape")
    expect(tab.get_by_role("link", name="line 3/pump")).to_be_focused()


@pytest.mark.long
def test_the_place_the_link_and_the_fold_are_kept(site, plant):
    site.tab.set_viewport_size(PHONE)
    tab = site.open(**plant, at="stream=line+3%2Fpump", http_token=TOKEN)
    tab.get_by_label("http_token").press("Escape")
    tab.get_by_label("http_token").fill(TOKEN)
    tab.keyboard.press("Enter")
    tab.get_by_role("heading", name="The detector").click()
    expect(tab.locator("#tests canvas").first).to_be_visible()
    tab.reload()
    expect(tab.locator("#tests canvas").first).to_be_visible()
    tab.goto(f"{site.url}/#view=streams&sort=id")
    (link := tab.locator("#rows a").nth(22)).scroll_into_view_if_needed()
    top = tab.evaluate("scrollY")
    link.click()
    expect(tab.locator("#channels canvas").first).to_be_visible()
    tab.keyboard.press("Escape")
    expect(link).to_be_focused()
    assert tab.evaluate("scrollY") == top > 0


def test_the_headline_and_the_chips_count_what_a_search_lists(site, plant):
    tab = site.open(**plant, at="search=CAFE+zur")
    verdict = tab.locator("#verdict")
    expect(tab.locator("#episodes .id")).to_have_text(["Zürich/café"])
    expect(verdict.locator("h1")).to_have_text("1 silent")
    expect(tab.locator("#severities b").first).to_have_text("1")
    expect(tab.locator("#tabs b")).to_have_text(["1", "1"])
    tab.get_by_role("searchbox").fill("pump")
    expect(verdict).to_contain_text(re.compile("with these.*30 streams.*have 2 open episodes"))


@pytest.mark.long
def test_an_alerts_link_shows_the_faulty_channel_and_its_start_after_a_restart(site):
    world, chance = World(batch_records=5_000), random.Random(0)
    sent = (
        {f"c{c:02}": chance.gauss(9 * (c == 14 and n >= 300)) for c in range(20)}
        | {"ts": START_MS + 10_000 * n}
        for n in range(1_100)
    )
    world.partition.append([(b"wide", json.dumps(fields).encode()) for fields in sent])
    world.settle()
    world.worker.stop()
    world.start()
    world.settle()
    tab = site.open(world, "stream=wide")
    expect(tab.locator("#stream figure b").first).to_have_text("c14")
    expect(tab.locator("#channels b").first).to_have_text("c14")
    values = tab.evaluate("oneStream.leadUp.charts.charts[0].plot.data[1]")
    assert max(values[:60]) < 4.5 < min(values[-30:])
    assert pixels(tab.locator("#lead-up canvas"), "alarm") > 100


@pytest.mark.long
def test_labels_are_true_after_a_turn_on_a_later_page_and_with_a_wrong_clock(site):
    world, now_ms = World(batch_records=5_000), int(time.time() * 1e3)
    for n in range(11):
        world.partition.append(stepping(f"s{n}", start_ms=now_ms - 2_100_000))
    rise, fall = stepping("turns", 400, rise=6), stepping("turns", 430, rise=-60)
    world.partition.append(rise + fall[400:])
    world.settle()
    world.step(6)
    site.tab.clock.set_system_time(time.time() + 600)
    tab = site.open(world, "offset=10")
    expect(tab.locator("#featured-title")).to_have_text("Worst change on this page")
    expect(tab.locator("#episodes time").last).to_have_text(re.compile("for (29|3[0-4]) min"))
    tab.goto(f"{site.url}/#stream=turns")
    expect(tab.locator("#stream-episodes")).to_contain_text("fell")
    expect(tab.locator("#stream-episodes")).not_to_contain_text("level up")
    expect(tab.locator("#worsening-summary")).to_contain_text("fell")
    expect(tab.locator("#lead-up-summary")).to_contain_text("rose")


@pytest.mark.long
def test_a_clean_stop_leaves_the_last_state_greyed_and_dated(site):
    world = World()
    world.partition.append(stepping("pump"))
    world.settle()
    tab = site.open(world)
    expect(tab.locator("#episodes .id")).to_have_text(["pump"])
    world.worker.stop()
    expect(tab.locator("#banner")).to_contain_text("What you see is from")
    expect(tab.locator("#episodes .id")).to_have_text(["pump"])
    expect(tab.locator("main")).to_have_css("filter", "grayscale(1)")


def test_a_worker_with_a_token_that_restarts_says_that_it_is_starting(site):
    world, url = World(), f"http://127.0.0.1:{(port := free_ports(1)[0])}"
    world.start(url=url)
    world.partition.append(stepping("pump", 60))
    world.settle()
    world.start(url=url)
    tab = site.open(world, "stream=pump", port=port, http_token=TOKEN, own_url=url)
    tab.get_by_label("http_token").fill(TOKEN)
    tab.keyboard.press("Enter")
    expect(tab.locator("#no-stream")).to_contain_text("is this worker, which is starting")


@pytest.mark.long
def test_the_review_ranks_episodes_and_says_how_each_ended(site):
    world, start_ms = World(batch_records=5_000), int(time.time() * 1e3) - 36_000_000
    fall_silent(world, ["dead"])
    world.settle()
    calm = stepping("twice", 1_500, start_ms=start_ms, rise=0)
    faulty = stepping("twice", 1_500, start_ms=start_ms, rise=6)
    world.partition.append(calm[:300] + faulty[300:400] + calm[400:900] + faulty[900:1_000])
    world.partition.append(calm[1_000:] + stepping("worst", start_ms=start_ms, rise=50))
    world.settle()
    world.step(6)
    tab = site.open(world)
    tab.get_by_role("link", name="Review").click()
    rows = tab.locator("#review-episodes li")
    expect(rows.locator(".id")).to_have_text(["worst", "twice", "twice"])
    expect(rows).to_contain_text(["still open", *[re.compile("1 min.*began.*recovered")] * 2])
    expect(tab.locator("#review-silences .id")).to_have_text(["dead"])
    expect(tab.locator("#review-noisiest li")).to_have_text(["twice2 episodes2 alarms"])
    tab.get_by_label("Range").select_option("8")
    expect(rows.locator(".id")).to_have_text(["worst"])
    rows.locator("a").click()
    expect(tab.locator("#lead-up canvas")).to_be_visible()


def test_the_older_time_of_a_repartition_topic_is_not_taken_for_a_lost_broker():
    world = World(config=config_from(groups=[{"match": INVERTERS}]))
    world.partition.append([(FAULTY_INVERTER.encode(), b"1")])
    world.settle()
    world.step(10)
    own, forwarded = sorted(live_partitions(world.worker), key=lambda p: p.id != p.shown_id)[:2]
    now_s = own.watermark().now_ms / 1e3 + 2.9
    assert now_s - forwarded.watermark().now_ms / 1e3 > 3
    assert client_of(world, now_s=now_s).get("/streams").json()["stale_reason"] is None
    assert client_of(world, now_s=now_s + 20).get("/streams").json()["stale_reason"]


@pytest.mark.long
def test_a_member_is_drawn_over_its_peers_and_links_to_its_group(site):
    world = World(
        config=config_from(groups=[{"match": INVERTERS, "context": [SUN]}]), batch_records=5_000
    )
    start_s = START_MS / 1e3
    world.partition.append(SolarFarm(start_s).take(start_s + 40))
    world.settle()
    tab = site.open(world)
    expect(tab.locator("#episodes .id")).to_have_text([FAULTY_INVERTER])
    tab.locator("#episodes a").click()
    expect(tab.locator("#channels b")).to_have_text(["power", f"{SUN}.irradiance"])
    expect(tab.locator("#lead-up .peers").first).to_have_text("peers × 1.6")
    own, *_, peers = tab.evaluate("oneStream.leadUp.charts.charts[0].plot.data.slice(1)")
    assert (own[0] / peers[0], own[-1] / peers[-1]) == pytest.approx((1, 0.75), abs=0.05)
    tab.get_by_role("link", name=f"Its group: {INVERTERS}").click()
    expect(tab.locator("#stream-id")).to_have_text(INVERTERS)
    tab.get_by_role("link", name="See the members").click()
    expect(tab.locator("#rows .id")).to_have_count(7)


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


@pytest.mark.long
def test_a_quick_stream_with_a_daily_cycle_gets_a_normal_day_that_is_called_expected(site):
    world, chance, day = World(batch_records=10_000), random.Random(0), 1_440
    loads = (80 + 40 * cos(tau * n / day) + 200 * (n >= 6.3 * day) for n in range(6 * day + 500))
    sent = ({"ts": START_MS + 60_000 * n, "kw": chance.gauss(kw, 2)} for n, kw in enumerate(loads))
    world.partition.append([(b"meter", json.dumps(fields).encode()) for fields in sent])
    world.settle()
    world.step(6)
    tab = site.open(world, "stream=meter")
    expect(tab.locator("#lead-up-day b")).to_contain_text("a normal day, as expected")
    values, level = tab.evaluate("oneStream.leadUp.day.charts[0].plot.data.slice(1, 3)")
    assert set(values) == {None}
    assert (min(level), max(level)) == pytest.approx((40, 120), abs=4)
