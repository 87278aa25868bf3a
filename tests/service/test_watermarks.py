"""A sensor is silent only if the worker has read all that was sent, and it could have sent."""

from dataclasses import replace
from string import ascii_letters
from unittest.mock import patch

import numpy as np
import pytest

from okaff_service.pipeline.silence.watermark import WINDOW_SHARE, Watermark
from okaff_service.runtime.delivery.processing import watermarks
from okaff_service.settings import Settings
from tests.support.memory import partition_id
from tests.support.world import World

SILENT_AFTER_S = 10
HOUR = 3_600


@pytest.fixture
def world():
    world = World(config=Settings(silent_after_s=SILENT_AFTER_S).pipeline_config())
    run(world, 20, "pump", "valve")
    return world


def send(world, *streams):
    """A stream such as `pump-45` or `pump+1800` dates its records so many seconds wrongly."""
    for stream in streams:
        dated_s = world.wall_s() + int(stream.lstrip(ascii_letters) or 0)
        message = stream.encode(), b"%d" % world.partition.high
        world.partition.append([message], round(dated_s * 1e3))


def run(world, seconds, *streams, step_s=0.0):
    """With readings of these streams at each step. Returns all that were ever silent."""
    until_s, silent = world.now_s + seconds, set()
    while world.now_s < until_s:
        send(world, *streams)
        world.now_s += step_s
        world.step()
        if view := world.worker.views().get(partition_id(0)):
            silent |= {episode.stream for episode in view.episodes() if episode.kind == "silent"}
    return silent


def test_a_sensor_that_stops_is_silent_even_if_all_of_them_do(world):
    assert run(world, SILENT_AFTER_S - 2, "pump") == set()
    assert run(world, 5, "pump") == {"valve"}
    assert run(world, SILENT_AFTER_S + 3) == {"pump", "valve"}


def test_a_worker_that_falls_behind_makes_no_sensor_silent(world):
    world.batch_records = 1
    assert run(world, 60, "pump", "pump", "pump", "valve") == set()
    assert world.owned().fetch.behind_at_ms < (world.wall_s() - 3 * SILENT_AFTER_S) * 1e3


def test_nor_does_one_that_takes_over_a_backlog(world):
    for _ in range(100):
        world.now_s += 1
        send(world, "pump", "valve")
    world.batch_records = 10
    world.start()
    assert run(world, 30, "pump", "valve") == set()


def test_a_lost_broker_makes_none_silent_but_one_that_never_returns(world):
    world.faults["ends"] = ["timeout"] * 1_000
    assert run(world, 30) == set()
    world.faults.clear()
    assert run(world, 20) == set()  # the producers have yet to find it
    assert run(world, 30, "pump") == {"valve"}


def test_what_was_silent_stays_so_without_a_broker_and_under_a_new_owner(world):
    assert run(world, 15, "pump") == {"valve"}
    world.faults["ends"] = ["timeout"] * 1_000
    world.start()
    assert run(world, 30) == {"valve"}


def test_an_inherited_time_is_a_whole_number_and_outages_are_not():
    watermark = Watermark(1_000, outages=((100.5, 300.0), (900.0, 2_000.0)))
    assert watermark.now_for(np.array([0, 200, 950])).tolist() == [700.5, 800, 950]


def test_accepting_a_silent_stream_ends_its_silence_though_no_record_has_come_since(world):
    assert run(world, 15) == {"pump", "valve"}
    answer = world.worker.command(partition_id(0), "accept", "valve")
    assert (run(world, 15), answer.result(0).changed) == ({"pump"}, True)


def history(world, seconds, every_s, *streams):
    """Readings that come while no worker steps."""
    for _ in range(seconds // every_s):
        world.now_s += every_s
        send(world, *streams)


def watch(world, seconds):
    """As `run` with no readings, but in long steps that count as watched all the same."""
    with patch.object(watermarks, "_UNWATCHED_MS", 700_000):
        return run(world, seconds, step_s=600)


def silent_now(world):
    return {e.stream: e for e in world.worker.views()[partition_id(0)].episodes()}


WRONG_CLOCKS = ["s-45", "s+1800", "s-18000", "s-700000000", "s+2000000000"]


@pytest.mark.parametrize("others", [(), ("pump", "valve")])
@pytest.mark.parametrize("stream", WRONG_CLOCKS)
def test_a_sensor_with_a_wrong_clock_is_silent_just_when_it_has_stopped(stream, others):
    world = World()
    world.step(3)
    assert run(world, 60, stream, *others) == set()
    stopped_ms = world.wall_s() * 1e3
    assert run(world, 27, *others) == set()
    assert run(world, 7, *others) == {stream}
    assert silent_now(world)[stream].since_ms == pytest.approx(stopped_ms, abs=1_000)


@pytest.mark.parametrize("how", ["stop", "crash", "wipe"])
@pytest.mark.parametrize("skew", ["-45", "+1800", "-18000"])
def test_a_next_owner_tells_live_and_dead_sensors_with_wrong_clocks_apart(skew, how):
    world, live, dead = World(), f"live{skew}", f"dead{skew}"
    run(world, 20, live, dead)
    assert run(world, 40, live) == {dead}
    if how == "stop":
        world.worker.stop()
        world.running.clear()
    elif how == "wipe":
        world.store.files.clear()
    history(world, 120, 1, live)
    world.start()
    assert run(world, 3 if how != "wipe" else 100, live) == {dead}
    assert run(world, 40, live) == {dead}


@pytest.mark.parametrize(
    "streams", [["s-45"], ["s-18000"], ["s-45", "pump"], ["s-700000000", "pump", "valve"]]
)
@pytest.mark.parametrize("every_s", [1, HOUR])
def test_slow_clocks_page_nobody_when_a_new_group_reads_their_history(streams, every_s):
    world = World()
    history(world, 20 * every_s, every_s, *streams)
    world.start()
    assert run(world, 20) == set()
    assert watch(world, 5 * HOUR) == set(streams)


def test_slow_clocks_page_nobody_though_the_last_record_is_dated_rightly():
    world, slow = World(), [f"{letter}-600" for letter in ascii_letters[:20]]
    history(world, 20 * 60, 60, *slow)
    send(world, "pump")
    world.start()
    assert run(world, 60) | run(world, 300, *slow, step_s=4) == set()


@pytest.mark.parametrize("restarts", [True, False])
def test_a_broker_that_was_down_while_no_worker_watched_makes_no_sensor_silent(world, restarts):
    world.now_s += 300
    if restarts:
        world.start()
    assert run(world, SILENT_AFTER_S - 2) == set()
    assert run(world, 30, "pump") == {"valve"}


def test_a_partition_that_is_wholly_silent_stays_so_through_restarts(world):
    assert run(world, 30) == {"pump", "valve"}
    for _ in range(2):
        world.start()
        assert run(world, 2) == {"pump", "valve"}


def test_a_first_reading_from_a_slow_clock_is_no_silence():
    world = World(config=Settings(silent_after_s=SILENT_AFTER_S).pipeline_config())
    send(world, "s-45", "pump")
    assert run(world, 2) | run(world, 20, "s-45", "pump") == set()


@pytest.mark.parametrize("others", [(), ("pump",)])
@pytest.mark.parametrize("was_watched", [False, True])
def test_a_sensor_long_dead_is_listed_at_once_though_the_worker_starts_before_its_broker(
    was_watched, others
):
    world = World()
    history(world, 10 * HOUR, HOUR, "dead", *others)
    if was_watched:
        world.step(20)
    history(world, 24 * HOUR, HOUR, *others)
    world.start()
    world.faults["ends"] = ["timeout"] * 1_000
    run(world, 10)
    world.faults.clear()
    if was_watched and not others:
        # The whole stack may have been down, so it gets its timeout of three hours.
        assert run(world, 5) | watch(world, 2 * HOUR + 1_800) == set()
        watch(world, 2_400)
    assert run(world, 5) == {"dead"}


@pytest.mark.parametrize("first_back", [(), ("pump",)])
@pytest.mark.parametrize("hours", [5, 20, 24 * 30])
def test_an_outage_of_the_whole_stack_pages_nobody_however_long(hours, first_back):
    world = World()
    history(world, 10 * HOUR, HOUR, "meter", "dead")
    assert run(world, 20, "pump") == set()
    world.now_s += hours * HOUR
    history(world, 60, 1, *first_back)
    world.start()
    assert run(world, 20, "pump") == set()
    assert run(world, 20, "pump", "meter") == set()
    assert watch(world, 2 * HOUR) == {"pump"}
    send(world, "meter")
    assert watch(world, 2 * HOUR) == {"pump", "dead"}


def test_an_outage_that_began_before_the_worker_makes_no_sensor_silent():
    world = World()
    run(world, 20 * 60, "pump", step_s=59.4)
    world.now_s += 2 * HOUR
    world.start()
    world.faults["ends"] = ["timeout"] * 1_000
    run(world, 10)
    world.faults.clear()
    assert run(world, 60) == set()
    assert run(world, 200) == {"pump"}


def test_a_lone_slow_sensor_stays_silent_over_a_restart():
    world = World()
    for _ in range(10):
        world.now_s += HOUR
        world.step(3)
        run(world, 0.5, "meter")
    assert watch(world, 4 * HOUR) == {"meter"}
    world.start()
    assert run(world, 2) == {"meter"}


def test_a_partition_that_the_broker_cannot_answer_for_has_an_outage_of_its_own(monkeypatch):
    world = World(partitions=2, config=Settings(silent_after_s=SILENT_AFTER_S).pipeline_config())
    world.cluster.partitions[1].append([(b"other", b"1")], round(world.wall_s() * 1e3))
    run(world, 3, "pump")
    ends = world.log.ends
    with monkeypatch.context() as patched:
        patched.setattr(world.log, "ends", lambda keys: ends([partition_id(1)]))
        assert run(world, 30) == set()
        assert [e.stream for e in world.worker.views()[partition_id(1)].episodes()] == ["other"]
    assert run(world, 30) == set()  # its producers have yet to find it
    assert run(world, 15) == {"pump"}


@pytest.mark.parametrize("seed", range(3))
def test_joining_windows_keeps_them_few_and_neither_ends_a_silence_nor_begins_one_early(seed):
    chance, watermark = np.random.default_rng(seed), Watermark(0.0).with_window(0, 0.0)
    offsets = np.arange(100) * 10
    arrived_ms = offsets * 500.0 + 250
    stamped_ms = (arrived_ms + chance.choice([0, -9e3, 9e3, -9e4, 9e4, -1e9, 1e9], 100)).astype(int)
    timeouts_ms, was_silent = chance.uniform(3e4, 2e6, 100), np.zeros(100, bool)
    for end_offset in range(1, 6_000):
        now_ms = end_offset * 500.0
        watermark = replace(watermark.with_window(end_offset, now_ms), now_ms=now_ms)
        silent = watermark.arrival_ms(offsets, stamped_ms, timeouts_ms) + timeouts_ms < now_ms
        share = (now_ms - arrived_ms) / timeouts_ms
        assert silent[was_silent | (share > 1 + WINDOW_SHARE)].all()
        assert not silent[share < 1 - WINDOW_SHARE].any()
        was_silent = silent
    assert was_silent.all()
    assert len(watermark.windows) < 250


@pytest.mark.parametrize("stream", ["s-18000", "s+18000"])
def test_a_wrong_clock_neither_shows_a_lag_nor_hides_one(world, stream):
    world.batch_records = 1
    run(world, 20, stream, stream)  # it reads half of what comes
    behind_at_ms = world.worker.views()[partition_id(0)].progress().behind_at_ms
    assert world.wall_s() - behind_at_ms / 1e3 == pytest.approx(10, abs=2)
