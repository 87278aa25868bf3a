"""A sensor is silent only if the worker has read all that was sent, and it could have sent."""

import numpy as np
import pytest

from okaff_service.delivery.hearing import Hearing
from okaff_service.settings import Settings
from tests.support.memory import partition_id
from tests.support.world import World

SILENT_AFTER_S = 10


@pytest.fixture
def world():
    world = World(recipe=Settings(silent_after_s=SILENT_AFTER_S).recipe())
    run(world, 20, "pump", "valve")
    return world


def send(world, *streams):
    messages = [(stream.encode(), b"%d" % world.partition.high) for stream in streams]
    world.partition.append(messages, round(world.wall_s() * 1e3))


def run(world, seconds, *streams):
    """With readings of these streams at each step. Returns all that were ever silent."""
    until_s, silent = world.now_s + seconds, set()
    while world.now_s < until_s:
        send(world, *streams)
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
    assert world.owned().behind_at_ms < (world.wall_s() - 3 * SILENT_AFTER_S) * 1e3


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
    hearing = Hearing(1_000, outages=((100.5, 300.0), (900.0, 2_000.0)))
    assert hearing.now_for(np.array([0, 200, 950])).tolist() == [700.5, 800, 950]


def test_accepting_a_silent_stream_ends_its_silence_though_no_record_has_come_since(world):
    assert run(world, 15) == {"pump", "valve"}
    answer = world.worker.command(partition_id(0), "accept", "valve")
    assert (run(world, 15), answer.result(0).changed) == ({"pump"}, True)
