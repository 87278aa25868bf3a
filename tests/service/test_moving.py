"""A stream's state follows its records, a rename, and its partition, among workers in memory."""

import json
import zlib
from collections import Counter
from dataclasses import replace

import pytest

from okaff_service.runtime.delivery.moving import changes
from okaff_service.runtime.delivery.peers import Call
from tests.service.processing import config_from
from tests.support.fleets import GROUPS, fleet, message, records_of, told
from tests.support.memory import REPARTITION, Crash, MemoryStore, partition_id
from tests.support.readings import ORIGIN, START_MS, uninterrupted
from tests.support.world import World

CONFIG = config_from(burn_in=40, publish_silence=True)


class Workers(World):
    """Each has its name for an address. Readings are sent at the world's own time."""

    def __init__(self, names="ab", partitions=2, config=CONFIG, own_folders=False):
        super().__init__(partitions, config, batch_records=5_000)
        self.kill("worker")
        self.stores = {name: MemoryStore({}) if own_folders else self.store for name in "abcd"}
        for name in names:
            self.join(name)
        self.settle()

    def join(self, name):
        return self.start(name=name, url=name, store=self.stores[name])

    def kill(self, name):
        self.cluster.expel(self.running.pop(name)[1])
        self.listening.pop(name, None)

    def send(self, messages, choose=None):
        partitions = self.cluster.partitions
        for timestamp_ms, key, value in messages:
            number = choose(key) if choose else zlib.crc32(key)
            partitions[number % len(partitions)].append([(key, value)], timestamp_ms)
            self.now_s = max(self.now_s, (timestamp_ms - START_MS) / 1e3)

    def finish(self):
        self.settle()
        self.step(20)
        self.settle()

    def loaded(self):
        return [p for worker, _ in self.running.values() for p in worker.loaded()]

    def counts(self):
        """For each stream, its count on each partition that has it."""
        found = {}
        for partition in self.loaded():
            for stream in partition.streams().ids():
                found.setdefault(stream, []).append(partition.streams().count(stream))
        return found

    def listed(self):
        return sorted((e.stream, e.kind) for p in self.loaded() for e in p.open_episodes())

    def move(self, old, new, to=None):
        for worker, _ in self.running.values():
            for partition in worker.loaded():
                if partition.streams().knows(old):
                    answer = worker.move(partition.id, old, to or partition.id, new)
        while not answer.done():
            self.step()
        return answer.result()


def pumps(members=8, length=400, fault=(250, 330)):
    return fleet(members, length, fault=fault, weather=False)


def between(messages, start_s, end_s=10_000):
    return [m for m in messages if start_s <= (m[0] - START_MS) / 1e3 < end_s]


def without_keys(messages):
    return [(t, None, json.dumps(json.loads(v) | {"id": "s"}).encode()) for t, _, v in messages]


def renamed(messages, old, new):
    return [(t, new.encode() if key == old.encode() else key, value) for t, key, value in messages]


@pytest.fixture(scope="module")
def alarms():
    found = told(uninterrupted(records_of(pumps()), CONFIG))
    assert [alarm["phase"] for alarm in found] == ["opened", "recovered"]
    return found


def assert_undisturbed(world, alarms):
    events = world.cluster.events
    assert told(events) == alarms
    assert [event.episode for event in events] == [events[0].id] * 2
    assert list(world.counts().values()) == [[400]] * 8
    assert not any(p.transfers.outgoing for p in world.loaded())


@pytest.mark.parametrize("names", ["a", "abc"])
def test_streams_follow_their_keys_to_added_partitions(names, alarms):
    world = Workers(names)
    world.send(between(pumps(), 0, 280))
    world.settle()
    world.send(between(pumps(), 280, 290))  # The old partitions have yet to read these.
    world.cluster.add_partitions(3)
    world.send(between(pumps(), 290, 310))
    world.finish()
    world.send(between(pumps(), 310))
    world.finish()
    assert_undisturbed(world, alarms)
    assert {event.source.partition for event in world.cluster.events} != {0}


@pytest.mark.parametrize("names", ["a", "ab"])
def test_two_partitions_that_swap_streams_do_not_wait_for_each_other(names, alarms):
    world = Workers(names)
    world.send(between(pumps(), 0, 280))
    world.settle()
    began_s = world.now_s + 20
    for start_s in range(280, 300, 4):  # Producers change over one after the other.
        switched = {f"north/pump/{n}".encode() for n in range((start_s - 278) // 2)}
        own = between(pumps(), start_s, start_s + 4)
        world.send(own, lambda key, switched=switched: zlib.crc32(key) + (key in switched))
    world.settle()
    assert world.now_s - began_s < 20
    world.send(between(pumps(), 300), lambda key: zlib.crc32(key) + 1)
    world.finish()
    assert_undisturbed(world, alarms)


@pytest.mark.parametrize("call", ["write", "commit_transaction"])
@pytest.mark.parametrize("fault", ["killed", "crash"])
def test_a_crash_at_any_step_of_a_move_loses_and_doubles_nothing(call, fault):
    messages = pumps(members=1, length=60)
    for calls_before in range(30):
        world = Workers()
        world.send(between(messages, 0, 50), lambda key: 0)
        world.settle()
        world.store._fault = world._next_fault
        world.faults[call] = [None] * calls_before + [fault]
        world.send(between(messages, 50), lambda key: 1)
        for _ in range(45):
            world.now_s += 0.6
            for name, (worker, _) in list(world.running.items()):
                try:
                    worker.step()
                except Crash:
                    world.join(name)
        if world.faults.pop(call):
            break
        world.finish()
        assert world.counts() == {"north/pump/0": [60]}
        assert not any(p.transfers.outgoing for p in world.loaded())
    assert calls_before >= 3


def test_a_state_is_not_offered_while_the_commit_of_its_leaving_is_refused():
    world, messages = Workers(), pumps(members=1, length=60)
    world.send(between(messages, 0, 50), lambda key: 0)
    world.settle()
    world.running["a"][1]._fault = lambda call: "refused" if call == "send_offsets" else None
    world.send(between(messages, 50), lambda key: 1)
    world.step(10)
    assert (world.counts(), [len(p.transfers.outgoing) for p in world.loaded()]) == ({}, [1, 0])
    world.join("a")
    world.finish()
    assert world.counts() == {"north/pump/0": [60]}


def test_a_dead_peer_delays_a_batch_once_and_the_state_follows_later():
    world, messages = Workers(), pumps(members=1, fault=(250, 10_000))
    world.send(between(messages, 0, 300), lambda key: 0)
    world.settle()
    away = {name: world.listening.pop(name) for name in "ab"}
    world.send(between(messages, 300, 305), lambda key: 1)
    began_s = world.now_s
    world.settle()
    assert 30 <= world.now_s - began_s < 33
    world.send([message("other", START_MS, flow=1)], lambda key: 1)
    world.step(2)
    assert world.counts() == {"north/pump/0": [300, 5], "other": [1]}

    world.listening |= away
    world.send(between(messages, 305, 340), lambda key: 1)
    world.finish()
    assert world.counts() == {"north/pump/0": [300], "other": [1]}
    assert world.listed() == [("north/pump/0", "level_down")]
    assert [event.phase for event in world.cluster.events] == ["opened"]


def test_history_that_is_read_after_the_live_records_joins_them():
    world, messages = Workers(), pumps(members=1)
    world.send(between(messages, 200, 220), lambda key: 1)
    world.finish()
    world.send(between(messages, 0, 200), lambda key: 0)
    world.finish()
    assert [partition.id.number for partition in world.loaded() if partition.streams()] == [1]
    assert world.counts() == {"north/pump/0": [200]}


def test_a_stream_on_two_partitions_stops_bouncing_and_never_pages_for_the_one_it_leaves(caplog):
    world, messages = Workers(config=config_from()), pumps(members=1, fault=(0, 0))
    lineages = []
    for turn in range(20):
        world.send(between(messages, 10 * turn, 10 * turn + 10), lambda key, turn=turn: turn)
        world.step(8)
        lineages.append({partition.lineage.id for partition in world.loaded()})
    assert lineages[3] != lineages[2]
    assert lineages[-1] == lineages[-10]
    assert len(world.counts()["north/pump/0"]) == 2
    assert "set repartition = true" in caplog.text
    for second in range(200, 300, 2):
        world.send(between(messages, second, second + 2), lambda key: 1)
        world.step(3)
        assert world.listed() == []
    assert len(world.counts()["north/pump/0"]) == 1


def test_equal_ids_on_different_topics_are_different_streams():
    world = Workers()
    world.cluster.add_topic("other")
    world.send(pumps(members=1, length=50))
    world.settle()
    world.cluster.topics["other"][0].append([(b"north/pump/0", b"1")], START_MS + 60_000)
    world.finish()
    assert sorted(world.counts()["north/pump/0"]) == [1, 50]


def test_steady_traffic_asks_nothing_and_thousands_of_moves_share_a_few_checkpoints(monkeypatch):
    monkeypatch.setattr(changes, "TRANSFER_BYTES", 1 << 20)
    world = Workers(config=config_from(rule="adaptive", features=2, burn_in=5))

    def send_all(second, turn):
        sent = [(START_MS + 1_000 * second, b"s%d" % n, b"1") for n in range(2_000)]
        world.send(sent, lambda key: zlib.crc32(key) + turn)
        world.finish()

    send_all(10, 0)
    world.peers.calls.clear()
    send_all(30, 0)
    assert world.peers.calls == []
    tried = len(world.store.tried)
    send_all(50, 1)
    assert list(world.counts().values()) == [[3]] * 2_000
    assert len(world.store.tried) - tried <= 10


def test_no_stream_is_silent_while_added_partitions_wait_for_a_reader():
    world, messages = Workers("a", 1, config_from()), pumps(members=1, fault=(0, 0))
    world.send(between(messages, 0, 100))
    world.step(20)
    world.cluster.partitions.append(type(world.partition)())  # The group has yet to rebalance.
    world.step(10)
    world.wait(120)
    assert world.listed() == []
    world.cluster.rebalance()
    world.wait(40)
    assert world.listed() == [("north/pump/0", "silent")]


def test_streams_follow_into_a_group_and_out_of_it():
    alone, messages = config_from(burn_in=40), pumps(members=4, fault=(150, 330))
    world = Workers(config=alone)
    for config, start_s, end_s in [
        (alone, 0, 200),
        (config_from(burn_in=40, groups=GROUPS), 200, 260),
        (alone, 260, 400),
    ]:
        for worker, _ in world.running.values():
            worker.reload(lambda topic, config=config: config)
        world.settle()
        world.send(between(messages, start_s, end_s))
        world.finish()
        homes = {p.id.topic for p in world.loaded() if p.streams().knows("north/pump/0")}
        assert homes == {ORIGIN.topic + REPARTITION * bool(config.watching.groups)}
    assert list(world.counts().values()) == [[400]] * 4
    opened, ended = world.cluster.events
    assert (ended.episode, ended.ended_by, world.listed()) == (opened.id, "recovery", [])


def test_forwarded_readings_stay_in_order_while_added_partitions_are_not_yet_known():
    config = config_from(id_field="id", rule="adaptive", burn_in=10, limit=1.0, features=8)
    world, turns, messages = Workers("a", 2, config), iter(range(400)), without_keys(pumps(1))
    world.send(between(messages, 0, 200), lambda key: next(turns))
    world.finish()
    known = world.log.known_topics()
    world.log.known_topics = lambda: known
    world.cluster.partitions.append(type(world.partition)())
    world.send(between(messages, 200), lambda key: next(turns))
    world.step(20)
    del world.log.known_topics
    world.cluster.rebalance()
    world.finish()
    assert told(world.cluster.events) == told(uninterrupted(records_of(messages), config)) != []


def test_on_a_slow_disk_every_partition_has_its_turn_at_a_change():
    world = Workers("a", 6, config_from(rule="adaptive", features=2, burn_in=5))
    streams = [b"s%d" % number for number in range(100)]
    world.send((START_MS + 10_000, stream, b"1") for stream in streams)
    world.finish()
    world.store.on_write = lambda name: setattr(world, "now_s", world.now_s + 0.6)
    world.cluster.add_partitions(1)
    world.send((START_MS + 60_000, stream, b"1") for stream in streams)
    world.finish()
    assert list(world.counts().values()) == [[2]] * 100


def test_the_pieces_of_a_stream_with_no_key_become_one_when_forwarding_begins():
    world = Workers("ab", 3, config_from(id_field="id", burn_in=20))
    world.cluster.may_create_topics = False
    keyless = without_keys(pumps(members=1, length=900, fault=(600, 800)))
    turns = iter(range(900))
    world.send(between(keyless, 0, 700), lambda key: next(turns))
    world.finish()
    assert [event.phase for event in world.cluster.events] == ["opened"] * 3
    world.cluster.may_create_topics = True
    world.cluster.add_topic(ORIGIN.topic + REPARTITION, 2)
    world.settle()
    world.send(between(keyless, 700), lambda key: next(turns))
    world.finish()
    assert (world.counts(), world.listed()) == ({"s": [234 + 200]}, [])
    ends = Counter(event.ended_by for event in world.cluster.events)
    assert ends == {None: 3, "reset": 2, "recovery": 1}


@pytest.mark.parametrize("partition", [0, 1])
@pytest.mark.parametrize("has_begun", [False, True])
def test_a_renamed_sensor_keeps_its_state_and_its_old_name_does_not_page(partition, has_begun):
    world, messages = Workers(), pumps(members=1)
    later = renamed(between(messages, 280), "north/pump/0", "new")
    world.send(between(messages, 0, 280), lambda key: 0)
    world.send(later[: 5 * has_begun], lambda key: partition)
    world.settle()
    applied = world.move("north/pump/0", "new", partition_id(partition) if has_begun else None)
    assert (applied.changed, world.counts()) == (True, {"new": [280]})
    world.wait(0 if has_begun else 100)
    assert world.listed() == [("new", "level_down")]
    world.send(later[5 * has_begun :], lambda key: partition)
    world.finish()
    opened, ended = world.cluster.events
    assert (ended.stream, ended.episode, ended.ended_by) == ("new", opened.id, "recovery")
    assert world.counts() == {"new": [400 - 5 * has_begun]}


def test_an_old_name_that_goes_on_for_a_while_after_the_move_does_not_page():
    world, messages = Workers(config=config_from()), pumps(members=1, fault=(0, 0))
    world.send(between(messages, 0, 100))
    world.settle()
    world.move("north/pump/0", "new")
    world.send(between(messages, 100, 130))
    for _ in range(30):
        world.wait(4)
        assert world.listed() == []
    assert world.counts() == {"new": [100]}


def accepted_fault(world):
    """No replay could rebuild this state."""
    world.send(between(pumps(members=1, fault=(250, 10_000)), 0, 300), lambda key: 1)
    world.settle()
    world.running["a"][0].command(partition_id(1), "accept", "north/pump/0")
    world.settle()
    world.step(2)


def assert_taken_over(world):
    world.send(between(pumps(members=1, fault=(250, 10_000)), 300), lambda key: 1)
    world.finish()
    assert [event.ended_by for event in world.cluster.events] == [None, "accept"]
    assert (world.counts(), world.metric("okaff_state_gaps_total")) == ({"north/pump/0": [400]}, 0)


def test_a_worker_with_another_folder_gets_the_state_from_the_last_owner():
    world = Workers("a", own_folders=True)
    accepted_fault(world)
    world.join("b")
    world.settle()
    assert partition_id(1) in world.worker.partitions
    world.kill("a")
    world.join("b")  # It has kept a copy.
    assert_taken_over(world)


def test_a_restore_waits_for_a_last_owner_that_restarts_and_passes_over_a_damaged_file(caplog):
    world = Workers("a", own_folders=True)
    accepted_fault(world)
    files = world.stores["a"].files
    sound = max(files, key=lambda name: name.next_offset)
    world.stores["a"].files = {replace(sound, suffix="zz"): files[sound][:-1]} | files
    last = world.listening["a"]
    world.kill("a")
    world.join("b")
    world.wait(20)
    assert "its last owner cannot be reached" in str(world.worker.troubles())
    world.listening["a"] = last
    assert_taken_over(world)
    assert "its checksum is wrong" in caplog.text


def test_a_last_owner_that_stays_dead_costs_a_gap_after_half_a_minute():
    world = Workers("a", own_folders=True)
    accepted_fault(world)
    world.kill("a")
    world.join("b")
    world.wait(40)
    world.settle()
    assert world.metric("okaff_state_gaps_total") == 1


def test_a_worker_that_ends_with_an_error_keeps_no_peer_waiting():
    world = Workers("a")
    world.settle()
    failing, _ = world.running.pop("a")
    early = failing.take_call(Call())
    assert not early.done()
    failing.abort()
    assert (early.done(), failing.take_call(Call()).done(), failing.partitions) == (True, True, {})


@pytest.mark.parametrize(
    ("own_folders", "others", "waits"),
    [(True, "b", True), (True, "bc", True), (False, "b", False), (True, "", False)],
)
def test_a_worker_that_stops_waits_only_if_another_needs_its_files(own_folders, others, waits):
    world, sleeps = Workers("a", own_folders=own_folders), []
    accepted_fault(world)
    for name in others:
        world.join(name)
    world.step()
    world.cluster.rebalance(lambda members: members[0])  # The others have no partition.
    world.settle()
    world.wait(10)
    leaving, _ = world.running.pop("a")
    early = leaving.take_call(Call())
    leaving.stop()
    assert (early.done(), leaving.take_call(Call()).done()) == (True, True)
    leaving.wait_for_next_owners(lambda seconds: sleeps.append(world.step()))
    assert bool(sleeps) == waits
    assert len(sleeps) < 10
    world.listening.pop("a")
    if not others:
        world.join("a")
    assert_taken_over(world)
