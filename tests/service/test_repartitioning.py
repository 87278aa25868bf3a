"""Workers forward groups and keyless records, and keep their partitions in step."""

import json
import logging
import random
import zlib

import pytest

from okaff_service.pipeline.groups import merging
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.repartitioning import progress, repartitioner
from tests.service.processing import config_from
from tests.service.test_peer_groups import Site, pumps
from tests.support.fleets import GROUPS, fleet, message, records_of, told
from tests.support.memory import REPARTITION
from tests.support.readings import ORIGIN, START_MS, uninterrupted
from tests.support.world import World

OWN_TOPIC = ORIGIN.topic + REPARTITION


def send(world, messages, topic=ORIGIN.topic, choose=None):
    partitions = world.cluster.topics[topic]
    for timestamp_ms, key, value in messages:
        number = choose() if choose else zlib.crc32(key)
        partitions[number % len(partitions)].append([(key, value)], timestamp_ms)


def finish(world):
    """Until nothing is left to forward or to merge."""
    for _ in range(20):
        world.settle()
        loaded = [p for worker, _ in world.running.values() for p in worker.loaded()]
        if not any(p.processor.state.merger.earliest() for p in loaded):
            return
    raise AssertionError("readings are still waiting")


def silent(world):
    owned = [p for worker, _ in world.running.values() for p in worker.loaded()]
    return sorted(e.stream for p in owned for e in p.open_episodes() if e.kind == "silent")


def of_pumps(events):
    return [event for event in told(events) if "pump" in event["stream"]]


def keyless(length=900):
    def without_key(timestamp_ms, key, value):
        return timestamp_ms, None, json.dumps(json.loads(value) | {"id": key.decode()}).encode()

    return [without_key(*own) for own in fleet(2, length, weather=False)]


@pytest.fixture(scope="module")
def alarms():
    found = of_pumps(Site(fleet()).events)
    assert found
    return found


def test_keyed_records_need_no_topic():
    world = World(partitions=3)
    send(world, fleet(length=20))
    world.partition.append([(None, b"neither a key nor a reading")])
    world.settle()
    assert list(world.cluster.topics) == [ORIGIN.topic]


def test_one_partition_needs_no_topic_for_records_with_no_key():
    world = World(config=config_from(id_field="id"))
    send(world, keyless(20), choose=lambda: 0)
    world.settle()
    assert list(world.cluster.topics) == [ORIGIN.topic]


@pytest.mark.parametrize("has_keys", [False, True])
def test_scattered_records_give_the_alarms_of_one_partition(has_keys):
    chance, config = random.Random(0), config_from(id_field="id", repartition=has_keys)
    messages = [
        (t, chance.randbytes(4).hex().encode() if has_keys else None, v) for t, _, v in keyless()
    ]
    world = World(partitions=3, config=config)
    send(world, messages, choose=lambda: chance.randrange(3))
    finish(world)
    expected = told(uninterrupted(records_of(messages), config))
    assert told(world.cluster.events) == expected != []


def test_a_backfill_read_at_very_different_paces_is_merged_in_bounded_memory(alarms, monkeypatch):
    monkeypatch.setattr(repartitioner, "MOST_AHEAD", 600)
    world = World(partitions=3, config=config_from(groups=GROUPS), batch_records=5_000)
    slow = world.start(name="slow")
    world.step(6)
    send(world, fleet())
    most_held = 0
    for step in range(400):
        world.now_s += 0.6
        for worker, log in world.running.values():
            log.batch_records = 60 if worker is slow else 5_000
            if worker is not slow or step % 3 == 0:
                worker.step()
            held = (p.processor.state.merger.save().get("unmerged", ()) for p in worker.loaded())
            most_held = max(most_held, *map(len, held))
        if all(p.position.offset == p.high for p in world.cluster.partitions):
            break
    finish(world)
    assert of_pumps(world.cluster.events) == alarms
    assert 0 < most_held < 1_500 < len(fleet()) < merging.MOST_HELD


@pytest.mark.parametrize("seed", range(3))
def test_crashes_and_refusals_change_no_alarm(alarms, seed):
    chance, messages = random.Random(seed), fleet()
    world = World(partitions=3, config=config_from(groups=GROUPS), batch_records=150)
    world.start(name="other")
    for start in range(0, len(messages), 600):
        send(world, messages[start : start + 600])
        call = chance.choice(["send_offsets", "commit_transaction", "publish"])
        world.faults[call] = ["refused" if call == "send_offsets" else "lost"]
        world.step(chance.randrange(1, 4))
        if chance.random() < 0.4:
            world.start(name=chance.choice(["worker", "other"]))
    finish(world)
    assert of_pumps(world.cluster.events) == alarms
    assert len({event.id for event in world.cluster.events}) == len(world.cluster.events)


def counts(world):
    views = [p.streams() for p in world.worker.loaded()]
    return [view.count(s) for view in views for s in view.ids() if s[-1].isdigit()]


def test_at_least_once_delivery_doubles_no_reading():
    world = World(partitions=3, config=config_from(groups=GROUPS))
    world.start(delivery="at-least-once")
    world.settle()
    send(world, fleet(length=40))
    world.faults["commit_offsets"] = ["refused"]
    world.step()
    world.start(delivery="at-least-once")
    finish(world)
    assert counts(world) == [40] * 5


def test_a_clock_that_goes_back_in_a_backfill_pauses_no_partition_for_good(monkeypatch):
    monkeypatch.setattr(repartitioner, "MOST_AHEAD", 200)
    world = World(partitions=2, config=config_from(groups=GROUPS), batch_records=30)
    world.settle()
    for number, (first, second) in enumerate([(2_000, 0), (1_000, 1_000)]):
        seconds = [*range(first, first + 75), *range(second + 75, second + 400)]
        own = [message(f"north/pump/{number}", START_MS + 1_000 * s, flow=s % 7) for s in seconds]
        send(world, own, choose=lambda number=number: number)
    began_s = world.now_s
    finish(world)
    assert world.now_s - began_s < progress.STALLED_AFTER_S
    assert counts(world) == [400, 400]


def test_partitions_that_fail_together_are_waited_for_together():
    world = World(partitions=4, config=config_from(groups=GROUPS))
    for number in range(4):
        own = pumps([1], range(20 * number, 20 * number + 20))
        send(world, own, choose=lambda number=number: number)
    finish(world)
    for partition in world.cluster.partitions[:3]:
        partition.error = "it has no leader"
    send(world, pumps([1], [80]), choose=lambda: 3)
    world.wait(progress.STALLED_AFTER_S + 30)
    assert counts(world) == [81]


def test_an_input_that_is_deleted_ends_no_worker():
    config = config_from(groups=[{"match": "{site}/pump/*"}])
    world = World(topics={ORIGIN.topic: 2, "other": 1}, config=config)
    send(world, fleet(length=5))
    finish(world)
    del world.cluster.topics[ORIGIN.topic], world.cluster.topics[OWN_TOPIC]
    send(world, fleet(length=5, site="south"), "other")
    world.step(20)
    assert any("south/pump/*" in p.streams() for p in world.worker.loaded())


@pytest.mark.parametrize("may_create", [False, True])
def test_readings_for_a_repartition_topic_that_has_gone_are_read_again(may_create):
    world = World(partitions=2, config=config_from(groups=GROUPS))
    world.settle()
    send(world, fleet(length=10))
    world.faults["send_offsets"] = ["refused"]
    world.step()
    assert any(p.internal for p in world.worker.loaded())
    world.cluster.may_create_topics = may_create
    del world.cluster.topics[OWN_TOPIC]
    world.step()
    world.cluster.rebalance()
    finish(world)
    assert counts(world) == [10] * 5


def test_context_may_be_on_another_topic():
    world = World(topics={ORIGIN.topic: 2, "weather": 1}, config=config_from(groups=GROUPS))
    messages = fleet(length=30)
    send(world, [own for own in messages if b"weather" in own[1]], "weather")
    send(world, [own for own in messages if b"pump" in own[1]])
    finish(world)
    (view,) = [p.streams() for p in world.worker.loaded() if "north/pump/0" in p.streams()]
    assert view.channels("north/pump/0") == ("flow", "north/weather.air", "peers.flow")
    air = [json.loads(value)["air"] for _, key, value in messages if b"weather" in key]
    assert view.recent_readings("north/pump/0")[1][-10:, 1] == pytest.approx(air[-10:])
    assert "north/weather" in world.worker.partitions[PartitionId("weather", 0)].streams()


def live(world, seconds, numbers):
    for _ in range(seconds):
        now_ms = int(world.wall_s() * 1e3)
        send(
            world,
            [
                message(f"north/pump/{n}", now_ms, flow=random.Random(now_ms + n).random())
                for n in numbers
            ],
        )
        world.now_s += 0.4
        world.step()


def test_only_a_dead_member_is_silent_and_not_one_whose_partition_lags(caplog):
    world = World(partitions=3, config=config_from(groups=[{"match": "{site}/pump/*"}]))
    live(world, 60, range(8))
    world.partition.error = "it has no leader"
    for _ in range(10):
        live(world, 10, range(7))
        assert not silent(world)
    # After a minute the others are judged without it.
    assert "go on without it" in caplog.text
    (view,) = [p.streams() for p in world.worker.loaded() if "north/pump/0" in p.streams()]
    assert max(map(view.count, view.ids())) > 150
    world.partition.error = None
    for _ in range(10):
        live(world, 10, range(7))
        assert silent(world) in ([], ["north/pump/7"])
    assert silent(world) == ["north/pump/7"]


def test_readings_that_wait_for_their_peers_are_judged_when_the_group_is_removed():
    world = World(partitions=2, config=config_from(groups=GROUPS))
    send(world, pumps([1] * 4, range(10)) + pumps([1] * 3, [10]))
    finish(world)
    assert counts(world) == [10] * 4
    world.reload(config_from())
    world.step(10)
    assert counts(world) == [11, 11, 11, 10]


def test_groups_are_added_changed_and_removed_under_load():
    world, tables = World(partitions=3), [[], GROUPS, [{"match": "north/*"}], []]
    for groups in tables:
        world.reload(config_from(groups=groups))
        for _ in range(4):
            live(world, 10, range(5))
            assert not silent(world)
    finish(world)
    assert counts(world) == [40 * len(tables)] * 5


def test_without_the_permission_streams_are_judged_alone_until_it_is_granted(caplog):
    world = World(partitions=2, config=config_from(groups=GROUPS))
    world.cluster.may_create_topics = False
    send(world, fleet(length=20))
    world.settle()
    assert f"it needs Create on {OWN_TOPIC}. Until then each stream" in caplog.text
    assert world.worker.problem() is None
    assert sum(len(p.streams()) for p in world.worker.loaded()) == 6

    world.cluster.may_create_topics = True
    world.wait(70)
    send(world, fleet(length=40)[120:])
    finish(world)
    assert any("north/pump/*" in p.streams() for p in world.worker.loaded())


def test_a_pattern_that_matches_nothing_is_named_in_the_log(caplog):
    world = World(config=config_from(groups=[*GROUPS, {"match": "{site}/pomp/*"}]))
    with caplog.at_level(logging.WARNING):
        for minute in range(3):
            send(world, [(t + minute * 60_000, k, v) for t, k, v in fleet(length=1)])
            world.wait(40)
    (warning,) = [r.getMessage() for r in caplog.records if "matches no" in r.getMessage()]
    assert "'{site}/pomp/*'" in warning


def test_a_new_group_that_starts_at_the_end_still_reads_all_that_it_forwards():
    world = World(partitions=2, config=config_from(id_field="id"))
    world.start(start_from="latest")
    world.settle()
    send(world, [(START_MS, key, value) for _, key, value in keyless(5)], choose=lambda: 1)
    finish(world)
    assert [p.streams().count(s) for p in world.worker.loaded() for s in p.streams().ids()] == [
        5,
        5,
    ]
