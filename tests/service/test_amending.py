"""Commands and reloads, and what others see of a partition, over a log and a disk in memory."""

import logging
from contextlib import suppress

import numpy as np
import pytest

from okaff_service.cli.serve import reload_settings
from okaff_service.runtime.delivery.commands import InDoubt, NotApplied, UnknownStream
from okaff_service.settings import load_settings
from tests.service.processing import config_from
from tests.support.halfway import lineage
from tests.support.memory import Crash, partition_id
from tests.support.world import World

HOME = partition_id(0)


def send(world, level, count):
    values = np.random.default_rng(world.partition.high).normal(level, size=count)
    world.partition.append([(b"pump", b"%.3f" % value) for value in values])


def kinds(world):
    return [e.kind for e in world.worker.views()[HOME].episodes() if e.kind != "silent"]


def ends(world):
    return [event.ended_by for event in world.cluster.events if event.ended_by]


def count(world):
    return world.owned().streams().state("pump").count


def answer(world, action, stream="pump"):
    future = world.worker.command(HOME, action, stream)
    world.step(2)
    return future.result(0)


@pytest.fixture
def calm():
    world = World(batch_records=1_000)
    send(world, 0, 400)
    world.settle()
    return world


@pytest.fixture
def world(calm):
    send(calm, 20, 60)
    calm.settle()
    assert kinds(calm) == ["level_up"]
    return calm


def test_an_episode_is_shown_only_once_its_alarm_is_committed(calm):
    calm.faults["send_offsets"] = ["refused"] * 1_000
    send(calm, 20, 60)
    calm.step(5)
    assert (count(calm), kinds(calm), calm.cluster.events) == (460, [], [])
    calm.faults.clear()
    calm.settle()
    (episode,) = calm.worker.views()[HOME].episodes()
    assert episode.id == calm.cluster.events[0].id


def test_an_answered_command_outlives_a_crash_and_is_logged(world, caplog):
    caplog.set_level(logging.INFO)
    before = lineage(world)
    assert answer(world, "accept").changed
    assert kinds(world) == []
    assert {name.lineage_id for name in world.store.files} == {lineage(world).id} != {before.id}
    assert "command accept on 'pump': applied" in caplog.text
    assert world.metric("okaff_commands_total", action="accept", outcome="applied") == 1
    world.start()
    world.settle()
    assert (kinds(world), count(world), world.metric("okaff_state_gaps_total")) == ([], 460, 0)
    assert ends(world) == ["accept"]


def test_a_reset_stream_learns_afresh(world):
    assert answer(world, "reset").changed
    send(world, 50, 30)
    world.start()
    world.settle()
    assert (kinds(world), len(world.cluster.events), ends(world)) == ([], 2, ["reset"])
    assert world.owned().streams().state("pump").status == "warming"


def test_until_its_commit_a_command_is_neither_answered_nor_seen(world):
    world.faults["send_offsets"] = ["refused"] * 1_000
    future = world.worker.command(HOME, "accept", "pump")
    world.step(5)
    assert (future.running(), kinds(world), ends(world)) == (True, ["level_up"], [])
    world.step(40)
    assert isinstance(future.exception(0), InDoubt)
    world.faults.clear()
    world.step(5)
    assert (kinds(world), ends(world)) == ([], ["accept"])


def test_a_crash_before_the_commit_leaves_the_old_state(world):
    world.faults["commit_transaction"] = ["killed"]
    with pytest.raises(Crash):
        answer(world, "accept")
    world.start()
    world.settle()
    assert (kinds(world), world.metric("okaff_state_gaps_total")) == (["level_up"], 0)
    assert ends(world) == []


@pytest.mark.parametrize("saved", [False, True])
def test_a_command_that_cannot_be_saved_changes_nothing(world, saved):
    world.step(20 * saved)
    before, world.store.full = lineage(world), True
    with pytest.raises(NotApplied, match="cannot write a checkpoint"):
        answer(world, "reset")
    world.settle()
    assert (kinds(world), count(world), lineage(world)) == (["level_up"], 460, before)
    assert ends(world) == []


def test_a_command_that_changes_nothing_begins_no_lineage(calm):
    before = lineage(calm)
    assert not answer(calm, "accept").changed
    with pytest.raises(UnknownStream, match="valve"):
        answer(calm, "reset", "valve")
    elsewhere = calm.worker.command(partition_id(7), "reset", "pump")
    cancelled = calm.worker.command(HOME, "reset", "pump")
    assert cancelled.cancel()
    calm.step(2)
    assert "does not own readings partition 7" in str(elsewhere.exception(0))
    assert (lineage(calm), count(calm)) == (before, 400)


@pytest.fixture
def reload(calm, tmp_path):
    path = tmp_path / "okaff.toml"
    in_force = load_settings({})

    def reload(text):
        nonlocal in_force
        path.write_bytes(text)
        in_force = reload_settings(calm.worker, in_force, lambda: load_settings({}, path))
        calm.step(2)

    return reload


def test_reloaded_settings_apply_from_the_committed_offset_and_keep_the_state(calm, reload, caplog):
    before = lineage(calm)
    reload(b'min_change = 100\ngroup_id = "other"')
    assert lineage(calm).id != before.id
    assert "change only with a restart: group_id" in caplog.text
    send(calm, 20, 60)
    calm.settle()
    assert (count(calm), calm.cluster.events) == (460, [])


@pytest.mark.parametrize("fault", [None, "refused", "killed"])
def test_an_end_by_new_settings_is_published_once_though_no_record_follows(world, fault):
    config = config_from(burn_in=60)
    world.step(20)  # so that the state is saved
    world.faults["commit_transaction"] = [fault] if fault else []
    with suppress(Crash):
        world.reload(config)
        world.settle()
    for _ in range(2):
        world.start(config)
        world.step(5)
    assert (kinds(world), ends(world)) == ([], ["settings"])


def test_a_reload_that_changes_nothing_begins_no_lineage(calm, reload):
    before = lineage(calm)
    reload(b'[[topics]]\nmatch = "elsewhere"\nmin_change = 100')
    assert (lineage(calm), calm.metric("okaff_reloads_total", outcome="applied")) == (before, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"min_change = ", "not valid TOML"),
        (b"\xff\xfe", "not valid TOML"),
        (b"min_chnage = 100", "no setting min_chnage"),
        (b"min_change = 100\narl = -1", "arl"),
        (b'[[topics]]\nmatch = "*"\ngroup_id = "x"', "cannot differ by topic"),
    ],
)
def test_a_bad_file_is_refused_and_the_old_settings_stay(calm, reload, caplog, text, cause):
    before = lineage(calm)
    reload(text)
    assert "the old ones stay" in caplog.text
    assert cause in caplog.text
    assert (lineage(calm), calm.metric("okaff_last_reload_successful")) == (before, 0)
    assert calm.owned().processor.config == calm.config
