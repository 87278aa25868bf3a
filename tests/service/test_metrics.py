"""What a scrape says of a worker whose log, disk and clocks the test controls."""

import re
from concurrent.futures import Future
from pathlib import Path

import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from okaff_service.outputs.metrics import selection
from okaff_service.outputs.metrics.selection import Selection
from okaff_service.runtime.delivery.ports import LogUnavailable
from okaff_service.settings import Settings
from tests.support.api import watch
from tests.support.readings import START_MS, as_records, plant_messages, uninterrupted
from tests.support.world import World


def of_partition(world, name):
    return world.metric(f"okaff_partition_{name}", partition="0")


def streams_shown(world):
    families = text_string_to_metric_families(generate_latest(world.metrics.registry).decode())
    (scores,) = (family for family in families if family.name == "okaff_stream_score")
    return sorted(sample.labels["stream"] for sample in scores.samples)


def test_lag_falls_to_zero_in_records_and_in_time():
    world = watch(World())
    world.partition.append(plant_messages(length=100))
    assert world.metric("okaff_ready") == 0
    while not world.metric("okaff_readings_total"):
        world.step()
    assert of_partition(world, "lag_records") == 200
    assert of_partition(world, "read_timestamp_seconds") == (START_MS + 99) / 1e3
    world.settle()
    assert (of_partition(world, "lag_records"), world.metric("okaff_ready")) == (0, 1)
    assert of_partition(world, "read_timestamp_seconds") == world.wall_s()


def test_latency_runs_from_the_record_to_the_commit_that_succeeds():
    world = watch(World(batch_records=1_000))
    world.settle()
    messages = plant_messages(streams=1, length=500)
    (alarm,) = uninterrupted(as_records(messages))
    world.partition.append(messages)
    world.faults["send_offsets"] = ["refused"]
    world.step()
    assert world.metric("okaff_alarm_latency_seconds_count") == 0
    while not world.cluster.events:
        world.step()
    expected_s = world.now_s - alarm.source.offset / 1e3
    world.step(3)
    assert world.metric("okaff_alarm_latency_seconds_count") == 1
    assert world.metric("okaff_alarm_latency_seconds_sum") == pytest.approx(expected_s, abs=1e-3)


def test_held_back_alarms_are_counted_apart():
    world = watch(World(config=Settings(kinds=("stuck",)).pipeline_config()))
    world.partition.append(plant_messages(streams=1, length=500))
    world.settle()
    assert world.metric("okaff_suppressed_alarms_total") == 1
    assert world.metric("okaff_alarm_latency_seconds_count") == 0


def test_a_full_disk_leaves_the_checkpoint_old_until_it_is_mended():
    world = watch(World())
    world.settle()
    restored_at_s = of_partition(world, "checkpoint_timestamp_seconds")
    world.store.full = True
    world.partition.append(plant_messages(length=10))
    world.step(30)
    assert of_partition(world, "checkpoint_timestamp_seconds") == restored_at_s
    assert of_partition(world, "unsaved_records") == 30
    world.store.full = False
    world.step(10)
    (file,) = world.store.files.values()
    assert of_partition(world, "checkpoint_timestamp_seconds") > restored_at_s + 18
    assert of_partition(world, "checkpoint_bytes") == len(file)
    assert of_partition(world, "unsaved_records") == 0
    assert world.metric("okaff_checkpoint_write_duration_seconds_count") == 1


def test_a_replay_counts_down_and_shows_no_stream_until_it_ends():
    world = World()
    world.partition.append(plant_messages(length=100))
    world.settle()
    world.store.files.clear()
    world.start()
    watch(world)
    while not world.metric("okaff_replayed_records_total"):
        world.step()
    assert (of_partition(world, "replay_records"), streams_shown(world)) == (200, [])
    world.settle()
    assert (of_partition(world, "replay_records"), len(streams_shown(world))) == (0, 3)
    assert world.metric("okaff_replayed_records_total") == 300
    assert world.metric("okaff_readings_total") == 0


def test_series_leave_with_their_partition():
    world = watch(World(partitions=2))
    for number, partition in enumerate(world.cluster.partitions):
        partition.append([(b"%d" % number, b"1")])
    world.settle()
    assert streams_shown(world) == ["0", "1"]
    first, metrics = world.worker, world.metrics
    world.start(name="second")
    world.settle()
    world.metrics = metrics
    ((_, kept),) = first.partitions
    assert streams_shown(world) == [str(kept)]
    assert world.metric("okaff_partition_lag_records", partition=str(1 - kept)) is None
    moves = [world.metric("okaff_partition_moves_total", change=c) for c in ("assigned", "revoked")]
    assert (moves, world.metric("okaff_rebalances_total")) == ([2, 1], 2)


def test_a_streams_series_and_the_fleets_are_the_detectors_own_figures():
    world = watch(World())
    world.partition.append([*plant_messages(length=700), (b"new", b"1")])
    world.settle()
    streams = world.worker.loaded()[0].processor.streams
    states = {stream: streams.bank_of(stream).state(stream) for stream in streams.channels}
    for stream, state in states.items():
        for name in ("statistic", "forgetting_factor", "score"):
            assert world.metric(f"okaff_stream_{name}", stream=stream) == getattr(state, name)
    stream = "line 1/pump"
    assert states[stream].thresholds
    for test in states[stream].thresholds:
        labels = {"stream": stream, "test": test.name}
        assert world.metric("okaff_stream_test_value", **labels) == test.value
        assert world.metric("okaff_stream_test_limit", **labels, side="upper") == test.upper
    (alarm,) = (event for event in world.cluster.events if event.stream == stream)
    alarm_at_s = world.metric("okaff_stream_last_alarm_timestamp_seconds", stream=stream)
    assert alarm_at_s == alarm.detected_at.timestamp()

    factors = [state.forgetting_factor for state in states.values() if state.status != "warming"]
    assert len(factors) == 3
    for bound in ("0.5", "0.99", "1"):
        counted = world.metric("okaff_forgetting_factor_streams", up_to=bound)
        assert counted == sum(factor <= float(bound) for factor in factors)


def test_an_evicted_stream_gives_up_its_series_and_its_place():
    world = watch(
        World(config=Settings(max_partition_channels=1).pipeline_config()), max_metric_streams=1
    )
    for stream in ("old", "new"):
        world.partition.append([(stream.encode(), b"1")])
        world.settle()
        assert streams_shown(world) == [stream]


def test_an_odd_id_stays_text_and_a_split_one_is_shown_once():
    odd = 'a"} 1 \\ <script>é'
    world = watch(World(partitions=2))
    for partition in world.cluster.partitions:
        partition.append([(odd.encode(), b"1")])
    world.settle()
    assert streams_shown(world) == [odd]


def test_with_several_topics_each_series_names_its_own():
    world = watch(World(topics={"north": 1, "south": 1}))
    for count, (partition,) in enumerate(world.cluster.topics.values(), 1):
        partition.append([(b"pump", b"%d" % value) for value in range(count)])
    world.settle()
    for count, topic in enumerate(("north", "south"), 1):
        assert world.metric("okaff_stream_readings_total", stream="pump", topic=topic) == count
        assert world.metric("okaff_partition_lag_records", partition="0", topic=topic) == 0


@pytest.mark.parametrize(("settings", "count"), [({}, 100), ({"max_metric_streams": 0}, 0)])
def test_series_are_capped(settings, count):
    world = watch(World(), **settings)
    world.partition.append([(b"%d" % number, b"1") for number in range(150)])
    world.settle()
    assert len(streams_shown(world)) == count


def test_an_earlier_pattern_wins_a_place_wherever_its_stream_is(monkeypatch):
    monkeypatch.setattr(selection, "IDS_PER_SCRAPE", 4)
    chooser = Selection(["boiler/*", "pump/*"], limit=3)
    ids = ["fan/1", *(f"pump/{number}" for number in range(8)), "boiler/1"]
    chooser.search(ids)
    assert chooser.chosen == ["pump/0", "pump/1", "pump/2"]
    for _ in range(5):
        chooser.search(ids)
    assert chooser.chosen == ["boiler/1", "pump/0", "pump/1"]


def test_a_chosen_stream_keeps_its_place_until_it_leaves():
    chooser = Selection([], limit=2)
    chooser.search(["m", "n"])
    chooser.search(["a", "m", "n"])
    assert chooser.chosen == ["m", "n"]
    chooser.drop("m")
    chooser.search(["a", "b", "n"])
    assert chooser.chosen == ["n", "a"]


def test_a_scrape_has_the_last_count_of_the_inputs_partitions_and_never_waits_for_one():
    questions = [Future() for _ in range(4)]
    world = watch(World(), iter(questions).__next__)

    def scraped():
        return world.metric("okaff_input_partitions")

    assert [scraped() for _ in range(5)] == [None] * 5
    questions[0].set_result(6)
    assert scraped() == 6
    questions[1].set_exception(LogUnavailable("no broker"))
    assert scraped() == 6
    questions[2].set_result(8)
    assert scraped() == 8


def test_the_manual_lists_exactly_the_metrics():
    registry = watch(World()).metrics.registry
    text = generate_latest(registry).decode()
    manual = (Path(__file__).parents[2] / "docs/metrics.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`(okaff_\w+)", manual)) == set(re.findall(r"# TYPE (okaff_\w+)", text))
